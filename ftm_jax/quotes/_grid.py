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
_OF_OTHERS = re.compile(r"\b(open interest|volumes?)\b")
_RELATIVE = re.compile(r"moneyness|%|percent|\bk ?/ ?s\b")
_IN_CURRENCY = re.compile(r"[$€£¥₹]")
_MOST_DECAY = 0.9  # what a deep European put may keep of its price from one expiry to the next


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
    """With a row for each strike. They move one way with it, and far, and hardly fall with the
    time. A volatility with so steep a skew does fall, in its high wing."""
    steps, (near, far) = np.nan_to_num(np.diff(values, axis=0)), (values[:, :-1], values[:, 1:])
    one_way = (steps >= 0).all() or (steps <= 0).all()
    lasting = not (far < _MOST_DECAY * near).any() or not (near < _MOST_DECAY * far).any()
    known = values[values > 0]
    return bool(one_way and lasting and known.size and known.max() > 2 * known.min())


def _as_percent(cell: Cell) -> Cell:
    """A strike that is a share of the spot, as 90 or as 0.9."""
    value = _value(cell)
    if "%" in clean(cell) or not value > 0:
        return cell
    return f"{value * (1 if value > 5 else 100):.10g}%"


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
        first, corner = "".join(clean(below[0][i]) for i in places), fold(header[side])
        of_vols = "%" in first or _OF_VOLS.search(words)
        if "delta" in corner:
            raise ValueError("the grid is by delta, which is not read; give it by strike")
        if _OF_OTHERS.search(words) and not (of_vols or _OF_PRICES.search(words)):
            continue
        prices = _OF_PRICES.search(words) or _are_prices(
            values if names[0] == "strike" else values.T
        )
        what = "price" if _IN_CURRENCY.search(first) or (prices and not of_vols) else "implied vol"
        relative = what != "price" and _RELATIVE.search(corner) and not _OF_VOLS.search(corner)
        new: Row = [names[0] if i == side else header[i] for i in named]
        new += [names[1], what]
        shares = new.index("strike") if relative or "moneyness" in corner else None
        rows = functools.partial(_rows, source, head[index], named, places, new, shares)
        description = source.description + GRID
        return source._replace(description=description, rows=rows, guessed=True)
    return None


def _rows(
    source: Source,
    header: tuple[int, Row],
    named: list[int],
    places: list[int],
    names: Row,
    shares: int | None,
) -> Iterator[tuple[int, Row]]:
    """`shares` is the place of the strike among the names, if that is a share of the spot."""
    (start, across), rows = header, source.rows()
    yield from itertools.takewhile(lambda row: row[0] < start, rows)
    yield start, names
    for line, row in rows:
        row = row + [""] * (len(across) - len(row))
        filled = [i for i in places if not is_missing(row[i])]
        if filled and all(fold(row[j]) == fold(across[j]) for j in named):
            if row[: len(across)] != across:
                raise ValueError(f"line {line} starts a second grid; save it separately")
            continue
        if not any(_value(row[i]) >= 0 for i in filled):
            yield line, row
            continue
        beyond = [cell for cell in row[len(across) :] if clean(cell)]  # so it counts as malformed
        for i in filled:
            cells = [*(row[j] for j in named), across[i], row[i], *beyond]
            yield line, [_as_percent(x) if j == shares else x for j, x in enumerate(cells)]
