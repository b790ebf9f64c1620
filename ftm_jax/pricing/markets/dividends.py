"""Dividends that are paid on dates."""

import datetime as dt
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._inputs import Module, nonnegative, require, updated
from ...equation.dated import Move, closeness
from ...tracing.known import Known
from .curves import listed_times

_NEVER = 1000.0  # years


class Dividends(Module):
    """At each time, the spot drops to max((1 − proportion) · spot − cash, 0).

    `cash` and `proportion` are each one number, or one for each time. A market's spot is before a
    dividend at time 0. A contract's date sees the spot after a dividend at the same time.
    The times may be dates, of which those before the market's have been paid.

    Example:
        >>> ftm.BlackScholes(100, 0.2, 0.03, discrete_dividends=ftm.Dividends([0.2, 0.7], 1.5))
    """

    times: Array
    cash: Array
    proportion: Array

    def __init__(self, times: Any, cash: Any = 0.0, proportion: Any = 0.0):
        self.times = listed_times("times", times)
        self.cash, self.proportion = (
            nonnegative("cash", cash),
            nonnegative("proportion", proportion),
        )
        require("proportion", self.proportion, lambda x: x <= 1, "at most 1, as in 0.03 for 3%")
        for name, amounts in (("cash", self.cash), ("proportion", self.proportion)):
            if amounts.shape not in ((), self.times.shape):
                raise ValueError(
                    f"{name} must be one number, or one for each of the {len(self.times)} times, "
                    f"got shape {amounts.shape}"
                )

    def _counted_from(self, date: dt.date | None) -> Self:
        """Those that have been paid go to the far future, so that the program stays."""
        years = self.times.years_from(date)  # type: ignore[attr-defined]
        order = np.roll(np.arange(len(years)), -np.sum(years < 0))
        times = np.where(years < 0, _NEVER + np.arange(len(years), dtype=years.dtype), years)
        cash, proportion = (x[order] if x.ndim else x for x in (self.cash, self.proportion))
        return updated(self, times=times[order], cash=cash, proportion=proportion)

    def _before(self, time: Any) -> Bool[Array, " times"]:
        return self.times < time * (1 - closeness(time))

    def _without(self, gone: Bool[Array, " times"]) -> Self:
        kept = 1 - gone.astype(self.cash.dtype)
        return updated(self, cash=self.cash * kept, proportion=self.proportion * kept)

    @property
    def _valid(self) -> Bool[Array, ""]:
        ordered = jnp.all(jnp.diff(self.times, prepend=0) >= 0)
        shares = jnp.all((self.proportion >= 0) & (self.proportion <= 1))
        return ordered & shares & jnp.all(self.cash >= 0)

    def _move(self, maturity: Array) -> Move:
        """Those after the maturity do nothing there."""
        due = self.times <= maturity * (1 + closeness(maturity))
        times = jnp.where(due, self.times, maturity)
        cash, proportion = (jnp.where(due, x, 0) for x in (self.cash, self.proportion))
        drop = Drop(times, cash, proportion, closeness(maturity) * maturity)
        return updated(Move(drop, [0.0]), times=times)


class Drop(Known):
    """Of the first entry of the state. The bound of the process keeps it from passing 0."""

    times: Array
    cash: Array
    proportion: Array
    near: Array

    def __call__(self, t: Array, x: Array) -> Array:
        now = jnp.abs(self.times - t) <= self.near
        cash, proportion = (jnp.where(now, each, 0).sum() for each in (self.cash, self.proportion))
        is_spot = np.arange(x.size).reshape(x.shape) == 0
        return jnp.where(is_spot, (1 - proportion) * x - cash, x)

    @property
    def of_first(self) -> bool:
        return True
