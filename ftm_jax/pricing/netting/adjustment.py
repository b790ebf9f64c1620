"""The equation of what is added to a portfolio's clean value, and what comes of solving it."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._inputs import Module, nan_unless
from ...equation.stepwise import Stepwise
from ...sampling.cells import positive_part
from ...tracing.inlining import repeat
from ..markets.base import Market

Parts = Float[Array, "count *points"]


class Adjustment(Module):
    """Each part A solves −dA = (source − decay · A) dt − z dW, and is 0 at the horizon.

    A row of `levels` starts with the rate and the decay.
    """

    levels: Stepwise

    count: ClassVar[int]
    reads_hedge: ClassVar[bool] = False

    @abc.abstractmethod
    def source(self, row: Array, value: Array, hedge: Array, own: Parts, hedges: Parts) -> Parts:
        """Given the clean value and its own parts, each with what its hedge holds in the assets."""


class FundingCost(Adjustment):
    """What it costs to borrow the cash of the whole hedge at more than the rate."""

    sign: Array  # 1 for the seller

    count: ClassVar[int] = 1
    reads_hedge: ClassVar[bool] = True

    @classmethod
    def of(cls, market: Market, sign: Array) -> "FundingCost":
        table = market._forwards()
        rate = table.values["rate"]
        rows = jnp.stack([rate, rate, table.values["borrow_rate"] - rate], axis=1)
        return cls(Stepwise(table.knots, nan_unless(table.valid, rows)), sign.astype(rate.dtype))

    def source(self, row: Array, value: Array, hedge: Array, own: Parts, hedges: Parts) -> Parts:
        cash = value + own[0] - hedge - hedges[0]
        return (self.sign * row[2] * positive_part(-self.sign * cash))[None]


class Adjusted(NamedTuple):
    parts: Float[Array, " count"]
    errors: Float[Array, " count"]
    status: Int[Array, ""]
    resolved: Bool[Array, ""]  # if not, the volatility is too low for the gap between the rates


class Exposure(NamedTuple):
    """Of the holder's clean value V at each time, undiscounted.

    Attributes:
        positive, negative: the means of max(V, 0) and of max(−V, 0).
        peak: the quantile of max(V, 0).
    """

    positive: Array
    negative: Array
    peak: Array


def find_peak(is_too_low: Callable[[Array], Array], most: Array, bisections: int) -> Array:
    """The level from 0 to `most` that stops being too low, approached from below."""

    def bisect(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        low = is_too_low(middle)
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    return repeat(bisections, bisect, (0 * most, most))[0]
