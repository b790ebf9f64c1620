"""The solver's entry point."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._functions import compiled
from .._inputs import nan_unless
from ..sampling.points import on_every_device
from . import defaults, grid, limits
from .equation import BSDE
from .forward import SDE
from .method import Method, Plan
from .problem import Problem
from .schemes import SecondOrder
from .setting import Setting
from .solution import Iterates, Solution, Status
from .sweep import Swept, sweep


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
    return on_every_device(_run, mesh, bsde, plan, key, y0_only)


def _run(
    mesh: Mesh | None, bsde: BSDE, plan: Plan, key: PRNGKeyArray | None, y0_only: bool
) -> Solution:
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

    setting, *finer = (Setting(problem, each, plan, key, mesh) for each in grids)
    if twice:
        swept = _extrapolated(setting, finer[0], mean_only)
    else:
        swept = sweep(setting, setting.project_terminal(mean_only))

    finite = jnp.all(jnp.isfinite(jnp.concatenate([swept.sizes, swept.means[0], swept.z0.ravel()])))
    size = jnp.max(jnp.nan_to_num(swept.sizes, posinf=0))
    failures = {
        Status.INVALID_INPUT: ~(coarse.valid & problem.process.valid),
        Status.SHIFT_TOO_LARGE: _shifts_too_far(setting),
        Status.TAILS_TOO_HEAVY: setting.outruns_nodes(),
        Status.STEP_TOO_LONG: swept.strain > size,
        Status.NOT_FINITE: ~finite,
    }
    status = jnp.select(list(failures.values()), [status.value for status in failures]).astype(
        "int32"
    )
    y, z, means, z0, *_, iterates = nan_unless(status == 0, swept)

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
        means[0].reshape(problem.shape),
        z0.reshape(z_shape),
        status,
        coarse.times,
        y,
        z,
        iterates,
        plan,
        problem.process,
        setting.shifts,
    )


def _shifts_too_far(setting: Setting) -> Array:
    """b·z shifts W by ∫b dt, which a series follows only while its order exceeds the square."""
    plan, times = setting.plan, setting.grid.times
    if plan.scheme.absorbs_b:
        return jnp.array(False)
    squared = jnp.diff(times) @ jnp.sum(jax.vmap(setting.problem.b)(times[:-1]) ** 2, axis=1)
    return squared > max(4, min(plan.space.order, plan.count) / 2)


def _extrapolated(coarse: Setting, fine: Setting, mean_only: bool) -> Swept:
    """2 · (the fine sweep, conditioned on the coarse increments) − the coarse sweep."""
    space, noises = coarse.plan.space, coarse.problem.noises
    terminal = fine.project_terminal(mean_only)
    if isinstance(coarse.problem.bsde.forward, SDE):  # its Euler paths depend on the grid
        rough = sweep(coarse, coarse.project_terminal(mean_only))
    else:
        rough = sweep(coarse, space.coarsen(fine.basis, noises, terminal))
    better = sweep(fine, terminal)
    y = space.coarsen(fine.basis, noises, better.y[::2])
    z = space.coarsen(fine.basis.lower, noises, better.z[::2])
    means = better.means[::2]
    disagreement = 3 * jnp.max(jnp.abs(means - rough.means))
    return Swept(
        2 * y - rough.y,
        2 * z - rough.z,
        2 * means - rough.means,
        2 * better.z0 - rough.z0,
        jnp.concatenate([rough.sizes, better.sizes]),
        jnp.maximum(jnp.maximum(rough.strain, better.strain), disagreement),
        None,
    )
