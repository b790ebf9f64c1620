"""The solver's entry point."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._functions import compiled
from .._inputs import nan_unless
from . import defaults, grid, limits
from .equation import BSDE
from .forward import SDE
from .method import Method, Plan
from .problem import Problem
from .schemes import SecondOrder
from .solution import Iterates, Solution, Status
from .sweep import Sweep, Swept


def solve(
    bsde: BSDE,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Solution:
    """Solves dy = f dt + z dW by the finite transposition method.

    The result is differentiable in every array of the equation, forward and reverse, to second
    order. See Wang, Wang and Zhang, "Numerical Analysis on Backward Stochastic Differential
    Equations by Finite Transposition Method".

    Args:
        bsde: the equation.
        method: how to solve it. What is left out is picked from the equation's types and shapes.
        key: for random points. None is a fixed key.
        mesh: devices to split the points over.

    Example:
        >>> bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: z**2 / 2, jnp.cos, 1.0)
        >>> solution = ftm.solve(bsde)
    """
    return run(bsde, defaults.plan(bsde, method), checked_key(key), mesh, y0_only=False)


def checked_key(key: PRNGKeyArray | None) -> PRNGKeyArray | None:
    if key is not None and not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    return key


@compiled
def run(
    bsde: BSDE, plan: Plan, key: PRNGKeyArray | None, mesh: Mesh | None, *, y0_only: bool
) -> Solution:
    """Solves by a complete method. With `y0_only`, nothing else in the result may be used."""
    problem, space = Problem(bsde), plan.space
    key = jax.random.key(0) if key is None else key
    coarse = grid.build(bsde, plan.steps, plan.spacing)
    mean_only = y0_only and defaults.is_linear(bsde) and isinstance(plan.scheme, SecondOrder)
    twice = defaults.extrapolates(bsde, space, plan.scheme)
    grids = [coarse, coarse.halved()] if twice else [coarse]
    variables = space.basis(grids[-1].steps, problem.noises).variables
    limits.check_method(
        space, plan.sampler, variables, grids[-1].steps, problem.dtype, problem.components
    )

    sweep, *finer = (Sweep(problem, g, space, plan.sampler, plan.scheme, key, mesh) for g in grids)
    if twice:
        swept = _extrapolated(sweep, finer[0], mean_only)
    else:
        swept = sweep.run(sweep.project_terminal(mean_only))

    finite = jnp.all(jnp.isfinite(swept.y)) & jnp.all(jnp.isfinite(swept.z))
    size = jnp.max(jnp.abs(jnp.nan_to_num(swept.y, posinf=0, neginf=0)))
    status = jnp.select(
        [~(coarse.valid & problem.process.valid), swept.strain > size, ~finite],
        [Status.INVALID_INPUT.value, Status.STEP_TOO_LONG.value, Status.NOT_FINITE.value],
    ).astype("int32")
    y, z, iterates = nan_unless(status == 0, (swept.y, swept.z, swept.iterates))

    def shaped(values: Array, leading: int, shape: tuple[int, ...]) -> Array:
        return values.reshape(values.shape[:leading] + shape)

    z_shape = problem.shape + problem.noise_shape
    y, z = (
        shaped(jnp.moveaxis(y, -1, 1), 2, problem.shape),
        shaped(jnp.moveaxis(z, -1, 1), 2, z_shape),
    )
    if iterates is not None:
        iterates = Iterates(shaped(iterates[0], 1, problem.shape), shaped(iterates[1], 1, z_shape))
    return Solution(
        y[0, 0], z[0, 0], status, coarse.times, y, z, iterates, plan, problem.process, sweep.shifts
    )


def _extrapolated(coarse: Sweep, fine: Sweep, mean_only: bool) -> Swept:
    """2 · (the fine sweep, conditioned on the coarse increments) − the coarse sweep."""
    space, noises = coarse.space, coarse.problem.noises
    terminal = fine.project_terminal(mean_only)
    if isinstance(coarse.problem.bsde.forward, SDE):  # its Euler paths depend on the grid
        rough = coarse.run(coarse.project_terminal(mean_only))
    else:
        rough = coarse.run(space.coarsen(fine.basis, noises, terminal))
    better = fine.run(terminal)
    y = space.coarsen(fine.basis, noises, better.y[::2])
    z = space.coarsen(fine.basis.lower, noises, better.z[::2])
    disagreement = 3 * jnp.max(jnp.abs(y[..., 0] - rough.y[..., 0]))
    strain = jnp.maximum(jnp.maximum(rough.strain, better.strain), disagreement)
    return Swept(2 * y - rough.y, 2 * z - rough.z, strain, None)
