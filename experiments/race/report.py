"""The race as Markdown, as JSON, and as a plot of error against time."""

import json
import os
import platform
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from experiments._study import OUTPUT

from .judge import Entry, Result, Verdict, reached
from .problems import NAMES, OURS, ROWS, SAMPLE
from .references import GREEK_SLACK
from .worker import Point

_LEGEND = f"""\
Errors are relative. For a random method, an error is the root mean square over seeds. A setting
counts only if every finer one that ran is within the error too; † marks one with none finer. Times
are medians of warm runs, and the ratio is the peer's over ours. In a book, times are per contract
and the error is the worst of {len(SAMPLE)} contracts, which are all that the peers price. A greek
may be {GREEK_SLACK} times further off than the price, relative to the largest of its kind. Memory
is the peak of the contestant's process, up to and including that setting."""


def _time(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{_number(seconds * scale)} {unit}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(r)} |" for r in (headings, ["---"] * len(headings), *rows))


def _outcome(point: Point | None, entry: Entry) -> str:
    if not entry.points:
        return entry.trouble or "no result"
    if point is None:
        best = min(entry.points, key=lambda p: p.error)
        return f"not reached: at best {best.error:.1e} in {_time(best.warm)}"
    if point.share < 1:
        return f"{_time(point.warm)}, projected from {point.share:.0%} of its recipe"
    return _time(point.warm) + (" †" if point == entry.points[-1] else "")


def _score(ratio: float | None, target: float | None, verdict: Verdict) -> list[str]:
    wanted = "–" if target is None else f"{_number(target)}×"
    if ratio is None:
        return ["–", wanted, "missed" if verdict.peer and not verdict.ours and target else "–"]
    shown = f"{'' if verdict.peer else '> '}{_number(ratio)}×"
    if target is None:
        return [shown, wanted, "–"]
    return [shown, wanted, "met" if ratio >= target else "missed" if verdict.peer else "undecided"]


def summary(results: Sequence[Result]) -> str:
    rows = []
    for result in results:
        for verdict in result.verdicts:
            match, ours, peer = verdict.match, verdict.ours, verdict.peer
            title, shared = ROWS[result.row].title, [NAMES[match.peer], f"{verdict.error:.1e}"]
            times = _outcome(ours, result.entries[OURS]), _outcome(peer, result.entries[match.peer])
            compiling = " / ".join(_time(p and p.compile) for p in (ours, peer))
            memory = " / ".join(f"{p.memory:,.0f}" if p else "–" for p in (ours, peer))
            score = _score(verdict.ratio, match.target, verdict)
            rows.append([title, *shared, *times, *score, compiling, memory])
            if verdict.cold_ratio is not None:
                note = ", projected" if peer.share < 1 else ""
                times = _time(ours.cold), _time(peer.cold) + note
                score = _score(verdict.cold_ratio, match.cold_target, verdict)
                rows.append([f"{title}, cold start", *shared, *times, *score, "–", "–"])
    headings = ["Problem", "Peer", "Error", "Our time", "Peer's time", "Ratio", "Target", "Verdict"]
    return _table([*headings, "Compile, ours / peer", "MB, ours / peer"], rows)


def _details(result: Result) -> str:
    truth, rows, notes = result.reference, [], []
    for contestant, entry in result.entries.items():
        points = entry.points[::-6][::-1] if contestant == "deep" else entry.points
        for p in points:
            figures = [f"{p.error:.1e}", _time(p.warm), _time(p.compile), f"{p.memory:,.0f}"]
            rows.append([NAMES[contestant], p.label, *figures, str(p.runs)])
        if entry.trouble:
            notes.append(f"{NAMES[contestant]} {entry.trouble}.")
        if contestant == "deep" and points:
            known = result.verdicts[0].match.error
            since = reached(entry.points, known)
            fate = f"stayed within it from {_time(since.warm)} on" if since else "ended outside it"
            notes.append(f"The peer's README gives {known:.1e}. Its one run here {fate}.")
    first = f"The first value is {truth.values[0]:.8g}."
    headings = ["Contestant", "Setting", "Error", "Warm", "Compile", "MB", "Runs"]
    heading = f"## {ROWS[result.row].title} (`{result.row}`, {result.seconds:.0f} s)"
    text = " ".join([f"The reference is {truth.source}.", first, *notes])
    return "\n\n".join([heading, text, _table(headings, rows)])


def _draw(axes: Axes, result: Result) -> None:
    for contestant, entry in result.entries.items():
        if entry.points:
            times, errors = zip(*((p.warm, max(p.error, 1e-9)) for p in entry.points), strict=True)
            colour = f"C{list(NAMES).index(contestant)}"
            axes.plot(times, errors, ".-", color=colour, label=NAMES[contestant])
    for verdict in result.verdicts:
        axes.axhline(verdict.error, color="grey", linestyle=":", linewidth=1)
        for point in (verdict.ours, verdict.peer):
            if point and point.share == 1:
                axes.plot(point.warm, max(point.error, 1e-9), "ko", fillstyle="none", markersize=9)
    each = " per contract" if len(ROWS[result.row].terms.contracts()) > 1 else ""
    axes.set(title=ROWS[result.row].title, xscale="log", yscale="log")
    axes.set(xlabel=f"warm seconds{each}", ylabel="relative error")
    low, high = axes.get_xlim()
    if high > 10 * low:
        axes.xaxis.set_minor_formatter(NullFormatter())
    if any(entry.points for entry in result.entries.values()):
        axes.legend(fontsize="small")


def _figure(results: Sequence[Result]) -> Figure:
    columns = min(len(results), 4)
    rows = -(-len(results) // columns)
    figure = Figure(figsize=(4.2 * columns, 3.3 * rows + 0.4), layout="constrained")
    figure.suptitle("Dotted: the error to reach. Ringed: what counts.")
    for place, result in enumerate(results, 1):
        _draw(figure.add_subplot(rows, columns, place), result)
    return figure


def _machine() -> str:
    parts = [f"{os.cpu_count()} {platform.machine()} cores", f"Python {platform.python_version()}"]
    for package in ("jax", "scipy", "QuantLib"):
        try:
            parts.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    return ", ".join(parts)


def _plain(value: Any) -> Any:
    """Named tuples as dictionaries, and a failure's infinite error as None."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if value == float("inf") else value


def save(name: str, results: list[Result]) -> None:
    OUTPUT.mkdir(exist_ok=True)
    machine = _machine()
    parts = ["# Time to reach an error", f"On {machine}.", summary(results), _LEGEND]
    text = "\n\n".join([*parts, *map(_details, results)])
    (OUTPUT / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    data = json.dumps({"machine": machine, "rows": _plain(results)}, indent=1)
    (OUTPUT / f"{name}.json").write_text(data + "\n", encoding="utf-8")
    _figure(results).savefig(OUTPUT / f"{name}.png", dpi=120)
