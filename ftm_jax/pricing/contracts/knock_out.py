"""Contracts that end if the spot is past a barrier on a date."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._inputs import concrete, increasing, nonnegative
from ..._numerics import ratio, root
from ...equation.dated import Event, Resolution, closeness
from ...sampling.cells import indicator
from ...tracing.functions import Known
from ..payoffs import as_payoff
from .base import Dated, Terms, book_shape
from .clauses import Paid, Underlying

_LAST_JUMP = 1.3  # over y at the barrier one date before: 2 for a lone pair, 1 deep in a run


class KnockOut(Dated):
    """Pays payoff(spot) at the last date, if lower < spot < upper on every date. One asset."""

    lower: Array | None
    upper: Array | None

    def __init__(self, payoff: Any, dates: Any, *, lower: Any = None, upper: Any = None):
        if lower is None and upper is None:
            raise ValueError("a KnockOut needs a barrier; give lower, upper or both")
        self.payoff, self.dates = as_payoff(payoff), increasing("dates", dates)
        self.lower = None if lower is None else nonnegative("lower", lower)
        self.upper = None if upper is None else nonnegative("upper", upper)

    def __check_init__(self) -> None:
        book_shape(self)
        if self.lower is not None and self.upper is not None:
            low, high = concrete(self.lower), concrete(self.upper)
            if low is not None and high is not None and np.any(low >= high):
                raise ValueError(f"lower must be below upper, got {low} and {high}")

    def terminal(self, underlying: Underlying) -> Paid:
        return underlying.paid(self.payoff)

    def events(self, underlying: Underlying) -> tuple[Event]:
        barriers = Barriers(self.lower, self.upper, self.dates, underlying.vol.reshape(()))
        return (Event(barriers, self.dates),)

    def floor(self, underlying: Underlying) -> Array:
        never_negative = underlying.never_negative(self.payoff, self.maturity)
        return jnp.where(never_negative, 0, -jnp.inf).astype(self.dates.dtype)

    def _terms(self) -> Terms:
        barriers = [(barrier, 0) for barrier in (self.lower, self.upper) if barrier is not None]
        return super()._terms() + barriers


class Barriers(Known):
    lower: Array | None
    upper: Array | None
    dates: Array
    vol: Array

    @property
    def jumps(self) -> bool:
        return True

    def kinks(self, spot: Array) -> Array:
        """Positive between the barriers."""
        spot = spot.reshape(())
        above = [] if self.lower is None else [spot - self.lower]
        return jnp.stack(above + ([] if self.upper is None else [self.upper - spot]))

    def resolved(self, resolution: Resolution | None) -> Callable:
        return partial(self, resolution=resolution)

    def __call__(
        self, t: Array, spot: Array, y: Array, resolution: Resolution | None = None
    ) -> Array:
        room = self.kinks(spot)
        if resolution is not None:
            room += spot.reshape(()) * self._spill(t, resolution.order)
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
