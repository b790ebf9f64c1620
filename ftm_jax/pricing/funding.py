"""The driver of a hedge that lends at one rate and borrows at another.

Funding at a constant rate ρ is a linear problem, and the chaos is centred on one such ρ. The rest
of the driver can shift W by (R − r)√T / σ standard deviations. At low volatility that is further
than a polynomial can be trusted, so the centre moves to the constant rate that is best for the
hedger's counterparty, which is where the optimal paths lie.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import anywhere, ratio, root, variation
from ..bsde.processes import Gaussian
from ..sampling.cells import positive_part
from .clauses import Paid
from .contracts import Asian, Contract, European, KnockOut
from .market import BlackScholes

_FREE_SHIFT = 1.0  # the centre stays in the middle while both rates are this near
_MOST_SHIFT_ALONE = 10.0  # if no rate further than _FAR from the best one comes near its price
_FAR, _WINDOW = 3.5, 5.0
_TOLERANCE = 5e-4
_RATES, _ZOOMS = 128, 6


class Window(eqx.Module):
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


class Spread(eqx.Module):
    """What funding costs beyond the central rate, on the cash y − z·leverage."""

    below: Array  # the lending rate less the central one
    gap: Array
    leverage: Array
    window: Window | None
    sign: float = eqx.field(static=True)  # 1 for the seller; the buyer's driver is −f(−y, −z)

    def __call__(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        cash = y - jnp.sum(z * self.leverage)
        cost = self.below * cash - self.sign * self.gap * positive_part(-self.sign * cash)
        return cost if self.window is None else cost * self.window(t, x)


class Funding(NamedTuple):
    rate: Array
    spread: Spread | None
    resolved: Bool[Array, ""]  # if not, no price can be trusted


def most_shift(contract: Contract, market: BlackScholes) -> float:
    """The largest (R − r)√T / σ that the default methods resolve for any payoff."""
    if isinstance(contract, Asian) or market.spot.size > 3:
        return 2.0
    return 4.0 if isinstance(contract, European) and market.spot.size == 1 else 3.0


def funding(contract: Contract, market: BlackScholes, process: Gaussian, sign: float) -> Funding:
    lend, borrow = market.rate, market.borrow_rate
    if borrow is None:
        return Funding(lend, None, jnp.array(True))
    # A price scales with spot and strike together, so the cash held is strike · ∂price/∂strike.
    # For a call or a put that keeps its sign. Barriers and past fixings break the scaling.
    scales = not isinstance(contract, Asian | KnockOut)
    lends, borrows = contract.payoff._cash()[:: int(sign)]
    only_rate = jnp.where(borrows, borrow, lend)
    if scales and contract.payoff._keeps_cash_sign():
        return Funding(only_rate, None, jnp.array(True))

    gap, middle, maturity = borrow - lend, (borrow + lend) / 2, contract.maturity
    leverage = process.unload(jnp.ones_like(process.scale))
    per_rate = jnp.where(jnp.all(process.pivots > 0), jnp.linalg.norm(leverage), jnp.inf)
    per_rate = jax.lax.stop_gradient(jnp.where(maturity > 0, per_rate * root(maturity), 0))
    shift = jnp.where(gap > 0, jax.lax.stop_gradient(gap) * per_rate, 0)
    limit = most_shift(contract, market)
    swept = resolved = shift <= limit
    centre, window = middle, None
    if isinstance(contract, European):
        moves = shift > 2 * _FREE_SHIFT
        best, alone, suffices = jax.lax.cond(
            anywhere(moves),
            lambda: _best_constant_rate(contract, market, sign),
            lambda: (middle, jnp.array(False), jnp.array(False)),
        )
        swept |= moves & alone & (shift <= _MOST_SHIFT_ALONE)
        room = ratio(jnp.asarray(_FREE_SHIFT, gap.dtype), per_rate)
        near_best = jnp.clip(middle, best - room, best + room)
        centre = jnp.where(moves, jnp.where(swept, near_best, best), middle)
        resolved = swept | (moves & suffices)
        if market.spot.size == 1:
            velocity = centre - market.dividend - market.vol**2 / 2
            window = Window(market.spot, velocity, jnp.where(shift > limit, market.vol, 0))
    one_sided = scales & ~(lends & borrows)
    centre, swept, resolved = (
        jnp.where(one_sided, only_rate, centre),
        swept & ~one_sided,
        resolved | one_sided,
    )
    below, gap = jnp.where(swept, lend - centre, 0), jnp.where(swept, gap, 0)
    return Funding(
        centre, Spread(below, gap, leverage.reshape(market.spot.shape), window, sign), resolved
    )


def _best_constant_rate(
    contract: Contract, market: BlackScholes, sign: float
) -> tuple[Array, Bool[Array, ""], Bool[Array, ""]]:
    """The constant rate with the highest price, whether it has no rival, and whether it suffices.

    The true price is the highest over all ways to switch between the rates. It lies between this
    one and that of a counterparty who knows W(T) in advance, so it is found when the two agree.
    """
    live = contract, market
    contract, market = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, live
    )
    lend, borrow, maturity, dtype = (
        market.rate,
        market.borrow_rate,
        contract.maturity,
        market.rate.dtype,
    )
    assert borrow is not None
    one_asset = market.spot.size == 1
    normals = jnp.linspace(-6, 6, 49, dtype=dtype) if one_asset else jnp.zeros(1, dtype)
    weights = jax.nn.softmax(-(normals**2) / 2)

    def discounted(rate: Array, normal: Array) -> Array:
        growth = (rate - market.dividend - market.vol**2 / 2) * maturity
        spot = market.spot * jnp.exp(growth + market.vol * root(maturity) * normal)
        return sign * jnp.exp(-rate * maturity) * Paid(contract.payoff)(spot)

    def table(low: Array, high: Array) -> tuple[Array, Float[Array, "rates normals"]]:
        rates = jnp.linspace(low, high, _RATES + 1, dtype=dtype)
        return rates, jax.vmap(jax.vmap(discounted, (None, 0)), (0, None))(rates, normals)

    def zoom(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rates, values = table(*state[:2])
        top = jnp.argmax(values @ weights)
        low, high = rates[jnp.maximum(top - 1, 0)], rates[jnp.minimum(top + 1, _RATES)]
        return low, high, rates[top], jnp.maximum(state[3], values.max(axis=0))

    start = (lend, borrow, lend, jnp.full_like(normals, -jnp.inf))
    best, foreseen = jax.lax.fori_loop(0, _ZOOMS, zoom, start)[2:]
    steered = jnp.clip(best - ratio(market.vol.ravel()[0] * normals, root(maturity)), lend, borrow)
    upper = jnp.maximum(foreseen, jax.vmap(discounted)(steered, normals)) @ weights
    lower = jax.vmap(discounted, (None, 0))(best, normals) @ weights
    negligible = 100 * jnp.finfo(dtype).eps * market.spot.max()
    suffices = upper - lower <= _TOLERANCE * jnp.abs(lower) + negligible
    suffices &= one_asset | jnp.all(market.vol == 0)

    rates, values = table(lend, borrow)
    means = values @ weights
    deviations = jnp.sqrt((values - means[:, None]) ** 2 @ weights)
    far = jnp.abs(rates - best) * root(maturity) > _FAR * market.vol.max()
    alone = one_asset & ~jnp.any(far & (means + 2.5 * deviations > lower))

    # Between the two rates, the best one holds the forward still as the market moves.
    contract, market = live
    log_forward = jnp.log(market.spot) + (best - market.dividend) * contract.maturity
    inner = best - ratio(variation(log_forward.mean()), contract.maturity)
    live_borrow = market.rate if market.borrow_rate is None else market.borrow_rate
    edge = 1e-4 * (borrow - lend)
    rate = jnp.where(
        best <= lend + edge,
        market.rate,
        jnp.where(best >= borrow - edge, live_borrow, inner),
    )
    return rate, alone, suffices
