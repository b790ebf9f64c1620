"""Which quotes are calls and which are puts."""

import re

import numpy as np

from ._column import Column
from ._headings import side_headings
from ._ledger import Ledger
from ._request import ReadOptions
from ._symbols import read_side
from ._table import Table
from ._terms import Symbols
from ._text import Cell, flag, fold, show
from ._titles import puts_named_first
from ._vocabulary import UNSURE

Curve = tuple[np.ndarray, np.ndarray, np.ndarray]


def trend(strike: np.ndarray, price: np.ndarray, group: np.ndarray, where: np.ndarray) -> float:
    """Over neighbouring strikes of a group, the count of falling prices less that of rising ones.

    A call's price falls as the strike rises, and a put's rises. The count is 0 unless the
    evidence is nearly all on one side.
    """
    where = where & (price > 0)
    order = np.flatnonzero(where)[np.lexsort((strike[where], group[where]))]
    neighbours = (np.diff(group[order]) == 0) & (np.diff(strike[order]) > 0)
    steps = -np.sign(np.diff(price[order]))[neighbours]
    return steps.sum() if abs(steps.sum()) > 0.6 * np.abs(steps).sum() else 0


def _from_column(column: Column) -> np.ndarray:
    name = fold(column.name)
    flags = {"1": 1.0, "-1": 0.0}
    if ("call" in name) != ("put" in name):
        yes = float("call" in name)
        flags = dict.fromkeys(("1", "true", "yes", "y", "wahr", "vrai"), yes)
        flags |= dict.fromkeys(("0", "-1", "false", "no", "n", "falsch", "faux"), 1 - yes)

    def read(cell: Cell) -> float:
        side = read_side(cell)
        return float(side == "call") if side else flags.get(fold(cell).removesuffix(".0"), np.nan)

    return column.map(read, float)


def _from_codes(column: Column, curve: Curve, ledger: Ledger) -> np.ndarray | None:
    """Calls are 1 beside 0 at some exchanges and 0 beside 1 at others, so the prices decide."""
    code = column.map(lambda cell: fold(cell).removesuffix(".0")[:2], str)
    codes = np.unique(code[code != ""]).tolist()
    if codes not in (["0", "1"], ["1", "2"]):
        return None
    first, second = (trend(*curve, ledger.kept & (code == each)) for each in codes)
    if first * second >= 0:
        return None
    call, put = codes if first > 0 else codes[::-1]
    ledger.note(f"type: {call} is a call, as its prices fall with the strike, and {put} a put")
    return np.select([code == call, code == put], [1.0, 0.0], np.nan)


def _sided_by_name(table: Table) -> bool:
    """Beside a type column, the lone P of a header stands for price rather than put."""
    block = table.blocks[0]
    if len(table.blocks) > 1 or "type" not in table.columns:
        return block.side is not None
    names = (fold(table.columns[m].name) for m in ("bid", "price") if m in table.columns)
    return block.side is not None and any(re.search("call|put", name) for name in names)


def _check_doubtful(table: Table, curve: Curve, is_call: np.ndarray, ledger: Ledger) -> None:
    """A bid under a header that is only partly understood must at least behave as a price."""
    column = table.blocks[0].columns.get("bid")
    if column is None or table.header.in_vols:
        return
    if table.header.labels[column].rank < UNSURE or ledger.kept.sum() < 12:
        return
    if not any(trend(*curve, ledger.kept & side) for side in (is_call, ~is_call)):
        raise ValueError(
            f"{table.columns['bid'].name} does not move with the strike as a price does; name the "
            f"columns with {flag('column', 'bid=HEADER')} and ask=HEADER, or price=HEADER"
        )


def _unnamed_blocks(table: Table, left: float, right: float, ledger: Ledger) -> np.ndarray:
    if left * right > 0:
        raise ValueError(
            "two sets of prices move the same way with the strike, so they are not calls and "
            f"puts; name one set with {flag('column', 'bid=HEADER')} and ask=HEADER, by number"
        )
    if left or right:
        calls_left, why = left > right, "as their prices fall with the strike"
    else:
        calls_left, why = not puts_named_first(table), "by the banner or by custom"
    ledger.note(f"type: calls are on the {'left' if calls_left else 'right'}, {why}")
    return ((table.block == 0) == calls_left).astype(float)


