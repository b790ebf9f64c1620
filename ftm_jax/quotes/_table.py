"""A file's quotes as columns of raw cells, and the text around them."""

import itertools
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._blocks import Block, find_blocks
from ._column import Column, strike_and_side, untangle
from ._dates import day_count
from ._delimited import Source, resplit
from ._files import sources_of
from ._grid import as_list
from ._header import MAPPED, Header, check_header, find_header
from ._limits import HEAD_ROWS, check_rows
from ._numbers import Notation, is_missing, is_number, proven_marks, readings
from ._request import SIDED, ReadOptions
from ._symbols import read_symbol
from ._text import Cell, Row, clean, flag, fold, listing, show
from ._vocabulary import label

_SUMMARY = re.compile(r"\W*(grand |sub)?(totals?|sum|summe|gesamt|average|mean)\b", re.IGNORECASE)
_UNDERLYING = {"spot", "underlying", "stock", "stk", "equity", "index", "ind", "etf"}
_NUMERIC = ("strike", *SIDED, "spot", "spot_bid", "spot_ask")


class Aside(NamedTuple):
    """A title, heading or footer."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """One entry a quote: two a row when calls and puts are side by side."""

    source: Source
    header: Header
    header_line: int
    blocks: list[Block]
    columns: dict[str, Column]
    line: np.ndarray
    block: np.ndarray
    malformed: np.ndarray
    underlying: np.ndarray  # the row quotes the underlying itself
    asides: list[Aside]
    notation: Notation

    def numbers(self, meaning: str) -> np.ndarray:
        column = self.columns[meaning]
        # A strike that is 1000 times too large is found out later, against the prices.
        values = self.notation.parse(column.cells, column.name, grouped=meaning == "strike")
        return values[column.codes]

    def is_mapped(self, meaning: str) -> bool:
        column = self.blocks[0].columns.get(meaning)
        return column is not None and self.header.labels[column].rank == MAPPED


class _Opened(NamedTuple):
    source: Source
    head: list[tuple[int, Row]]
    header: Header | None

    def has_prices(self) -> bool:
        """Whether any of its rows has one."""
        assert self.header is not None
        places = [i for i, each in self.header.labels.items() if each.meaning in SIDED]
        rows = (row for _, row in _filled_rows(self.source))
        rows = itertools.islice(rows, self.header.index + 1, None)  # type: ignore[assignment]
        return any(i < len(row) and not is_missing(row[i]) for row in rows for i in places)

    def merit(self) -> tuple[bool, bool, int, int]:
        """Readings compare by this. The first entry says whether the header is complete."""
        header = self.header
        if header is None:
            return False, False, -1, 0
        if not self.source.is_spaced:
            return header.is_complete, header.is_complete, len(header.labels), 0
        # Spaces split any sentence into likely words, so they are the last resort.
        if not header.is_complete or any(re.search(r"\w[,;]\w", name) for name in header.names):
            return False, False, 0, -1
        aligned = sum(len(row) == len(header.names) for _, row in self.head[header.index + 1 :])
        return True, False, aligned, 0


def _filled_rows(source: Source) -> Iterator[tuple[int, Row]]:
    return ((line, row) for line, row in source.rows() if row.count("") < len(row))


def _try(
    sources: list[Source], request: ReadOptions, in_vols: bool
) -> tuple[list[_Opened], list[ValueError]]:
    opened, errors = [], []
    for source in sources:
        try:
            head = list(itertools.islice(_filled_rows(source), HEAD_ROWS))
        except ValueError as error:
            errors.append(error)
        else:
            header = find_header([row for _, row in head], request.columns, in_vols)
            opened.append(_Opened(source, head, header))
    return opened, errors


def _open_any(sources: list[Source], request: ReadOptions) -> _Opened:
    """Prices come before implied volatilities, and a list before a grid."""
    first = _open(sources, request, request.in_vols)
    if first.merit()[0] and first.has_prices():
        return first
    mapped = any(request.columns.get(meaning) for meaning in SIDED)
    if not mapped and (second := _open(sources, request, True)).merit()[0]:
        return second
    if first.merit()[0]:
        return first
    opened = _try(sources, request, False)[0]
    grids = [grid for each in opened if (grid := as_list(each.source, each.head))]
    for in_vols in (request.in_vols, True) if grids else ():
        if (found := _open(grids, request, in_vols)).merit()[0]:
            return found
    return first


def _open(sources: list[Source], request: ReadOptions, in_vols: bool) -> _Opened:
    """The sheet, or the encoding and separator, under which the header makes most sense."""
    opened, errors = _try(sources, request, in_vols)
    if not any(each.merit()[0] for each in opened):
        narrow = [each.source for each in opened if all(len(row) == 1 for _, row in each.head)]
        again, _ = _try([way for source in narrow for way in resplit(source)], request, in_vols)
        opened += sorted(again, key=_Opened.merit, reverse=True)[:1]
    complete = [each for each in opened if each.merit()[0]]
    if errors and not complete:
        raise errors[0]
    if len(members := {each.source.member: None for each in complete}) > 1:
        files = listing(map(show, members))
        raise ValueError(f"files {files} all hold quotes; choose with {flag('sheet', 'NAME')}")
    if len(complete) > 1 and complete[0].source.sheet:
        sheets = listing(show(each.source.sheet) for each in complete)
        raise ValueError(f"sheets {sheets} all hold quotes; choose with {flag('sheet', 'NAME')}")
    return max(opened, key=_Opened.merit)


def _figure(cell: Cell) -> Cell:
    return cell.rstrip("% ") if isinstance(cell, str) else cell


def _names_underlying(row: Row) -> bool:
    return not _UNDERLYING.isdisjoint([cell.lower() for cell in row if isinstance(cell, str)])


def _has_strike(row: Row, keys: list[int]) -> bool:
    return any(any(x > 0 for x in readings(row[i])) or read_symbol(row[i]) for i in keys)


def _is_quote(row: Row, keys: list[int], prices: list[int]) -> bool:
    """Whether a row has a strike or a symbol beside other cells, or else a price."""
    first = row[0] or next((cell for cell in row if cell), "")
    if isinstance(first, str) and _SUMMARY.match(first):
        return False
    # A heading may give the number of its strikes in their column.
    if isinstance(first, str) and "(" in first and len({*row, ""}) < 4 and day_count(first)[0] >= 0:
        return False
    for i in keys:
        if i < len(row) and (is_number(row[i]) or read_symbol(row[i]) or strike_and_side(row[i])):
            return True
    priced = any(i < len(row) and is_number(_figure(row[i])) for i in prices)
    return priced and (len(row) - row.count("") > 2 or _names_underlying(row))


def _check_repeated_header(aside: Aside, header: Header, used: list[int]) -> None:
    found = [label(cell) for cell in aside.cells]
    meanings = {each.meaning for each in found if each}
    if "strike" in meanings and meanings & set(SIDED):
        here = [fold(aside.cells[i]) if i < len(found) else "?" for i in used]
        if not all(
            fold(header.names[i]).endswith(name) for i, name in zip(used, here, strict=True)
        ):
            raise ValueError(
                f"line {aside.line} starts a second table with other columns; save it separately"
            )


def _malformed(widths: np.ndarray, overflows: np.ndarray, names: list[str]) -> np.ndarray:
    """Rows whose cells may have slipped: too many of them, or too few where that is unusual."""
    usual = np.bincount(widths).argmax()
    named = max(i for i, name in enumerate(names) if name or not i) + 1
    odd = (widths < min(named, usual)) | (widths > max(len(names), usual))
    return overflows | (odd & (odd.mean() <= 0.25))


def read_table(path: Any, sheet: str | int | None, request: ReadOptions) -> Table:
    """Read a file in one pass, keeping only the columns that have a meaning."""
    source, head, found = _open_any(sources_of(path, sheet), request)
    header = check_header(found, request.columns)
    blocks = find_blocks(header)

    def positions(*meanings: str) -> list[int]:
        return [b.columns[m] for m in meanings for b in blocks if m in b.columns]

    keys, prices = positions("strike", "symbol"), positions(*SIDED)
    used = sorted(set(positions(*blocks[0].columns)))
    stores: list[tuple[int, dict[Cell, int], array]] = [(i, {}, array("i")) for i in used]
    lines, widths, overflows = array("i"), array("i"), array("b")
    underlying = array("b")
    asides = [Aside(line, [clean(cell) for cell in row]) for line, row in head[: header.index]]
    width = len(header.names)
    for line, row in itertools.islice(_filled_rows(source), header.index + 1, None):
        if not _is_quote(row, keys, prices):
            if any(cells := [clean(cell) for cell in row]):
                asides.append(Aside(line, cells))
                _check_repeated_header(asides[-1], header, used)
            continue
        check_rows(len(lines))
        lines.append(line)
        widths.append(len(row))
        overflows.append(len(row) > width and any(map(clean, row[width:])))
        row += [""] * (width - len(row))
        underlying.append(_names_underlying(row) and not _has_strike(row, keys))
        for i, seen, codes in stores:
            codes.append(seen.setdefault(row[i], len(seen)))
    header_line = head[header.index][0]
    if not lines:
        where = f" on line {header_line}" * bool(header_line)
        raise ValueError(f"there are no quotes below the header{where}")

    stored = {i: (list(seen), np.asarray(codes)) for i, seen, codes in stores}
    columns = untangle(
        {m: _stack(header, stored, positions(m)) for m in blocks[0].columns}, header.in_vols
    )
    samples = (columns[m].cells[:5000] for m in _NUMERIC if m in columns)
    marks = proven_marks(itertools.chain(*samples)) or proven_marks(
        cell for _, row in head[header.index + 1 :] for cell in row
    )
    malformed = _malformed(np.asarray(widths), np.asarray(overflows, bool), header.names)
    if source.is_spaced:
        malformed |= np.asarray(widths) != width
        if malformed.all():
            raise ValueError(
                f"the names on line {header_line} do not line up with the cells below them; "
                "save the table with commas or tabs"
            )
    return Table(
        source,
        header,
        header_line,
        blocks,
        columns,
        line=np.tile(lines, len(blocks)),
        block=np.repeat(np.arange(len(blocks)), len(lines)),
        malformed=np.tile(malformed, len(blocks)),
        underlying=np.tile(np.asarray(underlying, bool), len(blocks)),
        asides=asides,
        notation=Notation(request.decimal, marks or source.decimal),
    )


def _stack(
    header: Header, stored: dict[int, tuple[list[Cell], np.ndarray]], positions: list[int]
) -> Column:
    """One meaning's column for each block, end to end."""
    cells: list[Cell] = []
    offsets = {}
    for i in dict.fromkeys(positions):
        offsets[i] = len(cells)
        cells += stored[i][0]
    name = " and ".join(map(header.describe, offsets))
    codes = np.concatenate([stored[i][1] + offsets[i] for i in positions])
    return Column(name, cells, codes, any(map(header.is_guess, positions)))
