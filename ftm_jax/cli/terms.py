"""The market and the contracts that a command line describes, by flags, a file or both.

Reading checks their form without JAX. The library checks their values when they are built.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from statistics import median_low
from typing import TYPE_CHECKING, Any, NamedTuple

from .._limits import check_assets
from ..storage import contract_terms, market_terms, toml_file
from ..storage.toml_file import File, Table
from ..storage.values import listed
from . import terminal

if TYPE_CHECKING:
    from ..pricing.contracts.base import Contract
    from ..pricing.markets.funded import Funded

_USUAL_MOST = {
    "vol": 5.0,
    "rate": 1.0,
    "borrow_rate": 1.0,
    "dividend": 1.0,
    "high": 5.0,
    "v0": 5.0,
    "theta": 5.0,
}


class CommandTerms(NamedTuple):
    """Each of `contracts` is one contract, or a book if it has lists. `single` is the file's."""

    market: Table
    contracts: list[Table]
    single: Collection[str]

    @property
    def spots(self) -> list[float]:
        return listed(self.market["spot"])

    @property
    def assets(self) -> int:
        return len(self.spots)

    @property
    def usual_order(self) -> int:
        """Of the greeks. Where second derivatives would take minutes, they must be asked for."""
        swept = any(t.get("style") in ("american", "bermudan", "knock-out") for t in self.contracts)
        return 2 if self.assets <= (2 if swept else 10) else 1

    @property
    def is_book(self) -> bool:
        return len(self.contracts) > 1 or bool(contract_terms.lists(self.contracts[0]))

    def labels(self) -> list[str]:
        labels = (contract_terms.labels(table) for table in self.contracts)
        return [terminal.plain(label) for own in labels for label in own]

    def outline(self) -> str:
        """The terms without their numbers, which mostly settles the programs that they need."""
        tables = [
            {key: value.text if key == "payoff" else value for key, value in table.items()}
            for table in (self.market, *self.contracts)
        ]
        periods = [table.get("periods") for table in self.contracts]
        return re.sub(r"-?[\d.]+(e[-+]\d+)?", "", repr(tables)) + repr(periods)

    def build(self) -> tuple[Funded, list[Contract]]:
        return self._market(), [
            contract_terms.build(table, self.market.get("date")) for table in self.contracts
        ]

    def _market(self) -> Funded:
        """In the command's precision, whatever the file's was."""
        try:
            return market_terms.build(self.market)
        except ValueError as error:
            if not self.single:
                raise
            market_terms.build(self.market, self.single)  # raises unless rounding is the cause
            raise ValueError(
                f"the file's market is valid only in single precision, so give --precision single. "
                f"In double, {error}"
            ) from None


def read(path: Path | None, flags: Mapping[str, Any]) -> CommandTerms:
    keys = market_terms.READERS, contract_terms.READERS
    file = toml_file.read(path, *keys) if path else File(None, {}, [{}])
    terms, contracts = CommandTerms(market_terms.read(file, flags), [], file.single), file.contracts
    for place, table in enumerate(contracts, 1):
        try:
            terms.contracts.append(contract_terms.read(table, flags, path))
            contract_terms.check(terms.contracts[-1], terms.assets)
        except ValueError as error:
            raise ValueError(f"contract {place}: {error}" if contracts[1:] else error) from None
    _check_market(terms, file)
    return terms


def read_market(path: Path, date: str | None) -> CommandTerms:
    """For a command whose positions come from another file."""
    file = toml_file.read(path, market_terms.READERS)
    terms = CommandTerms(market_terms.read(file, {"date": date}), [], file.single)
    _check_market(terms, file)
    return terms


def _check_market(terms: CommandTerms, file: File) -> None:
    check_assets(terms.assets)
    for market in terms.market.get("markets", [terms.market]):
        _warn(market, file.version is not None)


def _warn(market: Table, written: bool) -> None:
    """Of percentages without their sign. A fitted curve or surface may well have a few extremes."""
    for key, most in _USUAL_MOST.items():
        given = market.get(key, 0)
        timed = isinstance(given, dict)
        numbers = [x for row in listed(given["values"] if timed else given) for x in listed(row)]
        if (value := median_low(numbers) if written and timed else max(numbers)) >= most:
            terminal.warn(f"{key} {value:g} means {value:.0%} a year; for {value:g}%, add the %")
