"""The race as one bar for each row: how many times as fast we are as its fastest peer."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from .problems import NAMES
from .report import ratio, scientific
from .results import Contest, Result

_WIN, _LOSS, _UNDECIDED = "#0072b2", "#d55e00", "0.55"


def hardest(result: Result) -> Contest | None:
    """The contest in which we do worst, of those whose peer ran."""
    held = [c for c in result.contests if c.their_point or not c.theirs.trouble]
    return min(held, key=lambda contest: contest.ratio() or 0, default=None)


def figure(results: Sequence[Result]) -> Figure:
    bars = [(result.title, contest) for result in results if (contest := hardest(result))]
    bars.sort(key=lambda bar: bar[1].ratio() or 0)
    drawn = Figure(figsize=(8.5, 1.1 + 0.36 * len(bars)), layout="constrained")
    axes = drawn.add_subplot(xscale="log", yticks=[], ylim=(-0.6, len(bars) - 0.4))
    margin = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points", "ha": "right"}
    for place, (title, contest) in enumerate(bars):
        error = f", to {scientific(contest.error)}" if contest.error else ""
        axes.annotate(title, (0, place), (-4, 1), fontsize=10.5, **margin)
        peer = NAMES[contest.peer] + error
        axes.annotate(peer, (0, place), (-4, -9), fontsize=8.5, color="0.35", **margin)
        value = contest.ratio() or 1
        colour = _WIN if value > 1 else _LOSS if contest.their_point else _UNDECIDED
        bound = {} if contest.their_point else {"facecolor": "white", "hatch": "////"}
        axes.barh(place, value - 1, 0.62, left=1, **{"facecolor": colour} | bound, edgecolor=colour)
        text = ratio(contest) if contest.ratio() else "we do not reach the error"
        side = {"xytext": (-4, 0), "ha": "right"} if value < 1 else {"xytext": (4, 0)}
        axes.annotate(text, (value, place), textcoords="offset points", va="center", **side)
    values = [1, *(contest.ratio() or 1 for _, contest in bars)]
    room = 2 * (max(values) / min(values)) ** 0.12  # for the figures at the ends of the bars
    axes.set(xlim=(min(values) / room, max(values) * room), axisbelow=True)
    axes.set_xlabel("The peer's warm time over ours. A hatched bar is a lower bound.")
    axes.xaxis.set_major_formatter(lambda x, _: f"{x:,.0f}×" if x >= 1 else f"{x:g}×")
    axes.minorticks_off()
    axes.axvline(1, color="black", linewidth=1)
    axes.grid(axis="x", color="0.9")
    axes.spines[["left", "top", "right"]].set_visible(False)
    drawn.suptitle("How many times as fast ftm-jax is as the best peer that was raced")
    return drawn
