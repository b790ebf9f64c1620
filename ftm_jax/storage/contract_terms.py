"""The keys of a contract, their checks, and the contract that they make."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._days import years_between
from . import values
from .formula import Formula
from .path_formula import PathFormula
from .toml_file import Readers, Table, merged, require
from .values import counted, listed

if TYPE_CHECKING:
    from ..pricing.contracts.base import Contract

_DATED = ("dates", "periods")
STYLES = {
    "european": (),
    "american": (),
    "bermudan": _DATED,
    "asian": (*_DATED, "average", "past"),
    "knock-out": (*_DATED, "lower", "upper"),
    "barrier": ("lower", "upper", "knock", "rebate"),
    "exotic": (*_DATED, "past"),
}
_BOOK_TERMS = ("strike", "maturity", "lower", "upper", "rebate")
READERS: Readers = {
    **dict.fromkeys(_BOOK_TERMS, values.numbers),
    "maturity": values.times,
    "dates": values.schedule,
    "weights": values.vector,
    "payoff": Formula,
    "style": partial(values.choice, known=STYLES),
    "average": partial(values.choice, known=("arithmetic", "geometric")),
    "knock": partial(values.choice, known=("out", "in")),
    "past": values.rows,
    "periods": partial(values.whole, most=10_000),
    "name": lambda _, value: str(value),
}


def readers(style: Any) -> Readers:
    return {**READERS, "payoff": PathFormula} if style == "exotic" else READERS


def read(table: Table, flags: Mapping[str, Any], path: Path | None) -> Table:
    style = merged({"style": READERS["style"]}, table, flags, path).get("style")
    return merged(readers(style), table, flags, path)


def lists(table: Table) -> dict[str, int]:
    return {key: len(table[key]) for key in _BOOK_TERMS if isinstance(table.get(key), list)}


def check(table: Table, assets: int | None, flags: bool = True) -> None:
    """Without the market's count of assets, only that the terms suit each other."""
    require(table, "contract" if flags else None, "payoff", flags=flags)
    advice = "" if "style" in table else "; give the style, which is european by default"
    payoff, style = table["payoff"], table.setdefault("style", "european")
    for key in table:
        takers = [name for name, own in STYLES.items() if key in own]
        if takers and style not in takers:
            raise ValueError(
                f"{key} is not a term of style {style}, only of {', '.join(takers)}{advice}"
            )
    if payoff.needs_strike:
        require(table, "contract" if flags else None, "strike", flags=flags)
    elif "strike" in table:
        raise ValueError(f"payoff {payoff.text!r} has its own strikes; leave strike out")
    if "dates" not in table:
        if "dates" in STYLES[style] and "periods" not in table:
            needs = "--dates, or --periods and --maturity"
            raise ValueError(
                f"style {style} needs {needs}"
                if flags
                else "missing dates, or periods and maturity"
            )
        require(table, "contract" if flags else None, "maturity", flags=flags)
    elif "periods" in table:
        raise ValueError("give dates or periods, not both")
    elif table.setdefault("maturity", table["dates"][-1]) != table["dates"][-1]:
        raise ValueError("a contract ends at the last of its dates; leave maturity out")
    if payoff.of_assets and "weights" in table:
        raise ValueError(f"payoff {payoff.text!r} combines the assets itself; leave weights out")
    if len(set(lists(table).values()) - {1}) > 1:
        lengths = ", ".join(f"{key} has {size}" for key, size in lists(table).items())
        raise ValueError(f"the lists of a book must have one length, but {lengths}")
    if assets is not None:
        _check_assets(table, assets)


def _check_assets(table: Table, assets: int) -> None:
    payoff = table["payoff"]
    if assets > 1 and not payoff.of_assets and "weights" not in table:
        raise ValueError(
            f"spot lists {assets} assets, as commas separate them, so give --weights, or a payoff "
            "such as best-of(call)"
        )
    for weights in filter(None, (table.get("weights"), *payoff.baskets)):
        if len(weights) != assets:
            raise ValueError(
                f"the basket has {counted(len(weights), 'weight')} and spot lists "
                f"{counted(assets, 'asset')}; give one weight for each"
            )
    if assets == 1 and isinstance(table.get("past", [0])[0], list):
        raise ValueError("past has rows, and there is one asset; give one list of spots")


def labels(table: Table) -> list[str]:
    sizes = lists(table)
    if table.get("name"):
        title, keys = table["name"], list(sizes)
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
        ", ".join([title, *(_term(k, listed(table[k])[row % sizes.get(k, 1)]) for k in keys)])
        for row in range(max(sizes.values(), default=1))
    ]


def _term(key: str, value: float | dt.date) -> str:
    return f"{key} {value}" if isinstance(value, dt.date) else f"{key} {value:g}"


def _years(maturity: Any, date: dt.date | None) -> Any:
    if isinstance(maturity, list):
        return [_years(each, date) for each in maturity]
    if not isinstance(maturity, dt.date):
        return maturity
    if date is None:
        raise ValueError("periods up to a date have no date to start from; give dates instead")
    return years_between(date, maturity)


def build(table: Table, date: dt.date | None) -> Contract:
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
        if min(listed(end := _years(table["maturity"], date))) <= 0:
            raise ValueError("maturity must be positive to be cut into periods")
        dates = np.linspace(0, end, table["periods"] + 1, axis=-1)[..., 1:]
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
            own = {key: table[key] for key in STYLES["barrier"] if key in table}
            return Barrier(payoff, table["maturity"], **own)
        case "exotic":
            return Exotic(payoff, dates, past=table.get("past", ()))
        case "knock-out":
            return KnockOut(payoff, dates, lower=table.get("lower"), upper=table.get("upper"))
    return European(payoff, table["maturity"])
