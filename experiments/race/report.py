"""The race as Markdown: a summary, and every setting of each row."""

from collections.abc import Sequence

from .problems import CHECKED, NAMES, OURS
from .references import GREEK_SLACK
from .results import Contest, Entry, Point, Result

_LEGEND = f"""\
Errors are relative. For a random method, an error is the root mean square over seeds. Our times are
those of the method that `tolerance=` picks, which counts only if its true error is within the
row's. A peer's setting counts only if every finer one that ran is within the error too; † marks one
with none finer. Warm times are medians. Cold times run from the launch of a process, and ours
include the search. A ratio is the peer's time over ours. In a book, the error is the worst of
{CHECKED} contracts, from which the peers' times are scaled. A greek may be {GREEK_SLACK} times
further off than the price, relative to the largest of its kind. A fit has no tolerance: its errors
are weighted root mean squares in points of volatility. Memory is the peak of the contestant's
process, up to and including that setting."""


def number(value: float) -> str:
    """To two digits, or to the unit."""
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}".rstrip(".")


def scientific(error: float) -> str:
    return f"{error:.1e}".replace(".0e", "e").replace("e-0", "e-").replace("e+00", "")


def _time(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{number(seconds * scale)} {unit}"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(r)} |" for r in (headings, ["---"] * len(headings), *rows))


def _trouble(entry: Entry) -> str:
    """In short. The details have the rest."""
    return (entry.trouble or "no result").split(":")[0]


def _times(point: Point) -> str:
    return f"{_time(point.warm)} / {_time(point.cold)}"


def _outcome(point: Point | None, entry: Entry) -> str:
    if point:
        return _times(point)
    if entry.trouble:
        return _trouble(entry)
    last = entry.finest()
    return f"only {scientific(last.error)} in {_time(last.warm)}"


def ratio(contest: Contest, time: str = "warm") -> str:
    if (value := contest.ratio(time)) is None:
        return "–"
    return f"{'' if contest.their_point else '>'}{number(value)}×"


def _line(result: Result, contest: Contest) -> list[str]:
    ours, theirs = contest.our_point, contest.their_point
    times = [_outcome(theirs, contest.theirs), _outcome(ours, contest.ours)]
    default = _trouble(result.default)
    if contest.error is None:
        error = f"ours {ours.error:.3g}, its {theirs.error:.3g}" if ours and theirs else "–"
        default = "the same"
    else:
        error = scientific(contest.error)
        if contest.peer != "deep" and theirs in [each[-1] for each in contest.theirs.ladders()]:
            times[0] += " †"
        if point := result.default.reached(None):
            default = f"{_times(point)}, {scientific(point.error)}"
    ratios = f"{ratio(contest)} / {ratio(contest, 'cold')}"
    return [result.title, error, NAMES[contest.peer], *times, ratios, default]


def summary(results: Sequence[Result]) -> str:
    headings = ["Problem", "Error", "Peer", "Peer, warm / cold", "Ours, warm / cold", "Ratios"]
    rows = [_line(result, contest) for result in results for contest in result.contests]
    return _table([*headings, "Default, and its error"], rows)


def _details(result: Result) -> str:
    entries = {NAMES[OURS]: result.default}
    for contest in (c for c in result.contests if c.error is not None):
        entries[f"{NAMES[OURS]} to {scientific(contest.error)}"] = contest.ours
    entries |= {NAMES[contest.peer]: contest.theirs for contest in result.contests}
    rows, notes = [], [f"The reference is {result.reference}."]
    for name, entry in entries.items():
        for p in entry.points[::-6][::-1] if name == NAMES["deep"] else entry.points:
            times = map(_time, (p.warm, p.compile, p.cold))
            rows.append(
                [name, p.label, scientific(p.error), *times, f"{p.memory:,.0f}", f"{p.runs}"]
            )
        if entry.trouble:
            notes.append(f"{name}: {entry.trouble.rstrip('.')}.")
    for contest in result.contests:
        if contest.peer == "deep" and contest.their_point:
            since = contest.theirs.reached(contest.error)
            fate = f"stayed within it from {_time(since.warm)} on" if since else "ended outside it"
            notes.append(f"The error to reach is {scientific(contest.error)}. The peer {fate}.")
    headings = ["Contestant", "Setting", "Error", "Warm", "Compile", "Cold", "MB", "Runs"]
    heading = f"## {result.title} (`{result.row}`, {result.seconds:.0f} s)"
    return "\n\n".join([heading, " ".join(notes), _table(headings, rows)])


def markdown(results: Sequence[Result]) -> str:
    machines = "; and on ".join(dict.fromkeys(result.machine for result in results))
    parts = ["# Time to reach an error", f"On {machines}.", summary(results), _LEGEND]
    return "\n\n".join([*parts, *map(_details, results)]) + "\n"
