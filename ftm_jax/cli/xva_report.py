"""What `ftm xva` shows: its numbers, as tables, as JSON and as a picture."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..portfolio.credit import Adjustments, Credit, exposure, xva
from ..pricing.dates import Dates, time_or_date
from ..pricing.groups import Grouped
from ..pricing.markets.base import Market
from ..pricing.netting.adjustment import Exposure
from ..pricing.portfolio import Portfolio
from . import terminal
from .terminal import figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIMES = 24  # of the exposure by default. Today is left out, as shares are still due then
_MEANINGS = {
    "clean": "the holder's value at the market's rate, with no default",
    "cva": "what the counterparty's default is expected to cost",
    "dva": "what the holder's own default is expected to save",
    "fva": "the cost of funding what is not collateralised",
    "value": "clean - cva + dva - fva",
    "error": "an estimate, for any of these",
}


class XvaReport(NamedTuple):
    heading: str
    date: str | None
    adjustments: Adjustments
    times: np.ndarray  # in years
    exposure: Exposure
    quantile: float
    notes: tuple[str, ...]


def of(
    portfolio: Portfolio,
    market: Market,
    terms: dict[str, Any],
    times: list | None,
    quantile: float,
    advance: Callable[..., None],
) -> XvaReport:
    credit, grouped = Credit(**terms), Grouped.of(portfolio, market)
    given = np.linspace(0, grouped.horizon, _TIMES + 1)[1:] if times is None else times
    given = time_or_date("--times", given, lambda _, x: np.array(x, float))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Position .* expired")  # which the notes say
        advance(0, 2, "Exposure (a new kind compiles first)")
        profile = exposure(portfolio, market, given, quantile=quantile)
        advance(1, 2, "Adjustments")
        adjustments = xva(portfolio, market, credit)
    years = given.years_from(market.date) if isinstance(given, Dates) else given
    date = None if market.date is None else market.date.isoformat()
    heading = terminal.counted(len(portfolio), "position") + f" on {date}" * bool(date)
    notes = (*portfolio.notes, *grouped.notes)
    adjustments, profile = jax.device_get((adjustments, profile))
    return XvaReport(heading, date, adjustments, years, profile, quantile, notes)


def summary(report: XvaReport) -> dict[str, Any]:
    profile = {"times": report.times, "quantile": report.quantile} | report.exposure._asdict()
    rest = {"date": report.date, "exposure": profile, "notes": report.notes}
    return report.adjustments._asdict() | rest


def show(report: XvaReport) -> None:
    terminal.say(report.heading, "")
    rows = [
        [name, figure(getattr(report.adjustments, name), 2 if name == "error" else 7), meaning]
        for name, meaning in _MEANINGS.items()
    ]
    terminal.table(["", "net", "meaning"], rows, words=(0, 2))
    title = "Exposure before collateral, undiscounted: the means, and the peak at"
    terminal.say("", f"{title} {100 * report.quantile:g}%", "")
    columns = zip(report.times, *report.exposure, strict=True)
    rows = [[figure(t, 4), *map(figure, row)] for t, *row in columns]
    terminal.table(["years", *Exposure._fields], rows, words=())
    terminal.paragraphs(*report.notes)


def picture(report: XvaReport, name: str) -> "Figure":
    from .plots import sheet

    found, (positive, negative, peak) = report.adjustments, report.exposure
    title = f"{name}: cva {found.cva:,.4g}, dva {found.dva:,.4g}, fva {found.fva:,.4g}"
    drawing, (panel,) = sheet(title, 1, 1, (8, 5))
    panel.plot(report.times, peak, ".--", label=f"peak, at {100 * report.quantile:g}%")
    panel.plot(report.times, positive, ".-", label="mean positive")
    panel.plot(report.times, -negative, ".-", label="mean negative")
    panel.axhline(0, color="grey", linewidth=1)
    panel.set(xlabel="years", ylabel="exposure")
    panel.legend(frameon=False)
    return drawing
