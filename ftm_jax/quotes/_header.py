"""Where the header is, and what each of its columns means."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ._dates import is_date, is_numeric_month
from ._numbers import is_missing, is_number, readings, split_pair, unmarked
from ._request import SIDED
from ._symbols import read_exercise, read_side, read_symbol
from ._text import Cell, Row, clean, flag, fold, listing, show
from ._vocabulary import SIDE_ONLY, UNSURE, Label, label

_SAMPLE_ROWS = 40
MAPPED = -1
_DURATION = re.compile(
    r"-?(\d{1,4}([.,]\d+)?(e-?\d+|e\+0+\d)?|[.,]\d+) ?([dwmy][a-z]*( 00:00:00)?)?"
)
_BOOLEAN_TYPE = re.compile(r"is[ _]?(call|put)|(call|put)(?:[ _]?flag|\?)")


@dataclass(frozen=True)
class Header:
    """A header row: its place among the rows, its names and what they mean."""

    index: int
    names: list[str]
    labels: dict[int, Label]

    @property
    def meanings(self) -> set[str]:
        return {found.meaning for found in self.labels.values()}

    def describe(self, column: int) -> str:
        return f"{show(self.names[column])} (column {column + 1})"

    def is_guess(self, column: int) -> bool:
        """Whether the column's name leaves its meaning open, as "X" and "Timestamp" do."""
        meaning, rank, _ = self.labels[column]
        around = self.names[column].endswith("(underlying)")
        return around or rank >= {"date": 3, "spot": 6}.get(meaning, UNSURE)

    @property
    def is_complete(self) -> bool:
        return bool(self.meanings & {"strike", "symbol"} and self.meanings & set(SIDED))


