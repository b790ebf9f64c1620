"""One contestant on one row, in a process of its own.

It reads a `Job`, and prints a line of JSON for each `Point` or for the reason that there is none.
It imports only what its contestant needs, so that it also runs in the deep peer's environment.
"""

import json
import sys
import time
from collections.abc import Iterable, Iterator
from importlib import import_module
from itertools import groupby

from .measure import Job, error_of, measure, peak_memory
from .problems import OURS, ROWS, Rung
from .results import Point

_SHARING_A_MODULE = dict.fromkeys(("sobol", "choi", "fixed_point"), "quantlib")
_CONFIRMATIONS = 2  # finer rungs that a peer runs after reaching the error


def _climb(job: Job, rungs: Iterable[Rung], imports: float) -> Iterator[Point]:
    """A peer stops once the error is confirmed, or its time is up. It compiles nothing."""
    start, within = time.perf_counter(), 0
    for rung in rungs:
        begun = time.perf_counter()
        point = measure(job, rung)
        yield point._replace(cold=imports + point.warm)
        within = within + 1 if point.error <= job.error else 0
        now = time.perf_counter()
        # The next rung will take about twice as long. A first crossing earns time for a check.
        late = now - start + 2 * (now - begun) > job.cap * (2 if within == 1 else 1)
        if within > _CONFIRMATIONS or late:
            return


def _train(job: Job) -> Iterator[Point]:
    from . import deep

    for done, seconds, y0 in deep.train(ROWS[job.row].terms):
        error, cold = error_of(job, [y0]), time.time() - job.launched
        yield Point(f"{done:,} iterations", error, seconds, peak_memory(), cold=cold)


def _findings(job: Job) -> Iterator[Point | str]:
    if job.contestant == OURS:
        from . import ours

        yield ours.enter(job)
    elif job.contestant == "calibration":
        from . import chain

        yield from chain.fits(job)
    elif job.contestant == "deep":
        yield from _train(job)
    else:
        name = _SHARING_A_MODULE.get(job.contestant, job.contestant)
        every = import_module(f".{name}", __package__).ladder(ROWS[job.row], job.contestant)
        imports = time.time() - job.launched
        for _, rungs in groupby(every, lambda rung: rung.ladder):
            yield from _climb(job, rungs, imports)


if __name__ == "__main__":
    for found in _findings(Job(**json.load(sys.stdin))):
        fields = {"trouble": found} if isinstance(found, str) else found._asdict()
        print(json.dumps(fields), flush=True)
