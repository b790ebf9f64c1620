"""The exposure of Europeans on one state: their value at a time, weighed by the state prices."""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import nan_unless
from ..._numerics import frozen, ratio, variation
from ...equation.problem import Problem
from ...solver.method import Method
from ...tracing.inlining import each
from ...tracing.known import Known
from .. import europeans
from ..markets.base import Market
from . import grid
from .adjustment import Exposure, find_peak
from .positions import Positions

_BISECTIONS = 30


class _Beyond(Known):
    """A function of the state's excess over a level, at which it kinks or jumps."""

    excess: Callable
    floor: Array  # which keeps a mean that is all in the tails from being refused
    is_step: bool = eqx.field(static=True)
    is_rough: bool = eqx.field(static=True)  # whether the excess itself may jump

    def __call__(self, x: Array) -> Array:
        excess = self.excess(x)
        return self.floor + jnp.where(excess > 0, 1 if self.is_step else excess, 0)

    def kinks(self, x: Array) -> Array:
        return jnp.stack([self.excess(x), self.floor + 1, self.floor + 1])

    @property
    def declares(self) -> bool:
        return not self.is_rough

    @property
    def jumps(self) -> bool:
        return self.is_step or self.is_rough


def exposure(
    positions: Positions, market: Market, times: Array, quantile: Array, method: Method | None
) -> tuple[Exposure, Array]:
    """With its status."""
    market, horizon = market.lending(), positions.horizon
    bsde, offset = grid.clean_equation(positions, market, horizon)
    found, rate = grid.solve_on_grid(Problem(bsde), method), grid.lending_rate(market)
    table, payments = cast(Any, found._reader), cast(grid.Payments, bsde.events[0].fn)
    inside = jnp.where(times > 0, jnp.minimum(times, horizon), horizon)
    swept = europeans.swept(market, inside)

    def at(t: Array) -> tuple[Exposure, Array]:
        earned = offset * jnp.exp(rate.integral(t) - rate.integral(horizon))

        def value(x: Array) -> Array:
            later = jnp.where(t < horizon - payments.near, table(t, x.reshape(()))[0] - earned, 0)
            return later + payments.amount(t, x)

        def mean(sign: int, level: Array | float, is_step: bool) -> tuple[Array, Array]:
            floor = jnp.ones_like(offset) if is_step else offset
            paid = _Beyond(lambda x: sign * value(x) - level, floor, is_step, payments.jumps)
            price, status, _ = swept.passes.value(swept.problem, paid, t)
            return price * jnp.exp(rate.integral(t)) - floor, status

        def is_too_low(level: Array) -> Array:
            return frozen(mean(1, level, True)[0]) > 1 - quantile

        (positive, status), (negative, other) = mean(1, 0.0, False), mean(-1, 0.0, False)
        most = frozen(jnp.maximum(positive, 0) / (1 - quantile))  # by Markov's inequality
        peak = frozen(find_peak(is_too_low, 1.01 * most, _BISECTIONS))
        above, slope = jax.jvp(lambda level: mean(1, level, True)[0], (peak,), (1 + 0 * peak,))
        peak -= jnp.where(peak > 0, variation(ratio(above + quantile, frozen(slope))), 0)
        return Exposure(positive, negative, peak), jnp.maximum(status, other)

    results, statuses = each(at, inside)
    now, ended = (
        found.y0[0] - offset * jnp.exp(-rate.integral(horizon)),
        times > horizon + payments.near,
    )
    chosen = (jnp.where(times > 0, *both) for both in zip(results, (now, -now, now), strict=True))
    results = Exposure(*(jnp.where(ended | (x < 0), 0, x) for x in chosen))
    status = jnp.where(found.status == 0, statuses.max(), found.status)
    return nan_unless(status == 0, results), status
