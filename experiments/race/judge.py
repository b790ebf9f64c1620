"""Running a row's contestants one after another, and deciding each match."""

import json
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from .problems import OURS, ROWS, Match
from .references import Reference, reference
from .worker import QUANTLIB, Job, Point

_ROOT = Path(__file__).parents[2]


class Options(NamedTuple):
    seeds: int
    cap: float
    deep_cap: float
    deep_python: str | None


class Entry(NamedTuple):
    """A contestant's rungs, and why there are none or too few."""

    points: list[Point]
    trouble: str | None = None


class Verdict(NamedTuple):
    match: Match
    error: float
    ours: Point | None
    peer: Point | None
    ratio: float | None = None
    cold_ratio: float | None = None


class Result(NamedTuple):
    row: str
    reference: Reference
    entries: dict[str, Entry]
    verdicts: list[Verdict]
    seconds: float


def _enter(job: Job, options: Options) -> Entry:
    python = options.deep_python if job.contestant == "deep" else sys.executable
    if python is None:
        return Entry([], "skipped: no --deep-python")
    if job.contestant in QUANTLIB and find_spec("QuantLib") is None:
        return Entry([], "skipped: QuantLib is not installed")
    try:
        done = subprocess.run(
            [python, "-m", f"{__package__}.worker"],
            input=json.dumps(job._replace(launched=time.time())._asdict()),
            capture_output=True,
            text=True,
            cwd=_ROOT,
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_PLATFORMS": "cpu"},
        )
    except OSError as error:
        return Entry([], f"failed: {error.strerror}")
    points = [Point(**json.loads(line)) for line in done.stdout.splitlines() if line[:1] == "{"]
    if done.returncode == 0:
        return Entry(points)
    print(done.stderr, file=sys.stderr)
    cause = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
    return Entry(points, f"failed: {cause[-1]}")


def reached(points: list[Point], error: float) -> Point | None:
    """The fastest rung that is within the error, and has no finer rung outside it."""
    settled = [p for k, p in enumerate(points) if all(q.error <= error for q in points[k:])]
    return min(settled, key=lambda point: point.warm, default=None)


def _decide(match: Match, ours: list[Point], theirs: list[Point]) -> Verdict:
    error, peer = match.error, reached(theirs, match.error)
    if match.peer == "deep" and theirs:
        # We must beat both the error that its recipe is known for and the one it ended with here.
        last = theirs[-1]
        error, rest = min(error, last.error), last.warm * (1 / last.share - 1)
        peer = last._replace(warm=last.warm + rest, cold=last.cold + rest)
    best = reached(ours, error)
    if best is None or not theirs:
        return Verdict(match, error, best, peer)
    # A peer that never got there needs more than its finest rung took.
    return Verdict(match, error, best, peer, (peer or theirs[-1]).warm / best.warm)


def race(name: str, options: Options) -> Result:
    start, row = time.perf_counter(), ROWS[name]
    truth = reference(row)
    job = Job(name, OURS, truth.values, truth.scales, 0.0, options.seeds, options.cap)
    entries, verdicts = {OURS: _enter(job, options)}, []
    for match in row.matches:
        cap = options.deep_cap if match.peer == "deep" else options.cap
        if match.peer not in entries:
            theirs = job._replace(contestant=match.peer, error=match.error, cap=cap)
            entries[match.peer] = _enter(theirs, options)
        verdict = _decide(match, entries[OURS].points, entries[match.peer].points)
        if match.cold_target and verdict.ours and verdict.peer:
            ours = verdict.ours
            # A later rung finds some of its work done, so it starts again in a new process.
            fresh = [ours]
            if ours != entries[OURS].points[0]:
                fresh = _enter(job._replace(cold=ours.label), options).points
            if fresh:
                ours = ours._replace(cold=fresh[0].cold)
                verdict = verdict._replace(ours=ours, cold_ratio=verdict.peer.cold / ours.cold)
        verdicts.append(verdict)
    return Result(name, truth, entries, verdicts, time.perf_counter() - start)
