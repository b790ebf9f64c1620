"""Several assets, each with a market of its own."""

import datetime as dt
from collections.abc import Callable, Iterable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array

from ..._inputs import concrete, updated
from ...equation.processes import correlation as correlations
from ...tracing.functions import precision_of
from ..contracts.base import Contract
from . import curves, tabulated
from .base import Dynamics, Market
from .black_scholes import BlackScholes
from .local_vol import LocalVol

MOST_ASSETS = 10
_SHARED = ("rho", "borrow_rho")
_SAME_RATE = 1e-6  # between log discount factors, which single precision still meets


class Joint(Market):
    """Up to ten assets, each with its own smile and dividends, whose noises are correlated.

    It takes Europeans, Asians and Exotics.

    Args:
        markets: a `BlackScholes` or a `LocalVol` for each asset, with the same rates and date.
        correlation: one number for all pairs, or a matrix.

    Example:
        >>> skewed = ftm.LocalVol(100, lambda t, spot: 0.2 * (spot / 100) ** -0.5, 0.03)
        >>> market = ftm.Joint([skewed, ftm.BlackScholes(100, 0.3, 0.03)], 0.6)
    """

    markets: tuple[Any, ...]
    correlation: Array | None
    date: dt.date | None = eqx.field(static=True, default=None, init=False)  # that of its markets

    def __init__(self, markets: Iterable[BlackScholes | LocalVol], correlation: Any):
        if isinstance(markets, Market) or not isinstance(markets, Iterable):
            raise TypeError(f"markets must be a list of markets, got {type(markets).__name__}")
        self.markets = tuple(markets)
        if not 1 <= len(self.markets) <= MOST_ASSETS:
            raise ValueError(f"a Joint takes 1 to {MOST_ASSETS} markets, got {len(self.markets)}")
        for place, market in enumerate(self.markets):
            _check(f"markets[{place}]", market, self.markets[0])
        self.correlation = correlations.checked(correlation, (len(self.markets),))
        self.date = self.markets[0].date

    @property  # type: ignore[misc]
    def spot(self) -> Array:  # type: ignore[override]
        spots = [market.spot for market in self.markets]
        known = [concrete(spot) for spot in spots]
        xp: Any = jnp if any(x is None for x in known) else np
        dtype = precision_of(spots)
        return xp.stack([xp.asarray(x, dtype).reshape(()) for x in (spots if xp is jnp else known)])

    @property
    def borrow_rate(self) -> curves.Level | None:
        return self.markets[0].borrow_rate

    def lending(self) -> Self:
        return self.with_each(lambda market: market.lending())

    def _forwards(self, **others: curves.Level) -> curves.Forwards:
        return self.markets[0]._forwards(**others)

    def with_each(self, change: Callable[[Any], Any]) -> Self:
        return updated(self, markets=tuple(map(change, self.markets)))

    def check(self, contract: Contract) -> None:
        if not (contract.is_final or contract.reads_path):
            raise ValueError(
                f"a Joint takes Europeans, Asians and Exotics, not {type(contract).__name__} "
                "contracts; write barriers on dates as an Exotic"
            )
        if self.has_two_rates:
            raise ValueError(
                "with a borrow_rate, a contract in a Joint has no equation of its own; use price, "
                "with no tolerance, or greeks"
            )
        for market in self.markets:
            market.check(contract)

    def dynamics(self, contract: Contract, sign: Array, any_drift: bool) -> Dynamics:
        terms = self.correlation, contract, any_drift
        return tabulated.dynamics_of(self.markets, (len(self.markets),), *terms)

    def shifts(self) -> dict[str, Array]:
        own = [market.shifts() for market in self.markets]
        zeros = jnp.zeros(len(own), own[0]["rho"].dtype)
        shifts = {name: x if name in _SHARED else zeros for each in own for name, x in each.items()}
        if len(own) == 1:
            return shifts
        return shifts | {"correlation": correlations.origin(self.correlation, zeros)}

    def shifted(self, shifts: dict[str, Array]) -> Self:
        def of_one(place: int, market: Market) -> Market:
            own = {
                name: (x if name in _SHARED else x[place]) + zero
                for name, zero in market.shifts().items()
                for x in [shifts[name]]
            }
            if "strike_delta" in shifts and "strike_delta" not in own:  # its smile is flat
                own["delta"] += shifts["strike_delta"][place]
            return market.shifted(own)

        markets = tuple(of_one(*each) for each in enumerate(self.markets))
        moved = correlations.shifted(self.correlation, shifts.get("correlation"))
        return updated(self, markets=markets, correlation=moved)

    def aged(self, elapsed: Array) -> Self:
        return self.with_each(lambda market: market.aged(elapsed))

    def in_years(self) -> Self:
        return updated(self.with_each(lambda market: market.in_years()), date=None)

    def padded(self) -> Self:
        return self.with_each(lambda market: market.padded())

    def traced(self, t: Like) -> Self:
        return self.with_each(lambda market: market.traced(t))

    def specialised(self, *books: Contract) -> Self:
        return self.with_each(lambda market: market.specialised(*books))


def _check(name: str, market: Any, first: Any) -> None:
    if not isinstance(market, BlackScholes | LocalVol):
        raise TypeError(f"{name} must be a BlackScholes or a LocalVol, got {type(market).__name__}")
    if market.has_jumps:
        raise ValueError(f"{name} has jumps, which a Joint does not take")
    if market.spot.size != 1:
        raise ValueError(f"{name} must have one asset, and has {market.spot.size}")
    if market.has_two_rates != first.has_two_rates:
        raise ValueError(f"{name} and markets[0] must both have a borrow_rate, or neither")
    if market.date != first.date:
        raise ValueError(
            f"the markets must have one date, and {name} has {market.date} where markets[0] has "
            f"{first.date}"
        )
    for rate in ("rate", "borrow_rate")[: 1 + first.has_two_rates]:
        _check_same(name, rate, [getattr(each.in_years(), rate) for each in (first, market)])


def _check_same(name: str, kind: str, rates: list[curves.Level]) -> None:
    if any(concrete(part) is None for part in jax.tree.leaves(rates)):
        return
    times = np.unique(np.concatenate([[1.0], *(curves.times_of(rate) for rate in rates)]))
    times = np.append(times, 2 * times[-1])
    own, other = (curves.integral(rate, times) for rate in rates)
    if (apart := np.abs(own - other) > _SAME_RATE).any():
        t, at = times[apart][0], apart.argmax()
        raise ValueError(
            f"the markets must have one {kind}, and up to time {t:g} {name} has "
            f"{other[at] / t:.6g} where markets[0] has {own[at] / t:.6g}; give every fit the same"
        )
