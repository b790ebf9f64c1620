"""One contestant on one row, in a process of its own. Reads a `Job` and prints a line per rung.

It imports only what its contestant needs, so that it also runs in the deep peer's environment.
"""

import json
import resource
import sys
import time
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from .problems import OURS, ROWS, Rung

QUANTLIB = ("sobol", "choi", "differences", "fixed_point")
_CONFIRMATIONS = 2  # finer rungs that a peer runs after reaching the error
_TIMED_SECONDS, _MOST_RUNS = 0.15, 200


class Job(NamedTuple):
    row: str
    contestant: str
    values: list[float]
    scales: list[float]
    error: float
    seeds: int
    cap: float
    launched: float = 0.0
    cold: str | None = None  # run only this rung, once


class Point(NamedTuple):
    """What one rung achieved. Times are in seconds."""

    label: str
    error: float
    warm: float  # per contract
    compile: float | None
    cold: float  # the process's start, and this rung's first run
    memory: float  # the process's peak so far, in MB
    runs: int = 1
    share: float = 1.0  # of the deep peer's recipe


def _peak_memory() -> float:
    """On Linux, ru_maxrss would include the parent's peak."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _error(job: Job, results: list[Any]) -> float:
    """The root mean square over seeds, of the value for which it is largest."""
    errors = (np.reshape(results, (len(results), -1)) - job.values) / job.scales
    worst = float(np.sqrt(np.mean(errors**2, axis=0)).max())
    return worst if np.isfinite(worst) else float("inf")


def _measure(job: Job, rung: Rung, startup: float) -> Point:
    results, seconds = [], []

    def run() -> None:
        start = time.perf_counter()
        results.append(np.asarray(rung.run(len(results))))
        seconds.append(time.perf_counter() - start)

    run()
    if job.cold is None:
        while rung.random and len(results) < job.seeds:
            run()
        skipped = int(rung.compiled)
        # Three warm runs or more, unless they are slow enough to be steady.
        while len(seconds) < _MOST_RUNS and sum(seconds[skipped:]) < (
            _TIMED_SECONDS if len(seconds) >= 3 + skipped else 1.0
        ):
            run()
    warm = median(seconds[rung.compiled :] or seconds)
    return Point(
        rung.label,
        _error(job, results),
        warm / rung.contracts,
        max(seconds[0] - warm, 0) if rung.compiled else None,
        startup + seconds[0],
        _peak_memory(),
        len(results),
    )


def _climb(job: Job) -> Iterator[Point]:
    """We run every rung. A peer stops once the error is confirmed, or its time is up."""
    module = "quantlib" if job.contestant in QUANTLIB else job.contestant
    rungs = import_module(f".{module}", __package__).ladder(job.row, ROWS[job.row], job.contestant)
    startup, start, within = time.time() - job.launched, time.perf_counter(), 0
    for rung in rungs:
        if job.cold not in (None, rung.label):
            continue
        begun = time.perf_counter()
        point = _measure(job, rung, startup)
        yield point
        within = within + 1 if point.error <= job.error else 0
        now = time.perf_counter()
        # The next rung will take about twice as long. A first crossing earns time for a check.
        late = now - start + 2 * (now - begun) > job.cap * (2 if within == 1 else 1)
        if job.contestant != OURS and (within > _CONFIRMATIONS or late):
            return


def _train(job: Job) -> Iterator[Point]:
    from . import deep

    for done, seconds, y0 in deep.train(ROWS[job.row].terms, job.cap):
        label, cold = f"{done:,} of {deep.ITERATIONS:,} iterations", time.time() - job.launched
        share = done / deep.ITERATIONS
        yield Point(label, _error(job, [y0]), seconds, None, cold, _peak_memory(), share=share)


if __name__ == "__main__":
    task = Job(**json.load(sys.stdin))
    for result in (_train if task.contestant == "deep" else _climb)(task):
        print(json.dumps(result._asdict()), flush=True)
