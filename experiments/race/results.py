"""What the race found, which settings count, and the JSON file that keeps it between runs."""

import json
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from .problems import ROW_NAMES


class Point(NamedTuple):
    """What one setting achieved. Times are in seconds."""

    label: str
    error: float
    warm: float  # for all of the row's contracts
    memory: float  # the process's peak so far, in MB
    compile: float | None = None
    runs: int = 1
    ladder: int = 0
    cold: float | None = None  # from the launch of the process to its first result


class Entry(NamedTuple):
    """A contestant's settings, and why there are none or too few."""

    points: list[Point]
    trouble: str | None = None

    def ladders(self) -> list[list[Point]]:
        return [list(points) for _, points in groupby(self.points, lambda point: point.ladder)]

    def finest(self) -> Point:
        """The quickest of the settings at which the ladders ended."""
        return min((ladder[-1] for ladder in self.ladders()), key=lambda point: point.warm)

    def reached(self, error: float | None) -> Point | None:
        """The fastest setting that is within the error, and has no finer one outside it."""
        settled = [
            point
            for ladder in self.ladders()
            for k, point in enumerate(ladder)
            if error is None or all(finer.error <= error for finer in ladder[k:])
        ]
        return min(settled, key=lambda point: point.warm, default=None)


class Contest(NamedTuple):
    """One line of the summary."""

    peer: str
    error: float | None  # None in a fit
    ours: Entry
    theirs: Entry

    @property
    def our_point(self) -> Point | None:
        return self.ours.reached(self.error)

    @property
    def their_point(self) -> Point | None:
        if self.peer == "deep":  # its recipe cannot know when to stop, so the whole of it counts
            return None if self.theirs.trouble else self.theirs.points[-1]
        return self.theirs.reached(self.error)

    def ratio(self, time: str = "warm") -> float | None:
        """The peer's warm or cold time over ours. Without `their_point`, it is a lower bound."""
        if not self.our_point or (self.theirs.trouble and not self.their_point):
            return None
        theirs = self.their_point or self.theirs.finest()
        return getattr(theirs, time) / getattr(self.our_point, time)


class Result(NamedTuple):
    row: str  # for a chain from a file, with a colon and the file's name
    title: str
    reference: str
    contests: list[Contest]
    default: Entry
    seconds: float = 0.0
    machine: str = ""

    def entries(self) -> list[Entry]:
        return [self.default, *(side for c in self.contests for side in (c.ours, c.theirs))]


_RECORDS = {kind._fields: kind for kind in (Point, Entry, Contest, Result)}


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {key: _plain(item) for key, item in value._asdict().items()}
    return [_plain(item) for item in value] if isinstance(value, list) else value


def load(path: Path) -> list[Result]:
    if not path.exists():
        return []
    try:
        text = path.read_text(encoding="utf-8")
        return json.loads(text, object_hook=lambda fields: _RECORDS[tuple(fields)](**fields))
    except (KeyError, ValueError):
        raise ValueError(f"{path} is not in the race's format; move it, or give --name") from None


def merge(path: Path, result: Result) -> None:
    """Put the result in the file, in place of any earlier one of its row."""
    by_row = {each.row: each for each in [*load(path), result]}
    names = [row for name in ROW_NAMES for row in sorted(by_row) if row.split(":")[0] == name]
    path.parent.mkdir(exist_ok=True)
    draft = path.with_suffix(".part")
    draft.write_text(json.dumps(_plain([by_row[n] for n in names]), indent=1) + "\n", "utf-8")
    draft.replace(path)
