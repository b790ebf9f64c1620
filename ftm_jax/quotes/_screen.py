"""Quotes that cannot be used: expired, unpriced, crossed or repeated."""

import numpy as np

from ._clock import read_clock
from ._ledger import Ledger
from ._table import Table
from ._text import flag


def drop_unusable(maturity: np.ndarray, bid: np.ndarray, ask: np.ndarray, ledger: Ledger) -> None:
    """A bid of zero under a positive ask is a real quote, and stays."""
    if ledger.kept.any() and not (maturity[ledger.kept] > 0).any():
        raise ValueError(
            f"every quote expires on or before the quote date; check {flag('date')}, "
            f"{flag('expiry')} and {flag('date-order')}"
        )
    ledger.drop("expired", ~(maturity > 0))
    ledger.drop("unpriced", ~((bid >= 0) & (ask > 0)))
    crossed = ledger.kept & (bid > ask)
    if crossed.sum() > max(2, ledger.kept.sum() / 2):
        raise ValueError(
            "most bids are above their asks; "
            f"name the columns with {flag('column', 'bid=HEADER')} and ask=HEADER"
        )
    ledger.drop("crossed", crossed)


def drop_repeats(table: Table, contract: list[np.ndarray], mid: np.ndarray, ledger: Ledger) -> None:
    """Keep the latest quote of each contract, or else the first in the file."""
    kept = np.flatnonzero(ledger.kept)
    keys = [key[kept] for key in contract]
    order = np.lexsort(keys)
    if not np.all([key[order][1:] == key[order][:-1] for key in keys], axis=0).any():
        return
    time = np.zeros(mid.size)
    for column in filter(None, map(table.columns.get, ("date", "clock"))):
        time = np.fmax(time, column.map(read_clock, float)[:, 0])
    order = kept[np.lexsort((-time[kept], *keys))]
    first, later = order[:-1], order[1:]
    repeats = np.all([key[first] == key[later] for key in contract], axis=0)
    clashes = repeats & (mid[first] != mid[later]) & (time[first] == time[later])
    if clashes.sum() > max(2, kept.size / 4):
        lines = table.line[first[clashes][0]], table.line[later[clashes][0]]
        raise ValueError(
            f"{clashes.sum()} quotes repeat a contract at another price (as on lines {lines[0]} "
            f"and {lines[1]}); name the column that tells them apart with "
            f"{flag('column', 'MEANING=HEADER')}, where MEANING is type, expiry, date or root"
        )
    repeated = np.zeros(mid.size, bool)
    repeated[later[repeats]] = True
    ledger.drop("repeated", repeated)
    ledger.note("repeated contracts: the latest quote is kept, or without times the first")
