"""Read an option chain from a file or a table."""

import datetime
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import _request, _vols
from ._clock import as_time
from ._ledger import Ledger
from ._maturity import read_timing
from ._quotes import Implied, Quotes
from ._request import ReadOptions
from ._roots import check_one_level, read_roots
from ._screen import drop_repeats, drop_unusable
from ._settlement import TRADING_DAY, settles_early
from ._sides import read_sides
from ._spot import read_spot, stated_spots
from ._table import Table, read_table
from ._terms import read_prices, read_strikes, read_style, read_symbols
from ._text import flag, listing, show
from ._units import Chain, quoted_in_coin, read_units


def read_quotes(
    path: str | os.PathLike[str] | Mapping[str, Any] | Any,
    *,
    spot: float | None = None,
    date: datetime.date | str | None = None,
    expiry: datetime.date | str | None = None,
    type: str | None = None,
    root: str | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    strike_scale: float | None = None,
    price_scale: float | str | None = None,
    expiry_time: datetime.time | str | None = None,
) -> Quotes:
    """Read one underlying's option quotes on one day from a file or a table.

        quotes = read_quotes("examples/synthetic_chain.csv")
        print(*quotes.report, sep="\\n")

    Columns are recognised by meaning. The keywords are needed only for what a file lacks or
    leaves ambiguous, and the error then names the one to give. The limit is a million rows and
    500 MB.

    Args:
        path: A CSV, TSV, JSON, Parquet, xlsx or ods file, which may be in a .gz or a .zip; or a
            pandas, Polars or Arrow table, or a dict of columns.
        spot: The underlying's price. It replaces the file's.
        date: The day of the quotes, with or without a time. It chooses among several in a column.
        expiry: The expiry of a file that has none, or the one to keep.
        expiry_time: The time of day at which the options expire, such as "16:00".
        type: "call" or "put": the type of a file that has none, or the one to keep.
        root: The underlying or series to keep, such as "SPXW".
        columns: Headers, or column numbers from 1, by meaning: strike, bid, ask, price, type,
            symbol, expiry, days, years, date, spot, root, exercise, vol, and call_bid, put_ask and
            the like. None ignores the file's column of that meaning.
        sheet: A workbook's sheet or an archive's file, by name or by number from 1.
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/24.
        decimal: "point" or "comma", for numbers like 1,525.
        strike_scale: What to multiply the strikes by.
        price_scale: What to multiply the prices or volatilities by, or "underlying" for the spot.

    Raises:
        ValueError: The file cannot be read without a guess. The message is one line.
        TypeError: `path` is neither a path nor a table.
        OSError: The file cannot be opened.
    """
    order = _request.order_of_dates(date_order)
    request = ReadOptions(
        spot=_request.positive("spot", spot),
        date=_request.day("date", date, order),
        expiry=_request.day("expiry", expiry, order),
        time=as_time("date", date),
        expiry_time=as_time("expiry-time", expiry_time),
        in_vols=any(key.strip().lower() == "vol" and x for key, x in (columns or {}).items()),
        type=_request.option_type(type),
        root=root,
        columns=_request.column_mapping(columns),
        date_order=order,
        decimal=_request.decimal_mark(decimal),
        strike_scale=_request.positive("strike-scale", strike_scale),
        price_scale=price_scale
        if price_scale == "underlying"
        else _request.positive("price-scale", price_scale),
    )
    # Absurd cells may overflow. They end as NaN or infinity, which every step drops.
    with np.errstate(all="ignore"):
        return _interpret(read_table(path, sheet, request), request)


