"""Quotes that are implied volatilities: their units, and the prices that they stand for."""

import numpy as np

from ._ledger import Ledger
from ._quotes import Implied
from ._request import SIDED, ReadOptions
from ._table import Table
from ._text import clean, flag

# Of the median: a fraction is below the first, and a percentage above the second.
_MOST_FRACTION, _LEAST_PERCENT = 2.0, 4.0
_USUAL_FRACTION = 0.8  # below it, a header's % is taken for how a spreadsheet showed the cells
_FARTHEST = 3.0  # times the spot, or as a part of it: where the nearest strike must be


def _has_percent(table: Table, meanings: tuple[str, ...]) -> bool:
    return any(table.columns[m].percent for m in meanings if m in table.columns)


def vol_unit(table: Table, vols: np.ndarray, request: ReadOptions, ledger: Ledger) -> float:
    """What to multiply the volatilities by."""
    if request.price_scale == "underlying":
        raise ValueError(f"the quotes are volatilities, so {flag('price-scale')} must be a number")
    median = np.median(vols)
    named = any("%" in clean(table.columns[m].name) for m in SIDED if m in table.columns)
    if request.price_scale is not None:
        unit, why = float(request.price_scale), "as given"
    elif _has_percent(table, SIDED) or (named and median > _MOST_FRACTION):
        unit, why = 0.01, "as they are in percent"
    elif (_USUAL_FRACTION if named else _MOST_FRACTION) <= median <= _LEAST_PERCENT:
        raise ValueError(
            f"volatilities near {median:g} could be {median:g}% or {median:.0%}; give "
            f"{flag('price-scale', '0.01')} or --price-scale 1"
        )
    else:
        unit, why = 0.01 if median > _LEAST_PERCENT else 1.0, "judging by their size"
    ledger.note(f"quotes: implied volatilities and no prices, multiplied by {unit:g}, {why}")
    return unit


def strike_unit(
    table: Table, strike: np.ndarray, spot: float, scales: list[float], ledger: Ledger
) -> float:
    """With no prices to check them by, the strikes must come near the spot."""
    named = "strike" in table.columns and "%" in table.columns["strike"].name
    if len(scales) > 1 and (named or _has_percent(table, ("strike",))):
        ledger.note(f"strike: in percent of the spot, {spot:.10g}")
        return spot / 100
    for scale in scales:
        if len(scales) == 1 or np.abs(np.log(strike * scale / spot)).min() < np.log(_FARTHEST):
            if scale != 1:
                ledger.note(f"strike: multiplied by {scale:g}")
            return scale
    raise ValueError(
        f"strikes near {np.median(strike):g} do not fit a spot of {spot:g}; check {flag('spot')}, "
        f"or give {flag('strike-scale', 'FACTOR')}"
    )


def stated_forwards(table: Table, maturity: np.ndarray, kept: np.ndarray) -> np.ndarray | None:
    """For each quote that is kept, the median of its expiry's, if every expiry has one."""
    if "forward" not in table.columns:
        return None
    values, result = table.numbers("forward")[kept], np.empty(kept.size)
    order = np.argsort(maturity, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(maturity[order])) + 1):
        if not (known := values[rows] > 0).any():
            return None
        result[rows] = np.median(values[rows][known])
    return result


def undiscounted(
    implied: Implied, spot: float, strike: np.ndarray, maturity: np.ndarray, is_call: np.ndarray
) -> np.ndarray:
    """Bids and asks by Black's formula, which is what defines an implied volatility."""
    from scipy.special import ndtr

    forward = spot if implied.forward is None else implied.forward
    sign, deviation = np.where(is_call, 1, -1), np.array(implied[:2]) * np.sqrt(maturity)
    upper = np.log(forward / strike) / np.maximum(deviation, 1e-300) + deviation / 2
    prices = sign * (forward * ndtr(sign * upper) - strike * ndtr(sign * (upper - deviation)))
    return np.sort(np.maximum(prices, 0), axis=0)
