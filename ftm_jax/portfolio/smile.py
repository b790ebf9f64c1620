"""The implied volatilities of a local volatility, from Dupire's formula read as an equation.

With y = log(strike / forward) and the implied volatility v(t, y), that formula is

    ∂(v² t)/∂t = local vol² · D,    D = (1 − y v′/v)² + t v v″ − (t v v′)² / 4

where D is the density of the spot over a log-normal one. Solving for v needs no prices, so it also
holds in wings where those underflow. The result moves markets, and prices nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import nan_unless
from .._numerics import frozen, rank, ratio
from ..equation.stepwise import Stepwise
from ..pricing.markets.local_vol import LocalVol
from ..tracing.compiling import compiled
from ..tracing.inlining import inlined, repeat, scan

_STEPS, _HALF = 256, 160  # even in √t; and the cells on each side of the forward
_INNER, _OUTER, _SHOCK = 1 / 20, 8.0, 0.7  # of the nodes: in deviations, and room for a scenario
_NEWTON_STEPS, _LONGEST_STEP, _SETTLED = 5, 0.5, 1e-2  # in log v
_LEAST_VOL = 1e-3


class SmilePoint(NamedTuple):
    vol: Array
    slope: Array  # in y
    bend: Array
    upwind: Array  # what D gains where the differences are one-sided

    def density(self, t: Array, y: Array) -> Array:
        """D."""
        spread = t * self.vol
        skewed = jnp.maximum(1 - y * self.slope / self.vol, 0) ** 2
        return skewed + spread * self.bend - (spread * self.slope) ** 2 / 4 + self.upwind


class LogForward(NamedTuple):
    spot: Array
    growth_rate: Stepwise
    dropped: Stepwise  # by the dividends so far

    @classmethod
    def of(cls, market: LocalVol, horizon: Array) -> "LogForward":
        table, paid = market._forwards(), market.discrete_dividends
        growth = Stepwise(table.knots, table.values["rate"] - table.values["dividend"])
        if paid is None:
            return cls(market.spot, growth, Stepwise(table.knots[:0], 0 * market.spot[None]))
        kept = jnp.cumprod(jnp.broadcast_to(1 - paid.proportion, paid.times.shape))
        grown = kept * jnp.exp(jax.vmap(growth.integral)(jnp.minimum(paid.times, horizon)))
        left = kept * (1 - jnp.cumsum(ratio(paid.cash, grown)) / market.spot)
        logs = jnp.log(jnp.maximum(left, jnp.finfo(left.dtype).eps))
        return cls(market.spot, growth, Stepwise(paid.times, jnp.pad(logs, (1, 0))))

    def __call__(self, t: Array) -> Array:
        return jnp.log(self.spot) + self.growth_rate.integral(t) + self.dropped(t)


class Smile(NamedTuple):
    """The nodes are at y = scale · sinh(gap · n)."""

    forward: LogForward
    times: Float[Array, " times"]
    scale: Array
    gap: Array
    table: Float[Array, "times nodes 4"]

    def at(self, t: Array, spot: Array) -> tuple[Array, SmilePoint]:
        """With y, which stops at the last node."""
        step = rank(self.times[1:-1], t)
        share = jnp.clip(ratio(t - self.times[step], self.times[step + 1] - self.times[step]), 0, 1)
        row = self.table[step] + share * (self.table[step + 1] - self.table[step])
        reach = self.scale * jnp.sinh(self.gap * _HALF)
        y = jnp.clip(jnp.log(spot) - self.forward(t), -reach, reach)
        place = jnp.arcsinh(y / self.scale) / self.gap + _HALF
        cell = jnp.clip(place.astype("int32"), 0, 2 * _HALF - 1)
        return y, SmilePoint(
            *(row[cell] + (place - cell.astype(y.dtype)) * (row[cell + 1] - row[cell]))
        )


@compiled
@inlined
def smile_of(market: LocalVol, horizon: Array) -> Smile:
    """By implicit Euler steps in log v. It is NaN where Newton's method does not settle."""
    market, horizon = frozen((market, horizon))
    forward, dtype = LogForward.of(market, horizon), horizon.dtype
    deviation = jnp.maximum(market._typical_vol(horizon), _LEAST_VOL) * jnp.sqrt(horizon)
    scale = _INNER * deviation
    gap = jnp.arcsinh((_OUTER * deviation + _SHOCK) / scale) / _HALF
    places = gap * np.arange(-_HALF, _HALF + 1, dtype=dtype)
    y, dy = scale * jnp.sinh(places), scale * gap * jnp.cosh(places)
    even = horizon * np.linspace(0, 1, _STEPS + 1, dtype=dtype) ** 2
    dates = jnp.concatenate([market._vol_breaks(), forward.dropped.knots])
    times = jnp.sort(jnp.concatenate([even, jnp.clip(dates, even[1], horizon)]))
    paths = market._paths(forward.growth_rate)

    def local_vol(t: Array) -> Array:
        vols = jax.vmap(paths.own_vol, (None, 0))(t, jnp.exp(forward(t) + y))
        return jnp.maximum(vols, _LEAST_VOL)

    def implied(t: Array, logs: Array) -> SmilePoint:
        rises = jnp.pad(jnp.diff(logs), 1, mode="edge")
        first, second, vol = (rises[1:] + rises[:-1]) / 2, jnp.diff(rises), jnp.exp(logs)
        slope, bend = first / dy, (second - gap * jnp.tanh(places) * first) / dy**2
        lacking = jnp.maximum(jnp.abs(y * (1 - y * slope)) * dy - t * vol**2, 0)  # of diffusion
        return SmilePoint(vol, vol * slope, vol * (bend + slope**2), lacking * second / dy**2)

    def step(logs: Array, span: Array) -> tuple[Array, Array]:
        (start, end), variance = span, local_vol(span.mean()) ** 2
        kept = start / end * jnp.exp(2 * logs)

        def miss(logs: Array) -> Array:
            now = implied(end, logs)
            return now.vol**2 - kept - (1 - start / end) * variance * now.density(end, y)

        def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
            misses, along = jax.linearize(miss, state[0])
            change = _tridiagonal_solve(along, misses)
            return state[0] - jnp.clip(change, -_LONGEST_STEP, _LONGEST_STEP), change

        logs, change = repeat(_NEWTON_STEPS, newton, (logs, 0 * logs))
        matters = jnp.abs(y) < _OUTER / 2 * jnp.exp(logs) * jnp.sqrt(end)
        settled = jnp.all(~matters | (jnp.abs(change) < _SETTLED))
        return logs, nan_unless(settled, jnp.stack(implied(end, logs), axis=-1))

    start = _harmonic_means(y, local_vol(times[1] / 2))
    table = scan(step, jnp.log(start), jnp.stack([times[:-1], times[1:]], axis=1))[1]
    return Smile(forward, times, scale, gap, jnp.concatenate([table[:1], table]))


def _harmonic_means(y: Array, vols: Array) -> Array:
    """From the forward to each node: the implied volatility at the shortest times."""
    distance = jnp.pad(jnp.cumsum(jnp.diff(y) * 2 / (vols[1:] + vols[:-1])), (1, 0))
    return ratio(y, distance - distance[_HALF]).at[_HALF].set(vols[_HALF])


def _tridiagonal_solve(linear: Callable, known: Array) -> Array:
    """Every third node is moved at once, so three products give the whole matrix."""
    nodes = np.arange(len(known))
    products = jax.vmap(linear)((nodes % 3 == np.arange(3)[:, None]).astype(known.dtype))
    below, middle, above = (products[(nodes + n) % 3, nodes] for n in (-1, 0, 1))
    bands = below.at[0].set(0), middle, above.at[-1].set(0)
    return jax.lax.linalg.tridiagonal_solve(*bands, known[:, None])[:, 0]
