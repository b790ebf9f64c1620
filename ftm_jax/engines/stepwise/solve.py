"""From a job to its outcome, by a time scheme."""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._inputs import nan_unless
from ..space import Found, Job, Outcome, Space
from ..status import Status, status_of
from .operations import Operations, Setting
from .schemes import Scheme
from .steering import steers_out_of_space
from .sweep import Swept, mixed, sweep

_MOST_PULL = 2.001


def solve_in_steps(space: Space, job: Job, bind: Callable[[Setting], Operations]) -> Outcome:
    """For a space whose conditional expectations are exact. `bind` gives its operations."""
    problem, scheme = job.problem, job.scheme
    process, grid, absorbs_b = problem.process(), job.grid(), space.absorbs_b(scheme)
    mean_only = job.y0_only and problem.is_linear and absorbs_b
    ops = bind(Setting.of(job, process, grid, absorbs_b))
    if order := space.cancelled(problem, scheme):
        fine = ops.halved(Setting.of(job, process, grid.halved(), absorbs_b))
        swept = _extrapolated(ops, fine, scheme, order, mean_only)
    else:
        swept = sweep(ops, scheme, ops.terminal(mean_only))
    return judge(ops, swept, absorbs_b, grid.valid, _shifts_too_far(ops, absorbs_b))


def judge(
    ops: Operations, swept: Swept, absorbs_b: bool, valid: Array, too_far: Bool[Array, ""]
) -> Outcome:
    """The outcome of a sweep, which is NaN if a guard has found fault with it."""
    _, process, times, shifts, *_ = ops.setting
    finite = jnp.all(
        jnp.isfinite(jnp.concatenate([swept.sizes, swept.centres[0], swept.z0.ravel()]))
    )
    found = Found(process, times, shifts, *swept[:3])
    failures = {
        Status.NOT_FINITE: ~finite,
        Status.STEP_TOO_LONG: swept.strain > jnp.where(swept.sizes < jnp.inf, swept.sizes, 0).max(),
        Status.TAILS_TOO_HEAVY: ops.outrun(),
        Status.SHIFT_TOO_LARGE: too_far | steers_out_of_space(ops, found, absorbs_b) & finite,
        Status.NO_RANGE: ops.lost(),
        Status.INVALID_INPUT: ~(valid & process.valid),
    }
    status = status_of(failures)
    y, z, held, centres, z0, *_, iterates = nan_unless(status == 0, swept)
    found = found._replace(y=y, z=z, held=held)
    return Outcome(centres[0], z0, status, found, ops.reader(), iterates)


def _shifts_too_far(ops: Operations, absorbs_b: bool) -> Array:
    """A slope in z shifts W, which a series follows only while its order exceeds the square."""
    problem, _, times, shifts, *_ = ops.setting

    def squared(slope: Callable[[Array], Array]) -> Array:
        return jnp.diff(times) @ jax.vmap(lambda t: jnp.sum(slope(t) ** 2))(times[:-1])

    far, rest, x0 = jnp.array(False), problem.remainder, problem.forward.x0
    if rest is not None and rest.is_sharp:  # and less far still, if the slope switches
        far = squared(lambda t: cast(Array, rest.pull(t, x0))) > _MOST_PULL**2
    if not absorbs_b:
        far |= squared(problem.b) > max(4, min(ops.space.order, len(shifts)) / 2)
    return far


def _extrapolated(
    coarse: Operations, fine: Operations, scheme: Scheme, order: int, mean_only: bool
) -> Swept:
    """Richardson's mixture of the coarse sweep and the fine one, conditioned on the coarse grid."""
    terminal = fine.terminal(mean_only)
    own_paths = fine.setting.problem.forward.weak_order  # Euler's depend on the grid
    start = coarse.terminal(mean_only) if own_paths else fine.coarsen(terminal)
    rough, better = sweep(coarse, scheme, start), sweep(fine, scheme, terminal)
    centres = better.centres[::2]
    sizes = jnp.concatenate([rough.sizes, better.sizes])
    disagreement = 3 * jnp.max(jnp.abs(centres - rough.centres))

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
