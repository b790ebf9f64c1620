"""The driver of a hedge that lends at one rate and borrows at another.

Funding at a constant rate ρ is a linear problem, and the chaos is centred on one such ρ. The rest
of the driver can shift W by (R − r)√T / σ standard deviations. At low volatility that is further
than a polynomial can be trusted, so the centre moves to the constant rate that is best for the
hedger's counterparty, which is where the optimal paths lie.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ..._inputs import Module
from ..._numerics import anywhere, frozen, ratio, root, variation
from ...equation.processes.gaussian import Gaussian
from ...sampling.cells import positive_part
from ...tracing.functions import Known
from ...tracing.inlining import scan
from ..contracts.base import Contract
from ..contracts.clauses import Paid

if TYPE_CHECKING:
    from .black_scholes import BlackScholes

_FREE_SHIFT = 1.0  # the centre stays in the middle while both rates are this near
_MOST_SHIFT_ALONE = 10.0  # if no rate further than _FAR from the best one comes near its price
_FAR, _WINDOW = 3.5, 5.0
_TOLERANCE = 5e-4
_RATES, _ZOOMS = 128, 6


class Window(Module):
    """1 near the central path, and 0 far from it, where funding then stays at the central rate.

    The counterparty could otherwise steer the paths into the tails, and collect the series' noise.
    """

    spot: Array
    velocity: Array
    vol: Array  # 0 to switch the window off

    def __call__(self, t: Array, x: Array) -> Array:
        centre = self.spot * jnp.exp(self.velocity * t)
        # (x − c) / (x + c) is tanh(log(x / c) / 2), and far cheaper than the logarithm.
        scale = ratio(jnp.ones_like(t), jnp.tanh(_WINDOW * self.vol * root(t) / 2))
        distance = scale * (x - centre) / (x + centre)
        return jax.lax.stop_gradient(jnp.exp(-(distance.reshape(()) ** 12)))


class Spread(Known):
    """What funding costs beyond the central rate, on the cash y − z·leverage."""

    below: Array  # the lending rate less the central one
    gap: Array
    leverage: Array
    window: Window | None
    sign: Array  # 1 for the seller; the buyer's driver is −f(−y, −z)

    def reads(self, *places: int) -> bool:
        return places != (1,)  # x only fades it

    def __call__(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        cash = y - jnp.sum(z * self.leverage)
        cost = self.below * cash - self.sign * self.gap * positive_part(-self.sign * cash)
        return cost if self.window is None else cost * self.window(t, x)


class Funding(NamedTuple):
    rate: Array
    spread: Spread | None
    resolved: Bool[Array, ""]  # if not, no price can be trusted
    slack: Array | float = 0.0  # relative, where one constant rate stands in for the two


def most_shift(contract: Contract, assets: int) -> float:
    """The largest (R − r)√T / σ that the default methods resolve for any payoff."""
    if contract.reads_path or assets > 3:
        return 2.0
    return 4.0 if contract.is_final and assets == 1 else 3.0


def funding(contract: Contract, market: "BlackScholes", process: Gaussian, sign: Array) -> Funding:
    lend, borrow = market.rate, market.borrow_rate
    if borrow is None:
        return Funding(lend, None, jnp.array(True))
    # A price scales with spot and strike together, so the cash held is strike · ∂price/∂strike.
    # For a call or a put that keeps its sign. Barriers and past fixings break the scaling.
    cash, scales = contract.payoff._cash(), contract.scales
    lends, borrows = jnp.where(sign > 0, *cash), jnp.where(sign > 0, *cash[::-1])
    only_rate = jnp.where(borrows, borrow, lend)
    if scales and contract.payoff._keeps_cash_sign():
        return Funding(only_rate, None, jnp.array(True))

    gap, middle, maturity = borrow - lend, (borrow + lend) / 2, contract.maturity
    leverage = process.unload(jnp.ones_like(process.scale))
    per_rate = jnp.where(jnp.all(process.pivots > 0), jnp.linalg.norm(leverage), jnp.inf)
    per_rate = jax.lax.stop_gradient(jnp.where(maturity > 0, per_rate * root(maturity), 0))
    shift = jnp.where(gap > 0, jax.lax.stop_gradient(gap) * per_rate, 0)
    limit = most_shift(contract, market.spot.size)
    swept = resolved = shift <= limit
    centre, window = middle, None
    if contract.is_final:
        moves = shift > 2 * _FREE_SHIFT
        best, alone, suffices = jax.lax.cond(
            anywhere(moves),
            lambda still: _best_constant_rate(*still),
            lambda still: (still[1].rate, jnp.array(False), jnp.array(False)),
            frozen((Paid(contract.payoff, market.spot.size), market, maturity, sign)),
        )
        # Between the two rates, the best one holds the forward still as the market moves.
        log_forward = jnp.log(market.spot) + (best - market.dividend) * maturity
        inner, edge = best - ratio(variation(log_forward.mean()), maturity), 1e-4 * gap
        best = jnp.where(best <= lend + edge, lend, jnp.where(best >= borrow - edge, borrow, inner))
        swept |= moves & alone & (shift <= _MOST_SHIFT_ALONE)
        room = ratio(jnp.asarray(_FREE_SHIFT, gap.dtype), per_rate)
        near_best = jnp.clip(middle, best - room, best + room)
        centre = jnp.where(moves, jnp.where(swept, near_best, best), middle)
        resolved = swept | (moves & suffices)
        if market.spot.size == 1:
            velocity = centre - market.dividend - market.vol**2 / 2
            window = Window(market.spot, velocity, jnp.where(shift > limit, market.vol, 0))
    one_sided = scales & ~(lends & borrows)
    centre = jnp.where(one_sided, only_rate, centre)
    swept, resolved = swept & ~one_sided, resolved | one_sided
    below, gap = jnp.where(swept, lend - centre, 0), jnp.where(swept, gap, 0)
    spread = Spread(below, gap, leverage.reshape(market.spot.shape), window, sign)
    stands_in = ~swept & lends & borrows & (borrow > lend)
    return Funding(centre, spread, resolved, jnp.where(stands_in, _TOLERANCE, 0))


def _best_constant_rate(
    paid: Paid, market: "BlackScholes", maturity: Array, sign: Array
) -> tuple[Array, Bool[Array, ""], Bool[Array, ""]]:
    """The constant rate with the highest price, whether it has no rival, and whether it suffices.

    The true price is the highest over all ways to switch between the rates. It lies between this
    one and that of a counterparty who knows W(T) in advance, so it is found when the two agree.
    """
    lend, borrow, dtype = market.rate, market.borrow_rate, market.rate.dtype
    assert borrow is not None
    one_asset = market.spot.size == 1
    normals = np.linspace(-6, 6, 49, dtype=dtype) if one_asset else np.zeros(1, dtype)
    weights = np.exp(-(normals**2) / 2) / np.exp(-(normals**2) / 2).sum()
    shares, deviation = np.linspace(0, 1, _RATES + 1, dtype=dtype), root(maturity)

    @jax.vmap
    def discounted(rate: Array, normal: ArrayLike) -> Array:
        growth = (rate - market.dividend - market.vol**2 / 2) * maturity
        spot = market.spot * jnp.exp(growth + market.vol * deviation * normal)
        return sign * jnp.exp(-rate * maturity) * paid(spot)

    def zoom(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        low, width = ends
        rates = low + width * shares
        values = jax.vmap(lambda rate: discounted(jnp.full(len(normals), rate), normals))(rates)
        means = values @ weights
        top = jnp.argmax(means).astype(dtype)
        first, last = jnp.maximum(top - 1, 0) / _RATES, jnp.minimum(top + 1, _RATES) / _RATES
        return (low + width * first, width * (last - first)), (values, means)

    (low, width), (values, means) = scan(zoom, (lend, borrow - lend), length=_ZOOMS)
    best, lower = low + width / 2, means[-1].max()
    steered = jnp.clip(best - ratio(market.vol.ravel()[0] * normals, deviation), lend, borrow)
    upper = jnp.maximum(values.max(axis=(0, 1)), discounted(steered, normals)) @ weights
    negligible = 100 * jnp.finfo(dtype).eps * market.spot.max()
    suffices = upper - lower <= _TOLERANCE * jnp.abs(lower) + negligible
    suffices &= one_asset | jnp.all(market.vol == 0)

    spreads = jnp.sqrt((values[0] - means[0][:, None]) ** 2 @ weights)
    far = jnp.abs(lend + (borrow - lend) * shares - best) * deviation > _FAR * market.vol.max()
    return best, one_asset & ~jnp.any(far & (means[0] + 2.5 * spreads > lower)), suffices
