"""The day of the quotes, from a column, a title, or the expiries less their counts of days."""

import datetime
import re
from functools import partial

import numpy as np

from ._column import Column
from ._dates import ORDERS, day_count, read_date
from ._headings import counted_headings
from ._ledger import Ledger
from ._request import ReadOptions
from ._table import Table
from ._terms import Symbols
from ._text import flag, listing
from ._titles import BARE, asides_of, text_of, title_dates

_DAY = np.timedelta64(1, "D")
_TIME = re.compile(r"\D{1,6}\d\d?:\d\d[:\d]*( ?[ap]m)?( ?(z|utc|gmt)\b|[-+]\d\d:?\d\d)?")


def title_date(
    table: Table, expiry: Column | None, symbols: Symbols | None, request: ReadOptions
) -> Column | None:
    """The best-labelled date around the table, unless it merely repeats an expiry."""

    def days(cell: str | float) -> set[datetime.date | None]:
        return {read_date(cell, order) for order in ORDERS} - {None}

    found = title_dates(table)
    if any(rank == BARE for rank, *_ in found):
        expiries = {request.expiry}.union(*map(days, expiry.cells if expiry else ()))
        expiries.update(np.unique(symbols.expiry).tolist() if symbols else ())
        found = [each for each in found if each[0] != BARE or not days(each[2]) & expiries]
    best = [each for each in found if each[0] == found[0][0]]
    if not best or not set.intersection(*(days(text) for *_, text in best)):
        return None
    _, line, text = best[0]
    after = next(text_of(a) for a in asides_of(table) if a.line == line).partition(text)[2]
    text += clock[0] if (clock := _TIME.match(after)) else ""
    return Column(f"line {line}", [text], np.zeros(table.line.size, int), guessed=True)


def choose(name: str, days: np.ndarray, wanted: datetime.date, ledger: Ledger) -> None:
    """Keep the quotes of one date or one expiry."""
    what = "quote date" if name == "date" else name
    if not (days == np.datetime64(wanted)).any():
        present = listing(np.unique(days[~np.isnat(days)]))
        way_out = "; --column date= ignores that column" if name == "date" else ""
        raise ValueError(f"{flag(name)} is {wanted}, but the file's {what} is {present}{way_out}")
    ledger.drop(f"other {what}", days != np.datetime64(wanted))


def quote_date(
    table: Table, dates: np.ndarray, request: ReadOptions, ledger: Ledger
) -> datetime.date | None:
    present = np.unique(dates[ledger.kept & ~np.isnat(dates)])
    if "date" in table.columns and present.size:
        if request.date is None and present.size > 1:
            raise ValueError(
                f"{table.columns['date'].name} has {present.size} quote dates "
                f"({listing(present)}); choose with {flag('date', 'YYYY-MM-DD')}, "
                "and add --column date= if they are the days of each contract's last trade"
            )
        if present.size > 1:
            ledger.drop("no quote date", np.isnat(dates))
        if request.date:
            choose("date", np.where(np.isnat(dates), present[0], dates), request.date, ledger)
    return request.date or (present[0].item() if present.size else None)


def implied_date(expiry: np.ndarray, days: np.ndarray, ledger: Ledger) -> datetime.date | None:
    """The one day from which every count of days reaches its expiry."""
    known = ledger.kept & ~np.isnat(expiry) & (days > 0) & (days < 40_000)
    whole = np.round(days[known])
    starts = np.unique(expiry[known] - whole.astype(int) * _DAY)
    if starts.size > 1 and np.ptp(starts) > _DAY:
        ledger.lack(
            "the times to expiry do not count calendar days from one quote date: give "
            f"{flag('date', 'YYYY-MM-DD')}"
        )
    exact = starts.size == 1 and np.allclose(whole, days[known], rtol=0, atol=0.02)
    return starts[0].item() if exact else None


def stated_counts(table: Table, expiry: Column | None) -> Column | None:
    """Expiries written with their days to go, in the expiry's own cells or else in headings."""
    if expiry and any(day_count(cell)[0] >= 0 for cell in expiry.cells[:20]):
        return expiry
    return counted_headings(table)


def days_in(counts: Column) -> np.ndarray:
    """Each quote's count of days, or NaN."""
    return counts.map(lambda cell: day_count(cell)[0], float)


def counted_date(counts: Column, expiry: np.ndarray, ledger: Ledger) -> datetime.date | None:
    """The day from which the counts run, taking only those that stand by the quote's own expiry."""
    named = [counts.map(partial(read_date, order=order), "datetime64[D]") for order in ORDERS]
    own = np.isnat(named).all(0) | (np.array(named) == expiry).any(0)
    return implied_date(expiry, np.where(own, days_in(counts), np.nan), ledger)
