"""A column of raw cells, and the untangling of cells that hold more or less than one value."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._numbers import is_number, split_pair, unmarked
from ._text import Cell, clean, fold

_STRIKE_AND_SIDE = re.compile(r"([\d.,]+) ?(C|P|CE|PE|CALL|PUT)", re.IGNORECASE)


class Column(NamedTuple):
    """Distinct cells, and which of them each quote has: a repeated cell is parsed only once."""

    name: str
    cells: list[Cell]
    codes: np.ndarray
    # Whether its meaning or some of its cells are inferred rather than stated.
    guessed: bool = False
    percent: bool = False  # whether its cells ended in that sign

    def map(self, read: Callable[[Cell], Any], dtype: Any) -> np.ndarray:
        return np.array([read(cell) for cell in self.cells], dtype)[self.codes]


def _carried_down(column: Column) -> Column:
    """Fill a column that is written only on the first row of each group."""
    filled = column.map(lambda cell: bool(clean(cell)), bool)
    if not filled[0] or filled.mean() > 0.5:
        return column
    last = np.maximum.accumulate(np.where(filled, np.arange(filled.size), 0))
    name = f"{column.name}, carried down over blanks"
    return Column(name, column.cells, column.codes[last], guessed=True)


def _split(column: Column, split: Callable[[Cell], tuple[str, ...] | None]) -> list[Column]:
    """Two columns from one, if its cells hold two values."""
    if not any(map(split, column.cells[:20])):
        return []
    parts = [split(cell) or (cell, "") for cell in column.cells]
    return [column._replace(cells=[part[i] for part in parts]) for i in (0, 1)]


def strike_and_side(cell: Cell) -> tuple[str, ...] | None:
    """The two parts of a cell like 150C."""
    match = _STRIKE_AND_SIDE.fullmatch(clean(cell))
    return match.groups() if match else None


def _date_from_parts(columns: dict[str, Column]) -> dict[str, Column]:
    """An expiry whose year, month and day have a column each is not three times to expiry."""
    year = columns.get("years")
    if year is None or not any(re.fullmatch(r"(19|20)\d\d", clean(cell)) for cell in year.cells):
        return columns
    # "Expiry month" names no unit, so it arrives as a term.
    names = {"years": "", "term": "month(?!s)", "days": "day(?!s)"}
    units = [u for u in names if u in columns and re.search(names[u], fold(columns[u].name))]
    parts = [columns[unit] for unit in units]
    distinct, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    cells: list[Cell] = [
        "-".join(clean(part.cells[i]) for part, i in zip(parts, row, strict=True))
        for row in distinct.T
    ]
    joined = Column(" and ".join(part.name for part in parts), cells, codes.ravel())
    return {"expiry": joined} | {key: each for key, each in columns.items() if key not in units}


def _without_percent(column: Column) -> Column:
    signs = [isinstance(cell, str) and cell.rstrip().endswith("%") for cell in column.cells]
    cells = [
        clean(c).rstrip("% ") if sign else c for c, sign in zip(column.cells, signs, strict=True)
    ]
    if any(signs) and any(is_number(cell) for cell in column.cells):
        raise ValueError(f"some cells of {column.name} are in percent, and others are not")
    return column._replace(cells=cells, percent=any(signs))


def untangle(columns: dict[str, Column], in_vols: bool) -> dict[str, Column]:
    """Columns with one value in every cell: 150C is a strike and a type, 1/2 a bid and an ask."""
    columns = {
        meaning: _carried_down(column) if meaning in ("expiry", "date") else column
        for meaning, column in _date_from_parts(columns).items()
    }
    for meaning in columns.keys() & {"strike", "bid", "ask", "price"} if in_vols else ():
        columns[meaning] = _without_percent(columns[meaning])
    if "strike" in columns and (parts := _split(columns["strike"], strike_and_side)):
        columns = {"type": parts[1]} | columns | {"strike": parts[0]}
    if "price" in columns and (parts := _split(columns["price"], split_pair)):
        del columns["price"]
        columns = {"bid": parts[0], "ask": parts[1]} | columns
    for meaning in columns.keys() & {"bid", "ask", "price"}:
        cells = [unmarked(cell) for cell in columns[meaning].cells]
        columns[meaning] = columns[meaning]._replace(cells=cells)
    return columns
