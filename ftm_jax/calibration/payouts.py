"""What known dividends make of a forward, in NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..pricing.markets.dividends import Dividends

Numbers = Float[np.ndarray, "*shape"] | float

_ROUNDS = 50
_SAME_TIME = 1e-7  # years, or about three seconds


class Payouts(NamedTuple):
    """With one entry of each for every date."""

    times: Float[np.ndarray, " dates"]
    cash: Float[np.ndarray, " dates"]
    proportion: Float[np.ndarray, " dates"]

    @classmethod
    def of(cls, dividends: Dividends | None) -> "Payouts":
        terms = (
            ([],) * 3
            if dividends is None
            else (dividends.times, dividends.cash, dividends.proportion)
        )
        return cls(*np.broadcast_arrays(*(np.asarray(x, float) for x in terms)))

    def after(self, start: float) -> "Payouts":
        """Those that are still to come, with their times counted from `start`."""
        later = self.times > start + _SAME_TIME
        return Payouts(self.times[later] - start, self.cash[later], self.proportion[later])

    def due(self, maturity: Numbers) -> np.ndarray:
        """Whether any is paid by then."""
        return np.asarray(self.times.min(initial=np.inf) <= maturity + _SAME_TIME)

    def carried(self, spot: Numbers, growth: Numbers, maturity: Numbers) -> np.ndarray:
        """forward · exp(−growth · maturity), where the spot grows at that rate between dates."""
        left = spot + np.zeros(np.broadcast_shapes(np.shape(growth), np.shape(maturity)))
        for time, cash, proportion in zip(*self, strict=True):
            paid = proportion * left + cash * np.exp(-growth * time)
            left = left - np.where(time <= maturity + _SAME_TIME, paid, 0)
        return left

    def growth(self, spot: Numbers, forward: Numbers, maturity: Numbers) -> np.ndarray:
        """The rate that takes the spot to a forward, by bisection if there are dividends."""
        plain = np.log(forward / spot) / maturity
        if not len(self.times):
            return np.asarray(plain)
        low, width = plain, 8 / maturity
        for _ in range(_ROUNDS):
            middle = low + (width := width / 2)
            short = self.carried(spot, middle, maturity) * np.exp(middle * maturity) < forward
            low = np.where(short, middle, low)
        return np.asarray(low)
