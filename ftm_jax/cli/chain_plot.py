"""A chain's fit as a picture."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..calibration.chain_fit import FLAT, ChainFit
from ..calibration.chain_scores import quoted_vols
from ..pricing.markets.surface import Surface
from ..quotes import Quotes
from . import plots

_MOST_PANELS = 71


def smiles(quotes: Quotes, fit: ChainFit, names: list[str], title: str) -> Figure:
    """Bids, asks and the fit as implied volatilities, and then any local volatility."""
    fitted, surface = np.flatnonzero(fit.used), getattr(fit.market, "vol", None)
    chosen = fitted[np.linspace(0, len(fitted) - 1, min(len(fitted), _MOST_PANELS)).astype(int)]
    if len(chosen) < len(names):
        title += f" ({len(chosen)} of {len(names)} expiries)"
    count = len(chosen) + isinstance(surface, Surface)
    columns = count if count < 4 else round(count**0.5 + 0.3)
    rows = -(-count // columns)
    figure, panels = plots.sheet(title, rows, columns, (max(9, 4 * columns), 1.2 + 2.9 * rows))
    each, (bids, asks) = fit.by_quote, 100 * quoted_vols(quotes, fit)
    shown = each.used & np.isfinite(each.model_vol)  # a price with no time value has none
    for panel, place in zip(panels, chosen, strict=False):
        own = _telling(
            quotes, np.flatnonzero(shown & (each.expiry_index == place)), fit.forward[place]
        )
        marks: dict = {}
        for name, calls, colour in (("calls", True, "C0"), ("puts", False, "C1")):
            side = own[quotes.is_call[own] == calls]
            bars = panel.vlines(quotes.strike[side], bids[side], asks[side], colour, linewidth=1.2)
            panel.plot(quotes.strike[side], np.c_[bids, asks][side], "_", color=colour, ms=3)
            marks[f"{name}, bid to ask"] = bars
        (marks[f"{fit.model} fit"],) = panel.plot(
            quotes.strike[own], 100 * each.model_vol[own], color="black", linewidth=1
        )
        if fit.model == FLAT:
            marks["overall fit"] = panel.axhline(100 * fit.overall.vol, color="C2", linestyle="--")
        marks["forward"] = panel.axvline(fit.forward[place], color="grey", linestyle=":")
        panel.set(title=names[place], xlabel="strike", ylabel="implied volatility, %")
        panel.locator_params(nbins=6)
    if isinstance(surface, Surface):
        _local(panels[len(chosen)], surface, quotes.strike[each.used])
    for panel in panels[count:]:
        panel.set_visible(False)
    plots.legend(figure, list(marks.values()), list(marks), len(marks))
    return figure


def _telling(quotes: Quotes, rows: np.ndarray, forward: float) -> np.ndarray:
    """By rising strike. One in the money is left out if one out of the money has its strike."""
    out = quotes.is_call[rows] == (quotes.strike[rows] > forward)
    rows = rows[out | ~np.isin(quotes.strike[rows], quotes.strike[rows[out]])]
    return rows[np.argsort(quotes.strike[rows])]


def _local(panel: Axes, surface: Surface, strikes: np.ndarray) -> None:
    days = 365 * np.asarray(surface.times)
    shades = matplotlib.cm.ScalarMappable(matplotlib.colors.Normalize(0, days[-1]), "viridis")
    for day, levels, values in zip(
        days, np.asarray(surface.levels), np.asarray(surface.values), strict=True
    ):
        panel.plot(levels, 100 * values, color=shades.to_rgba(day), linewidth=1.2)
    if np.ptp(strikes):
        panel.set_xlim(strikes.min(), strikes.max())
    panel.set(title="local volatility", xlabel="spot", ylabel="%", ylim=(0, None))
    panel.locator_params(nbins=6)
    panel.figure.colorbar(shades, ax=panel, label="up to day")
