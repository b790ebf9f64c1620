"""The cells of a table of positions, as the values of a contract's terms."""

import datetime as dt
import re
from typing import Any

import numpy as np

from .._days import as_date, is_date
from ..quotes._dates import ORDERS, date_readings, dates_in, field_separator, in_order, read_date
from ..quotes._numbers import Notation, is_missing, proven_marks, readings
from ..quotes._text import Cell, clean, flag, fold, show
from ..storage import values
from .columns import PER_YEAR, Sheet

_NUMBERS = ("quantity", "multiplier", "strike", "lower", "upper", "rebate", "periods", *PER_YEAR)
_TIMES, _LISTS = ("maturity", "dates"), ("weights", "past")
_MOST_YEARS, _LEAST_DATE = 50, 10_000  # between them, a number is more likely a count of days
_FRACTION = re.compile(r"\d+/(52|25\d|36\d)")  # any other may be a month and a year or a day
_GROUPED = re.compile(r"(?<![\d.])(?=(\d{1,3}),(\d{3})(?!\d))")


class CellReader:
    """Reads them by the decimal mark and the order of dates that the whole table has."""

    def __init__(self, sheet: Sheet, places: dict[str, int], order: str | None, mark: str | None):
        def cells(*keys: str) -> list[Cell]:
            own = [places[key] for key in keys if key in places]
            return list({row[i]: None for _, row in sheet.rows for i in own if i < len(row)})

        marks = proven_marks(cells(*_NUMBERS, "maturity"))
        self._notation = Notation(mark, marks or sheet.source.decimal)
        self._comma = (mark or self._notation.suggested) == ","
        self._given = order
        self._order = order or _order([x for cell in cells(*_TIMES) for x in self._items(cell)])

    def __call__(self, key: str, cell: Cell) -> Any:
        """None if it is empty."""
        if clean(cell).startswith("#") and key != "name":
            raise ValueError(f"the cell holds the error {show(cell)}")
        if not clean(cell) or (key != "name" and is_missing(cell)):
            return None
        if key in _NUMBERS:
            if "%" in clean(cell):
                raise ValueError(f"{show(cell)} is a percentage; give the number itself")
            return self._number(cell) / PER_YEAR.get(key, 1)
        if key in _TIMES:
            return self._time(cell) if key == "maturity" else [*map(self._time, self._items(cell))]
        if key in _LISTS:
            if not self._comma and any(map(_is_grouped, _GROUPED.findall(str(cell)))):
                raise ValueError(
                    f"a comma in {show(cell)} could mark thousands; leave it out, or put a space "
                    "after it"
                )
            rows = [self._items(row) for row in str(cell).split(";") if row.strip()]
            numbers = [[self._number(x) for x in row] for row in rows]
            nested = ";" in str(cell) and any(len(row) > 1 for row in rows)
            return numbers if nested else [x for row in numbers for x in row]
        return cell if key == "payoff" and isinstance(cell, str) else clean(cell)

    def _items(self, cell: Cell) -> list[Cell]:
        """Of a list. Commas and spaces part them, but not inside a number or a spelled date."""
        if not isinstance(cell, str):
            return [cell]
        text = re.sub(r"[\[\]'\"]", "", cell).strip()
        if re.search("[A-Za-z]{3}", text):
            spelled = [date for _, date in dates_in(text.lower())]
            whole = re.sub(r"\W", "", "".join(spelled)) == re.sub(r"\W", "", text.lower())
            return [*spelled] if whole else [text]
        marks = r",?[\s;|]+" if self._comma else r"[\s;|,]+"
        return [*filter(None, re.split(marks, re.sub(r" (?=\d\d:\d\d)", "T", text)))]

    def _number(self, cell: Cell) -> float:
        value = float(self._notation.parse([cell], "this column")[0])
        return values.number("the cell", clean(cell)) if np.isnan(value) else value

    def _time(self, cell: Cell) -> float | dt.date:
        if is_date(cell):
            return as_date("the cell", cell)
        if re.fullmatch(r"\d+/\d+", clean(cell)) and not _FRACTION.fullmatch(clean(cell)):
            raise ValueError(f"{show(cell)} is not a whole date; give one, or a number of years")
        if np.fmin(*readings(cell)) < _LEAST_DATE or _FRACTION.fullmatch(clean(cell)):
            if (years := self._number(cell)) > _MOST_YEARS:
                raise ValueError(f"{show(cell)} would be years; give a date, or {clean(cell)}/365")
            return years
        if len(dates_in(fold(cell))) > 1:
            raise ValueError(f"{show(cell)} is not one date")
        found = read_date(in_order(cell, self._given) if self._given else cell, self._order)
        if found is None:
            raise ValueError(f"{show(cell)} is neither a date nor a number of years")
        return found


def _is_grouped(parts: tuple[str, str]) -> bool:
    """Two spots side by side are alike, as in 98,101."""
    first, second = map(int, parts)
    return parts[1].startswith("0") or not first / 2 <= second <= 2 * first


def _order(cells: list[Cell]) -> str:
    """The one that dates like 01/02/26 can have."""
    if not (unordered := [cell for cell in cells if field_separator(cell)]):
        return ORDERS[0]
    found = date_readings(unordered, None)
    dotted = all(field_separator(cell) == "." for cell in unordered)
    # The year is seldom first, and no country writes the month first between dots.
    orders = [x for x in found if x != "ymd" and not (dotted and x == "mdy")] or list(found)
    if not all(np.array_equal(found[x], found[orders[0]], True) for x in orders):
        raise ValueError(
            f"dates like {show(unordered[0])} could be day first or month first; give "
            f"{flag('date-order', 'dmy|mdy')}"
        )
    return orders[0]
