"""Numbers with either decimal mark and any digit grouping."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ._text import Cell, clean, flag, fold, show

CURRENCIES = (
    "usd eur gbp chf jpy inr cad aud nzd hkd sgd cny rmb krw brl mxn sek nok dkk pln rub zar "
    "usdt usdc btc eth rs kr pts points"
)
_UNIT = rf"(?:(?:us|[achr]|hk)?[$€£¥₹₩₽₿]|{CURRENCIES.replace(' ', '|')})"
_DRESSED = re.compile(rf"([-+(]?) ?(?:{_UNIT}\.? ?)?([-+]?)([\d.,][\d.,' e+-]*?) ?{_UNIT}?([-)]?)")
_PLAIN = re.compile(r"-?[0-9]+(?:\.(?:[0-9]{1,2}|[0-9]{4,}))?")
_MARKED = re.compile(r"(?:(?:buy|sell) at )?([\d.,]+) ?(?:[sab*]|x ?\d+)?", re.IGNORECASE)
_MISSING = re.compile(r"[\W_]*|#.*|<?n\.?/?a\.?>?|nan|nat|null|none|nil|\\n|k\.? ?a\.?|n\.?/?d\.?")
_GRAMMARS = [
    (
        re.compile(
            rf"(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{2,3}})*[{group} ']\d{{3}}|\d*)"
            rf"(?:[{mark}]\d*)?(?<=[\d{mark}])(?:e[-+]?\d+)?"
        ),
        str.maketrans(mark, ".", group + " '"),
    )
    for mark, group in (".,", ",.")
]


def readings(cell: Cell) -> tuple[float, float]:
    """The cell's value with a decimal point and with a decimal comma; NaN where it has none."""
    if not isinstance(cell, str):
        return cell, cell
    if _PLAIN.fullmatch(cell):
        return float(cell), math.nan if "." in cell else float(cell)
    text = clean(cell).lower().replace("−", "-").replace("’", "'").strip('="')
    match = _DRESSED.fullmatch(text)
    if not match or not match[3].strip(".,"):
        return math.nan, math.nan
    sign = -1 if match[4] or "-" in match[1] + match[2] else 1
    point, comma = (
        sign * float(match[3].translate(table))
        if grammar.fullmatch(match[3]) and not match[3].startswith((".e", ",e"))
        else math.nan
        for grammar, table in _GRAMMARS
    )
    return point, comma


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(map(math.isfinite, readings(cell)))


def split_pair(cell: Cell) -> tuple[str, str] | None:
    """The two numbers of a cell like 1.20 / 1.35."""
    parts = re.split(r" ?[/x] ?| - ", clean(cell))
    return (parts[0], parts[1]) if len(parts) == 2 and all(map(is_number, parts)) else None


def unmarked(cell: Cell) -> Cell:
    """A price without the marks in 1.20s (settled), 1.20B (bid), 1.20 x 5 and "Sell at 1.20"."""
    match = _MARKED.fullmatch(clean(cell)) if isinstance(cell, str) else None
    return match[1] if match else cell


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty or a mark for "no value"."""
    return bool(_MISSING.fullmatch(fold(cell)))


def _both_readings(cells: Iterable[Cell]) -> np.ndarray:
    both = np.fromiter(map(readings, cells), np.dtype((float, 2)))
    return np.where(np.isfinite(both), both, np.nan)


def _proven_marks(both: np.ndarray) -> str:
    valid = ~np.isnan(both)
    return "." * bool((valid[:, 0] > valid[:, 1]).any()) + "," * bool(
        (valid[:, 1] > valid[:, 0]).any()
    )


def proven_marks(cells: Iterable[Cell]) -> str:
    """The decimal marks that some cell cannot be read without."""
    return _proven_marks(_both_readings(cells))


@dataclass(frozen=True)
class Notation:
    """The decimal mark that the caller gave, and the marks that the file as a whole suggests."""

    given: str | None
    suggested: str

    def parse(self, cells: Sequence[Cell], where: str, *, grouped: bool = False) -> np.ndarray:
        """The cells' values.

        For a cell like 1,525 the column's evidence outranks the file's. With none at all, the
        mark is taken to group digits if `grouped`, and is otherwise an error.
        """
        both = _both_readings(cells)
        point, comma = both[:, 0], both[:, 1]
        mark = self.given or _proven_marks(both) or self.suggested
        if grouped and not mark:
            return np.fmax(point, comma)
        doubtful = np.flatnonzero(np.abs(point - comma) > 0)
        if doubtful.size and len(mark) != 1:
            first = doubtful[0]
            raise ValueError(
                f"{show(cells[first])} in {where} could be {point[first]:g} or {comma[first]:g}; "
                f"give the decimal mark with {flag('decimal', 'point|comma')}"
            )
        chosen, other = (comma, point) if mark == "," else (point, comma)
        return np.where(np.isnan(chosen), other, chosen)
