"""A grid with strikes along one side and expiries along the other, as one row for each cell."""

import functools
import itertools
import re
from collections.abc import Iterator

import numpy as np

from ._cells import is_duration, mostly
from ._dates import is_date
from ._delimited import GRID, Source
from ._numbers import is_missing, is_number, readings
from ._text import Cell, Row, clean, fold
from ._vocabulary import label

Rows = list[tuple[int, Row]]
_TIMES = ("expiry", "days", "weeks", "months", "years")
_OF_VOLS = re.compile(r"\b(vols?|volatilit\w+|iv|smile)\b")
_OF_PRICES = re.compile(r"\b(prices|premiums?|(call|put|option) price)\b")


def _value(cell: Cell) -> float:
    return float(np.fmin(*readings(cell.rstrip("% ") if isinstance(cell, str) else cell)))


def _is_time(cell: Cell) -> bool:
    """A date or a tenor. A bare number could be a strike, unless it is as long as a date."""
    if is_number(cell):
        return _value(cell) > 1e7 and is_date(cell)
    return is_date(cell) or is_duration(cell)


def _meaning(name: str) -> str:
    found = label(name)
    return "strike" if "moneyness" in fold(name) else found.meaning if found else ""


def _names(corner: str, across: list[Cell], down: list[Cell]) -> tuple[str, str] | None:
    """Of the first column and of the header. A corner like "Strike / Days" gives both."""
    parts = re.split(r"[\\/]| (?:vs\.?|by) ", corner)
    timing = next((part for part in parts if _meaning(part) in _TIMES), "expiry")
    first = _meaning(parts[0])
    if mostly(_is_time, across) and mostly(_is_time, down):
        return None
    if mostly(_is_time, across) or (first == "strike" and not mostly(_is_time, down)):
        return "strike", timing
    return (timing, "strike") if mostly(_is_time, down) or first in _TIMES else None


def _are_prices(values: np.ndarray) -> bool:
    """They move one way along each side, and far. A volatility that does so with the strike
    falls with the time in one wing and rises in the other."""
    steps = (np.nan_to_num(np.diff(values, axis=axis)) for axis in (0, 1))
    one_way = all((step >= 0).all() or (step <= 0).all() for step in steps)
    known = values[values > 0]
    return bool(one_way and known.size and known.max() > 3 * known.min())


def as_list(source: Source, head: Rows) -> Source | None:
    """If the first rows of a source hold a grid. Its other named columns stay."""
    for index, (_, header) in enumerate(head[:-1]):
        places = [i for i, cell in enumerate(header) if _is_time(cell) or _value(cell) > 0]
        named = [i for i in range(len(header)) if i not in places]
        below = [row + [""] * (len(header) - len(row)) for _, row in head[index + 1 :]]
        named = [i for i in named if any(not is_missing(row[i]) for row in below)]
        if (
            not named
            or not places
            or not all(
                _value(row[i]) >= 0 or is_missing(row[i]) for row in below[:1] for i in places
            )
        ):
            continue
        side = next(
            (i for i in named if _meaning(clean(header[i])) in ("strike", *_TIMES)), named[0]
        )
        down = [row[side] for row in below]
        names = _names(clean(header[side]), [header[i] for i in places], down)
        if names is None or not (_is_time(down[0]) or _value(down[0]) > 0):
            continue
        values = np.array([[_value(row[i]) for i in places] for row in below])
        words = fold(" ".join([source.sheet, *(clean(c) for _, r in head[: index + 1] for c in r)]))
        percent = "%" in "".join(clean(below[0][i]) for i in places)
        prices = bool(_OF_PRICES.search(words)) or _are_prices(values)
        what = "price" if prices and not (percent or _OF_VOLS.search(words)) else "implied vol"
        new: Row = [names[0] if i == side else header[i] for i in named]
        rows = functools.partial(_rows, source, head[index], named, places, [*new, names[1], what])
        description = source.description + GRID
        return source._replace(description=description, rows=rows, guessed=True)
    return None


def _rows(
    source: Source, header: tuple[int, Row], named: list[int], places: list[int], names: Row
) -> Iterator[tuple[int, Row]]:
    (start, across), rows = header, source.rows()
    yield from itertools.takewhile(lambda row: row[0] < start, rows)
    yield start, names
    for line, row in rows:
        row = row + [""] * (len(across) - len(row))
        filled = [i for i in places if not is_missing(row[i])]
        if not any(_value(row[i]) >= 0 for i in filled):
            yield line, row
            continue
        beyond = [cell for cell in row[len(across) :] if clean(cell)]  # so it counts as malformed
        for i in filled:
            yield line, [*(row[j] for j in named), across[i], row[i], *beyond]
