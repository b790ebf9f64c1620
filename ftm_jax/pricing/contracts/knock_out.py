"""Contracts that end if the spot is past a barrier on a date."""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._inputs import concrete, increasing, nan_unless
from ..._numerics import ratio, safe_sqrt
from ...equation.dated import Event, closeness
from ...sampling.cells import indicator
from ...tracing.known import Known
from ..dates import schedule
from ..multi_asset import Basket, OfIndex
from ..payoffs import as_payoff
from .base import Dated
from .clauses import Paid, Underlying
from .limits import Limited

# The jump of y at the barrier on a date, over y there one date earlier. That ratio is 2 with only
# those two dates, and 1 in the middle of a long schedule.
_LAST_JUMP = 1.3


class KnockOut(Limited, Dated):
    """Pays payoff(spot) at the last date, if lower < spot < upper on every date.

    On several assets the barriers watch what the payoff is struck on: the basket, the best or the
    worst.
    """

    most_assets: ClassVar[float] = inf

    def __init__(self, payoff: Any, dates: Any, *, lower: Any = None, upper: Any = None):
        self._set_barriers(lower, upper)
        self.payoff, self.dates = as_payoff(payoff), schedule("dates", dates, increasing)

    def check(self, assets: int) -> None:
        legs = self.payoff._legs()
        kinds = {type(leg) if isinstance(leg, OfIndex) else None for leg in legs}
        weights = [concrete(leg.weights) for leg in legs if isinstance(leg, Basket)]
        known = [x for x in weights if x is not None]
        differ = (
            len(kinds) != 1 or None in kinds or any(not np.array_equal(x, known[0]) for x in known)
        )
        if assets > 1 and differ:
            raise ValueError(
                "the barriers of a KnockOut on several assets watch what its payoff is struck on, "
                "so that must be one Basket, BestOf or WorstOf, as in WorstOf(Put(100) - Put(80)); "
                "write any other as an Exotic"
            )

    def terminal(self, underlying: Underlying) -> Paid:
        return underlying.paid(self.payoff)

    def events(self, underlying: Underlying) -> tuple[Event]:
        watched = cast(list[OfIndex], self.payoff._legs()) if underlying.spot.size > 1 else []
        barriers = Barriers(self.lower, self.upper, self.dates, underlying.vol.mean(), watched)
        return (Event(barriers, self.dates),)

    def floor(self, underlying: Underlying) -> Array:
        never_negative = underlying.never_negative(self.payoff, self.maturity)
        return jnp.where(never_negative, 0, -jnp.inf).astype(self.dates.dtype)


class Barriers(Known):
    lower: Array | None
    upper: Array | None
    dates: Array
    vol: Array
    watched: list[OfIndex]  # on several assets, the legs of the payoff

    @property
    def of_first(self) -> bool:
        return not self.watched

    def _index(self, x: Array) -> Array:
        return self.watched[0]._index(x) if self.watched else x.ravel()[0]

    @property
    def jumps(self) -> bool:
        return True

    def kinks(self, x: Array) -> Array:
        """Positive between the barriers."""
        spot = self._index(x)
        above = [] if self.lower is None else [spot - self.lower]
        return jnp.stack(above + ([] if self.upper is None else [self.upper - spot]))

    def gain(self, t: Array, x: Array, y: Array) -> Array:
        """Positive where it ends the contract."""
        return -self.kinks(x).min()

    def corners(self) -> Array | None:
        barriers = [barrier for barrier in (self.lower, self.upper) if barrier is not None]
        return None if self.watched else jnp.stack(barriers)

    def resolved(self, order: int | None) -> Callable:
        return partial(self, order=order)

    def __call__(self, t: Array, x: Array, y: Array, order: int | None = None) -> Array:
        room = self.kinks(x)
        if order is not None:
            room += self._index(x) * self._spill(t, order)
        weights = [leg.weights for leg in self.watched if isinstance(leg, Basket)]
        for others in weights[1:]:  # which may have been traced when the contract was checked
            y = nan_unless(jnp.all(others == weights[0]), y)
        return y * indicator(room).prod()

    def _spill(self, t: Array, order: int) -> Array:
        """How far, in log spot, the series has smeared the next date's jump past the barrier.

        The terms above the order would have kept that mass inside, so the barrier makes room.
        """
        end = self.dates[-1]
        following = jnp.min(jnp.where(self.dates > t + closeness(end) * end, self.dates, 2 * end))
        faded = order * ratio(following - t, following + t)
        tail = jnp.exp(-faded) - safe_sqrt(jnp.pi * faded) * jax.lax.erfc(safe_sqrt(faded))
        return _LAST_JUMP * self.vol * safe_sqrt(t / order) * tail / jnp.pi
