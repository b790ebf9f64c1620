"""What the cells below a header say about its meaning."""

import math
import re
from collections.abc import Callable, Sequence

from ._clock import has_clock
from ._dates import is_date, is_numeric_month
from ._numbers import is_missing, is_number, readings, split_pair, unmarked
from ._request import SIDED
from ._symbols import read_exercise, read_side, read_symbol
from ._text import Cell, clean, fold
from ._vocabulary import UNSURE, Label, label, vol_label

_DURATION = re.compile(
    r"-?(\d{1,4}([.,]\d+)?(e-?\d+|e\+0+\d)?|[.,]\d+) ?([dwmy][a-z]*( 00:00:00)?)?"
)
_EMPTY = 20  # added to the rank of a price that has no cells, so that any other comes first
_BOOLEAN_TYPE = re.compile(r"is[ _]?(call|put)|(call|put)(?:[ _]?flag|\?)")


def mostly(test: Callable[[Cell], object], cells: Sequence[Cell]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _spans_widely(cells: list[Cell]) -> bool:
    values = [value for cell in cells if (value := _value(cell)) > 0]
    return bool(values) and max(values) > 1.5 * min(values)


def _value(cell: Cell) -> float:
    return next(filter(math.isfinite, readings(cell)), math.nan)


def confirm(name: str, cells: list[Cell]) -> Label | None:
    """A header's label, corrected by the cells below it."""
    found = label(name)
    cells = [cell for cell in cells if not is_missing(cell) and clean(cell) != name]
    is_flag = fold(name) in ("call", "put") and set(map(fold, cells)) == {"true", "false"}
    if is_flag or _BOOLEAN_TYPE.fullmatch(fold(name)):
        return Label("type")
    if mostly(read_symbol, cells):
        is_underlying = found is not None and found.meaning == "spot"
        return Label("symbol", is_underlying, found.side if found else None)
    if mostly(read_side, cells):
        # "PE" could also be a ticker, and "C" a condition code.
        both = {"call", "put"} <= set(map(read_side, cells))
        if found and found.meaning in ("type", "price") or len(set(map(read_side, cells))) > 1:
            return Label("type", (found != Label("type")) + 2 * (not both))
        if found is None and mostly(lambda cell: len(clean(cell)) > 2, cells):
            return Label("type", 4)
    if found and found.meaning == "price" and not cells:
        return found._replace(rank=found.rank + _EMPTY)
    if found is None or not cells:
        return found if found and found.meaning in ("strike", *SIDED) else None
    numeric = mostly(is_number, cells)
    match found.meaning:
        case "type" if {"call", "put"} & set(map(read_side, cells)):
            return Label("type", 1)
        case "type" if set(map(clean, cells)) == {"1", "-1"}:
            return found
        case "type" if not numeric or not re.search("c", fold(name)):
            if mostly(read_exercise, cells):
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
            return found._replace(meaning="price") if mostly(split_pair, cells) else None
        case "price" if not any(is_number(unmarked(cell)) for cell in cells):
            return None
        case "date" | "clock" if not any(map(is_date, cells)):
            return Label("clock") if mostly(has_clock, cells) and found.rank < 8 else None
        case "expiry" if mostly(has_clock, cells) and not any(map(is_date, cells)):
            return Label("expiry_clock")
        case "days" | "years" if fold(name) in ("day", "year"):
            # Part of some date, not a time to expiry.
            return None
        case "days" if not numeric and mostly(is_duration, cells):
            return found._replace(meaning="term")
        case "days" | "months" | "years" if mostly(is_date, cells) or not numeric:
            return Label("expiry", 8, found.side) if re.search("exp|mat", fold(name)) else None
        case "expiry" if not mostly(is_date, cells):
            if mostly(is_duration, cells) and not all(map(is_numeric_month, cells)):
                return found._replace(meaning="term")
            return found._replace(rank=found.rank + 10)
    return found


def is_duration(cell: Cell) -> bool:
    """Whether the cell is a small number, or a tenor such as 3M."""
    return bool(_DURATION.fullmatch(fold(cell)))


def _flat_price(cells: list[Cell]) -> float | None:
    """The value of a column that never changes, unless it could be a run of minimum ticks."""
    if len(cells) < 5 or len(set(cells)) > 1:
        return None
    value = _value(cells[0])
    return value if value == 0 or value >= 1 else None


def pass_over_flat_prices(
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


def with_clocks(labels: dict[int, Label], cells: list[list[Cell]]) -> dict[int, Label]:
    """A timestamp beside a better column of mere dates still gives the time of day."""
    labels = dict(labels)
    for meaning, clock in (("date", "clock"), ("expiry", "expiry_clock")):
        ranks = {i: each.rank for i, each in labels.items() if each.meaning == meaning}
        ranked = sorted(ranks, key=ranks.__getitem__)
        # The time of a trade or of a download is not that of the quotes.
        timed = [i for i in ranked if ranks[i] < 6 and any(map(has_clock, cells[i]))]
        if timed and not any(map(has_clock, cells[ranked[0]])) and not labels[timed[0]].side:
            labels[timed[0]] = Label(clock)
    return labels


def confirm_vol(name: str, cells: list[Cell]) -> Label | None:
    """As `confirm`, where volatilities stand for prices. Whole numbers may be volumes."""
    found, other = vol_label(name), confirm(name, cells)
    if found is None:
        return None if other and other.meaning in SIDED else other
    values = [value for cell in cells if (value := _value(clean(cell).rstrip("% "))) > 0]
    whole = all(value % 1 == 0 for value in values) and not any("%" in clean(c) for c in cells)
    return found if values and not (whole and found.rank == UNSURE) else None
