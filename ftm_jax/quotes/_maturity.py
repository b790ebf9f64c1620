"""Each quote's time to expiry, from whichever of dates, symbols and day counts the file has."""

import datetime
from typing import NamedTuple

import numpy as np

from ._calendar import read_calendar
from ._clock import clocks_of, part_of_a_day
from ._column import Column
from ._dates import is_date, may_be_months, names_month_of
from ._durations import Durations, read_durations
from ._headings import expiry_headings
from ._ledger import Ledger
from ._numbers import is_missing
from ._quote_date import (
    choose,
    counted_date,
    days_in,
    implied_date,
    quote_date,
    stated_counts,
    title_date,
)
from ._request import ReadOptions
from ._table import Table
from ._terms import Symbols
from ._text import flag, show
from ._titles import BARE, title_dates

_DAY = np.timedelta64(1, "D")


class Timing(NamedTuple):
    maturity: np.ndarray
    expiry: np.ndarray | None
    date: datetime.date | None


def _names_month(column: Column, day: datetime.date | None) -> bool:
    if day is None or not may_be_months(column.cells):
        return False
    return any(names_month_of(cell, day) for cell in column.cells)


def _expiry_column(
    table: Table, stated_otherwise: bool, request: ReadOptions, ledger: Ledger
) -> Column | None:
    """The cells that hold whole expiry dates."""
    column = table.columns.get("expiry")
    day = request.expiry
    if column and any(map(is_date, column.cells)) and not _names_month(column, day):
        ledger.note_column("expiry", column)
        return column
    if stated_otherwise:
        if column:
            ledger.note(f"expiry: {column.name} holds no whole dates and is not used")
        return None
    headings = expiry_headings(table, day)
    if headings and any(map(is_date, headings.cells)):
        ledger.note(f"expiry: from {headings.name}")
        return headings
    column = column or headings
    if column is None:
        return None
    if day is None or not any(names_month_of(cell, day) for cell in column.cells):
        where = "the headings" if column is headings else column.name
        example = next((cell for cell in column.cells if not is_missing(cell)), "")
        raise ValueError(
            f"expiries like {show(example)} in {where} are not whole dates; "
            f"choose one of them and give its day with {flag('expiry', 'YYYY-MM-DD')}"
        )
    ledger.note(f"expiry: the month in {column.name}")
    ledger.drop("other expiry", ~column.map(lambda cell: names_month_of(cell, day), bool))
    return None


def _merge(column: np.ndarray, table: Table, symbols: Symbols | None, ledger: Ledger) -> np.ndarray:
    if symbols is None:
        return column
    if np.isnat(column).all():
        ledger.note("expiry: from the symbol", plain=True)
    elif not table.is_mapped("expiry"):
        # Older symbols carry the Saturday after the last trading day.
        ledger.drop("at odds with its symbol", np.abs((column - symbols.expiry) / _DAY) > 3)
    return np.where(np.isnat(column), symbols.expiry, column)


def _from_durations(
    durations: Durations, expiry: np.ndarray | None, date: datetime.date | None, ledger: Ledger
) -> Timing:
    days = durations.days
    assert days is not None
    # Beside expiry dates, the counts serve only because no one quote date could be settled.
    ledger.note(f"maturity: {durations.account}", plain=expiry is None and not durations.guessed)
    ledger.drop("no expiry", ~(np.abs(days) < 40_000))
    days = np.where(np.abs(days) < 40_000, days, 0)
    if expiry is None and date and (days == np.round(days)).all():
        expiry = np.datetime64(date) + days.astype(int) * _DAY
    return Timing(days / 365, expiry, date)


def read_timing(
    table: Table, symbols: Symbols | None, request: ReadOptions, ledger: Ledger
) -> Timing:
    """Maturities in years, ACT/365. Dates come before day counts, whose convention is unknown."""
    durations = read_durations(table)
    days = durations.days if durations else None
    counted = any(request.columns.get(key) for key in ("days", "years"))
    column = _expiry_column(table, bool(symbols or durations), request, ledger)
    dated = table.columns.get("date")
    if dated is None and request.date is None:
        dated = title_date(table, column, symbols, request)
    counts = stated_counts(table, column) if days is None else None
    hints = days_in(counts) if counts else days
    reading = read_calendar(column, dated, symbols and symbols.expiry, hints, request, ledger)
    expiry: np.ndarray | None = _merge(reading.expiry, table, symbols, ledger)
    date = quote_date(table, reading.date, request, ledger)
    origin = f"from {dated.name}" if dated else "as given"
    plain = not (dated and dated.guessed)

    if column is None and symbols is None:
        expiry = None
        if request.expiry and days is None:
            expiry = np.full(table.line.size, np.datetime64(request.expiry))
            ledger.note(f"expiry: {request.expiry}, as given", plain=True)
    elif (
        expiry is not None and days is not None and not request.date and "date" not in table.columns
    ):
        # A title can carry the day of the download rather than that of the quotes.
        implied = implied_date(expiry, days, ledger if date is None else Ledger(table.line))
        if implied and implied != date:
            date, origin = implied, f"as the expiry less {durations and durations.account}"
            plain = False
    elif expiry is not None and counts:
        implied = counted_date(counts, expiry, Ledger(table.line) if date else ledger)
        if implied and date is None:
            date, origin, plain = implied, f"as the expiry less the days in {counts.name}", False
        elif implied and implied != date:
            conflict = f"the days in {counts.name} count from {implied}"
            if dated and "date" not in table.columns and title_dates(table)[0][0] == BARE:
                ledger.lack(f"{dated.name} has {date}, but {conflict}: {_give('date')}")
            ledger.note(f"maturity: from the dates, though {conflict}")
    if date:
        ledger.note(f"quote date: {date}, {origin}", plain=plain)

    if expiry is not None and date and not counted:
        ledger.drop("no expiry", np.isnat(expiry))
        whole = (expiry - np.datetime64(date)) / _DAY
        quoted = clocks_of([dated, table.columns.get("clock")], np.full_like(expiry, date))
        expires = clocks_of([column, table.columns.get("expiry_clock")], expiry)
        part = part_of_a_day(quoted, expires, whole, request, ledger)
        timing = Timing((whole + part) / 365, expiry, date)
        if durations and days is not None:
            gap = np.abs(365 * timing.maturity - days)[ledger.kept] > 1.5
            if gap.any():
                ledger.note(f"maturity: from the dates, though {durations.account}, disagrees")
    elif durations and days is not None:
        timing = _from_durations(durations, expiry, date, ledger)
        if request.expiry_time:
            ledger.note(f"maturity: {flag('expiry-time')} needs dates, and is not used")
    else:
        _ask_for_timing(durations, expiry is None, date is None, ledger)
        groups = np.zeros(table.line.size) if expiry is None else expiry.astype(float)
        return Timing(groups, None, None)
    if request.expiry and timing.expiry is not None:
        choose("expiry", timing.expiry, request.expiry, ledger)
    elif request.expiry:
        ledger.lack(
            f"the file has no dates to match {flag('expiry')}: give {flag('date', 'YYYY-MM-DD')}"
        )
    return timing


def _give(name: str) -> str:
    return f"give {flag(name, 'YYYY-MM-DD')} or --column {name}=HEADER"


def _ask_for_timing(
    durations: Durations | None, no_expiry: bool, no_date: bool, ledger: Ledger
) -> None:
    if durations and no_expiry:
        ledger.lack(durations.account)
        return
    if no_expiry:
        ledger.lack(f"the file has no expiry: {_give('expiry')}")
    if no_date:
        ledger.lack(f"the file has no clear quote date: {_give('date')}")
