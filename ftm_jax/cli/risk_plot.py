"""The picture of a report of risk."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .plots import sheet
from .risk_report import Buckets, RiskReport
from .risk_tables import BANDS


def picture(report: RiskReport, name: str) -> Figure:
    panels = 1 if report.buckets is None else 2
    title = f"{name}: value {report.net['price']:,.6g}"
    figure, (ladder, *others) = sheet(title, 1, panels, (6.2 * panels, 5))
    spot, vol, _ = report.moves
    order = np.argsort(spot)
    for move, changes in zip(vol, report.ladder[order].T, strict=True):
        ladder.plot(100 * np.array(spot)[order], changes, "o-", label=f"vol {100 * move:+g} points")
    ladder.axhline(0, color="grey", linewidth=1)
    ladder.set(xlabel="change of spot, %", title="change of value")
    ladder.legend(frameon=False)
    if report.buckets is not None:
        _draw_vega(figure, others[0], report.buckets)
    return figure


def _draw_vega(figure: Figure, panel: Axes, buckets: Buckets) -> None:
    most = np.abs(buckets.vega).max() / 100 or 1
    image = panel.imshow(buckets.vega / 100, "RdBu", vmin=-most, vmax=most, aspect="auto")
    rows = range(0, len(buckets.expiries), 1 + len(buckets.expiries) // 25)
    panel.set_xticks(range(len(BANDS)), BANDS, rotation=45)
    panel.set_yticks(rows, [buckets.expiries[row] for row in rows])
    panel.set(xlabel="strike over spot", title="vega per point of implied volatility")
    panel.grid(False)
    figure.colorbar(image, ax=panel)
