"""Each quote's strike, prices and series, from its columns or its symbol."""

import re
from typing import NamedTuple

import numpy as np

from ._ledger import Ledger
from ._numbers import is_missing, is_number
from ._request import Request
from ._symbols import read_exercise, read_symbol
from ._table import Table
from ._text import clean, flag, listing, show
from ._titles import title_exercise


class Symbols(NamedTuple):
    """The terms in each quote's symbol: NaN, NaT or "" where it has none."""

    root: np.ndarray
    expiry: np.ndarray
    strike: np.ndarray
    call: np.ndarray


def read_symbols(table: Table, ledger: Ledger) -> Symbols | None:
    """The symbol column's terms, if there is such a column."""
    column = table.columns.get("symbol")
    if column is None:
        return None
    terms = [read_symbol(cell) or ("", None, np.nan, np.nan) for cell in column.cells]
    if not any(root for root, *_ in terms):
        raise ValueError(
            f"cannot read symbols like {show(column.cells[0])} in {column.name}; name the strike, "
            f"expiry and type columns with {flag('column', 'MEANING=HEADER')}"
        )
    ledger.note_column("symbol", column)
    dtypes = ("str", "datetime64[D]", "float64", "float64")
    fields = (np.array([each[i] for each in terms], dtype) for i, dtype in enumerate(dtypes))
    return Symbols(*(field[column.codes] for field in fields))


def read_strikes(
    table: Table, symbols: Symbols | None, request: Request, ledger: Ledger
) -> tuple[np.ndarray, float | None]:
    """The strikes as written, and their scale if the caller, a symbol or the header gives it."""
    scale = request.strike_scale
    if "strike" not in table.columns:
        assert symbols is not None
        strike = symbols.strike
        ledger.note("strike: from the symbol", plain=True)
    else:
        strike = table.numbers("strike")
        ledger.note_column("strike", table.columns["strike"])
        if scale is None and re.search(
            r"(times|x|\*|×) ?1[,.]?000", table.columns["strike"].name, re.I
        ):
            scale = 1e-3
        if symbols is not None:
            ratio = symbols.strike / np.where(strike > 0, strike, np.nan)
            known = ratio[np.isfinite(ratio)]
            unit = 1e-3 if known.size and np.isclose(np.median(known), 1e-3) else 1.0
            if scale is None and unit != 1:
                scale = unit
            if not table.is_mapped("strike"):
                ledger.drop("at odds with its symbol", np.abs(ratio / unit - 1) > 1e-3)
            strike = np.where(np.isnan(strike), symbols.strike / unit, strike)
    ledger.drop("no strike", ~(strike > 0))
    return strike, scale


def read_prices(table: Table, ledger: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """Bid and ask, or one price as both."""
    if {"bid", "ask"} <= table.columns.keys():
        bid, ask = table.numbers("bid"), table.numbers("ask")
        if (ask > 0).any() or "price" not in table.columns:
            ledger.note_column("bid", table.columns["bid"])
            ledger.note_column("ask", table.columns["ask"])
            _check_varies(table, "ask", ask)
            _note_unreadable(table, {"bid": bid, "ask": ask}, ledger)
            return bid, ask
        ledger.note("bid and ask: no quote has an ask, so the single price is used")
    price = table.numbers("price")
    _check_varies(table, "price", price)
    ledger.note(f"price: {table.columns['price'].name}, as both bid and ask")
    _note_unreadable(table, {"price": price}, ledger)
    return price, price


def _check_varies(table: Table, meaning: str, values: np.ndarray) -> None:
    if values.size > 4 and np.ptp(values) == 0:
        raise ValueError(
            f"{table.columns[meaning].name} is the same for every strike, so it is not the "
            f"options' {meaning}; name that with {flag('column', f'{meaning}=HEADER')}"
        )


def _note_unreadable(table: Table, values: dict[str, np.ndarray], ledger: Ledger) -> None:
    for meaning, numbers in values.items():
        column = table.columns[meaning]
        failed = (column.cells[code] for code in np.unique(column.codes[np.isnan(numbers)]))
        odd = [show(cell) for cell in failed if not is_missing(cell) and not is_number(cell)]
        if odd:
            ledger.note(f"{meaning}: not numbers, taken as missing: {listing(odd, 3)}")


def read_roots(
    table: Table, symbols: Symbols | None, request: Request, ledger: Ledger
) -> np.ndarray | None:
    """Each quote's series. Only one underlying's series stay."""
    column = table.columns.get("root")
    if column and (symbols is None or table.is_mapped("root")):
        ledger.note_column("root", column)
        root = column.map(lambda cell: "" if is_missing(cell) else clean(cell)[:30].upper(), str)
    elif symbols is not None:
        root = symbols.root
    elif request.root is not None:
        raise ValueError(f"no column holds a root; name it with {flag('column', 'root=HEADER')}")
    else:
        root = np.full(table.line.size, "")
    names = [str(name) for name in np.unique(root[ledger.kept]) if name]
    if request.root is not None:
        wanted = clean(request.root).upper()
        if wanted not in names:
            raise ValueError(f"{flag('root')} is {show(wanted)}, but the file has {listing(names)}")
        ledger.drop("other root", root != wanted)
    elif _name_contracts(names, int(ledger.kept.sum())):
        # A name for each contract, in a form that we cannot read, says nothing of the underlying.
        root = np.full(root.size, "")
    elif len(names) > 1:
        _keep_one_underlying(root, names, ledger)
    if "series" in table.columns:
        ledger.note(f"root: AM or PM settlement from {table.columns['series'].name}", plain=True)
        morning = table.columns["series"].map(lambda cell: clean(cell)[:1] in "1TtYy", bool)
        root = np.strings.strip(np.strings.add(root, np.where(morning, " AM", " PM")))
    return root if (root != "").any() else None


def _name_contracts(names: list[str], quotes: int) -> bool:
    numbered = len(names) > 1 and all(re.search(r"\d\d", name) for name in names)
    return numbered and (min(map(len, names)) > 8 or len(names) > max(4, quotes / 2))


def _keep_one_underlying(root: np.ndarray, names: list[str], ledger: Ledger) -> None:
    """SPXW and NDXP are series of SPX and NDX. AAPL1 is an adjusted contract, on something else."""
    stem = min(names, key=len)
    if not all(re.fullmatch(re.escape(stem) + r"(W|P|Q|PM|\d)?", name) for name in names):
        raise ValueError(
            f"the file holds several underlyings ({listing(names)}); "
            f"choose with {flag('root', 'NAME')}"
        )
    adjusted = [name for name in names if name[len(stem) :].isdigit()]
    ledger.drop("adjusted contract", np.isin(root, adjusted))
    if len(series := [name for name in names if name not in adjusted]) > 1:
        ledger.note(f"root: {listing(series)} are kept as separate series; --root chooses one")


def read_style(table: Table, ledger: Ledger) -> str | None:
    """The exercise style, if the file states one for all the quotes that are kept."""
    if "exercise" not in table.columns:
        style = title_exercise(table)
        if style:
            ledger.note(f"exercise: {style}, from a title")
        return style
    column = table.columns["exercise"]
    stated = {read_exercise(column.cells[code]) for code in np.unique(column.codes[ledger.kept])}
    styles = [style for style in stated if style]
    found = " and ".join(sorted(styles)) or "not understood"
    ledger.note(f"exercise: {found}, from {column.name}", plain=len(styles) == len(stated) == 1)
    return styles[0] if len(styles) == 1 else None
