"""What the heading of a group of rows says about them: expiry, days left, side and series."""

import datetime
import re

import numpy as np

from ._column import Column
from ._dates import ORDERS, dates_in, day_count, month_in, read_date
from ._symbols import read_side
from ._table import Aside, Table
from ._text import Cell, show
from ._titles import EXPIRY, QUOTED, asides_of, is_other_day, text_of


def _spread(table: Table, headings: list[tuple[int, Cell]]) -> Column | None:
    """Give each quote the last heading above it."""
    headings = [heading for heading in headings if heading[0] < table.line[-1]]
    if not headings:
        return None
    lines = [line for line, _ in headings]
    name = f"{show(headings[0][1])} on line {lines[0]}" + " and later headings" * (len(lines) > 1)
    return Column(name, ["", *(cell for _, cell in headings)], np.searchsorted(lines, table.line))


def _may_be_expiry(words: str) -> bool:
    return bool(EXPIRY.search(words)) or not (QUOTED.search(words) or is_other_day(words))


def _counted(table: Table) -> dict[int, str]:
    """The text of each line that gives an expiry and the days that it has left."""
    texts = {aside.line: text_of(aside) for aside in asides_of(table)}
    found = {
        line: text
        for line, text in texts.items()
        if day_count(text)[0] >= 0 and all(_may_be_expiry(words) for words, _ in dates_in(text))
    }
    if len(found) == 1:
        # With no other heading to check it by, a bare number may count anything, such as strikes.
        (text,) = found.values()
        if re.search(rf"\({day_count(text)[0]:.0f}\)(?!,? \d)", text):
            return {}
    return found


def counted_headings(table: Table) -> Column | None:
    """Headings like "17-Apr-25 (44d); CSize 100". Any other date among the quotes ends a group."""
    counted = _counted(table)
    ends = {a.line: "" for a in table.asides if a.line > table.line[0] and dates_in(text_of(a))}
    return _spread(table, sorted((ends | counted).items())) if counted else None


def _leads_to(text: str, day: str, expiry: datetime.date | None) -> bool:
    """Whether the days in a title run from its date to the expiry, which makes it the quotes'."""
    starts = filter(None, (read_date(day, order) for order in ORDERS))
    return expiry is not None and day_count(text)[0] in {(expiry - each).days for each in starts}


def expiry_headings(table: Table, given: datetime.date | None) -> Column | None:
    """Expiries that a title labels as such, or the days or months that head groups of rows."""
    months: list[tuple[int, Cell]] = []
    labelled: list[tuple[int, Cell]] = []
    bare: list[tuple[int, Cell]] = []
    for aside in asides_of(table):
        dates = dates_in(text_of(aside))
        named = [date for words, date in dates if EXPIRY.search(words)]
        if len(named) == 1:
            labelled.append((aside.line, named[0]))
        elif month := month_in(text_of(aside)):
            months.append((aside.line, month))
        elif len({date for _, date in dates}) == 1 and _may_be_expiry(dates[0][0]):
            day = dates[0][1]
            if aside.line > table.header_line or not _leads_to(text_of(aside), day, given):
                bare.append((aside.line, day))
    if labelled:
        return _spread(table, labelled)
    counted = _counted(table)
    for headings in (bare, months):
        if any(table.header_line < n < table.line[-1] or n in counted for n, _ in headings):
            return _spread(table, headings)
    return None


def side_headings(table: Table) -> Column | None:
    """The word "calls" or "puts" in a title, a heading or the sheet's name."""
    headings: list[tuple[int, Cell]] = []
    for aside in [Aside(0, [table.source.sheet]), *table.asides]:
        sides = {read_side(word) for word in re.findall(r"\b(?:call|put)s?\b", text_of(aside))}
        if sides:
            headings.append((aside.line, str(sides.pop()) if len(sides) == 1 else ""))
    column = _spread(table, headings)
    if column is None or not column.map(bool, bool).all():
        return None
    return column._replace(name="the sheet's name") if headings[-1][0] == 0 else column
