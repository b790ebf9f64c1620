"""What a low order misses of two-rate funding, measured along the one direction that matters.

A basket or an average varies mostly along one direction of the noise, and the funding rate switches
across it. Held to that line, the equation has one variable. It is solved at the low order and at a
high one, and the difference corrects the price: a sparse combination of three sweeps.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import rank, ratio, safe_sqrt
from ..engines.series.space import StateChaos
from ..equation.bsde import BSDE
from ..equation.problem import Problem
from ..equation.processes.brownian import Brownian
from ..sampling.quadrature import Quadrature
from ..solver import defaults
from ..solver.method import Method, Plan
from ..solver.run import run
from ..solver.solution import Solution
from ..tracing.known import Known
from .contracts.base import Contract
from .equation import Priced
from .markets.funding import Spread

_HIGH = Method(StateChaos(160), 24, Quadrature(192), spacing=(0.1, 0.3))
_PARALLEL = 0.98  # the least cosine between the normals of the kinks
_LEAST_TICK = 1e-3  # of the clock in each period, as a share of an even one


class OnTheLine(Known):
    """ξ at u standard deviations along the line."""

    fn: Known
    centre: Array
    heading: Array  # of the logarithm of fn's argument

    def __call__(self, u: Array) -> Array:
        return self.fn(self.centre * jnp.exp(u * self.heading))

    def kinks(self, u: Array) -> Array:
        return self.fn.kinks(self.centre * jnp.exp(u * self.heading))

    @property
    def declares(self) -> bool:
        return True


class Reclocked(Known):
    """The funding spread, with the variance of u for its time. y is discounted to time 0."""

    spread: Spread
    clock: Float[Array, " periods+1"]
    times: Float[Array, " periods+1"]
    exposures: Float[Array, "periods *noise"]  # of u to each noise

    def __call__(self, s: Array, u: Array, y: Array, z: Array) -> Array:
        k = jnp.sum(self.clock[1:-1] < s, dtype="int32")
        length = jnp.diff(self.times)[k]
        cost = self.spread(self.times[k] + length / 2, u, y, z * self.exposures[k])
        return cost * length / jnp.diff(self.clock)[k]


def corrected(contract: Contract, problem: Problem, plan: Plan, found: Priced) -> Priced:
    """y0 of a hedging equation with two rates, plus the difference of the two extra sweeps."""
    order, assets = plan.space.order, problem.forward.x0.size
    truncated = problem.seen is not None or assets > 1
    has_line = contract.payoff._has_one_index(assets) and problem.terminal.declares
    if not (truncated and has_line and plan.absorbs_b and all(e.moves for e in problem.events)):
        return found
    dates = jnp.concatenate([*problem.dates, *[problem.horizon[None]] * (problem.seen is None)])
    times = jnp.pad(jnp.sort(dates), (1, 0))
    line, clock, parallel = _on_the_line(problem, times)

    def solved(method: Method) -> Solution:
        assert isinstance(method.steps, int)
        if len(clock) > 2:  # the pace changes at each date
            each = -(-method.steps // (len(clock) - 1))
            shares = jnp.arange(each, dtype=clock.dtype)[None] / each
            times = clock[:-1, None] + jnp.diff(clock)[:, None] * shares
            method = Method(method.space, jnp.append(times, clock[-1]), method.sampler)
        return run(line, defaults.plan(line, method), None, None, y0_only=True)

    space, nodes = StateChaos(order), Quadrature(96)
    low, high = solved(Method(space, plan.count, nodes, spacing=plan.spacing)), solved(_HIGH)
    earned = jax.vmap(partial(problem.integral, "a"))(times[:-1], times[1:]).sum()
    value = jnp.exp(-earned) * (high.y0 - low.y0)
    status = jnp.where(parallel & (found[1] == 0), jnp.maximum(low.status, high.status), found[1])
    return found[0] + jnp.where(parallel, value, 0), status


def _on_the_line(problem: Problem, times: Array) -> tuple[Problem, Array, Array]:
    """The equation in u, the variance of u at each time, and whether one line crosses all kinks."""
    process, fn, lengths = problem.process(), problem.terminal, jnp.diff(times)
    dates = problem.horizon[None] if problem.seen is None else problem.seen
    seen = rank(times, dates)
    x0, geometric = process.x0, getattr(fn, "geometric", False)

    def logs(normals: Array) -> Array:
        summary = process.summary(times, seen, normals * safe_sqrt(lengths)[:, None])
        states = jax.vmap(problem.moved)(dates, process.states(times, seen, summary))
        return jnp.log(states[0] if problem.seen is None else states)

    origin = jnp.zeros((len(lengths), x0.size), dates.dtype)
    loads = jax.vmap(lambda t: process.generator(t, x0)[1])(times[:-1] + lengths / 2)
    each = lengths[:, None] * jnp.sum(loads**2, axis=2) / x0.reshape(1, -1) ** 2
    variances = jnp.pad(each, ((1, 0), (0, 0))).cumsum(axis=0)[seen] * float(not geometric)
    variances = variances.reshape(jax.eval_shape(logs, origin).shape)
    normals = jax.jacrev(lambda g: fn.kinks(jnp.exp(logs(g) + variances / 2)))(origin)
    normals = ratio(normals, safe_sqrt(jnp.sum(normals**2, axis=(1, 2), keepdims=True)))
    direction = normals[:1].sum(axis=0)
    parallel = jnp.all(jnp.abs(jnp.sum(normals * direction[None], axis=(1, 2))) > _PARALLEL)

    # An arithmetic mean is best stood for by each spot's expectation given u.
    median, heading = jax.jvp(logs, (origin,), (direction,))
    centre = jnp.exp(median if geometric else median + (variances - heading**2) / 2)
    ticks = jnp.sum(direction**2, axis=1) + _LEAST_TICK / len(lengths)
    clock = jnp.cumsum(jnp.pad(ticks / ticks.sum(), (1, 0)))
    exposures = ratio(direction, safe_sqrt(lengths)[:, None]).reshape(-1, *x0.shape)
    driver = Reclocked(cast(Spread, problem.remainder), clock, times, exposures)
    value = OnTheLine(fn, centre, heading)
    return Problem(BSDE(Brownian(0 * clock[0]), driver, value, clock[-1])), clock, parallel
