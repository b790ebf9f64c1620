"""What a low order misses of two-rate funding, measured along the one direction that matters.

A basket or an average varies mostly along one direction of the noise, and the funding rate switches
across it. Held to that line, the equation has one variable. It is solved at the low order and at a
high one, and the difference corrects the price: a sparse combination of three sweeps.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics import ratio, root
from ...equation.bsde import BSDE
from ...equation.problem import Problem
from ...equation.processes.brownian import Brownian
from ...equation.processes.gaussian import Gaussian
from ...sampling.quadrature import Quadrature
from ...solver import defaults
from ...solver.method import Method, Plan
from ...solver.solution import Solution
from ...solver.solve import run
from ...spaces.state import StateChaos
from ...tracing.functions import Known
from ..contracts.base import Contract
from .funding import Spread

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
    lengths: Float[Array, " periods"]
    exposures: Float[Array, "periods d"]  # of u to each noise

    def __call__(self, s: Array, u: Array, y: Array, z: Array) -> Array:
        k = jnp.sum(self.clock[1:-1] < s, dtype="int32")
        pace = self.lengths[k] / jnp.diff(self.clock)[k]
        return pace * self.spread(
            s, u, y, z * self.exposures[k].reshape(self.spread.leverage.shape)
        )


def correction(
    contract: Contract, problem: Problem, plan: Plan
) -> tuple[Array, Int[Array, ""]] | None:
    """What to add to y0 of the hedging equation, and the status of the two extra sweeps."""
    assets = problem.forward.x0.size
    truncated = problem.remainder is not None and (problem.seen is not None or assets > 1)
    has_line = contract.payoff._has_one_index(assets) and problem.terminal.declares
    if not (truncated and has_line and plan.scheme.absorbs_b and not problem.events):
        return None
    line, clock, parallel = _on_the_line(problem, getattr(problem.terminal, "geometric", False))

    def solved(method: Method) -> Solution:
        assert isinstance(method.steps, int)
        if len(clock) > 2:  # the pace changes at each date
            each = -(-method.steps // (len(clock) - 1))
            shares = jnp.arange(each, dtype=clock.dtype)[None] / each
            times = clock[:-1, None] + jnp.diff(clock)[:, None] * shares
            method = Method(method.space, jnp.append(times, clock[-1]), method.sampler)
        return run(line, defaults.plan(line, method), None, None, y0_only=True)

    space, nodes = StateChaos(plan.space.order), Quadrature(96)
    low, high = solved(Method(space, plan.count, nodes, spacing=plan.spacing)), solved(_HIGH)
    value = jnp.exp(-problem.a(problem.horizon)[0] * problem.horizon) * (high.y0 - low.y0)
    status = jnp.maximum(low.status, high.status)
    return jnp.where(parallel, value, 0), jnp.where(parallel, status, 0)


def _on_the_line(problem: Problem, geometric: bool) -> tuple[Problem, Array, Array]:
    """The equation in u, the variance of u at each date, and whether one line crosses all kinks."""
    process, fn = cast(Gaussian, problem.forward.process()), problem.terminal
    dates = problem.horizon[None] if problem.seen is None else problem.seen
    times, seen = jnp.pad(dates, (1, 0)), jnp.arange(1, len(dates) + 1, dtype="int32")
    lengths, spread = jnp.diff(times), cast(Spread, problem.remainder)

    def summary(normals: Array) -> Array:
        return process.summary(seen, normals * root(lengths)[:, None])

    def argument(summary: Array) -> Array:
        states = process.states(times, seen, summary)
        return states[0] if problem.seen is None else states

    origin = jnp.zeros((len(dates), process.x0.size), dates.dtype)
    variances = dates[:, None] * process.scale[None] ** 2 * float(not geometric)
    normals = jax.jacrev(lambda g: fn.kinks(argument(summary(g) + variances / 2)))(origin)
    normals = ratio(normals, root(jnp.sum(normals**2, axis=(1, 2), keepdims=True)))
    direction = normals[:1].sum(axis=0)
    parallel = jnp.all(jnp.abs(jnp.sum(normals * direction[None], axis=(1, 2))) > _PARALLEL)

    # An arithmetic mean is best stood for by each spot's expectation given u.
    heading = summary(direction)
    centre = argument(origin if geometric else (variances - heading**2) / 2)
    ticks = jnp.sum(direction**2, axis=1) + _LEAST_TICK / len(dates)
    clock = jnp.cumsum(jnp.pad(ticks / ticks.sum(), (1, 0)))
    driver = Reclocked(spread, clock, lengths, ratio(direction, root(lengths)[:, None]))
    value = OnTheLine(fn, centre, heading.reshape(centre.shape))
    return Problem(BSDE(Brownian(0 * clock[0]), driver, value, clock[-1])), clock, parallel
