"""The market and the contracts that a command line describes, by flags, a file or both.

Reading checks their form without JAX. The library checks their values when they are built.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from . import terminal, toml_file, values
from .formula import Formula
from .toml_file import Table

if TYPE_CHECKING:
    from ..pricing.contracts.base import Contract
    from ..pricing.markets.black_scholes import BlackScholes

Readers = Mapping[str, Callable[[str, Any], Any]]

_DATED = ("dates", "periods")
_STYLES = {
    "european": (),
    "american": (),
    "bermudan": _DATED,
    "asian": (*_DATED, "average"),
    "knock-out": (*_DATED, "lower", "upper"),
}
_BOOK_TERMS = ("strike", "maturity", "lower", "upper")
_MARKET: Readers = {
    **dict.fromkeys(("spot", "vol", "dividend", "drift"), values.numbers),
    **dict.fromkeys(("rate", "borrow_rate"), values.number),
    "correlation": values.matrix,
}
_CONTRACT: Readers = {
    **dict.fromkeys(_BOOK_TERMS, values.numbers),
    **dict.fromkeys(("dates", "weights"), values.vector),
    "payoff": Formula,
    "style": partial(values.choice, known=_STYLES),
    "average": partial(values.choice, known=("arithmetic", "geometric")),
    "periods": partial(values.whole, most=10_000),
    "name": lambda _, value: terminal.plain(value),
}
_USUAL_MOST = {"vol": 5.0, "rate": 1.0, "borrow_rate": 1.0, "dividend": 1.0}


class Terms(NamedTuple):
    """Each of `contracts` is one contract, or a book if it has lists."""

    market: Table
    contracts: list[Table]

    @property
    def spots(self) -> list[float]:
        return _listed(self.market["spot"])

    @property
    def assets(self) -> int:
        return len(self.spots)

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

    def build(self) -> tuple[BlackScholes, list[Contract]]:
        from ..pricing.markets.black_scholes import BlackScholes

        return BlackScholes(**self.market), [_contract(table) for table in self.contracts]


def read(path: Path | None, flags: Mapping[str, Any]) -> Terms:
    market, contracts = ({}, [{}]) if path is None else toml_file.read(path, _MARKET, _CONTRACT)
    terms = Terms(_merged(_MARKET, market, flags, path), [])
    _require(terms.market, "market", "spot", "vol", "rate")
    for key in ("spot", "vol", "dividend", "drift"):
        given = terms.market.get(key)
        if isinstance(given, list) and len(given) == 1:
            terms.market[key] = given[0]
        elif isinstance(given, list) and len(given) != terms.assets:
            raise ValueError(
                f"{key} has {len(given)} numbers and spot has {terms.assets}; commas separate "
                "assets, and decimals take a point"
            )
    if "correlation" in terms.market and terms.assets == 1:
        raise ValueError("correlation needs several assets; give a spot for each")
    for place, table in enumerate(contracts, 1):
        try:
            terms.contracts.append(_merged(_CONTRACT, table, flags, path))
            _check(terms.contracts[-1], terms.assets)
        except ValueError as error:
            raise ValueError(f"contract {place}: {error}" if contracts[1:] else error) from None
    for key, most in _USUAL_MOST.items():
        if (value := max(_listed(terms.market.get(key, 0)))) >= most:
            terminal.warn(f"{key} {value:g} means {value:.0%} a year; for {value:g}%, add the %")
    return terms


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _listed(value: values.Numbers) -> list[float]:
    return value if isinstance(value, list) else [value]


def _lists(table: Table) -> dict[str, int]:
    return {key: len(table[key]) for key in _BOOK_TERMS if isinstance(table.get(key), list)}


def _merged(readers: Readers, table: Table, flags: Mapping[str, Any], path: Path | None) -> Table:
    given = {key: (f"{key} in {path}", value) for key, value in table.items()}
    given |= {key: (_flag(key), flags[key]) for key in readers if flags.get(key) is not None}
    return {key: readers[key](*named) for key, named in given.items()}


def _require(table: Table, section: str, *keys: str) -> None:
    if missing := [key for key in keys if key not in table]:
        raise ValueError(
            f"missing {', '.join(map(_flag, missing))} (in a file: {', '.join(missing)} under "
            f"[{section}])"
        )


def _check(table: Table, assets: int) -> None:
    _require(table, "contract", "payoff")
    payoff, style = table["payoff"], table.setdefault("style", "european")
    for key in table:
        takers = [name for name, own in _STYLES.items() if key in own]
        if takers and style not in takers:
            raise ValueError(f"{key} is not a term of style {style}, only of {', '.join(takers)}")
    if payoff.needs_strike:
        _require(table, "contract", "strike")
    elif "strike" in table:
        raise ValueError(f"payoff {payoff.text!r} has its own strikes; leave strike out")
    if "dates" not in table:
        if _STYLES[style] and "periods" not in table:
            raise ValueError(f"style {style} needs --dates, or --periods and --maturity")
        _require(table, "contract", "maturity")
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
    if len(set(_lists(table).values()) - {1}) > 1:
        lengths = ", ".join(f"{key} has {size}" for key, size in _lists(table).items())
        raise ValueError(f"the lists of a book must have one length, but {lengths}")


def _labels(table: Table) -> list[str]:
    lists = _lists(table)
    if table.get("name"):
        title, keys = table["name"], list(lists)
    else:
        words = (table.get("average"), table["style"], "basket" * ("weights" in table))
        title = " ".join(filter(None, (*words, table["payoff"].text)))
        keys = [key for key in _BOOK_TERMS if key in table]
    return [
        ", ".join([title, *(f"{k} {_listed(table[k])[row % lists.get(k, 1)]:g}" for k in keys)])
        for row in range(max(lists.values(), default=1))
    ]


def _contract(table: Table) -> Contract:
    import numpy as np

    from ..pricing.contracts.asian import Asian
    from ..pricing.contracts.early import American, Bermudan
    from ..pricing.contracts.european import European
    from ..pricing.contracts.knock_out import KnockOut
    from ..pricing.multi_asset import Basket

    payoff, dates = table["payoff"].build(table.get("strike")), table.get("dates")
    if "weights" in table:
        payoff = Basket(payoff, table["weights"])
    if "periods" in table:
        if min(_listed(table["maturity"])) <= 0:
            raise ValueError("maturity must be positive to be cut into periods")
        dates = np.linspace(0, table["maturity"], table["periods"] + 1, axis=-1)[..., 1:]
    match table["style"]:
        case "american":
            return American(payoff, table["maturity"])
        case "bermudan":
            return Bermudan(payoff, dates)
        case "asian":
            return Asian(payoff, dates, average=table.get("average", "arithmetic"))
        case "knock-out":
            return KnockOut(payoff, dates, lower=table.get("lower"), upper=table.get("upper"))
    return European(payoff, table["maturity"])
