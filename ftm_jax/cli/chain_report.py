"""A chain's fit as a table, as JSON and as a CSV file of quotes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..calibration.chain_fit import FLAT, ChainFit
from ..calibration.parametric import numbers_of
from ..quotes import Quotes
from . import files, terminal

_OVERALL = (
    *("rate", "dividend", "borrow_rate", "vol", "vol_stderr"),
    *("price_error", "vol_error", "inside_spread", "used"),
)
_BY_EXPIRY = ("maturity", "forward", "discount", "atm_vol", "rate_stderr", *_OVERALL, "count")
_SHOWN = {  # the header, the factor and the format
    "forward": ("forward", 1, ".6g"),
    "discount": ("discount", 1, ".5f"),
    "rate": ("rate", 100, ".2f"),
    "borrow_rate": ("borrow", 100, ".2f"),
    "dividend": ("div", 100, ".2f"),
    "vol": ("vol", 100, ".2f"),
    "vol_stderr": ("+/-", 100, ".2f"),
    "atm_vol": ("atm vol", 100, ".2f"),
    "price_error": ("price err", 1, ".3g"),
    "vol_error": ("vol err", 100, ".2f"),
    "inside_spread": ("inside", 100, ".0f"),
    "used": ("used", 1, "d"),
}
_KEY = (
    "Rates, yields and volatilities are in % a year. vol is the best flat one, and +/- its "
    "standard error. The errors "
    "in price and in volatility points are root mean squares over the quotes used, the second "
    "over those with time value, and inside is "
    "the % of them whose spread holds the model's price."
)


def expiry_names(fit: ChainFit) -> list[str]:
    if fit.expiry is None:
        return [f"day {365 * maturity:.4g}" for maturity in fit.maturity]
    mornings = np.append(fit.expiry[:-1] == fit.expiry[1:], False) & (fit.model != FLAT)
    return [f"{day}{' AM' * int(early)}" for day, early in zip(fit.expiry, mornings, strict=True)]


def _parameters(fit: ChainFit) -> dict[str, float]:
    return {name: float(x) for name, x in numbers_of(fit.market).items()}


def _headline(quotes: Quotes, fit: ChainFit) -> Iterator[str]:
    overall, kind = fit.overall, "American" if fit.american else "European"
    inside = f", {overall.inside_spread:.1%} of them inside their spreads"
    yield (
        f"{fit.model} fit to {overall.used:,} of {terminal.counted(quotes.total, 'quote')}"
        f"{inside * math.isfinite(overall.inside_spread)}; priced as: {kind}"
    )
    if parameters := _parameters(fit):
        yield ", ".join(f"{name} {value:.5g}" for name, value in parameters.items())


def summary(quotes: Quotes, fit: ChainFit) -> dict[str, Any]:
    own: dict[str, Any] = {} if fit.model == FLAT else {"model": fit.model}
    own |= {"parameters": _parameters(fit)} if _parameters(fit) else {}
    return own | {
        "date": None if quotes.date is None else quotes.date.isoformat(),
        "spot": quotes.spot,
        "american": fit.american,
        "quotes": {"total": quotes.total, "kept": len(quotes), "dropped": quotes.dropped},
        "expiries": [
            {"expiry": None if fit.expiry is None else str(fit.expiry[i])}
            | {name: getattr(fit, name)[i] for name in _BY_EXPIRY}
            for i in range(len(fit.maturity))
        ],
        "overall": {"spot": fit.overall.market.spot}
        | {name: getattr(fit.overall, name) for name in _OVERALL},
        "report": quotes.report,
        "notes": fit.notes,
    }


def show(quotes: Quotes, fit: ChainFit, verbose: bool) -> None:
    result = summary(quotes, fit)
    borrows = math.isfinite(fit.overall.borrow_rate)
    shown = {name: how for name, how in _SHOWN.items() if borrows or name != "borrow_rate"}

    def cell(row: dict[str, Any], name: str) -> str:
        _, factor, spec = shown[name]
        if name not in row:
            return ""
        return format(factor * row[name], spec) if math.isfinite(row[name]) else "n/a"

    rows = zip([*expiry_names(fit), "all"], [*result["expiries"], result["overall"]], strict=True)
    terminal.say(*_headline(quotes, fit), "")
    terminal.table(
        ["expiry", *(how[0] for how in shown.values())],
        ([title, *(cell(row, name) for name in shown)] for title, row in rows),
    )
    terminal.paragraphs(_KEY, *fit.notes)
    if lines := quotes.report if verbose else quotes.notices:
        terminal.say("", "How the file was read:", *lines)


def by_quote(quotes: Quotes, fit: ChainFit) -> bytes:
    """One row for each quote that the reader kept. What is not known is left empty."""
    each, blank = fit.by_quote, [""] * len(quotes)
    columns: dict[str, Any] = {
        "row": blank if quotes.row is None else quotes.row,
        "root": blank if quotes.root is None else map(files.inert, quotes.root),
        "expiry": blank if quotes.expiry is None else quotes.expiry,
        "maturity": fit.maturity[each.expiry_index],
        "type": np.where(quotes.is_call, "call", "put"),
        "strike": quotes.strike,
        "bid": each.bid,
        "ask": each.ask,
        "implied_vol": each.implied_vol,
        "model_vol": each.model_vol,
        "model_price": each.model_price,
        "overall_price": each.overall_price,
        "weight": each.weight,
        "left_out": each.reason,
    }
    return files.as_csv(columns)
