"""From a job to its outcome, by a time scheme."""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._inputs import nan_unless
from ..._numerics import frozen
from ..space import Found, Job, Outcome, Space
from ..status import Status, status_of
from ..times import Grid
from .errors import errors_of, left_by_extrapolation
from .operations import Operations, Projected, Setting, Y
from .schemes import Scheme
from .sweep import Swept, mixed, size_of_change, sweep
from .trial import Trial, is_steered, slope_in_z

_MOST_PULL = 2.001  # deviations by which a slope in z that switches may shift W
_LEAST_HALVED = 3  # steps for each period between dates


def solve_in_steps(space: Space, job: Job, bind: Callable[[Setting], Operations]) -> Outcome:
    """For a space whose conditional expectations are exact. `bind` gives its operations."""
    problem, scheme = job.problem, job.scheme
    process, grid, absorbs_b = problem.process(), job.grid(), space.absorbs_b(scheme)
    mean_only = job.y0_only and problem.is_linear and absorbs_b
    ops = bind(Setting.of(job, process, grid, absorbs_b))
    if order := space.cancelled(problem, scheme):
        fine = ops.halved(Setting.of(job, process, grid.halved(), absorbs_b))
        terminal = fine.projected(mean_only)
        companion = ops.setting if job.checked and ops.thins else None
        swept = _extrapolated(ops, fine, scheme, order, terminal.y, mean_only, companion)
    else:
        terminal = ops.projected(mean_only)
        swept = sweep(ops, scheme, terminal.y, _companion(job, ops, grid, absorbs_b))
    too_far = _shifts_too_far(ops, absorbs_b)
    return judge(job, ops, terminal, swept, absorbs_b, grid.valid, too_far)


def _companion(job: Job, ops: Operations, grid: Grid, absorbs_b: bool) -> Setting | None:
    """With half the steps if they matter, or twice if they are too few for that."""
    problem, count = job.problem, len(ops.setting.shifts)
    if not (job.checked and ops.any_steps) or (problem.is_linear and absorbs_b):
        return None
    if problem.remainder is None and absorbs_b:
        return ops.setting if ops.thins else None
    if count >= _LEAST_HALVED * problem.periods and isinstance(job.steps, int):
        other = job._replace(steps=count // 2).grid()
    else:
        other = grid.halved()
    return Setting.of(job, ops.setting.process, other, absorbs_b)


def judge(
    job: Job,
    ops: Operations,
    terminal: Projected,
    swept: Swept,
    absorbs_b: bool,
    valid: Array,
    too_far: Bool[Array, ""],
    backward: Bool[Array, ""] | None = None,
) -> Outcome:
    """The outcome of a sweep, which is NaN if a guard has found fault with it."""
    problem, process, times, shifts, *_ = ops.setting
    finite = jnp.all(
        jnp.isfinite(jnp.concatenate([swept.sizes, swept.centres[0], swept.z0.ravel()]))
    )
    found = Found(process, times, shifts, *swept[:3])
    still, seen = frozen((ops, found))
    is_exact = problem.is_linear and absorbs_b
    trial = still.run_trial(seen) if job.checked and not is_exact else None
    slope = None
    if is_steered(problem):
        trial = trial or Trial.of(still, seen)
        too_far |= trial.leaves_the_space(still, seen) & finite
        slope = trial.common_slope() if absorbs_b else None
    failures = {
        Status.NOT_FINITE: ~finite,
        Status.STEP_TOO_LONG: swept.strain > jnp.where(swept.sizes < jnp.inf, swept.sizes, 0).max(),
        Status.TAILS_TOO_HEAVY: ops.outrun(),
        Status.SHIFT_TOO_LARGE: too_far,
        **({} if backward is None else {Status.NOT_PARABOLIC: backward}),
        Status.NO_RANGE: ops.lost(),
        Status.INVALID_INPUT: ~(valid & process.valid),
    }
    status, errors = status_of(failures), None
    if slope is not None and not job.sampler.exact:  # a sweep that blows up is still sound at first
        last = (still.centre(each[-1]) for each in (seen.y, seen.z))
        at_first = slope_in_z(still.setting.problem, *frozen((times[-1], process.x0)), *last)
        slope = jnp.where((status == 0) | jnp.any(slope != 0), slope, at_first)
    if job.checked:
        errors = errors_of(still, job.scheme, *frozen((terminal, swept)), trial)
    y, z, held, centres, z0, iterates = nan_unless(status == 0, (*swept[:5], swept.iterates))
    found = found._replace(y=y, z=z, held=held)
    return Outcome(centres[0], z0, status, found, ops.reader(), iterates, errors, slope=slope)


def _shifts_too_far(ops: Operations, absorbs_b: bool) -> Array:
    """A slope in z shifts W, which a series follows only while its order exceeds the square."""
    problem, _, times, shifts, *_ = ops.setting

    def squared(slope: Callable[[Array], Array]) -> Array:
        return jnp.diff(times) @ jax.vmap(lambda t: jnp.sum(slope(t) ** 2))(times[:-1])

    far, rest, x0 = jnp.array(False), problem.remainder, problem.forward.x0
    if rest is not None and rest.is_sharp:  # a slope that switches has a lower limit
        far = squared(lambda t: cast(Array, rest.pull(t, x0))) > _MOST_PULL**2
    if not absorbs_b:
        far |= squared(problem.b) > max(4, min(ops.space.order, len(shifts)) / 2)
    return far


def _extrapolated(
    coarse: Operations,
    fine: Operations,
    scheme: Scheme,
    order: int,
    terminal: Y,
    mean_only: bool,
    companion: Setting | None,
) -> Swept:
    """Richardson's mixture of the coarse sweep and the fine one, conditioned on the coarse grid."""
    own_paths = fine.setting.problem.forward.weak_order  # Euler's depend on the grid
    start = coarse.terminal(mean_only) if own_paths else fine.coarsen(terminal)
    rough, better = sweep(coarse, scheme, start, companion), sweep(fine, scheme, terminal)
    centres = better.centres[::2]
    sizes = jnp.concatenate([rough.sizes, better.sizes])
    disagreement = 3 * jnp.max(jnp.abs(centres - rough.centres))

    # The slopes of a regression or of paths are too noisy to tell anything.
    in_z = (better.z0 - rough.z0) * float(coarse.thins)
    gap, mix = (
        size_of_change(coarse.setting, centres[0] - rough.centres[0], in_z),
        partial(mixed, order),
    )
    return Swept(
        mix(fine.coarsen(better.y[::2]), rough.y),
        mix(fine.coarsen(better.z[::2], of_z=True), rough.z),
        jax.tree.map(lambda y, other: mix(fine.coarsen(y[::2]), other), better.held, rough.held),
        mix(centres, rough.centres),
        mix(better.z0, rough.z0),
        sizes,
        jnp.maximum(jnp.maximum(rough.strain, better.strain), disagreement),
        None,
        better.variances[::2],
        rough.variances,
        left_by_extrapolation(coarse.setting, order) * gap,
        rough.by_terms,
    )