def _stated(
    table: Table, symbols: Symbols | None, curve: Curve, ledger: Ledger
) -> np.ndarray | None:
    """1 for a call, 0 for a put and NaN for neither, where the file says so."""
    if _sided_by_name(table):
        ledger.note("type: from the column names", plain=True)
        call = np.array([block.side == "call" for block in table.blocks], float)[table.block]
    elif "type" in table.columns:
        ledger.note_column("type", table.columns["type"])
        coded = _from_codes(table.columns["type"], curve, ledger)
        call = _from_column(table.columns["type"]) if coded is None else coded
    elif symbols is not None:
        ledger.note("type: from the symbol", plain=True)
        if len(table.blocks) == 1:
            return symbols.call
        # A side with a damaged symbol still has its place.
        shares = [np.nan_to_num(2 * symbols.call[table.block == i] - 1).sum() for i in (0, 1)]
        call = ((table.block == 0) == (shares[0] > shares[1])).astype(float)
    elif len(table.blocks) == 1 and (headings := side_headings(table)):
        ledger.note(f"type: from {headings.name}")
        return headings.map(lambda cell: cell == "call", float)
    else:
        return None
    if symbols is not None:
        ledger.drop("at odds with its symbol", np.abs(call - symbols.call) == 1)
        call = np.where(np.isnan(call), symbols.call, call)
    return call


def _check_words(table: Table, unknown: np.ndarray, request: ReadOptions, ledger: Ledger) -> None:
    """A few stray cells are dropped, but a word for a whole side is not to be lost."""
    column = table.columns.get("type")
    if column and request.type is None and unknown.sum() > max(2, ledger.kept.sum() / 4):
        raise ValueError(
            f"{show(column.cells[column.codes[unknown][0]])} in {column.name} is neither call nor "
            f"put; write C and P there, or keep one side with {flag('type', 'call|put')}"
        )


def read_sides(
    table: Table,
    symbols: Symbols | None,
    curve: Curve,
    request: ReadOptions,
    ledger: Ledger,
) -> np.ndarray | None:
    """Whether each quote is a call, which a volatility need not say.

    `curve` is the strike, price and group that `trend` takes.
    """
    call = _stated(table, symbols, curve, ledger)
    if call is None and len(table.blocks) == 2:
        left, right = (trend(*curve, ledger.kept & (table.block == i)) for i in (0, 1))
        call = _unnamed_blocks(table, left, right, ledger)
    if call is None:
        if request.type is None and table.header.in_vols:
            return None
        if request.type is None:
            slope = trend(*curve, ledger.kept)
            hint = f" (the prices look like {'calls' if slope > 0 else 'puts'})" if slope else ""
            ledger.lack(f"nothing says call or put{hint}: give {flag('type', 'call|put')}")
            return np.ones(table.line.size, bool)
        ledger.note(f"type: {request.type}, as given", plain=True)
        call = np.full(table.line.size, float(request.type == "call"))
    if not ledger.lacking:
        _check_words(table, np.isnan(call) & ledger.kept, request, ledger)
    ledger.drop("no type", np.isnan(call))
    is_call = call == 1
    if request.type is not None:
        ledger.drop("other type", is_call != (request.type == "call"))
    for side, sign, moves in (("call", 1, "rise"), ("put", -1, "fall")):
        if not ledger.lacking and sign * trend(*curve, ledger.kept & (call == (sign > 0))) < -5:
            raise ValueError(
                f"the prices read as {side}s {moves} with the strike, which a {side}'s cannot; "
                f"check {flag('type')} and {flag('column', 'MEANING=HEADER')}"
            )
    if not ledger.lacking:
        _check_doubtful(table, curve, is_call, ledger)
    return is_call
