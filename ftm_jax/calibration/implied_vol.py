"""The volatility at which the solver returns a given price."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._inputs import common_shape, concrete, updated
from .._numerics import precise, ratio
from ..pricing import books
from ..pricing.contracts.base import Contract, book_shape
from ..pricing.equation import prepared, prepared_method, sign_of
from ..pricing.markets.base import Market
from ..pricing.markets.black_scholes import BlackScholes
from ..pricing.markets.funded import OneAsset
from ..pricing.request import Request
from ..pricing.routing import price_one
from ..solver.method import Method
from ..solver.run import checked_key
from ..tracing.compiling import compiled
from ..tracing.target import target
from .smile import MOST_DEVIATION

_USUAL_VOL = 0.2
_ROUNDS = 60
_SCAN = 48  # volatilities tried first, where the price may rise and fall
_LEAST_SCANNED = 1e-3  # vol·√T
_DIGITS = 100  # how many times its rounding error a price must move when the vol doubles
# Numbers for one quote, estimated from the `footprint` of a European and of an American.
_QUICK_WIDTH, _WIDTH = 2**17, 2**22


def implied_vol(
    price: Any,
    contract: Contract,
    market: Market,
    *,
    side: str = "seller",
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
) -> Array:
    """The flat volatility at which `ftm.price` gives `price`, for a book on one asset.

    Prices broadcast with the book. A price that no volatility gives, or that is on a no-arbitrage
    bound to within rounding, has NaN, with derivatives of 0 so that it spoils no other's.

    Args:
        market: its spot, rates and dividends count, so a European in any model gets its Black
            volatility. Where several volatilities give the price, as for a digital option or a
            spread, the one nearest to the vol of a `BlackScholes` is returned, or else to 20%.
        side, method, key: as for `price`.

    Example:
        >>> market = ftm.BlackScholes(100, 0.2, 0.03)
        >>> ftm.implied_vol([12.0, 5.0], ftm.European(ftm.Call([95, 110]), 1), market)
    """
    if isinstance(market, OneAsset) or (isinstance(market, BlackScholes) and market.has_jumps):
        shared = ("borrow_rate", "dividend", "discrete_dividends", "date")
        terms = {name: getattr(market, name) for name in shared}
        market = BlackScholes(market.spot, _USUAL_VOL + 0 * market.spot, market.rate, **terms)
    contract, market = prepared(contract, market, beside=(price, method))
    if not isinstance(market, BlackScholes):
        raise TypeError(
            f"implied_vol needs a BlackScholes, LocalVol or Heston, got {type(market).__name__}; "
            "give one with the same spot, rates and dividends"
        )
    method = prepared_method(method, contract, market)
    if market.spot.size > 1:
        raise ValueError(
            f"implied_vol needs one asset, and the market has {market.spot.size}; use calibrate"
        )
    known = concrete(price)
    price = jnp.asarray(price) if known is None else known
    if price.dtype.kind not in "fiu" or price.size == 0:
        raise TypeError(f"price must be a real number or an array of them, got {price!r}")
    common_shape(price=price, book=np.broadcast_to(0, book_shape(contract)))
    price = jnp.asarray(price, "float32" if price.dtype == np.float32 else jnp.result_type(float))
    return _over_book(
        _Quoted(price, contract), Request(market, method, sign_of(side), checked_key(key))
    )


class _Quoted(eqx.Module):
    """Contracts with prices, which `over_book` takes for one more term."""

    price: Array
    contract: Contract

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.price, 0), *self.contract._terms()]


class _Search(NamedTuple):
    vol: Array
    low: Array
    high: Array
    floor: Array  # direction · the price at no volatility
    rounds: Array
    found: Array


@compiled
def _over_book(book: _Quoted, setting: Request) -> Array:
    market = cast(BlackScholes, setting.market)
    quick = book.contract.is_final and market.borrow_rate is market.discrete_dividends is None
    return books.over_book(
        lambda quoted, _: _inverse(quoted, setting),
        cast(Contract, book),
        lambda: target().batch(256, _QUICK_WIDTH) if quick else target().batch(8, _WIDTH),
        None,
    )


@compiled
def _value(vol: Array, contract: Contract, setting: Request) -> Array:
    return price_one(contract, None, setting._replace(market=updated(setting.market, vol=vol)))[0]


def _bracket(quoted: _Quoted, setting: Request) -> tuple[Array, Array, Array]:
    """Two volatilities with one root between them, if any, and the sign of vega there."""
    contract, one = quoted.contract, jnp.ones_like(quoted.price)
    early = not contract.is_final
    high = MOST_DEVIATION[early] / jnp.sqrt(jnp.where(contract.maturity > 0, contract.maturity, 1))
    factors = contract.payoff._curvatures(one) if contract.keeps_convexity else None
    if factors is not None and len(factors) == 1:  # convex or concave, so monotone in vol
        return 0 * one, high, jnp.sign(factors[0])

    grid = high * jnp.geomspace(_LEAST_SCANNED / MOST_DEVIATION[early], 1, _SCAN, dtype=one.dtype)
    market = cast(BlackScholes, setting.market)
    given = market._implied(market._forwards(vol=market.vol), contract.maturity)
    start = jnp.clip(given[0], grid[0], high)
    grid = jnp.sort(jnp.append(grid, start))
    miss = jax.lax.map(lambda vol: _value(vol, contract, setting), grid) - quoted.price
    rise = jnp.sign(jnp.diff(miss))
    crosses = (jnp.sign(miss[:-1]) * jnp.sign(miss[1:]) <= 0) & (rise != 0)
    crossing = grid[:-1] - ratio(miss[:-1], jnp.diff(miss)) * jnp.diff(grid)
    best = jnp.argmin(jnp.where(crosses, jnp.abs(crossing - start), jnp.inf))
    return grid[best], grid[best + 1], jnp.where(crosses[best], rise[best], 0)


@eqx.filter_custom_jvp
def _inverse(quoted: _Quoted, setting: Request) -> Array:
    """Newton's method on log(time value) against log(vol), kept in a bracket.

    The first round prices the low end, which gives the value that time value is counted from.
    """
    contract, spot = quoted.contract, setting.market.spot.reshape(())
    low, high, direction = _bracket(quoted, setting)
    target, eps = direction * quoted.price, float(jnp.finfo(spot.dtype).eps)
    tolerance, top = max(eps**0.5, 1e-7), high

    def step(state: _Search) -> _Search:
        vol, first = state.vol, state.rounds == 0
        value, vega = jax.jvp(
            lambda v: direction * _value(v, contract, setting), (vol,), (jnp.ones_like(vol),)
        )
        floor = jnp.where(first, value, state.floor)
        # With two rates the solver refuses low volatilities, and then there is no floor.
        below = jnp.where(jnp.isnan(value), vol < top / 4, value < target)
        low, high = jnp.where(below, vol, state.low), jnp.where(below, state.high, vol)
        own, wanted = value - floor, target - floor
        move = jnp.where(own > 0, jnp.log(wanted / own) * own, target - value) / (vega * vol)
        newton = vol * jnp.exp(jnp.clip(move, -1, 1))
        halved = jnp.where(low > 0, jnp.minimum(jnp.sqrt(low * high), 3 * vol), vol / 2)
        noise = 4 * eps * jnp.abs(target) + eps**2 * spot
        close = (jnp.abs(move) < tolerance) | (jnp.abs(value - target) <= noise)
        shut = low >= (1 - 4 * eps) * high
        close |= shut & (jnp.abs(move) < 100 * tolerance)
        found = close & ~first & (vega * vol > _DIGITS * noise)
        # A price on the floor is a bound only if the floor is at no volatility.
        hopeless = first & (state.low == 0) & (wanted <= 4 * noise)
        hopeless |= ~first & (close | shut)
        ahead = jnp.where(found | ((low < newton) & (newton < high)), newton, halved)
        opening = jnp.where(
            state.low > 0, jnp.sqrt(state.low * state.high), _seed(top, wanted / spot)
        )
        return _Search(
            jnp.where(first, opening, ahead),
            jnp.where(first, state.low, low),
            jnp.where(first, state.high, high),
            floor,
            jnp.where(hopeless, _ROUNDS, state.rounds + 1),
            found,
        )

    possible = jnp.isfinite(target) & (direction != 0) & (contract.maturity > 0)
    rounds = jnp.where(possible, 0, _ROUNDS).astype("int32")
    end = jax.lax.while_loop(
        lambda state: (state.rounds < _ROUNDS) & ~state.found,
        step,
        _Search(low, low, high, target, rounds, jnp.array(False)),
    )
    return jnp.where(end.found, end.vol, jnp.nan)


def _seed(top: Array, time_value: Array) -> Array:
    """A rough start: near the money, time value as a share of the spot grows like vol·√T."""
    return top * jnp.clip(jnp.nan_to_num(time_value, nan=0.1) / 2, 0.02, 0.2)


@_inverse.def_jvp
@precise
def _inverse_jvp(primals: tuple[_Quoted, Request], tangents: Any) -> tuple[Array, Array]:
    """value(vol, rest) = price, so d vol = (d price − ∂value/∂rest · d rest) / vega."""
    quoted, setting = primals
    vol = _inverse(quoted, setting)
    found = jnp.isfinite(vol)
    safe = jnp.where(found, vol, 0.5)

    def shortfall(quoted: _Quoted, setting: Request) -> Array:
        return quoted.price - _value(safe, quoted.contract, setting)

    _, vega = jax.jvp(lambda v: _value(v, quoted.contract, setting), (safe,), (jnp.ones_like(vol),))
    _, change = eqx.filter_jvp(shortfall, primals, tangents)
    return vol, jnp.where(found, change, 0) / jnp.where(found, vega, 1)
