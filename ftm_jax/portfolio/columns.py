"""The header of a table of positions, and what its columns mean."""

import difflib
import itertools
import re
from typing import Any, NamedTuple

from ..quotes._cells import mostly
from ..quotes._delimited import Source, resplit
from ..quotes._files import sources_of
from ..quotes._limits import HEAD_ROWS
from ..quotes._numbers import is_missing, is_number
from ..quotes._symbols import read_exercise, read_side, read_symbol
from ..quotes._text import Cell, Row, clean, flag, fold, listing, show
from ..quotes._vocabulary import label
from ..storage.contract_terms import READERS, STYLES

Rows = list[tuple[int, Row]]

STOCK = ("stock", "share", "shares", "underlying", "spot", "equity")
PER_YEAR = {"days": 365, "weeks": 365 / 7, "months": 12}
_BOUGHT = re.compile(r"b|l|bot|bt[oc]|(buy|bought|long)( to \w+)?")
_SOLD = re.compile(r"s|sld|st[oc]|(sell|sold|short|written)( to \w+| short)?")
_KNOCK = re.compile(r"(?:knock|(?:up|down)(?:and)?)?(in|out)|[kdu]([io])")
# Besides its own key. The first of a meaning that a file has is the one.
_OTHER_NAMES = {
    "quantity": "qty netquantity netqty position pos netposition contracts lots units size amount",
    "name": "id tradeid positionid trade label description position",
    "multiplier": "contractmultiplier mult contractsize lotsize",
    "dates": "fixings fixingdates observationdates exercisedates schedule",
    "lower": "lowerbarrier",
    "upper": "upperbarrier",
    "knock": "knocktype barriertype inout",
    "american": "isamerican earlyexercise",
    "root": "underlying underlyingsymbol underlyingticker ticker symbol instrument",
}
_NAMES = {key: [key, *_OTHER_NAMES.get(key, "").split()] for key in (*_OTHER_NAMES, *READERS)}
_OF_QUOTES = {"strike": "strike", "expiry": "maturity", "years": "maturity"} | {
    unit: unit for unit in PER_YEAR
}
_OF_DIRECTION = re.compile("side|direction|buy(or)?sell|bs|long(or)?short|ls|action|pos(ition)?")
_AMOUNTS = ("quantity", "strike", "lower", "upper", "rebate")
_SCALED = re.compile(r"%|\b(pct|percent|bps?)\b|\(.*(000|\b(k|mm?|mn|thousands?|millions?)\b)")
_NEAR = 0.8  # how like a term a header must be to be taken for a slip in spelling it


class Sheet(NamedTuple):
    source: Source
    above: Rows
    line: int
    names: list[str]
    rows: Rows

    def cells(self, place: int) -> list[Cell]:
        cells = (row[place] for _, row in self.rows[:HEAD_ROWS] if place < len(row))
        return [cell for cell in cells if not is_missing(cell)]


def _letters(name: Cell) -> str:
    return re.sub(r"\(.*\)|[\W_]", "", fold(name))


def read_direction(cell: Cell) -> int | None:
    """1 for a purchase and −1 for a sale."""
    text = re.sub(r"[\W_]+", " ", fold(cell))
    return 1 if _BOUGHT.fullmatch(text) else -1 if _SOLD.fullmatch(text) else None


def read_knock(cell: Cell) -> str | None:
    found = _KNOCK.fullmatch(_letters(cell))
    return None if found is None else "in" if (found[1] or found[2])[0] == "i" else "out"


def _header(source: Source) -> tuple[int, int] | None:
    """How many of its names are known, and its line."""
    known = {name for names in _NAMES.values() for name in names}
    found = [
        (sum(_letters(cell) in known or bool(label(clean(cell))) for cell in row), -line)
        for line, row in itertools.islice(source.rows(), HEAD_ROWS)
        if len(row) > 1 and any(_letters(cell) in _NAMES["quantity"] for cell in row)
    ]
    return max(found, default=None)


def open_sheet(path: Any, sheet: str | int | None) -> Sheet:
    """The reading of the file under which a header makes most sense."""
    sources, errors = [s for s in sources_of(path, sheet) if not s.is_spaced], []
    found: list[tuple[tuple[int, int], Source]] = []
    for ways in (sources, [way for source in sources for way in resplit(source)]):
        for source in () if found else ways:
            try:
                found += [(merit, source)] if (merit := _header(source)) else []
            except ValueError as error:
                errors.append(error)
    if not found:
        raise (
            errors[0]
            if errors
            else ValueError(
                "no header names a quantity; positions need that column, and either symbol or "
                "payoff, strike and maturity"
            )
        )
    if len(parts := {source.member or source.sheet: None for _, source in found}) > 1:
        names = listing(map(show, parts))
        raise ValueError(f"{names} all hold positions; choose with {flag('sheet', 'NAME')}")
    (_, line), source = max(found, key=lambda pair: pair[0])
    rows = [(n, row) for n, row in source.rows() if any(map(clean, row))]
    at = next(i for i, (n, _) in enumerate(rows) if n == -line)
    return Sheet(source, rows[:at], -line, [clean(cell) for cell in rows[at][1]], rows[at + 1 :])


