"""One solve by a complete method."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray

from .._inputs import concrete, nan_unless, updated
from ..engines.grid.sweep import sweep as sweep_grid
from ..equation.breaks import with_breaks
from ..equation.problem import Problem
from ..equation.processes.base import Process
from ..sampling.points import on_every_device
from ..spaces.base import Found, Setting, Space
from ..tracing.compiling import compiled
from ..tracing.inlining import inlined
from . import grid
from .method import Plan
from .refinement import FINER_GRIDS, finer_grid
from .solution import Iterates, Solution, Status
from .steering import steers_out_of_space
from .sweep import Swept, mixed, sweep, sweep_twice

_MOST_PULL = 2.001


def checked_key(key: PRNGKeyArray | None) -> PRNGKeyArray | None:
    if key is not None and not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    return key


@compiled
@inlined
def run(
    problem: Problem, plan: Plan, key: PRNGKeyArray | None, mesh: Mesh | None, *, y0_only: bool
) -> Solution:
    """Solves by a complete method. With `y0_only`, nothing else in the result may be used."""
    return on_every_device(_run, mesh, problem, plan, key, y0_only)


def run_refining(
    problem: Problem, plan: Plan, key: PRNGKeyArray | None, mesh: Mesh | None
) -> Solution:
    """For a default method. If the result can be read and asks for it, a finer grid follows."""
    solution = run(problem, plan, key, mesh, y0_only=False)
    for factor in FINER_GRIDS if plan.on_grid(problem) else ():
        if not concrete(solution._wants_finer):
            break
        solution = run(problem, finer_grid(problem, plan, factor), key, mesh, y0_only=False)
    return solution


def _run(
    mesh: Mesh | None, problem: Problem, plan: Plan, key: PRNGKeyArray | None, y0_only: bool
) -> Solution:
    process, key = problem.process(), jax.random.key(0) if key is None else key
    mean_only = y0_only and problem.is_linear and plan.absorbs_b

    if not plan.space.exact and plan.times is None:  # its steps read the coefficients at their ends
        problem = with_breaks(problem, plan.count)
    coarse = grid.build(problem, plan.steps, plan.spacing)
    if plan.on_grid(problem):
        return _on_grid(problem, plan, coarse, y0_only)
    space = bound(plan, problem, process, coarse, key, mesh)
    if not (order := plan.cancelled(problem)):
        swept = sweep(space, plan.scheme, space.terminal(mean_only))
    elif space.exact:
        fine = bound(updated(plan, space=space), problem, process, coarse.halved(), key, mesh)
        swept = _extrapolated(space, fine, plan, order, mean_only)
    else:
        swept = sweep_twice(space, plan.scheme, space.terminal(mean_only), order)

    numbers = jnp.concatenate([swept.sizes, swept.centres[0], swept.z0.ravel()])
    found = Found(process, coarse.times, space.setting.shifts, *swept[:3])
    too_far = _shifts_too_far(problem, plan, coarse.times)
    too_far |= steers_out_of_space(space, found, plan.absorbs_b) & jnp.all(jnp.isfinite(numbers))
    failures = {
        Status.NOT_FINITE: ~jnp.all(jnp.isfinite(numbers)),
        Status.STEP_TOO_LONG: swept.strain > jnp.where(swept.sizes < jnp.inf, swept.sizes, 0).max(),
        Status.TAILS_TOO_HEAVY: space.outrun(),
        Status.SHIFT_TOO_LARGE: too_far,
        Status.NO_RANGE: space.lost(),
        Status.INVALID_INPUT: ~(coarse.valid & process.valid),
    }
    status = status_of(failures)
    y, z, held, centres, z0, *_, iterates = nan_unless(status == 0, swept)
    shaped = partial(_shaped, problem)
    y0, z0 = shaped(0, centres[0], z0)
    y, z = shaped(2, jnp.moveaxis(y, -1, 1), jnp.moveaxis(z, -1, 1))
    each = None if iterates is None else Iterates(*shaped(1, *iterates))
    return Solution(
        y0,
        z0,
        status,
        coarse.times,
        y,
        z,
        each,
        plan,
        space.unbound(),
        process,
        space.setting.shifts,
        held,
    )


def _shaped(problem: Problem, leading: int, y: Array, z: Array) -> tuple[Array, Array]:
    y_shape, z_shape = (x.shape[:leading] + problem.shape for x in (y, z))
    return y.reshape(y_shape), z.reshape(z_shape + problem.forward.noise_shape)


def _on_grid(problem: Problem, plan: Plan, on: grid.Grid, y0_only: bool) -> Solution:
    process = problem.process()
    swept = sweep_grid(problem, on.times, on.marks(problem)[1], plan.space.highest_order)
    mesh = swept.history.mesh
    failures = {
        Status.NOT_FINITE: ~jnp.isfinite(swept.y0.sum() + swept.z0.sum()),
        Status.STEP_TOO_LONG: swept.unresolved,
        Status.TAILS_TOO_HEAVY: swept.outrun,
        Status.SHIFT_TOO_LARGE: swept.outrun & mesh.shifted_far,
        Status.NO_RANGE: mesh.lost,
        Status.INVALID_INPUT: ~(on.valid & process.valid),
    }
    status = status_of(failures)
    # A coarse grid's ripples can pass for mass beyond its range.
    curable = (status == Status.STEP_TOO_LONG.value) | (status == Status.TAILS_TOO_HEAVY.value)
    wants_finer = curable | (status == 0) & swept.coarse
    y0, z0 = nan_unless(status == 0, (swept.y0, swept.z0))
    y, z = y0[None, :, None], z0[None, ..., None]
    if not y0_only:
        y, z = nan_unless(status == 0, swept.history.coefficients())
    return Solution(
        *_shaped(problem, 0, y0, z0),
        status,
        on.times,
        *_shaped(problem, 2, jnp.moveaxis(y, -1, 1), jnp.moveaxis(z, -1, 1)),
        None,
        plan,
        swept.history,
        process,
        plan.shifts(problem, on.times),
        None,
        swept.errors,
        wants_finer,
    )


def bound(
    plan: Plan, problem: Problem, process: Process, on: grid.Grid, key: Any, mesh: Mesh | None
) -> Space:
    shifts, marks = plan.shifts(problem, on.times), on.marks(problem)
    setting = Setting(problem, process, on.times, shifts, *marks, plan.sampler, key, mesh)
    return plan.space.bind(setting)


def status_of(failures: dict[Status, Array]) -> Int[Array, "*shape"]:
    """The last that has happened, so a cause must come after what it causes."""
    status = jnp.zeros((), "int32")
    for failure, happened in failures.items():
        status = jnp.where(happened, failure.value, status)
    return status


def _shifts_too_far(problem: Problem, plan: Plan, times: Array) -> Array:
    """A slope in z shifts W, which a series follows only while its order exceeds the square."""
    if not plan.space.exact:
        return jnp.array(False)

    def squared(slope: Callable[[Array], Array]) -> Array:
        return jnp.diff(times) @ jax.vmap(lambda t: jnp.sum(slope(t) ** 2))(times[:-1])

    far, rest, x0 = jnp.array(False), problem.remainder, problem.forward.x0
    if rest is not None and rest.is_sharp:  # and less far still, if the slope switches
        far = squared(lambda t: cast(Array, rest.pull(t, x0))) > _MOST_PULL**2
    if not plan.absorbs_b:
        far |= squared(problem.b) > max(4, min(plan.space.order, plan.count) / 2)
    return far


def _extrapolated(coarse: Space, fine: Space, plan: Plan, order: int, mean_only: bool) -> Swept:
    """Richardson's mixture of the coarse sweep and the fine one, conditioned on the coarse grid."""
    terminal = fine.terminal(mean_only)
    own_paths = fine.setting.problem.forward.weak_order  # Euler's depend on the grid
    start = coarse.terminal(mean_only) if own_paths else fine.coarsen(terminal)
    rough, better = sweep(coarse, plan.scheme, start), sweep(fine, plan.scheme, terminal)
    centres = better.centres[::2]
    sizes = jnp.concatenate([rough.sizes, better.sizes])
    disagreement = coarse.strain(centres, rough.centres, better.sizes)

    mix = partial(mixed, order)
    return Swept(
        mix(fine.coarsen(better.y[::2]), rough.y),
        mix(fine.coarsen(better.z[::2], of_z=True), rough.z),
        jax.tree.map(lambda y, other: mix(fine.coarsen(y[::2]), other), better.held, rough.held),
        mix(centres, rough.centres),
        mix(better.z0, rough.z0),
        sizes,
        jnp.maximum(jnp.maximum(rough.strain, better.strain), disagreement),
        None,
    )
