"""The command's pictures. They need no display."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import files

if TYPE_CHECKING:
    from ..pricing.hedge import Hedge

_MOST_DOTS = 4000


def sheet(
    title: str, rows: int, columns: int, size: tuple[float, float]
) -> tuple[Figure, list[Axes]]:
    figure = Figure(size, dpi=120, layout="constrained")
    figure.suptitle(title, parse_math=False, usetex=False)
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def legend(figure: Figure, lines: list, names: list[str], columns: int) -> None:
    key = figure.legend(lines, names, loc="outside lower center", ncols=columns, frameon=False)
    for text in key.get_texts():
        text.set(parse_math=False, usetex=False)


def save(figure: Figure, path: Path) -> None:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(content, format=path.suffix[1:].lower())
    files.write(path, content.getvalue())


def profile(
    spots: np.ndarray, curves: dict[str, np.ndarray], labels: list[str], today: list[float]
) -> Figure:
    """Value, delta and gamma against the first asset's spot, with a line for each contract."""
    names = [name for name in ("price", "delta", "gamma") if name in curves]
    title = labels[0] if len(labels) == 1 else f"{len(labels)} contracts"
    figure, panels = sheet(title, 1, len(names), (1 + 3.7 * len(names), 4.2))
    of_first = " of asset 1" if len(today) > 1 else ""
    for panel, name in zip(panels, names, strict=True):
        lines = panel.plot(spots, curves[name].reshape(len(spots), len(labels), -1)[..., 0])
        mark = panel.axvline(today[0], color="grey", linewidth=1, linestyle=":")
        panel.set(xlabel="spot" + of_first, title="value" if name == "price" else name + of_first)
    lines, keys = [*lines, mark], [*(labels if labels[1:] else ["seller"]), "today's spot"]
    if "buyer_price" in curves:
        panels[0].set_prop_cycle(None)
        lines.append(panels[0].plot(spots, curves["buyer_price"], linestyle="--")[0])
        keys.append("buyer (dashed)")
    legend(figure, lines, keys, 3)
    return figure


def replication(hedge: Hedge, title: str) -> Figure:
    figure, (spread, by_spot) = sheet(title, 1, 2, (11, 4.6))
    low, high = np.percentile(np.stack([hedge.unhedged, hedge.hedged]), (0.5, 99.5))
    bins = np.histogram_bin_edges(hedge.hedged, 120, (low, high))
    spot, dots, names = hedge.spot[:_MOST_DOTS].mean(axis=1), [], []
    for name, gains, colour in (("no hedge", hedge.unhedged, "C1"), ("hedged", hedge.hedged, "C0")):
        shares = np.full(len(gains), 100 / len(gains))
        spread.hist(gains, bins.tolist(), weights=shares, color=colour, alpha=0.7)
        by_spot.scatter(spot, gains[:_MOST_DOTS], 3, colour, alpha=0.5, linewidths=0)
        dots.append(spread.patches[-1])
        names.append(f"{name}: standard deviation {gains.std():.3g}")
    gain = "gain at settlement, in today's money"
    spread.set(xlabel=gain, ylabel="% of paths")
    several = hedge.spot.shape[1] > 1
    by_spot.set(xlabel=f"{'mean of the spots' if several else 'spot'} at maturity", ylabel=gain)
    legend(figure, dots, names, 2)
    return figure
