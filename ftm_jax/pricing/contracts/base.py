"""What pricing asks of a contract: a payoff, and when and on what it is paid."""

import abc
import datetime as dt
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array

from ..._inputs import Module, nonnegative, updated
from ...equation.dated import Event, PathDependent
from ...equation.exit import Exit
from ..dates import Dates, time_or_date
from ..payoffs import Payoff, Scaled, as_payoff, traced
from .clauses import Underlying

Terms = list[tuple[Array, int]]
SomeContract = TypeVar("SomeContract", bound="Contract")


class Contract(Module):
    """Arrays of terms make a book. The class variables claim nothing unless they are set."""

    payoff: Payoff
    maturity: eqx.AbstractVar[Array]

    most_assets: ClassVar[float] = 1
    is_final: ClassVar[bool] = False
    """Whether it pays payoff(spot) at the maturity, whatever happened before."""
    reads_path: ClassVar[bool] = False
    """Whether its terminal value is a `PathDependent`."""
    scales: ClassVar[bool] = False
    """Whether its price scales with the spot and the strike together."""
    is_timeless: ClassVar[bool] = False
    """Whether it has no date but its maturity."""
    keeps_convexity: ClassVar[bool] = False
    """Whether the price of a convex payoff rises with the volatility."""
    exercises_any_time: ClassVar[bool] = False
    """Whether the holder may end it at any time, and so just before a dividend."""
    smooth_across_dates: ClassVar[bool] = False
    """Whether its value on a path is continuous across each of its dates but the last."""

    def __check_init__(self) -> None:
        book_shape(self)

    @abc.abstractmethod
    def terminal(self, underlying: Underlying) -> Callable | PathDependent:
        """What it pays at the maturity, if no event has ended it."""

    @abc.abstractmethod
    def events(self, underlying: Underlying) -> tuple[Event, ...]:
        """What may happen to its value before."""

    def exit(self, underlying: Underlying) -> Exit | None:
        """What ends it as soon as the spot gets there."""
        return None

    def delivers(self, underlying: Underlying) -> Callable | None:
        """The terminal value of the European that it becomes at its exit, in place of a payment."""
        return None

    @abc.abstractmethod
    def floor(self, underlying: Underlying) -> Array | None:
        """What its price is certain to reach, whatever truncation and extrapolation make of it."""

    @abc.abstractmethod
    def aged(self, elapsed: Array) -> Self:
        """The contract after some time has passed: every future date comes nearer."""

    @abc.abstractmethod
    def _terms(self) -> Terms:
        """The arrays that may carry a book's axes, each with how many other axes it has."""

    def check(self, assets: int) -> None:
        """Raises if it cannot be written on a market with this many assets."""
        if assets > self.most_assets:
            most = "one asset" if self.most_assets == 1 else f"up to {self.most_assets} assets"
            raise ValueError(
                f"{type(self).__name__} contracts are priced on {most}, and the market has "
                f"{assets}; a Bermudan or a KnockOut, with dates, takes any number"
            )

    @property
    def may_read_now(self) -> bool:
        """Whether its payoff may take today's spot, which has no density."""
        return False

    def for_spot(self, spot: Like) -> Self:
        """Knowing how many assets there are."""
        return self

    def traced(self, spot: Like) -> Self:
        """With users' functions traced for such a spot."""
        return updated(self, payoff=traced(self.payoff, spot))

    def counted_from(self, date: dt.date | None) -> Self:
        """With its dates in years from this one. It pays nothing where it has expired."""
        return self

    def expired(self, date: dt.date | None) -> np.ndarray:
        """For each maturity, whether it is a date before this one."""
        end: Any = self.maturity
        return end.years_from(date) < 0 if isinstance(end, Dates) else np.zeros((), bool)

    def _paying(self, live: Any) -> Self:
        """With all payments multiplied by 0 or 1."""
        return updated(self, payoff=Scaled(live, self.payoff))


def book_shape(contract: Contract) -> tuple[int, ...]:
    shapes = [x.shape[: x.ndim - own] for x, own in contract._terms()]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            "the strikes, maturities and other terms of a book must broadcast together, got "
            f"shapes {', '.join(str(shape) for shape in shapes if shape)}"
        ) from None


def nearer(times: Array, elapsed: Array) -> Array:
    """Those that pass meanwhile are now."""
    return jnp.where(times > 0, jnp.where(times > elapsed, times - elapsed, 0), times)


def _while_live(contract: SomeContract, maturity: np.ndarray) -> SomeContract:
    live = np.asarray(maturity >= 0, maturity.dtype)
    return contract if live.all() else contract._paying(live)


class Maturing(Contract):
    maturity: Array

    is_timeless: ClassVar[bool] = True

    def __init__(self, payoff: Any, maturity: Any):
        self.payoff = as_payoff(payoff)
        self.maturity = time_or_date("maturity", maturity, nonnegative)

    def counted_from(self, date: dt.date | None) -> Self:
        if not isinstance(self.maturity, Dates):
            return self
        years = self.maturity.years_from(date)
        return _while_live(updated(self, maturity=np.maximum(years, 0)), years)

    def aged(self, elapsed: Array) -> Self:
        return updated(self, maturity=nearer(self.maturity, elapsed))

    def _terms(self) -> Terms:
        return [(self.maturity, 0), *self.payoff._terms()]


class Dated(Contract):
    """Has rising dates along the last axis of `dates`, and ends at the last."""

    dates: Array

    @property  # type: ignore[misc]
    def maturity(self) -> Array:  # type: ignore[override]
        return self.dates[..., -1]

    def aged(self, elapsed: Array) -> Self:
        return updated(self, dates=nearer(self.dates, elapsed))

    def counted_from(self, date: dt.date | None) -> Self:
        """The next date stands in for those that have passed, so that the program stays."""
        if not isinstance(self.dates, Dates):
            return self
        years = self.dates.years_from(date)
        ends = np.maximum(years[..., -1:], 0)
        following = np.where(years < 0, ends, years).min(axis=-1, keepdims=True)
        return _while_live(updated(self, dates=np.maximum(years, following)), years[..., -1])

    def _terms(self) -> Terms:
        return [(self.dates, 1), *self.payoff._terms()]
