"""The backward sweep on elements."""

from collections.abc import Callable
from functools import partial
from math import gcd
from operator import itemgetter
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...._inputs import updated
from ...._numerics import frozen
from ....tracing.inlining import scan
from ...space import Job, Outcome, Space
from ...stepwise.errors import left_by_extrapolation
from ...stepwise.operations import Operations, Setting, Y
from ...stepwise.schemes import Scheme, StepResult
from ...stepwise.solve import judge
from ...stepwise.step import Step, Times
from ...stepwise.sweep import Kept, Swept, collect, gap_between, mixed, step_back, sweep
from .operations import Elements

BLOCK = 4  # steps that share a matrix
_LEAST_STRAIN = 0.01  # the difference of the two sweeps that is always allowed, beside y


def solve(space: Space, job: Job, orders: tuple[int, ...]) -> Outcome:
    process, grid = job.problem.process(), job.grid()
    ops = Elements.of(space, Setting.of(job, process, grid, False), orders)
    terminal = ops.projected(False)
    if job.scheme.order == 2:
        swept = _sweep_twice(ops, terminal.y, job.checked)
    else:
        swept = sweep(ops, job.scheme, terminal.y, ops.setting if job.checked else None)
    backward = frozen(ops).is_backward(frozen(swept.y)) if job.problem.reads_hessian else None
    return judge(job, ops, terminal, swept, False, grid.valid, jnp.array(False), backward)


class _Rosenbrock(Scheme):
    """What `SecondOrder` means on elements, where one step takes the noise and the driver."""

    def step(self, step: Step, later: Y) -> tuple[Y, StepResult]:
        held = cast(Elements, step.ops).integrate(later, step.number, step.start, step.end)
        z, y = step.slope(held, step.start, step.start), step.settle(held)
        return y, StepResult(y, z, jnp.zeros((), y.dtype), held)


def _sweep_twice(ops: Elements, terminal: Y, checked: bool) -> Swept:
    """Richardson's mixture of a sweep and one with halved steps. To check it, a third is `thinned`.

    They run one after the other in a single loop, which is compiled once.
    """
    setting = ops.setting
    whole, count, repeats = Times.of(setting), len(setting.shifts), 1 + checked
    steps = jax.tree.map(lambda *x: jnp.concatenate(x), *[whole] * repeats, whole.halved(setting))
    order, place = cast(int, ops.space.leading_error(setting.problem)), np.arange(len(steps.number))
    first, last = checked * count, repeats * count

    def back(ops: Operations, later: Y, inputs: tuple[Times, Array, Array]) -> tuple[Y, Kept]:
        times, restarts, rough = inputs
        ops = updated(ops, _rough=rough) if checked else ops
        return step_back(
            _Rosenbrock(), ops, ops.thinned(jnp.where(restarts, terminal, later)), times
        )

    restarts = (place % count == count - 1) & (place < last)
    kept = _scan_in_blocks(ops, back, terminal, (steps, restarts, place < first), repeats)
    thinned, rough, better = (
        jax.tree.map(itemgetter(x), kept) for x in np.s_[:count, first:last, last::2]
    )
    mixture = jax.tree.map(partial(mixed, order), better, rough)
    # An unstable sweep grows at a rate that depends on its steps.
    larger, smaller = (fn(better.size[0], rough.size[0]) for fn in (jnp.maximum, jnp.minimum))
    grown = (larger > 2 * smaller) & (larger > 2 * ops.size(terminal))
    swept = collect(ops, terminal, mixture._replace(size=jnp.maximum(rough.size, better.size)))
    failed = grown | _disagree(better, rough, order)
    return swept._replace(
        strain=jnp.where(failed, jnp.inf, 0).astype(terminal.dtype),
        by_steps=left_by_extrapolation(setting, order) * gap_between(setting, better, rough),
        by_terms=gap_between(setting, rough, thinned),
    )


def _disagree(better: Kept, rough: Kept, order: int) -> Bool[Array, ""]:
    """A step that is too long shows only in how the two y0 differ."""
    share = float(np.clip(25 / len(better.centre) ** order, _LEAST_STRAIN, 1 / 3))
    size = jnp.abs(better.centre[0]).max() + better.size[0] + 1e-3 * better.size.max()
    return jnp.abs(better.centre[0] - rough.centre[0]).max() > share * size


def _scan_in_blocks(
    ops: Elements, back: Callable[..., tuple], state: Y, steps: tuple, repeats: int
) -> Kept:
    """Blocks of steps share their matrix, which is half of the work of a step.

    The steps are those of the grid, so many times over, and then their halves.
    """
    lengths = frozen(jnp.diff(ops.setting.times))
    size = gcd(len(lengths), BLOCK)
    if size == 1 or not ops._nodes.can_share:
        return ops.scan(back, state, steps)[1]
    # For the extrapolation, a step and its halves must have it in the same proportion.
    longest = lengths.reshape(-1, size).max(axis=1)
    longest = jnp.concatenate([*[longest] * repeats, jnp.repeat(longest / 2, 2)])

    def block(ops: Elements, state: Y, inputs: tuple) -> tuple:
        times = inputs[0][0]
        nodes = ops._nodes.for_block(times.number, times.start, times.end, inputs[1])
        return scan(partial(back, updated(ops, _nodes=nodes)), state, inputs[0], reverse=True)

    blocks = jax.tree.map(lambda x: x.reshape(len(longest), size, *x.shape[1:]), steps)
    kept = ops.scan(block, state, (blocks, longest))[1]
    return jax.tree.map(lambda x: x.reshape(size * len(longest), *x.shape[2:]), kept)
