"""Positions from a file or a table."""

import datetime as dt
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .._inputs import updated
from ..pricing.contracts.base import Contract
from ..pricing.portfolio import Portfolio
from ..quotes import _request
from ..quotes._numbers import is_missing
from ..quotes._settlement import is_series_of
from ..quotes._symbols import Symbol, read_exercise, read_side, read_symbol
from ..quotes._text import Row, clean, flag, fold, listing, show
from ..storage import contract_terms, market_terms, toml_file, values
from ..storage.toml_file import Table
from .cells import CellReader
from .columns import PER_YEAR, STOCK, Sheet, meanings, open_sheet, read_direction, read_knock

_TOTAL = re.compile(r"\W*(grand |sub|net )?(totals?|sum)\W*")
_YES, _NO = ("true", "yes", "y", "1", "1.0"), ("false", "no", "n", "0", "0.0")
_TERMS = re.compile(rf"\b({'|'.join((*contract_terms.READERS, 'fixings'))})\b")


class _Entry(NamedTuple):
    """The terms of one position, and where each came from."""

    terms: Table
    place: str
    columns: Mapping[str, str] | None  # the headers, if it is a table's

    def error(self, cause: Any, key: str | None = None) -> ValueError:
        if self.columns is None:
            return ValueError(f"{self.place}: {cause}")
        if key is None:  # a check names the term that is at fault first
            found = _TERMS.search(str(cause))
            key = found[1].replace("fixings", "dates") if found else "payoff"
        return ValueError(f"{self.place}, column {show(self.columns.get(key, key))}: {cause}")


