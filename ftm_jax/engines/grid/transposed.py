"""The transposed sweep.

A linear sweep is a linear map from ξ to y0. Its transpose runs forward in time, from the weights
that read y at x0. At each time it then holds the state prices: the weights that give y0 for any
terminal value at that horizon.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._inputs import nan_unless, updated
from ..._numerics import frozen, interpolate, ratio
from ...equation.dated import closeness
from ...equation.problem import Problem
from ...tracing.inlining import inlined, scan, staged
from ...tracing.known import Known
from ..space import EVEN, Job
from ..status import Status, status_of
from ..stepwise.operations import Setting, Y
from ..stepwise.step import Step, Times
from ..stepwise.sweep import mixed
from .elements.marginals import Marginals
from .elements.operations import Elements
from .nested.state_prices import Weights, sweep_forward, transposed
from .space import MarkovChaos

IDLE = 1e-4
_PROBES = 256
_GRADED = 10.0  # times the first horizon, past which the steps grow in proportion to the time
_MOST_STRAIN = 0.05  # between the two sweeps' prices of a digital, beside that of a bond


def advance(step: Step, weights: Y) -> tuple[Y, Y]:
    """The state prices after the moves at the start of a step, and at its end."""
    integrate = partial(
        cast(Elements, step.ops).integrate, step=step.number, start=step.start, end=step.end
    )
    start = transposed(step.settle, weights, weights)
    return start, transposed(integrate, start, start)


class StatePrices(NamedTuple):
    """Of one equation, for every horizon up to its own."""

    marginals: Marginals | Weights
    status: Int[Array, "*passes steps"]

    def value(self, problem: Problem, terminal: Known, horizon: Array) -> tuple[Array, ...]:
        """y0, its status and its relative error, for a ξ that reads only the first entry of x.

        It takes a stack of passes with falling horizons, and reads the last that reaches this one.
        """
        times, x0 = self.marginals.times, frozen(problem.forward.x0)
        number = jnp.sum((times[1:, -1] >= horizon) & (horizon > 0), dtype="int32")
        problem = updated(problem, horizon=times[number, -1])
        near = closeness(times) * problem.horizon
        step = jnp.sum(times[number, 1:-1] + near < horizon, dtype="int32")

        def paid(first: Array) -> tuple[Array, Array]:
            x = problem.forward.process().confined(x0.ravel().at[0].set(first).reshape(x0.shape))
            x = problem.moved(horizon, x)
            return terminal(x).astype(x.dtype), terminal.kinks(x)

        chosen = jax.tree.map(lambda x: x[number], self.marginals)
        y0, outrun, share = chosen.value(step, horizon, paid, terminal)
        y0 = jnp.where(horizon > 0, y0, paid(problem.forward.x0.ravel()[0])[0])
        own = {
            Status.NOT_FINITE: ~jnp.isfinite(y0),
            Status.TAILS_TOO_HEAVY: outrun,
            Status.INVALID_INPUT: ~((horizon >= 0) & (horizon < jnp.inf)),
        }
        status = self.status[number, step]
        status = jnp.where(status == 0, status_of(own), status)
        return nan_unless(status == 0, y0), status, jnp.where(horizon > 0, share, 0)


def state_prices(
    space: MarkovChaos, job: Job, first: Array, used: Array | None = None
) -> StatePrices:
    """For a scalar, linear equation on the nodes, whose only events are moves. ξ is not read.

    The grid is made for horizons from `first` on. On elements, two sweeps share one loop. There,
    without dates, only the first steps may be `used`, so that one program serves any number. The
    rest are skipped, and each takes the share `IDLE` of the horizon.
    """
    problem, count = job.problem, cast(int, job.steps)
    job = job._replace(steps=_times(problem, count, first, used), spacing=EVEN)
    process, on = problem.process(), job.grid()
    valid = on.valid & process.valid
    if problem.states == 1:
        cells, happens = space.highest_order, on.marks(problem)[1]
        weights, strained = sweep_forward(problem, on.times, happens, cells, first)
        return StatePrices(weights, _status(strained, weights.mesh.lost, valid))
    ops = Elements.of(space, Setting.of(job, process, on, False), space.orders(problem))
    whole = Times.of(ops.setting)
    both = jax.tree.map(lambda *x: jnp.concatenate(x), whole, whole.halved(ops.setting))
    like = jnp.zeros((1, space.terms(problem, count)[0]), problem.dtype)
    at_x0 = transposed(ops.centre, like, jnp.ones(1, problem.dtype))

    def forward(weights: Y, inputs: tuple[Times, Array]) -> tuple[Y, Array]:
        step, weights = Step(ops, inputs[0]), jnp.where(inputs[1], at_x0, weights)
        if used is None:
            start, end = advance(step, weights)
        else:
            taken = inlined(partial(advance, step))
            start, end = staged(jax.lax.cond)(
                step.number.astype(used.dtype) < used, taken, lambda x: (x, x), weights
            )
        return end, ops.on_first(jnp.concatenate([start, end]))

    restarts = np.arange(3 * count) == count
    kept = scan(jax.checkpoint(forward, prevent_cse=False), at_x0, (both, restarts))[1]
    rough, early, late = kept[:count], kept[count::2], kept[count + 1 :: 2]
    better = jnp.stack([early[:, 0], late[:, 1]], axis=1)
    ends = mixed(2, better, rough)
    middle = early[:, 1] + (ends - better).mean(axis=1)
    digitals = jnp.cumsum(frozen(better - rough)[:, 1], axis=1)
    strained = jnp.abs(digitals).max(axis=1) > _MOST_STRAIN * late[:, 1].sum(axis=1)
    marginals = ops.marginals(
        jnp.stack([ends[:, 0], middle, ends[:, 1]], axis=1), (ends - better)[:, 1]
    )
    return StatePrices(marginals, _status(strained, ops.lost(), valid))


def _status(strained: Array, lost: Array, valid: Array) -> Int[Array, " steps"]:
    failures = {Status.STEP_TOO_LONG: strained, Status.NO_RANGE: lost, Status.INVALID_INPUT: ~valid}
    return status_of(failures)


def _times(
    problem: Problem, steps: int, first: Array, used: Array | None
) -> Float[Array, " steps+1"]:
    """Even in the square roots of the time and of the variance at x0, then in their logarithms."""
    problem, first = frozen((problem, first))
    process = problem.process()
    times = problem.horizon * np.linspace(0, 1, _PROBES, dtype=first.dtype) ** 2

    def variance(t: Array) -> Array:
        return jnp.sum(process.generator(t, process.x0)[1][0] ** 2)

    total = jnp.cumsum(jnp.diff(times) * jax.vmap(variance)((times[1:] + times[:-1]) / 2))
    total = jnp.pad(total, (1, 0))
    clocks = jnp.stack([times / first, ratio(total, interpolate(first, times, total))])
    clock = jnp.arcsinh(jnp.sqrt(clocks / _GRADED)).sum(axis=0)
    counted = np.arange(steps + 1, dtype=first.dtype)
    if used is None:
        return interpolate(clock[-1] * (counted / steps), clock, times)
    taken = jnp.minimum(counted, used)
    idle = IDLE * problem.horizon * (counted - taken)
    return interpolate(clock[-1] * (taken / taken[-1]), clock, times) + idle
