"""The market and the contracts that a command line describes, by flags, a file or both.

Reading checks their form without JAX. The library checks their values when they are built.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from statistics import median_low
from typing import TYPE_CHECKING, Any, NamedTuple

from .._limits import check_assets
from ..storage import market_terms, toml_file, values
from ..storage.toml_file import File, Readers, Table, merged, require
from ..storage.values import listed
from . import terminal
from .formula import Formula
from .path_formula import PathFormula

if TYPE_CHECKING:
    from ..pricing.contracts.base import Contract
    from ..pricing.markets.funded import Funded

_DATED = ("dates", "periods")
_STYLES = {
    "european": (),
    "american": (),
    "bermudan": _DATED,
    "asian": (*_DATED, "average", "past"),
    "knock-out": (*_DATED, "lower", "upper"),
    "barrier": ("lower", "upper", "knock", "rebate"),
    "exotic": _DATED,
}
_BOOK_TERMS = ("strike", "maturity", "lower", "upper", "rebate")
_CONTRACT: Readers = {
    **dict.fromkeys(_BOOK_TERMS, values.numbers),
    **dict.fromkeys(("dates", "weights"), values.vector),
    "payoff": Formula,
    "style": partial(values.choice, known=_STYLES),
    "average": partial(values.choice, known=("arithmetic", "geometric")),
    "knock": partial(values.choice, known=("out", "in")),
    "past": values.rows,
    "periods": partial(values.whole, most=10_000),
    "name": lambda _, value: terminal.plain(value),
}
_USUAL_MOST = {
    "vol": 5.0,
    "rate": 1.0,
    "borrow_rate": 1.0,
    "dividend": 1.0,
    "v0": 5.0,
    "theta": 5.0,
}


class Terms(NamedTuple):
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
        return len(self.contracts) > 1 or bool(_lists(self.contracts[0]))

    def labels(self) -> list[str]:
        return [label for table in self.contracts for label in _labels(table)]

    def outline(self) -> str:
        """The terms without their numbers, which mostly settles the programs that they need."""
        tables = [
            {key: value.text if key == "payoff" else value for key, value in table.items()}
            for table in (self.market, *self.contracts)
        ]
        periods = [table.get("periods") for table in self.contracts]
        return re.sub(r"-?[\d.]+(e[-+]\d+)?", "", repr(tables)) + repr(periods)

    def build(self) -> tuple[Funded, list[Contract]]:
        return self._market(), [_contract(table) for table in self.contracts]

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


def read(path: Path | None, flags: Mapping[str, Any]) -> Terms:
    file = toml_file.read(path, market_terms.READERS, _CONTRACT) if path else File(None, {}, [{}])
    terms, contracts = Terms(market_terms.read(file, flags), [], file.single), file.contracts
    for place, table in enumerate(contracts, 1):
        try:
            own: Readers = _CONTRACT
            if merged({"style": own["style"]}, table, flags, path).get("style") == "exotic":
                own = {**own, "payoff": PathFormula}
            terms.contracts.append(merged(own, table, flags, path))
            _check(terms.contracts[-1], terms.assets)
        except ValueError as error:
            raise ValueError(f"contract {place}: {error}" if contracts[1:] else error) from None
    check_assets(len(listed(terms.market["spot"])))
    _warn(terms.market, file.version is not None)
    return terms


def _warn(market: Table, written: bool) -> None:
    """Of percentages without their sign. A fitted curve or surface may well have a few extremes."""
    for key, most in _USUAL_MOST.items():
        given = market.get(key, 0)
        timed = isinstance(given, dict)
        numbers = [x for row in listed(given["values"] if timed else given) for x in listed(row)]
        if (value := median_low(numbers) if written and timed else max(numbers)) >= most:
            terminal.warn(f"{key} {value:g} means {value:.0%} a year; for {value:g}%, add the %")


def _lists(table: Table) -> dict[str, int]:
    return {key: len(table[key]) for key in _BOOK_TERMS if isinstance(table.get(key), list)}


def _check(table: Table, assets: int) -> None:
    require(table, "contract", "payoff")
    payoff, style = table["payoff"], table.setdefault("style", "european")
    for key in table:
        takers = [name for name, own in _STYLES.items() if key in own]
        if takers and style not in takers:
            raise ValueError(f"{key} is not a term of style {style}, only of {', '.join(takers)}")
    if payoff.needs_strike:
        require(table, "contract", "strike")
    elif "strike" in table:
        raise ValueError(f"payoff {payoff.text!r} has its own strikes; leave strike out")
    if "dates" not in table:
        if "dates" in _STYLES[style] and "periods" not in table:
            raise ValueError(f"style {style} needs --dates, or --periods and --maturity")
        require(table, "contract", "maturity")
    elif "periods" in table:
        raise ValueError("give dates or periods, not both")
    elif table.setdefault("maturity", table["dates"][-1]) != table["dates"][-1]:
        raise ValueError("a contract ends at the last of its dates; leave maturity out")
    if payoff.of_assets and "weights" in table:
        raise ValueError(f"payoff {payoff.text!r} combines the assets itself; leave weights out")
    if assets > 1 and not payoff.of_assets and "weights" not in table:
        raise ValueError(
            f"spot lists {assets} assets, as commas separate them, so give --weights, or a payoff "
            "such as best-of(call)"
        )
    for weights in filter(None, (table.get("weights"), *payoff.baskets)):
        if len(weights) != assets:
            raise ValueError(
                f"the basket has {terminal.counted(len(weights), 'weight')} and spot lists "
                f"{terminal.counted(assets, 'asset')}; give one weight for each"
            )
    if assets == 1 and isinstance(table.get("past", [0])[0], list):
        raise ValueError("past has rows, and there is one asset; give one list of spots")
    if len(set(_lists(table).values()) - {1}) > 1:
        lengths = ", ".join(f"{key} has {size}" for key, size in _lists(table).items())
        raise ValueError(f"the lists of a book must have one length, but {lengths}")


def _labels(table: Table) -> list[str]:
    lists = _lists(table)
    if table.get("name"):
        title, keys = table["name"], list(lists)
    else:
        words = (
            table.get("average"),
            table["style"],
            table.get("knock"),
            "basket" * ("weights" in table),
        )
        title = " ".join(filter(None, (*words, table["payoff"].text)))
        keys = [key for key in _BOOK_TERMS if key in table]
    return [
        ", ".join([title, *(f"{k} {listed(table[k])[row % lists.get(k, 1)]:g}" for k in keys)])
        for row in range(max(lists.values(), default=1))
    ]


def _contract(table: Table) -> Contract:
    import numpy as np

    from ..pricing.contracts.asian import Asian
    from ..pricing.contracts.barrier import Barrier
    from ..pricing.contracts.early import American, Bermudan
    from ..pricing.contracts.european import European
    from ..pricing.contracts.exotic import Exotic
    from ..pricing.contracts.knock_out import KnockOut
    from ..pricing.multi_asset import Basket

    payoff, dates = table["payoff"].build(table.get("strike")), table.get("dates")
    if "weights" in table:
        payoff = Basket(payoff, table["weights"])
    if "periods" in table:
        if min(listed(table["maturity"])) <= 0:
            raise ValueError("maturity must be positive to be cut into periods")
        dates = np.linspace(0, table["maturity"], table["periods"] + 1, axis=-1)[..., 1:]
    match table["style"]:
        case "american":
            return American(payoff, table["maturity"])
        case "bermudan":
            return Bermudan(payoff, dates)
        case "asian":
            return Asian(
                payoff,
                dates,
                average=table.get("average", "arithmetic"),
                past=table.get("past", ()),
            )
        case "barrier":
            own = {key: table[key] for key in _STYLES["barrier"] if key in table}
            return Barrier(payoff, table["maturity"], **own)
        case "exotic":
            return Exotic(payoff, dates)
        case "knock-out":
            return KnockOut(payoff, dates, lower=table.get("lower"), upper=table.get("upper"))
    return European(payoff, table["maturity"])
