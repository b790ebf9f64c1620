"""The time, the error and the memory of one setting."""

import resource
import time
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from .problems import Rung
from .results import Point

_TIMED_SECONDS, _MOST_RUNS = 0.4, 1000
_HEAVY_SECONDS = 2.0  # a default that takes longer gets one warm run


class Job(NamedTuple):
    row: str
    contestant: str
    values: list[float]
    scales: list[float]
    error: float | None  # None asks for our default method
    seeds: int
    cap: float
    launched: float = 0.0
    chain: str | None = None


def peak_memory() -> float:
    """On Linux, ru_maxrss would include the parent's peak."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def error_of(job: Job, results: list[Any]) -> float:
    """The root mean square over seeds, of the value for which it is largest."""
    errors = (np.reshape(results, (len(results), -1)) - job.values) / job.scales
    worst = float(np.sqrt(np.mean(errors**2, axis=0)).max())
    return worst if np.isfinite(worst) else float("inf")


def repeated(rung: Rung, seeds: int, patient: bool = True) -> tuple[list[Any], Point]:
    """The result of each run, and a point that still lacks its error."""
    results, seconds, skipped = [], [], int(rung.compiled)

    def run() -> None:
        start = time.perf_counter()
        results.append(np.asarray(rung.run(len(results) if rung.random else 0)))
        seconds.append(time.perf_counter() - start)

    run()
    # Three warm runs or more, unless they are slow enough to be steady.
    while len(seconds) < _MOST_RUNS and sum(seconds[skipped:]) < (
        _TIMED_SECONDS if len(seconds) >= 3 + skipped else 1.0
    ):
        run()
    while rung.random and len(results) < seeds and (patient or seconds[-1] < _HEAVY_SECONDS):
        run()
    warm = median(seconds[skipped:])
    compiling = max(seconds[0] - warm, 0) if rung.compiled else None
    figures = warm / rung.share, peak_memory(), compiling, len(results), rung.ladder
    return results, Point(rung.label, np.inf, *figures)


def measure(job: Job, rung: Rung) -> Point:
    results, point = repeated(rung, job.seeds, patient=job.error is not None)
    return point._replace(error=error_of(job, results))
