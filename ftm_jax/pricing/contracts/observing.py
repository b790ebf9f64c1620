"""Contracts that read the spot on dates, some of which may have passed."""

import datetime as dt
from math import inf
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array

from ..._inputs import concrete, positive, updated
from ..dates import Dates
from .base import Dated, Terms
from .clauses import Underlying


def past_spots(past: Any) -> Array | None:
    listed = isinstance(past, list | tuple) or jnp.ndim(past) > 0
    if past is None or (listed and len(past) == 0):
        return None
    return positive("past", past if listed else [past])


class Observing(Dated):
    """Once its dates are in years, they are those to come, and `past` has the spots before."""

    past: Array | None
    _past_axes: int = eqx.field(static=True, default=0, init=False, repr=False)  # not a book's
    _starts_later: bool = eqx.field(static=True, default=False, init=False, repr=False)
    _has_today: bool = eqx.field(static=True, default=False, init=False, repr=False)  # in `past`

    most_assets: ClassVar[float] = inf
    reads_path: ClassVar[bool] = True

    @property
    def _count(self) -> int:
        """Of the past spots."""
        return 0 if self.past is None else self.past.shape[-self._past_axes]

    @property
    def may_read_now(self) -> bool:
        return not self._starts_later

    def _read(self, spot: Like) -> Like:
        """The argument of its payoff."""
        return spot

    def _fixed(self, passed: int, today: bool) -> int:
        """How many of its dates `past` stands for, if so many have passed, and one is today."""
        return self._count

    def for_spot(self, spot: Like) -> Self:
        """Only the market tells whether the last axis of `past` is for assets."""
        if self.past is None:
            return self
        if spot.size > 1 and (self.past.ndim < 2 or self.past.shape[-1] != spot.size):
            raise ValueError(
                f"past must have shape (fixed, {spot.size}), with the spots of all the assets for "
                f"each past fixing, got {self.past.shape}"
            )
        return updated(self, _past_axes=min(1 + spot.ndim, self.past.ndim))

    def traced(self, spot: Like) -> Self:
        return super().traced(self._read(spot))

    def counted_from(self, date: dt.date | None) -> Self:
        if not isinstance(self.dates, Dates):
            known = concrete(self.dates)
            return self if known is None else updated(self, _starts_later=bool(known.min() > 0))
        years = self.dates.years_from(date)
        counts = np.sum(years < 0, axis=-1)
        passed = int(counts.min())
        if counts.max() > passed:
            raise ValueError(
                f"the contracts of this book have from {passed} to {counts.max()} dates before "
                f"{date}, and need one number of them; put them in a Portfolio"
            )
        today = bool(np.all(years[..., passed] == 0))
        if (fixed := self._fixed(passed, today)) not in (passed, passed + today):
            raise ValueError(
                f"past must have the spots on each of the {passed} dates before the market's "
                f"{date}, got {fixed}"
            )
        if fixed == years.shape[-1]:
            raise ValueError(
                f"the last date is the market's {date}, and reads its spot; leave that out of past"
            )
        return updated(self, dates=years[..., fixed:], _has_today=fixed > passed).counted_from(date)

    def events(self, underlying: Underlying) -> tuple[()]:
        return ()

    def floor(self, underlying: Underlying) -> None:
        return None

    def _terms(self) -> Terms:
        past = [] if self.past is None else [(self.past, self._past_axes or self.past.ndim)]
        return super()._terms() + past