def _mostly(test: Callable[[Cell], object], cells: Sequence[Cell]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _spans_widely(cells: list[Cell]) -> bool:
    values = [value for cell in cells if (value := _value(cell)) > 0]
    return bool(values) and max(values) > 1.5 * min(values)


def _value(cell: Cell) -> float:
    return next(filter(math.isfinite, readings(cell)), math.nan)


def _confirm(name: str, cells: list[Cell]) -> Label | None:
    """A header's label, corrected by the cells below it."""
    found = label(name)
    cells = [cell for cell in cells if not is_missing(cell) and clean(cell) != name]
    if _BOOLEAN_TYPE.fullmatch(fold(name)):
        return Label("type")
    if _mostly(read_symbol, cells):
        is_underlying = found is not None and found.meaning == "spot"
        return Label("symbol", is_underlying, found.side if found else None)
    if _mostly(read_side, cells):
        # "PE" could also be a ticker, and "C" a condition code.
        both = {"call", "put"} <= set(map(read_side, cells))
        if found and found.meaning in ("type", "price") or len(set(map(read_side, cells))) > 1:
            return Label("type", (found != Label("type")) + 2 * (not both))
        if found is None and _mostly(lambda cell: len(clean(cell)) > 2, cells):
            return Label("type", 4)
    if found is None or not cells:
        return found if found and found.meaning in ("strike", *SIDED) else None
    numeric = _mostly(is_number, cells)
    match found.meaning:
        case "type" if {"call", "put"} & set(map(read_side, cells)):
            return Label("type", 1)
        case "type" if set(map(clean, cells)) == {"1", "-1"}:
            return found
        case "type" if not numeric or not re.search("c", fold(name)):
            if _mostly(read_exercise, cells):
                return Label("exercise", 1)
            return None
        case "exercise" if numeric:
            return Label("strike", 1)
        case "spot" if not numeric or all(re.fullmatch(r"0\d+", clean(cell)) for cell in cells):
            return Label("root", 2)
        case "spot" if re.match("(ref|reference|base)[ _]?pr", fold(name)) and _spans_widely(cells):
            # Some exchanges give each option a reference price.
            return Label("price", 11, found.side)
        case "pair":
            return found._replace(meaning="price") if _mostly(split_pair, cells) else None
        case "price" if not any(is_number(unmarked(cell)) for cell in cells):
            return None
        case "date" if not any(map(is_date, cells)):
            return None
        case "days" | "years" if fold(name) in ("day", "year"):
            # Part of some date, not a time to expiry.
            return None
        case "days" if not numeric and _mostly(is_duration, cells):
            return found._replace(meaning="term")
        case "days" | "months" | "years" if _mostly(is_date, cells) or not numeric:
            return Label("expiry", 8, found.side) if re.search("exp|mat", fold(name)) else None
        case "expiry" if not _mostly(is_date, cells):
            if _mostly(is_duration, cells) and not all(map(is_numeric_month, cells)):
                return found._replace(meaning="term")
            return found._replace(rank=found.rank + 10)
    return found


def is_duration(cell: Cell) -> bool:
    """Whether the cell is a small number, or a tenor such as 3M."""
    return bool(_DURATION.fullmatch(fold(cell)))


def _position(header: str, names: list[str]) -> list[int]:
    named = [i for i, name in enumerate(names) if fold(name) == fold(header)]
    return named or [i for i in range(len(names)) if str(i + 1) == header.strip()]


def _flat_price(cells: list[Cell]) -> float | None:
    """The value of a column that never changes, unless it could be a run of minimum ticks."""
    if len(cells) < 5 or len(set(cells)) > 1:
        return None
    value = _value(cells[0])
    return value if value == 0 or value >= 1 else None


def _pass_over_flat_prices(
    labels: dict[int, Label], names: list[str], cells: list[list[Cell]]
) -> dict[int, Label]:
    """A mid that is always 0, or the underlying's close, gives way to a price that varies."""
    prices = [i for i, each in labels.items() if each.meaning == "price" and not each.side]
    flat = {i: value for i in prices if (value := _flat_price(cells[i])) is not None}
    if len(flat) == len(prices) or len({names[i] for i in prices}) < len(prices):
        return labels
    strikes = [
        value
        for i, each in labels.items()
        if each.meaning == "strike"
        for cell in cells[i]
        for value in readings(cell)
        if value > 0
    ]
    spots = [i for i in flat if strikes and min(strikes) < flat[i] < max(strikes)]
    return {i: each for i, each in labels.items() if i not in flat} | dict.fromkeys(
        spots, Label("spot", 9)
    )


def _read_header(
    index: int, names: list[str], below: list[Row], mapping: Mapping[str, str]
) -> Header:
    cells = [[row[i] for row in below if i < len(row)] for i in range(len(names))]
    found = {i: _confirm(name, cells[i]) for i, name in enumerate(names)}
    replaced = {key.split("_")[-1] for key, header in mapping.items() if not header}
    if mapping.get("price") and not {"bid", "ask"} & set(mapping):
        replaced |= {"bid", "ask"}
    if any(mapping.get(key) for key in ("expiry", "days", "years")):
        replaced |= {"expiry", "term", "days", "weeks", "months", "years"}
    labels = {i: each for i, each in found.items() if each and each.meaning not in replaced}
    labels = _pass_over_flat_prices(labels, names, cells)
    for key, header in mapping.items():
        side, _, meaning = key.rpartition("_")
        for i in _position(header, names) if header else ():
            filled = [cell for cell in cells[i] if not is_missing(cell)]
            counts = meaning == "expiry" and _mostly(is_duration, filled)
            labels[i] = Label("term" if counts else meaning, MAPPED, side or None)
    return Header(index, names, dict(sorted(labels.items())))


def _under(upper: list[str], lower: list[str]) -> list[str]:
    """Names joined with the group names above them, each of which spans to the next."""
    names, group = [], ""
    for i in range(max(len(upper), len(lower))):
        above, name = (row[i] if i < len(row) else "" for row in (upper, lower))
        group = above or group
        names.append(f"{group} {name}".strip() if name and name != group else above or name)
    return names


def _past_row_names(names: list[str], below: list[Row]) -> list[str]:
    """R writes no header over its row numbers, which leaves the names one place to the left."""
    numbered = [(len(row) - len(names), clean(row[0])) for row in below[:3]]
    return ["", *names] if numbered == [(1, "1"), (1, "2"), (1, "3")] else names


def _has_figures(row: Row) -> bool:
    figures = sum(is_number(cell) or bool(split_pair(cell)) for cell in row)
    return figures > 1 or any(map(read_symbol, row))


def _own_rows(names: list[str], following: list[Row]) -> list[Row]:
    """The rows up to the header of another table, whose cells say nothing about these names."""
    for index, row in enumerate(following[1:], 1):
        if not any(map(is_number, row)) and not set(map(clean, row)) <= {"", *names}:
            found = {each.meaning for cell in row if (each := label(clean(cell)))}
            if len(found & {"strike", "bid", "ask"}) > 1:
                return following[:index]
    return following


def find_header(head: list[Row], mapping: Mapping[str, str]) -> Header | None:
    """The first complete header, or else the row that comes nearest to being one."""
    nearest = None
    mapped = {fold(header) for header in mapping.values() if header}
    by_number = any(header.isdigit() for header in mapped)
    for index, row in enumerate(head):
        names = [clean(cell) for cell in row]
        words = [name for name in names if name and not is_number(name)]
        if len(names) < 2 or 2 * len(words) <= sum(map(bool, names)):
            continue
        if nearest and not by_number and not any(label(w) or fold(w) in mapped for w in words):
            continue
        following = head[index + 1 : index + _SAMPLE_ROWS]
        below = [row for row in _own_rows(names, following) if _has_figures(row)]
        header = _read_header(index, _past_row_names(names, below), below, mapping)
        if index and not (header.is_complete and {"bid", "ask"} <= header.meanings):
            joined = _under([clean(cell) for cell in head[index - 1]], names)
            both = _read_header(index, joined, below, mapping)
            gains = not header.is_complete or {"bid", "ask"} <= both.meanings
            if both.is_complete and gains and any(map(label, words)):
                header = both
        # A title such as "Bid, Ask" can stand above symbols by chance: a header has quotes next.
        if header.is_complete and not _header_follows(following, header):
            return header
        if nearest is None or len(header.labels) > len(nearest.labels):
            nearest = header
    return nearest


def _header_follows(rows: list[Row], header: Header) -> bool:
    is_banner = all(
        each.rank == SIDE_ONLY for each in header.labels.values() if each.meaning in SIDED
    )
    for row in rows[:4]:
        if any(map(is_number, row)):
            return False
        found = {each.meaning for cell in row if (each := label(clean(cell)))}
        if is_banner and found & {"pair", *SIDED}:
            return True
        if len(found & {"strike", *SIDED}) > 1 or sum(fold(cell) == "price" for cell in row) > 1:
            return True
    return False


def check_header(header: Header | None, mapping: Mapping[str, str]) -> Header:
    """The header, if it has every column that is needed."""
    if header is None:
        raise ValueError(
            "found no header row; the file must be CSV, TSV, JSON or xlsx with named columns"
        )
    present = listing((show(name) for name in header.names if name), 12)
    for key, name in mapping.items():
        if name and not _position(name, header.names):
            raise ValueError(
                f"{flag('column', key)} names {show(name)}, but the columns are {present}"
            )
    if not header.is_complete:
        lacking = "price" if header.meanings & {"strike", "symbol"} else "strike"
        also = ", or bid=HEADER and ask=HEADER" if lacking == "price" else ""
        raise ValueError(
            f"found no {lacking} column among {present}; "
            f"name it with {flag('column', f'{lacking}=HEADER{also}')}"
        )
    return header