def _interpret(table: Table, request: ReadOptions) -> Quotes:
    ledger = Ledger(table.line)
    _note_source(table, ledger)
    ledger.drop("wrong number of cells", table.malformed)
    ledger.check()
    symbols = read_symbols(table, ledger)
    strike, scales = read_strikes(table, symbols, request, ledger)
    bid, ask = read_prices(table, ledger)
    mid = bid / 2 + ask / 2
    price = np.nan * mid if table.header.in_vols else mid
    root = read_roots(table, symbols, (strike, price), request, ledger)
    maturity, expiry, date = read_timing(table, symbols, request, ledger)
    sides = read_sides(table, symbols, (strike, price, maturity), request, ledger)
    is_call = np.ones(strike.size, bool) if sides is None else sides
    one_sided = np.unique(is_call[ledger.kept]).size == 1
    if ledger.lacking and one_sided and next(stated_spots(table, request), None) is None:
        ledger.lack(f"the file has no spot: give {flag('spot', 'PRICE')}")
    ledger.check()
    if request.expiry_time and request.expiry_time.hour >= 12 and expiry is not None:
        dated = np.where(np.isnat(expiry), np.datetime64(0, "D"), expiry)
        maturity = maturity - TRADING_DAY * settles_early(root, maturity, dated)

    drop_unusable(maturity, bid, ask, ledger)
    ledger.check()
    series = [] if root is None else [np.unique(root, return_inverse=True)[1]]
    drop_repeats(table, [is_call, strike, maturity, *series], mid, ledger)
    kept = np.flatnonzero(ledger.kept)
    kept = kept[np.lexsort((~is_call[kept], table.line[kept]))]

    chain = Chain(strike[kept], maturity[kept], is_call[kept], mid[kept])
    spot = read_spot(table, chain, kept, request, ledger)
    root = None if root is None else root[kept]
    quoted, implied = np.stack([bid[kept], ask[kept]]), None
    if table.header.in_vols:
        forward = _vols.stated_forwards(table, chain.maturity, kept)
        level = spot or _first(forward, chain.maturity)
        chain = _scaled(chain, _vols.strike_unit(table, chain.strike, level, scales, ledger))
        low, high = quoted * _vols.vol_unit(table, chain.mid, request, ledger)
        implied = Implied(low, high, forward)
        if sides is None:
            ledger.note("type: none in the file, so each is the option that is out of the money")
            chain = chain._replace(is_call=chain.strike >= (level if forward is None else forward))
        quoted = _vols.undiscounted(implied, level, *chain[:3])
    else:
        in_coin = quoted_in_coin(table, root, chain)
        strike_unit, price_unit = read_units(chain, spot, scales, in_coin, request, ledger)
        chain, quoted = _scaled(chain, strike_unit), quoted * price_unit
        if root is not None:
            check_one_level(root, chain._replace(mid=quoted.mean(axis=0)))
    exercise = read_style(table, ledger)
    _note_remainder(table, ledger)
    return Quotes(
        strike=chain.strike,
        maturity=chain.maturity,
        is_call=chain.is_call,
        bid=quoted[0],
        ask=quoted[1],
        spot=spot,
        row=table.line[kept],
        expiry=None if expiry is None else expiry[kept],
        root=root,
        date=date,
        exercise=exercise,
        report=ledger.notes,
        notices=ledger.notices,
        dropped=ledger.dropped,
        implied=implied,
    )


def _scaled(chain: Chain, unit: float) -> Chain:
    """Dividing by 1000 gives the nearest float to 12.345; multiplying by 0.001 need not."""
    return chain._replace(strike=chain.strike / (1 / unit) if unit < 1 else chain.strike * unit)


def _first(forward: np.ndarray | None, maturity: np.ndarray) -> float:
    if forward is None:
        raise ValueError(
            f"the file has volatilities, but no spot or forward: give {flag('spot', 'PRICE')}"
        )
    return float(forward[maturity.argmin()])


def _note_source(table: Table, ledger: Ledger) -> None:
    source, notation = table.source, table.notation
    comma = (notation.given or notation.suggested) == ","
    header = f"; header on line {table.header_line}" * bool(table.header_line)
    guessed = source.guessed or ("," in notation.suggested and not notation.given)
    ledger.note(f"file: {source.description}{', decimal comma' * comma}{header}", plain=not guessed)


def _note_remainder(table: Table, ledger: Ledger) -> None:
    header, told = table.header, "\n".join(ledger.notes)
    unused = [
        name for i, name in enumerate(header.names) if name and header.describe(i) not in told
    ]
    if unused:
        names = listing(map(show, dict.fromkeys(unused)), 40)
        ledger.note(f"columns not used: {names}", plain=True)
    if table.asides:
        ledger.note(f"lines that are not quotes: {listing(aside.line for aside in table.asides)}")
    dropped = f"; dropped {ledger.reasons()}" if ledger.dropped else ""
    kept = f"quotes: kept {ledger.kept.sum()} of {table.line.size}"
    ledger.note(kept + dropped, plain=not dropped)