def _is_payoff(cell: Cell) -> bool:
    return bool(read_side(cell)) or _letters(cell) in (
        *STOCK,
        "straddle",
        "digitalcall",
        "digitalput",
    )


def _is_style(cell: Cell) -> bool:
    return bool(read_exercise(cell)) or _letters(cell) in map(_letters, STYLES)


def _by_content(name: str, cells: list[Cell]) -> str | None:
    found, spelled = label(name), any(len(clean(cell)) > 2 for cell in cells)
    meaning = found.meaning if found else ""
    if any(map(read_symbol, cells)):
        return "symbol"
    if (meaning == "type" or _letters(name) in ("side", "kind")) and any(map(_is_payoff, cells)):
        return "payoff"
    if (meaning in ("type", "exercise") or spelled) and mostly(_is_style, cells):
        return "style"
    if spelled and all(map(read_knock, cells)):
        return "knock"
    return _OF_QUOTES.get(meaning)


def _direction(sheet: Sheet) -> int | None:
    """A column that is named for it goes before one that only holds such words."""
    named, worded = [], []
    for i, name in enumerate(sheet.names):
        cells, letters = sheet.cells(i), _letters(name)
        if _OF_DIRECTION.fullmatch(letters):
            has_other_use = letters.startswith("pos") or any(map(_is_payoff, cells))
            named += [i] if any(map(read_direction, cells)) or not has_other_use else []
        elif cells and all(read_direction(cell) and len(clean(cell)) > 1 for cell in cells):
            worded += [] if letters in _NAMES["name"] else [i]
    found = named or worded
    if len({tuple(map(read_direction, sheet.cells(i))) for i in found}) > 1:
        both = " and ".join(show(sheet.names[i]) for i in found)
        raise ValueError(f"columns {both} differ on what is long or short; keep one of them")
    return found[0] if found else None


def _may_be_root(name: str, cell: Cell) -> bool:
    if is_number(cell) or read_symbol(cell):
        return False
    is_kind = _is_payoff(cell) or _is_style(cell) or _letters(cell) == "option"
    return name != "instrument" or not (is_kind or " " in clean(cell))


def _by_name(sheet: Sheet) -> dict[str, int]:
    letters = [_letters(name) for name in sheet.names]
    places = {} if (direction := _direction(sheet)) is None else {"direction": direction}
    for key, names in _NAMES.items():
        for name in names:
            own = [i for i, x in enumerate(letters) if x == name and i not in places.values()]
            if key == "quantity" and name != key:
                own = [i for i in own if any(map(is_number, sheet.cells(i)))]
            if key == "root":
                own = [i for i in own if all(_may_be_root(name, c) for c in sheet.cells(i))]
            if key == "maturity":  # and not "maturity (days)"
                own = [i for i in own if _by_content(sheet.names[i], []) not in PER_YEAR]
            if len(own) > 1:
                raise ValueError(f"line {sheet.line} has two columns {show(sheet.names[own[0]])}")
            if own and key not in places:
                places[key] = own[0]
    return places


def meanings(sheet: Sheet) -> dict[str, int]:
    """The place of each. A column of symbols may give the names too."""
    places = dict(named := _by_name(sheet))
    for i, name in enumerate(sheet.names):
        if i in named.values() and i != named.get("name"):
            continue
        cells = sheet.cells(i)
        key = _by_content(name, cells)
        if key in _OF_QUOTES.values() and key in places and key not in named:
            both = f"{show(sheet.names[places[key]])} and {show(name)}"
            raise ValueError(f"columns {both} could both be the {key}; name one of them {key}")
        if key is not None and (key == "symbol" or i not in named.values()):
            places.setdefault(key, i)
        elif cells and i not in named.values():
            _check_unknown(name, _letters(name), places)
    if "quantity" not in places:
        raise ValueError(f"line {sheet.line} has no column of numbers named quantity")
    for key in _AMOUNTS:
        if key in places and _SCALED.search(fold(name := sheet.names[places[key]])):
            raise ValueError(f"column {show(name)} is scaled; give the {key} itself")
    return places


def _check_unknown(name: str, letters: str, places: dict[str, int]) -> None:
    """A term that is passed over would give a wrong price."""
    if letters.startswith("barrier") and not {"lower", "upper"} & places.keys():
        raise ValueError(
            f"column {show(name)} is not read; give barriers as lower, upper and knock"
        )
    lacking = [key for key in (*READERS, "multiplier") if key not in places and key != "name"]
    near = difflib.get_close_matches(letters, lacking, 1, _NEAR)
    if near and not label(name):
        raise ValueError(f"column {show(name)} is not a term; did you mean {near[0]}?")
