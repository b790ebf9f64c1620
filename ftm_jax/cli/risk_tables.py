"""A report of risk as tables, as JSON and as a CSV file of positions."""

from itertools import pairwise
from typing import Any

import numpy as np

from ..portfolio.risk import flat_columns
from . import files, terminal
from .price import UNITS
from .risk_report import EDGES, RiskReport
from .terminal import figure

BANDS = [
    f"<{EDGES[0]:.0%}",
    *(f"{100 * a:.0f}-{b:.0%}" for a, b in pairwise(EDGES)),
    f">{EDGES[-1]:.0%}",
]
_BY_POSITION = ("price", "delta", "strike_delta", "gamma", "vega", "theta", "rho")
_LONGEST_NAME = 56
_UNITS = {
    "price": "the holder's, in the currency of the spot",
    "buyer_price": "the most to pay for it all, where the price is the cost of replicating it",
    "error": "the sum of the solves' own quick estimates",
    "delta": "per 1 of spot, with the model held",
    "strike_delta": "per 1 of spot, with each strike's implied vol held (sticky strike)",
    "vega": "per 1.00 of the model's own vol, be it flat, local or √v0",
}
_DELTAS = (
    "delta is the model's: its local volatility or its parameters stay, so the smile moves with "
    "the spot. strike_delta is the sticky-strike delta: each strike keeps its implied volatility, "
    "as in Black's formula and in the ladder."
)
_ONE_DELTA = (
    "delta is the model's, and the ladder too holds its parameters. They cannot hold every "
    "strike's implied volatility, so there is no sticky-strike delta."
)


def _columns(report: RiskReport) -> dict[str, Any]:
    """In the order of `ftm price`."""
    names = [name for each in UNITS for name in (each, "strike_delta")[: 1 + (each == "delta")]]
    return {name: report.columns.get(name) for name in names}


def summary(report: RiskReport) -> dict[str, Any]:
    columns, portfolio = (
        _columns(report) | {"buyer_price": report.columns["price"]},
        report.portfolio,
    )
    net = {name: report.net.get(name) for name in columns}
    positions = [
        {"contract": name, "name": name, "quantity": quantity}
        | {key: None if x is None else x[place] for key, x in columns.items()}
        for place, (name, quantity) in enumerate(
            zip(portfolio.names, np.asarray(portfolio.quantities), strict=True)
        )
    ]
    (spot, vol, (days,)), buckets = report.moves, report.buckets
    return {
        "date": report.market.date and report.market.date.isoformat(),
        "net": {"contract": "net"} | net,
        "positions": positions,
        "ladder": {"spot": spot, "vol": vol, "days": days, "change": report.ladder},
        "buckets": buckets
        and {
            "of": "chain" if buckets.of_chain else "market",
            "expiries": buckets.expiries,
            "strikes": BANDS,
            "vega": buckets.vega,
        },
        "notes": report.notes,
    }


def _shown(report: RiskReport) -> dict[str, Any]:
    return {name: x for name, x in _columns(report).items() if name != "borrow_rho"}


def by_position(report: RiskReport) -> bytes:
    portfolio = report.portfolio
    named = {
        "name": map(files.inert, portfolio.names),
        "quantity": np.asarray(portfolio.quantities),
    }
    return files.as_csv(named | flat_columns(_shown(report)))


def _short(name: str) -> str:
    """A long formula is cut in the middle, as its terms follow it."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 3]}...{name[-half:]}"


def show(report: RiskReport) -> None:
    portfolio, market, columns = report.portfolio, report.market, _shown(report)
    spots = ", ".join(figure(x) for x in np.ravel(market.spot).tolist())
    on = f" on {market.date}" * bool(market.date)
    terminal.say(f"{terminal.counted(len(portfolio), 'position')}{on}, at a spot of {spots}", "")
    few = [name for name in _BY_POSITION if name != "gamma" or market.spot.size == 1]
    each = flat_columns({name: columns[name] for name in few})
    cells = zip(portfolio.names, np.asarray(portfolio.quantities), *each.values(), strict=True)
    rows = [[_short(name), *map(figure, numbers)] for name, *numbers in cells]
    terminal.table(["position", "quantity", *each], rows)

    terminal.say("", "Totals", "")
    names = [
        *columns,
        *["buyer_price"] * (not market.is_linear),
        *["borrow_rho"] * market.has_two_rates,
    ]
    net = {name: x[None] for name in names if (x := report.net.get(name)) is not None}
    totals = [
        [name, figure(x.item(), 2 if name == "error" else 7), _UNITS.get(key) or UNITS[key]]
        for name, x in flat_columns(net).items()
        for key in [name.partition("[")[0]]
    ]
    terminal.table(["", "net", "unit"], totals, words=(0, 2))
    terminal.paragraphs(_ONE_DELTA if columns["strike_delta"] is None else _DELTAS)

    spot, vol, (days,) = report.moves
    after = f" after {days:g} days" * bool(days)
    terminal.say("", f"Ladder: the change of value{after}, by spot and by points of vol", "")
    terminal.table(
        ["spot", *(f"vol {100 * x:+g}" for x in vol)],
        ([f"{100 * x:+g}%", *map(figure, row)] for x, row in zip(spot, report.ladder, strict=True)),
    )
    if (buckets := report.buckets) is not None:
        quotes = "the chain's quotes" if buckets.of_chain else "the market's own prices"
        title = f"Vega by expiry and strike over spot, per 1.00 of the implied vols of {quotes}"
        terminal.say("", title, "")
        table = np.vstack([buckets.vega, buckets.vega.sum(axis=0)])
        table = np.column_stack([table, table.sum(axis=1)])
        decimals = max(0, 4 - int(np.log10(np.abs(table).max() or 1)))
        terminal.table(
            ["expiry", *BANDS, "all"],
            (
                [name, *(f"{round(x, decimals) + 0.0:.{decimals}f}" for x in row)]
                for name, row in zip([*buckets.expiries, "all"], table, strict=True)
            ),
        )
    terminal.paragraphs(*report.notes)
