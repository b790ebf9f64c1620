"""Series that expire on one day, at its open and at its close."""

import numpy as np

from ..quotes import Quotes
from .parity import split
from .vanilla import Column

_TRADING_DAY = 6.5 / 24 / 365


def maturities(quotes: Quotes) -> Column:
    """The quotes' own, but earlier for a morning series that shares its day with another."""
    if quotes.root is None:
        return quotes.maturity
    days, labels = np.unique(quotes.maturity, return_inverse=True)
    morning = np.zeros(len(quotes), bool)
    for rows in split(labels, len(days)):
        roots = set(quotes.root[rows].tolist())
        early = [root for root in roots if any(_opens(root, other) for other in roots)]
        morning[rows] = np.isin(quotes.root[rows], early)
    return quotes.maturity - _TRADING_DAY * (morning & (quotes.maturity > 1.01 * _TRADING_DAY))


def _opens(root: str, other: str) -> bool:
    """The plain root of an index settles in the morning: SPX beside SPXW, NDX beside NDXP."""
    if root.endswith("AM") and other.endswith("PM"):
        return True
    return other in (root + ending for ending in ("W", "P", "Q", "PM"))
