"""Expiry and quote dates, with day told from month by whatever else the file says."""

import datetime
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._column import Column
from ._dates import ORDERS, date_readings, field_separator, in_order, may_be_months
from ._ledger import Ledger
from ._request import ReadOptions
from ._text import flag, show

_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Reading(NamedTuple):
    """Each quote's expiry and date under one order of day, month and year; NaT if unknown."""

    order: str
    expiry: np.ndarray
    date: np.ndarray

    def span(self) -> int:
        days = np.concatenate([self.expiry, self.date])
        days = days[~np.isnat(days)].astype(int)
        return int(np.ptp(days)) if days.size else 0

    def same_as(self, other: "Reading") -> bool:
        return all(np.array_equal(a, b, True) for a, b in zip(self[1:], other[1:], strict=True))


def _readings(
    expiry: Column | None, date: Column | None, size: int, order: str | None
) -> list[Reading]:
    absent = Column("", [""], np.zeros(size, int))
    expiries, dates = (
        {name: days[column.codes] for name, days in date_readings(column.cells, order).items()}
        for column in (expiry or absent, date or absent)
    )
    shared = [Reading(name, expiries[name], dates[name]) for name in expiries if name in dates]
    return shared or [Reading(name, e, d) for name, e in expiries.items() for d in dates.values()]


def _has(days: np.ndarray, day: datetime.date | None) -> bool:
    return day is not None and bool((days == np.datetime64(day)).any())


def _in_order(column: Column | None, order: str) -> Column | None:
    return column and column._replace(cells=[in_order(cell, order) for cell in column.cells])


def _check_custom(expiry: Column | None, date: Column | None, request: ReadOptions) -> None:
    """250417 is year first by custom and 17-Apr-25 day first, unless the calendar says no."""
    if expiry is None or all(in_order(cell, "ymd") == cell for cell in expiry.cells):
        return

    def days(column: Column | None) -> np.ndarray:
        found = date_readings(column.cells[:1000] if column else [str(request.date)], "ymd")["ymd"]
        return found[~np.isnat(found)]

    def judge(ends: np.ndarray, starts: np.ndarray) -> tuple[int, int, int]:
        """How many dates there are, their span, and the signs that they are not a chain's."""
        every = np.concatenate([ends, starts])
        far = ends.size and starts.size and abs((ends.min() - starts.min()).astype(int)) > 730
        span = int(np.ptp(every.astype(int))) if every.size else 0
        return every.size, span, int(far) + int(not np.is_busday(every).all())

    count, span, signs = judge(days(expiry), days(date))
    if may_be_months(expiry.cells) and span > 730:
        raise ValueError(
            f"expiries like {show(expiry.cells[-1])} in {expiry.name} may be months; "
            f"choose one and give its day with {flag('expiry', 'YYYY-MM-DD')}, "
            f"or read them as days with {flag('date-order', 'ymd')}"
        )
    for order in ORDERS:
        other = judge(days(_in_order(expiry, order)), days(_in_order(date, order)))
        if not other[2] and (other[0] > count or other[0] == count and other[1] < span and signs):
            raise ValueError(
                f"dates like {show(expiry.cells[-1])} in {expiry.name} may be {_NAMES[order]}; "
                f"give {flag('date-order', '|'.join(ORDERS))}"
            )


def read_calendar(
    expiry: Column | None,
    date: Column | None,
    symbol_expiry: np.ndarray | None,
    days: np.ndarray | None,
    request: ReadOptions,
    ledger: Ledger,
) -> Reading:
    """The one reading of the two columns that the symbols, day counts and options leave."""
    unordered = [
        (cell, column.name, gap)
        for column in (expiry, date)
        if column
        for cell in column.cells[:1000]
        if (gap := field_separator(cell))
    ]
    if not unordered and request.date_order:
        expiry, date = (_in_order(column, request.date_order) for column in (expiry, date))
    elif not unordered:
        _check_custom(expiry, date, request)
    readings = _readings(expiry, date, ledger.kept.size, request.date_order)
    # 25-03-21 is seldom year first, so that reading must at least bring the dates closer together.
    spans = [reading.span() for reading in readings if reading.order != "ymd"]
    readings = [r for r in readings if r.order != "ymd" or not spans or r.span() < min(spans)]

    def fits_days(reading: Reading) -> bool:
        if days is None:
            return False
        start = np.datetime64(request.date) if request.date else reading.date
        end = reading.expiry if expiry or symbol_expiry is None else symbol_expiry
        gap = (end - start) / np.timedelta64(1, "D") - days
        return bool(np.sum(np.abs(gap) <= 1) > 0.9 * np.isfinite(days).sum())

    tests: list[Callable[[Reading], bool]] = [
        lambda r: symbol_expiry is not None and bool(np.mean(r.expiry == symbol_expiry) > 0.5),
        fits_days,
        lambda r: _has(r.date, request.date) or _has(r.expiry, request.expiry),
        # No country writes the month first between dots.
        lambda r: r.order != "mdy" and all(gap == "." for *_, gap in unordered),
    ]
    for test in tests:
        readings = [reading for reading in readings if test(reading)] or readings
    chosen = readings[0]
    if unordered:
        cell, where, _ = unordered[0]
        if not all(chosen.same_as(other) for other in readings[1:]):
            orders = list(dict.fromkeys(reading.order for reading in readings))
            raise ValueError(
                f"dates like {show(cell)} in {where} could be "
                f"{' or '.join(_NAMES[order] for order in orders)}; "
                f"give {flag('date-order', '|'.join(orders))}"
            )
        given = bool(request.date_order)
        ledger.note(f"dates like {show(cell)}: read {_NAMES[chosen.order]}", plain=given)
    return chosen
