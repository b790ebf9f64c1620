"""The underlying's price, from the caller, a column or a title."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._dates import read_date
from ._ledger import Ledger
from ._request import ReadOptions
from ._table import Table
from ._text import clean, flag, listing
from ._titles import title_spot
from ._units import Chain, fit_parity
from ._vocabulary import may_be_code


class StatedSpot(NamedTuple):
    """The underlying's price beside each quote, and where it comes from."""

    values: np.ndarray
    origin: str
    doubtful: bool = False  # it could be a stock's code, as 7203 is Toyota's
    plain: bool = False  # the caller or a column's name says that it is the spot


def stated_spots(table: Table, request: ReadOptions) -> Iterator[StatedSpot]:
    """The most trusted first."""
    if request.spot is not None:
        yield StatedSpot(np.full(table.line.size, request.spot), "as given", plain=True)
    for meanings in (["spot"], ["spot_bid", "spot_ask"]):
        if set(meanings) <= table.columns.keys():
            parts = np.array([table.numbers(meaning) for meaning in meanings])
            values = np.where(parts > 0, parts, np.nan).mean(0)
            if (values > 0).any():
                origin = "from " + " and ".join(table.columns[m].name for m in meanings)
                plain = meanings == ["spot"] and not table.columns["spot"].guessed
                yield StatedSpot(
                    values, origin, meanings == ["spot"] and _may_hold_codes(table), plain
                )
    if {"bid", "ask", "price", "strike"} <= table.columns.keys() and not table.header.in_vols:
        price, strike = table.numbers("price"), table.numbers("strike")
        # One price for every strike, and among the strikes, can only be the underlying's.
        if np.ptp(price) == 0 and (strike < price).sum() > 1 and (strike > price).sum() > 1:
            name = table.columns["price"].name
            yield StatedSpot(price, f"from {name}, which is the same for every strike")
    if table.underlying.any():
        origin = f"from the underlying's own row, line {table.line[table.underlying][0]}"
        yield StatedSpot(_of_own_rows(table), origin)
    if found := title_spot(table):
        value, place, doubtful = found
        yield StatedSpot(np.full(table.line.size, value), f"from {place}", doubtful)


def _of_own_rows(table: Table) -> np.ndarray:
    """Each quote takes the last row of its day and root. A blank in that row fits all."""
    prices = {m: table.numbers(m) for m in ("bid", "ask", "price") if m in table.columns}
    bid, ask = (np.where(prices.get(m, 0) > 0, prices.get(m, 0), np.nan) for m in ("bid", "ask"))
    mid = np.where(np.isnan(bid + ask), prices.get("price", np.nan), (bid + ask) / 2)
    readers = {"date": lambda cell: str(read_date(cell, "dmy") or ""), "root": clean}
    keys = [table.columns[m].map(read, str) for m, read in readers.items() if m in table.columns]
    rows = np.flatnonzero(table.underlying & (mid > 0))
    values = np.full(table.line.size, np.nan)
    for own, value in {tuple(key[i] for key in keys): mid[i] for i in rows}.items():
        fits = [np.strings.startswith(key, cell) for key, cell in zip(keys, own, strict=True)]
        values[np.all(fits, axis=0) if fits else slice(None)] = value
    return values


def _may_hold_codes(table: Table) -> bool:
    column = table.blocks[0].columns.get("spot")
    if column is None or table.is_mapped("spot"):
        return False
    return may_be_code(table.header.names[column], table.columns["spot"].cells)


def read_spot(
    table: Table, chain: Chain, kept: np.ndarray, request: ReadOptions, ledger: Ledger
) -> float | None:
    """One spot. Where the column holds each expiry's future, the first expiry's is nearest."""
    for stated in stated_spots(table, request):
        known = stated.values[kept] > 0
        if not known.any():
            continue
        values, maturity = stated.values[kept][known], chain.maturity[known]
        first = values[maturity == maturity.min()]
        spot = float(np.median(first))
        if np.ptp(np.quantile(first, [0.1, 0.9])) > 0.05 * spot:
            raise ValueError(
                f"the spot {stated.origin} runs from {first.min():g} to {first.max():g} within one "
                f"expiry; give {flag('spot', 'PRICE')}, or tell underlyings apart with --column "
                "root=HEADER"
            )
        if stated.doubtful and not table.header.in_vols and not _agrees(chain, spot, request):
            _pass_over(np.unique(values), stated.origin, ledger)
            continue
        remark = ""
        if np.ptp(values) > 0:
            remark = f"; it runs from {values.min():g} to {values.max():g}, and this is the first "
            remark += "expiry's"
        elif stated.doubtful:
            remark = f"; it fits the quotes, but if it is a stock's code, give {flag('spot')}"
        ledger.note(
            f"spot: {spot:.10g}, {stated.origin}{remark}", plain=stated.plain and not remark
        )
        return spot
    return None


def _pass_over(codes: np.ndarray, origin: str, ledger: Ledger) -> None:
    shown = listing(f"{code:.0f}" for code in codes)
    if codes.size > 1:
        raise ValueError(
            f"the numbers {origin} ({shown}) do not fit the quotes as a spot; if they are stocks' "
            f"codes, give {flag('column', 'root=HEADER')}, and otherwise {flag('spot', 'PRICE')}"
        )
    ledger.note(f"underlying: {shown}, {origin}, does not fit as a spot and is taken for a code")


def _agrees(chain: Chain, spot: float, request: ReadOptions) -> bool:
    """Whether the quotes bear a spot out, in any of the units that the file could have."""
    scales = [request.strike_scale] if request.strike_scale else [1.0, 1e-3]
    if parity := fit_parity(chain):
        carry = 0.05 + 0.1 * chain.maturity.min()
        return any(abs(np.log(parity.forward * k / spot)) < carry for k in scales)
    given = request.price_scale
    units = [1.0, spot] if given is None else [spot if isinstance(given, str) else given]
    return any(
        _bounds_hold(chain._replace(strike=chain.strike * k, mid=chain.mid * p), spot)
        for k in scales
        for p in units
    )


def _bounds_hold(chain: Chain, spot: float) -> bool:
    """The spot is near the strikes, and prices are from their intrinsic value to their limit."""
    strike, maturity, is_call, mid = chain
    intrinsic = np.where(is_call, spot - strike, strike - spot) - spot * (0.02 + 0.1 * maturity)
    possible = (mid >= intrinsic) & (mid <= np.where(is_call, spot, strike))
    return bool(strike.min() / 1.25 < spot < strike.max() * 1.25 and possible.mean() > 0.8)
