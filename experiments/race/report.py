"""The race as Markdown: a summary, the cold starts, and every setting of each row."""

from collections.abc import Sequence

from .problems import NAMES, OURS, SAMPLE
from .references import GREEK_SLACK
from .results import Contest, Entry, Point, Result

_LEGEND = f"""\
Errors are relative. For a random method, an error is the root mean square over seeds. Our time is
that of the method that `tolerance=` picks, which counts only if its true error is within the row's.
The search for it is made once, in a new process, and includes compiling. A peer's setting counts
only if every finer one that ran is within the error too; † marks one with none finer. Times are
medians of warm runs, and the ratio is the peer's over ours. In a book, they are per contract and
the error is the worst of {len(SAMPLE)} contracts, which are all that the peers price. A greek may
be {GREEK_SLACK} times further off than the price, relative to the largest of its kind. A fit has no
tolerance: its errors are weighted root mean squares in points of volatility. Memory is the peak of
the contestant's process, up to and including that setting."""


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


def _achieved(seconds: float, error: float) -> str:
    return f"{_time(seconds)}, {scientific(error)}"


def _outcome(point: Point | None, entry: Entry) -> str:
    if point:
        return _time(point.warm)
    if entry.trouble:
        return _trouble(entry)
    last = entry.finest()
    return f"not reached: {scientific(last.error)} in {_time(last.warm)}"


def ratio(contest: Contest) -> str:
    if contest.ratio is None:
        return "–"
    return f"{'' if contest.their_point else '> '}{number(contest.ratio)}×"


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
            default = _achieved(point.warm, point.error)
    search = _time(contest.ours.points[0].search if contest.ours.points else None)
    return [result.title, error, NAMES[contest.peer], *times, ratio(contest), search, default]


def summary(results: Sequence[Result]) -> str:
    headings = ["Problem", "Error", "Peer", "Peer's time", "Our time", "Ratio", "Search"]
    rows = [_line(result, contest) for result in results for contest in result.contests]
    return _table([*headings, "Default's time and error"], rows)


def _cold(entry: Entry, contest: Contest) -> list[str]:
    if not entry.points:
        return [_trouble(entry), "–"]
    ours, theirs = entry.points[0], contest.their_point
    figures = _achieved(ours.cold, ours.cold_error)
    if ours.cold_error > contest.error:
        return [figures, "not reached"]
    return [figures, f"{number(theirs.cold / ours.cold)}×" if theirs else "–"]


def cold_starts(results: Sequence[Result]) -> str:
    """From the launch of a process to its result. Empty if no row has the deep peer."""
    rows = []
    for result in results:
        for contest in (c for c in result.contests if c.peer == "deep"):
            last = contest.their_point
            theirs = _achieved(last.cold, last.error) if last else _trouble(contest.theirs)
            ours = *_cold(contest.ours, contest), *_cold(result.default, contest)
            rows.append([result.title, scientific(contest.error), theirs, *ours])
    calls = ["`solve(bsde, tolerance=...)`", "Ratio", "`solve(bsde)`", "Ratio"]
    return _table(["Problem, from a cold start", "Error", NAMES["deep"], *calls], rows) * bool(rows)


def _details(result: Result) -> str:
    entries = {NAMES[OURS]: result.default}
    for contest in (c for c in result.contests if c.error is not None):
        entries[f"{NAMES[OURS]} to {scientific(contest.error)}"] = contest.ours
    entries |= {NAMES[contest.peer]: contest.theirs for contest in result.contests}
    rows, notes = [], [f"The reference is {result.reference}."]
    for name, entry in entries.items():
        for p in entry.points[::-6][::-1] if name == NAMES["deep"] else entry.points:
            times = map(_time, (p.warm, p.compile, p.search))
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
    headings = ["Contestant", "Setting", "Error", "Warm", "Compile", "Search", "MB", "Runs"]
    heading = f"## {result.title} (`{result.row}`, {result.seconds:.0f} s)"
    return "\n\n".join([heading, " ".join(notes), _table(headings, rows)])


def tables(results: Sequence[Result]) -> str:
    return "\n\n".join(filter(None, [summary(results), cold_starts(results)]))


def markdown(results: Sequence[Result]) -> str:
    machines = "; and on ".join(dict.fromkeys(result.machine for result in results))
    parts = ["# Time to reach an error", f"On {machines}.", tables(results), _LEGEND]
    return "\n\n".join([*parts, *map(_details, results)]) + "\n"
