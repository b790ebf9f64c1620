"""What a low order misses of two-rate funding, measured along the one direction that matters.

A basket or an average varies mostly along one direction of the noise, and the funding rate switches
across it. Held to that line, the equation has one variable. It is solved at the low order and at a
high one, and the difference corrects the price: a sparse combination of three sweeps.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics import ratio, root
from ..bsde import defaults, kinks
from ..bsde.equation import BSDE, AffineDriver, PathDependent, remainder
from ..bsde.forward import Brownian
from ..bsde.method import Method, Plan
from ..bsde.processes import Gaussian
from ..bsde.schemes import SecondOrder
from ..bsde.solution import Solution
from ..bsde.solve import run
from ..chaos.spaces import StateChaos
from ..sampling.samplers import Quadrature
from .contracts import Asian, Contract
from .funding import Spread

_HIGH = Method(StateChaos(160), 24, Quadrature(192), spacing=(0.1, 0.3))
_PARALLEL = 0.98  # the least cosine between the normals of the kinks
_LEAST_TICK = 1e-3  # of the clock in each period, as a share of an even one


class OnTheLine(eqx.Module):
    """ξ at u standard deviations along the line."""

    fn: Callable
    centre: Array
    heading: Array  # of the logarithm of fn's argument

    def __call__(self, u: Array) -> Array:
        return self.fn(self.centre * jnp.exp(u * self.heading))

    def kinks(self, u: Array) -> Array:
        levels = kinks.declared(self.fn)
        assert levels is not None
        return levels(self.centre * jnp.exp(u * self.heading))


class Reclocked(eqx.Module):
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


def applies(contract: Contract, bsde: BSDE, method: Method | None, plan: Plan) -> bool:
    """A space that the user chose is left as it is."""
    assets, terminal = bsde.forward.x0.size, bsde.terminal
    by_path = isinstance(terminal, PathDependent)
    return (
        remainder(bsde) is not None
        and getattr(method, "space", None) is None
        and isinstance(plan.scheme, SecondOrder)
        and (by_path or assets > 1)
        and contract.payoff._has_one_index(assets)
        and (contract.payoff._declares_all(assets) or assets == 1)
    )


def correction(contract: Contract, bsde: BSDE, plan: Plan) -> tuple[Array, Int[Array, ""]]:
    """What to add to y0 of the hedging equation, and the status of the two extra sweeps."""
    geometric = isinstance(contract, Asian) and contract.average == "geometric"
    line, clock, parallel = _on_the_line(bsde, geometric)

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
    assert isinstance(bsde.driver, AffineDriver) and not callable(bsde.driver.a)
    value = jnp.exp(-bsde.driver.a * bsde.horizon) * (high.y0 - low.y0)
    status = jnp.maximum(low.status, high.status)
    return jnp.where(parallel, value, 0), jnp.where(parallel, status, 0)


def _on_the_line(bsde: BSDE, geometric: bool) -> tuple[BSDE, Array, Array]:
    """The equation in u, the variance of u at each date, and whether one line crosses all kinks."""
    process, spread, terminal = bsde.forward.process(), remainder(bsde), bsde.terminal
    assert isinstance(process, Gaussian) and isinstance(spread, Spread)
    by_path = isinstance(terminal, PathDependent)
    fn, dates = (
        (terminal.fn, terminal.times)
        if isinstance(terminal, PathDependent)
        else (terminal, bsde.horizon[None])
    )
    times, seen = jnp.pad(dates, (1, 0)), jnp.arange(1, len(dates) + 1, dtype="int32")
    lengths, levels = jnp.diff(times), kinks.declared(fn)
    assert levels is not None

    def summary(normals: Array) -> Array:
        return process.summary(seen, normals * root(lengths)[:, None])

    def argument(summary: Array) -> Array:
        states = process.states(times, seen, summary)
        return states if by_path else states[0]

    origin = jnp.zeros((len(dates), process.x0.size), dates.dtype)
    variances = dates[:, None] * process.scale[None] ** 2 * float(not geometric)
    normals = jax.jacrev(lambda g: levels(argument(summary(g) + variances / 2)))(origin)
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
    line = BSDE(Brownian(0 * clock[0]), AffineDriver(0, 0, driver), value, clock[-1])
    return line, clock, parallel
