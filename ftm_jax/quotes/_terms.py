"""Each quote's strike, prices and exercise style, from its columns or its symbol."""

import re
from typing import NamedTuple

import numpy as np

from ._column import Column
from ._ledger import Ledger
from ._numbers import is_missing, is_number
from ._request import ReadOptions
from ._symbols import read_exercise, read_symbol
from ._table import Table
from ._text import clean, flag, listing, show
from ._titles import title_exercise

_SHORT_STRIKE = re.compile(r" \d{6}[CP](\d{1,3}|\d+\.\d+)$", re.IGNORECASE)


class Symbols(NamedTuple):
    """The terms in each quote's symbol: NaN, NaT or "" where it has none."""

    root: np.ndarray
    expiry: np.ndarray
    strike: np.ndarray
    call: np.ndarray
    may_be_whole: bool = False  # as in a `Symbol`


def read_symbols(table: Table, ledger: Ledger) -> Symbols | None:
    """The symbol column's terms, if there is such a column."""
    column = table.columns.get("symbol")
    if column is None:
        return None
    terms = [read_symbol(cell) or ("", None, np.nan, np.nan, False) for cell in column.cells]
    if not any(root for root, *_ in terms):
        raise ValueError(
            f"cannot read symbols like {show(column.cells[0])} in {column.name}; name the strike, "
            f"expiry and type columns with {flag('column', 'MEANING=HEADER')}"
        )
    ledger.note_column("symbol", column)
    dtypes = ("str", "datetime64[D]", "float64", "float64", "bool")
    root, expiry, strike, call, unsure = (
        np.array([each[i] for each in terms], dtype)[column.codes] for i, dtype in enumerate(dtypes)
    )
    # Beside XYZ 250417C997.5, the strike of XYZ 250417C1000 is whole too.
    if unsure.any() and any(_SHORT_STRIKE.search(clean(cell)) for cell in column.cells):
        return Symbols(root, expiry, np.where(unsure, np.round(1000 * strike), strike), call)
    return Symbols(root, expiry, strike, call, bool(unsure.any()))


def read_strikes(
    table: Table, symbols: Symbols | None, request: ReadOptions, ledger: Ledger
) -> tuple[np.ndarray, list[float]]:
    """The strikes as written, and the scales that they may have, the likeliest first."""
    scales = [1.0, 1e-3]
    if "strike" not in table.columns:
        assert symbols is not None
        strike, scales = symbols.strike, [1.0, 1e3] if symbols.may_be_whole else scales
        ledger.note("strike: from the symbol", plain=True)
    else:
        strike = table.numbers("strike")
        ledger.note_column("strike", table.columns["strike"])
        if re.search(r"(times|x|\*|×) ?1[,.]?000", table.columns["strike"].name, re.I):
            scales = [1e-3]
        if symbols is not None:
            ratio = symbols.strike / np.where(strike > 0, strike, np.nan)
            known = ratio[np.isfinite(ratio)]
            unit = 1e-3 if known.size and np.isclose(np.median(known), 1e-3) else 1.0
            scales = [unit] if unit != 1 and not symbols.may_be_whole else scales
            if not table.is_mapped("strike"):
                odd = np.abs(ratio / unit - 1) > 1e-3
                cut = _cut_short(table.columns["symbol"], strike * unit, odd)
                if cut.any():
                    ledger.note(f"symbol: {cut.sum()} are cut short, so the strike column decides")
                ledger.drop("at odds with its symbol", odd & ~cut)
            strike = np.where(np.isnan(strike), symbols.strike / unit, strike)
    ledger.drop("no strike", ~(strike > 0))
    return strike, [request.strike_scale] if request.strike_scale else scales


def _cut_short(column: Column, strike: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Symbols that fill their column's width and break off within the strike, as C763 for 7635."""
    cut = np.zeros_like(where)
    width = max(len(clean(cell)) for cell in column.cells) if where.any() else 0
    for i in np.flatnonzero(where):
        text = clean(column.cells[column.codes[i]])
        end = re.search(r" [CP]([\d.]+)$", text)
        cut[i] = bool(end and len(text) == width and f"{strike[i]:.10g}".startswith(end[1]))
    return cut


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
    if values.size > 4 and np.ptp(values) == 0 and not table.header.in_vols:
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
