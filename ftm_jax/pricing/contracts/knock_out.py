"""Contracts that end if the spot is past a barrier on a date."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import increasing
from ..._numerics import ratio, root
from ...equation.dated import Event, closeness
from ...sampling.cells import indicator
from ...tracing.functions import Known
from ..payoffs import as_payoff
from .base import Dated
from .clauses import Paid, Underlying
from .limits import Limited

_LAST_JUMP = 1.3  # over y at the barrier one date before: 2 for a lone pair, 1 deep in a run


class KnockOut(Limited, Dated):
    """Pays payoff(spot) at the last date, if lower < spot < upper on every date. One asset."""

    def __init__(self, payoff: Any, dates: Any, *, lower: Any = None, upper: Any = None):
        self._set_barriers(lower, upper)
        self.payoff, self.dates = as_payoff(payoff), increasing("dates", dates)

    def terminal(self, underlying: Underlying) -> Paid:
        return underlying.paid(self.payoff)

    def events(self, underlying: Underlying) -> tuple[Event]:
        barriers = Barriers(self.lower, self.upper, self.dates, underlying.vol.reshape(()))
        return (Event(barriers, self.dates),)

    def floor(self, underlying: Underlying) -> Array:
        never_negative = underlying.never_negative(self.payoff, self.maturity)
        return jnp.where(never_negative, 0, -jnp.inf).astype(self.dates.dtype)


class Barriers(Known):
    lower: Array | None
    upper: Array | None
    dates: Array
    vol: Array

    @property
    def of_first(self) -> bool:
        return True

    @property
    def jumps(self) -> bool:
        return True

    def kinks(self, x: Array) -> Array:
        """Positive between the barriers."""
        spot = x.ravel()[0]
        above = [] if self.lower is None else [spot - self.lower]
        return jnp.stack(above + ([] if self.upper is None else [self.upper - spot]))

    def corners(self) -> Array:
        return jnp.stack([barrier for barrier in (self.lower, self.upper) if barrier is not None])

    def resolved(self, order: int | None) -> Callable:
        return partial(self, order=order)

    def __call__(self, t: Array, x: Array, y: Array, order: int | None = None) -> Array:
        room = self.kinks(x)
        if order is not None:
            room += x.ravel()[0] * self._spill(t, order)
        return y * indicator(room).prod()

    def _spill(self, t: Array, order: int) -> Array:
        """How far, in log spot, the series has smeared the next date's jump past the barrier.

        The terms above the order would have kept that mass inside, so the barrier makes room.
        """
        end = self.dates[-1]
        following = jnp.min(jnp.where(self.dates > t + closeness(end) * end, self.dates, 2 * end))
        faded = order * ratio(following - t, following + t)
        tail = jnp.exp(-faded) - root(jnp.pi * faded) * jax.lax.erfc(root(faded))
        return _LAST_JUMP * self.vol * root(t / order) * tail / jnp.pi