def read_positions(
    path: str | os.PathLike[str] | Mapping[str, Any] | Any,
    *,
    root: str | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Portfolio:
    """A `Portfolio` from a table with a row for each position, or from [[contract]] tables.

    The columns are `name`, `quantity` and the keys of a [[contract]]. A column of option symbols
    can stand for `payoff`, `strike` and `maturity`. Read the result's `notes`.

    Args:
        path: a .toml file, or any file or table that `read_quotes` takes.
        root: the underlying to keep, if the positions are on several.
        sheet, date_order, decimal: as for `read_quotes`.

    Raises:
        ValueError: A row cannot be read. The message has its line and column.
        OSError: The file cannot be opened.

    Example:
        >>> ftm.read_positions({"quantity": [10, -5], "symbol": ["XY250620P95", "XY250620C110"]})
    """
    return list_positions(path, root, sheet, date_order, decimal).portfolio()


class Listing(NamedTuple):
    """Positions that are not yet arrays, so that the command can still choose their device."""

    entries: list[_Entry]
    notes: list[str]

    @property
    def size(self) -> int:
        """A contract with lists counts as the book that it is."""
        return sum(max(contract_terms.lists(x.terms).values(), default=1) for x in self.entries)

    def portfolio(self) -> Portfolio:
        built = [_position(entry) for entry in self.entries]
        portfolio = Portfolio([pair for _, pair in built])
        names = tuple(name for own, _ in built for name in own)
        return updated(portfolio, names=names, notes=tuple(self.notes))


def list_positions(
    path: Any,
    root: str | None,
    sheet: str | int | None,
    date_order: str | None,
    decimal: str | None,
) -> Listing:
    notes: list[str] = []
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".toml":
        entries = list(_from_toml(Path(path), notes))
    else:
        order, mark = _request.order_of_dates(date_order), _request.decimal_mark(decimal)
        entries = list(_from_table(open_sheet(path, sheet), order, mark, notes))
    if not entries:
        raise ValueError("the file has no positions")
    return Listing(_on_one_underlying(entries, root, notes), notes)


def _from_toml(path: Path, notes: list[str]) -> Iterator[_Entry]:
    file = toml_file.read(path, market_terms.READERS, (*contract_terms.READERS, "quantity"))
    tables = list(filter(None, file.contracts))
    if unsized := not any("quantity" in table for table in tables):
        notes.append("No contract has a quantity, so each is held once.")
    for place, table in enumerate(tables, 1):
        yield _Entry({"quantity": 1} | table if unsized else table, f"contract {place}", None)


def _from_table(
    sheet: Sheet, order: str | None, mark: str | None, notes: list[str]
) -> Iterator[_Entry]:
    places = meanings(sheet)
    read, passed = CellReader(sheet, places, order, mark), [line for line, _ in sheet.above]
    headers = {key: sheet.names[i] for key, i in places.items()}
    headers = (
        dict.fromkeys(("payoff", "strike", "maturity"), headers["symbol"]) | headers
        if "symbol" in headers
        else headers
    )
    for line, row in sheet.rows:
        entry = _Entry({}, f"{'line' if sheet.line else 'row'} {line}", headers)
        if _is_aside(row, sheet, places, line == sheet.rows[-1][0]):
            passed.append(line)
            continue
        if any(map(clean, row[len(sheet.names) :])):
            raise ValueError(
                f"{entry.place}, column {len(sheet.names) + 1}: the row has more cells than the "
                "header; put a cell that holds the separator in quotation marks"
            )
        for key, i in places.items():
            try:
                if i < len(row) and (value := read(key, row[i])) is not None:
                    entry.terms[key] = value
            except (TypeError, ValueError) as error:
                raise entry.error(error, key) from None
        yield _as_terms(entry)
    if unused := [name for i, name in enumerate(sheet.names) if name and i not in places.values()]:
        notes.append(f"These columns are not used: {listing(map(show, unused), 40)}.")
    if "direction" in places:
        notes.append(f"Column {show(headers['direction'])} gives the signs of the quantities.")
    if passed:
        notes.append(f"These lines are not positions: {listing(passed, 40)}.")
    if "symbol" in places and not {"style", "american"} & places.keys():
        notes.append("No column gives a style, and symbols do not, so the options are European.")


def _is_aside(row: Row, sheet: Sheet, places: dict[str, int], is_last: bool) -> bool:
    """A total, a comment, a closing sentence, or the header again."""
    filled = [clean(cell) for cell in row if clean(cell)]
    terms = [places[key] for key in ("payoff", "symbol") if key in places]
    bare = all(i >= len(row) or is_missing(row[i]) or _TOTAL.fullmatch(fold(row[i])) for i in terms)
    if bare and any(_TOTAL.fullmatch(fold(cell)) for cell in filled):
        return True
    if len(filled) == 1 and not read_symbol(filled[0]):
        return filled[0].startswith("# ") or (is_last and len(filled[0].split()) > 2)
    return filled == list(filter(None, sheet.names))


def _as_terms(entry: _Entry) -> _Entry:
    """With only the keys of a contract, its quantity and its root."""
    terms = entry.terms
    if "quantity" not in terms:
        raise entry.error("the quantity is missing", "quantity")
    is_stock = fold(terms.get("payoff", "")) in STOCK
    terms["quantity"] *= _direction(entry) * _multiplier(entry, is_stock)
    _add_style(entry)
    for key, read in (("payoff", read_side), ("knock", read_knock)):
        if (word := read(terms.get(key, ""))) is not None:
            terms[key] = word
    for unit in PER_YEAR.keys() & terms.keys():
        terms.setdefault("maturity", terms.pop(unit))
    text = terms.pop("symbol", None)
    if text is not None and not is_stock and (symbol := read_symbol(text)) is not None:
        _add_symbol(entry, symbol)
        terms.setdefault("name", text)
    elif text is not None:
        if "payoff" not in terms:
            raise entry.error(f"{show(text)} is not the symbol of an option", "symbol")
        terms.setdefault("root", text)
    if is_stock:
        terms.setdefault("name", text or terms["payoff"])
        terms |= {"payoff": "call(0)", "maturity": 0.0}
    return entry


def _add_style(entry: _Entry) -> None:
    """It may also be a flag, or a word of the payoff, as in "American put"."""
    terms, marked = entry.terms, fold(entry.terms.pop("american", "no"))
    if marked not in _YES + _NO:
        raise entry.error(f"it must be true or false, got {show(marked)}", "american")
    if (exercise := read_exercise(terms.get("style", ""))) is not None:
        terms["style"] = exercise
    is_american = marked in _YES or "american" in fold(terms.get("payoff", ""))
    if is_american and terms.setdefault("style", "american") != "american":
        raise entry.error(f"it is {terms['style']}, and the row also says American", "style")


def _add_symbol(entry: _Entry, symbol: Symbol) -> None:
    if symbol.may_be_whole and "strike" not in entry.terms:
        cause = f"its strike could be {symbol.strike:g} or {1000 * symbol.strike:g}; add a strike"
        raise entry.error(cause, "symbol")
    payoff = "call" if symbol.is_call else "put"
    for key, own in {"payoff": payoff, "strike": symbol.strike, "maturity": symbol.expiry}.items():
        given = entry.terms.setdefault(key, own)
        day = given.date() if isinstance(given, dt.datetime) else given
        if day != own and not (
            key == "strike" and symbol.may_be_whole and given == 1000 * symbol.strike
        ):
            raise entry.error(f"{key} is {given}, but the symbol says {own}", key)
    entry.terms["root"] = symbol.root


def _direction(entry: _Entry) -> int:
    """What to multiply the quantity by. A sale may have its sign already."""
    if "direction" not in (entry.columns or ()):
        return 1
    text = entry.terms.pop("direction", "")
    if (sign := read_direction(text)) is None:
        raise entry.error(f"it must be buy, sell, long or short, got {show(text)}", "direction")
    if sign > 0 > entry.terms["quantity"]:
        raise entry.error(f"it says {show(text)}, and the quantity is negative", "direction")
    return sign if entry.terms["quantity"] > 0 else 1


def _multiplier(entry: _Entry, is_stock: bool) -> float:
    """An option's blank may be a lost 100, so only shares may have one."""
    if "multiplier" not in (entry.columns or ()):
        return 1
    if not (multiplier := entry.terms.pop("multiplier", float(is_stock))) > 0:
        raise entry.error("it must be a positive number in every row of an option", "multiplier")
    return multiplier


def _on_one_underlying(entries: list[_Entry], root: str | None, notes: list[str]) -> list[_Entry]:
    """One market would price them all alike. SPXW is a series of SPX."""
    own = [entry.terms.pop("root", "").upper() for entry in entries]
    names = sorted(set(filter(None, own)), key=len)
    stems = {name: next((x for x in names if is_series_of(name, x)), name) for name in names}
    if root is None:
        if len(distinct := sorted(set(stems.values()))) > 1:
            raise ValueError(
                f"the positions are on several underlyings, {listing(distinct)}; choose one with "
                f"{flag('root', 'NAME')}"
            )
        return entries
    if (wanted := stems.get(clean(root).upper())) is None:
        raise ValueError(
            f"{flag('root')} is {show(root)}, but the file has {listing(names) or 'none'}"
        )
    kept = [
        entry for entry, name in zip(entries, own, strict=True) if stems.get(name, wanted) == wanted
    ]
    if left := len(entries) - len(kept):
        notes.append(f"Positions on other underlyings are left out: {left}.")
    return kept


def _position(entry: _Entry) -> tuple[list[str], tuple[Any, Contract]]:
    """With a name for each of its contracts, as a TOML table may hold a book."""
    table: Table = {}
    for key in sorted(entry.terms, key=lambda key: key != "style"):
        reader = contract_terms.readers(table.get("style")).get(key, values.numbers)
        try:
            table[key] = reader(key, entry.terms[key])
        except (TypeError, ValueError) as error:
            raise entry.error(error, key) from None
    if "quantity" not in table:
        raise entry.error("the quantity is missing", "quantity")
    try:
        contract_terms.check(table, None, flags=False)
        pair = table["quantity"], contract_terms.build(table, None)
        if isinstance(pair[0], list):
            Portfolio([pair])  # which checks that the book has as many contracts
        return contract_terms.labels(table), pair
    except (TypeError, ValueError) as error:
        raise entry.error(error) from None
