"""Where the header is, and what each of its columns means."""

from collections.abc import Mapping
from dataclasses import dataclass

from ._cells import confirm, confirm_vol, is_duration, mostly, pass_over_flat_prices, with_clocks
from ._numbers import is_missing, is_number, split_pair
from ._request import SIDED
from ._symbols import read_symbol
from ._text import Row, clean, flag, fold, listing, show
from ._vocabulary import SIDE_ONLY, UNSURE, Label, label

_SAMPLE_ROWS = 40
MAPPED = -1


@dataclass(frozen=True)
class Header:
    """A header row: its place among the rows, its names and what they mean."""

    index: int
    names: list[str]
    labels: dict[int, Label]
    in_vols: bool = False  # its prices are implied volatilities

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


def _position(header: str, names: list[str]) -> list[int]:
    named = [i for i, name in enumerate(names) if fold(name) == fold(header)]
    return named or [i for i in range(len(names)) if str(i + 1) == header.strip()]


def _read_header(
    index: int, names: list[str], below: list[Row], mapping: Mapping[str, str], in_vols: bool
) -> Header:
    cells = [[row[i] for row in below if i < len(row)] for i in range(len(names))]
    found = {
        i: (confirm_vol if in_vols else confirm)(name, cells[i]) for i, name in enumerate(names)
    }
    replaced = {key.split("_")[-1] for key, header in mapping.items() if not header}
    replaced |= {"clock"} if "date" in replaced else set()
    if mapping.get("price") and not {"bid", "ask"} & set(mapping):
        replaced |= {"bid", "ask"}
    if any(mapping.get(key) for key in ("expiry", "days", "years")):
        replaced |= {"expiry", "term", "days", "weeks", "months", "years"}
    labels = {i: each for i, each in found.items() if each and each.meaning not in replaced}
    labels = labels if in_vols else pass_over_flat_prices(labels, names, cells)
    for key, header in mapping.items():
        side, _, meaning = key.rpartition("_")
        for i in _position(header, names) if header else ():
            filled = [cell for cell in cells[i] if not is_missing(cell)]
            counts = meaning == "expiry" and mostly(is_duration, filled)
            labels[i] = Label("term" if counts else meaning, MAPPED, side or None)
    return Header(index, names, dict(sorted(with_clocks(labels, cells).items())), in_vols)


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
    figures = sum(is_number(clean(cell).rstrip("% ")) or bool(split_pair(cell)) for cell in row)
    return figures > 1 or any(map(read_symbol, row))


def _own_rows(names: list[str], following: list[Row]) -> list[Row]:
    """The rows up to the header of another table, whose cells say nothing about these names."""
    for index, row in enumerate(following[1:], 1):
        if not any(map(is_number, row)) and not set(map(clean, row)) <= {"", *names}:
            found = {each.meaning for cell in row if (each := label(clean(cell)))}
            if len(found & {"strike", "bid", "ask"}) > 1:
                return following[:index]
    return following


def find_header(head: list[Row], mapping: Mapping[str, str], in_vols: bool) -> Header | None:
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
        header = _read_header(index, _past_row_names(names, below), below, mapping, in_vols)
        if index and not (header.is_complete and {"bid", "ask"} <= header.meanings):
            joined = _under([clean(cell) for cell in head[index - 1]], names)
            both = _read_header(index, joined, below, mapping, in_vols)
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
            "found no header row; the file must be CSV, TSV, JSON, Parquet or a workbook, with "
            "named columns"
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
