"""A chain's quotes by expiry, with what the user has fixed."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._inputs import updated
from ..pricing.markets.curves import Curve, integral
from ..pricing.markets.dividends import Dividends
from ..quotes import Quotes
from ..quotes._settlement import TRADING_DAY, settles_early
from ..solver.method import Method, check_method
from .vanilla import Column, Options

ByExpiry = Float[np.ndarray, " expiries"]
Rows = Int[np.ndarray, " rows"]


class Carry(NamedTuple):
    """What turns the spot into each expiry's forward. `spot` is inferred if the quotes lack it."""

    spot: float
    rate: ByExpiry
    dividend: ByExpiry
    rate_stderr: ByExpiry  # NaN where the expiry's own quotes did not give the rate
    paired: Bool[np.ndarray, " expiries"]
    notes: tuple[str, ...] = ()


class Layout(NamedTuple):
    """A chain's quotes by expiry, and what the user fixed."""

    quotes: Quotes
    maturity: ByExpiry
    expiry: Rows  # of each quote
    groups: list[Rows]
    template: Options  # without its rates
    rate: ByExpiry | None
    dividend: ByExpiry | None
    curves: dict[str, Curve]  # of those two, if they were given so

    def options(self, carry: Carry, gap: ByExpiry) -> Options:
        rate, dividend, gap = (x[self.expiry] for x in (carry.rate, carry.dividend, gap))
        return dataclasses.replace(
            self.template, rate=rate, dividend=dividend, gap=gap, spot=carry.spot
        )


def split(labels: Rows, count: int) -> list[Rows]:
    """The rows that have each label."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def average(values: ByExpiry, maturity: ByExpiry) -> float:
    """The one yield whose growth is nearest, in least squares, to that of each expiry."""
    return float(np.average(values, weights=maturity**2))


def group_by_expiry(
    quotes: Quotes,
    rate: Any,
    dividend: Any,
    american: bool | None,
    method: Method | None,
    dividends: Dividends | None,
    by_hour: bool,
) -> Layout:
    if not isinstance(quotes, Quotes):
        raise TypeError(f"quotes must be Quotes, as read_quotes returns, got {quotes!r}")
    if not np.any(quotes.bid > 0):
        raise ValueError(f"none of the {len(quotes)} quotes has a bid above 0")
    check_method(method)
    if american not in (None, True, False):
        raise TypeError(f"american must be True, False or None, got {american!r}")
    if dividends is not None and not isinstance(dividends, Dividends):
        raise TypeError(f"discrete_dividends must be Dividends(times, cash), got {dividends!r}")
    american = quotes.exercise == "american" if american is None else bool(american)
    quotes = updated(quotes, maturity=_settled(quotes, by_hour))
    maturity, expiry = np.unique(quotes.maturity, return_inverse=True)
    zeros, spot = np.zeros(len(quotes)), quotes.spot or np.nan
    template = Options(
        quotes.is_call,
        quotes.strike,
        quotes.maturity,
        zeros,
        zeros,
        zeros,
        spot,
        american,
        method,
        dividends,
    )
    if template.payouts.carried(spot, 0.0, maturity[-1]) <= 0:
        raise ValueError(
            f"discrete_dividends take the whole spot of {spot:g} before the last expiry; check "
            "that their times are in years, and the units of their cash"
        )
    given = _yields("rate", rate, maturity), _yields("dividend", dividend, maturity)
    curves = {n: x for n, x in (("rate", rate), ("dividend", dividend)) if isinstance(x, Curve)}
    return Layout(quotes, maturity, expiry, split(expiry, len(maturity)), template, *given, curves)


def _settled(quotes: Quotes, by_hour: bool) -> Column:
    """The maturities, earlier for a morning series. Only `by_hour` may that split a day in two."""
    days, labels = np.unique(365 * quotes.maturity, return_inverse=True)
    whole = np.allclose(days, np.round(days), rtol=0, atol=1e-9)  # or else the file has the times
    morning = settles_early(quotes.root, quotes.maturity, quotes.expiry if whole else None)
    if not by_hour:
        morning &= np.bincount(labels, ~morning)[labels] == 0
    return quotes.maturity - TRADING_DAY * (morning & (quotes.maturity > 1.01 * TRADING_DAY))


def _yields(name: str, value: Any, maturity: ByExpiry) -> ByExpiry | None:
    """From now to each expiry."""
    if value is None:
        return None
    is_curve = isinstance(value, Curve)
    values = np.asarray(value.values if is_curve else value)
    if values.dtype.kind not in "fiu" or values.ndim > is_curve or not np.all(np.abs(values) <= 1):
        raise (ValueError if values.dtype.kind in "fiu" else TypeError)(
            f"{name} must be one number from -1 to 1, as 0.04 for 4%, or a Curve of such numbers, "
            f"got {values.tolist()!r}"
        )
    return integral(value, maturity) / maturity if is_curve else np.full_like(maturity, values)
