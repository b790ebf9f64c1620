"""Running a row's contestants one after another, each in a new process."""

import json
import os
import platform
import subprocess
import sys
import time
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from .measure import Job
from .problems import FIT, NAMES, OURS, ROWS, WITHOUT_SEARCH
from .references import reference
from .results import Contest, Entry, Point, Result

_ROOT = Path(__file__).parents[2]


class Options(NamedTuple):
    seeds: int
    cap: float
    deep_python: str | None


def _enter(job: Job, options: Options) -> Entry:
    python = options.deep_python if job.contestant == "deep" else sys.executable
    if python is None:
        return Entry([], "skipped: no --deep-python")
    if NAMES[job.contestant].startswith("QuantLib") and find_spec("QuantLib") is None:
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
    lines = [json.loads(line) for line in done.stdout.splitlines() if line[:1] == "{"]
    points = [Point(**line) for line in lines if "trouble" not in line]
    if done.returncode == 0:
        return Entry(points, lines[-1].get("trouble"))
    print(done.stderr, file=sys.stderr)
    cause = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
    return Entry(points, f"failed: {cause[-1]}")


def _to_errors(name: str, options: Options) -> Result:
    row = ROWS[name]
    truth = reference(row)
    job = Job(name, OURS, truth.values, truth.scales, None, options.seeds, options.cap)
    peers: dict[str, Entry] = {}
    for peer, error in sorted(row.matches, key=lambda match: match.error):
        if peer not in peers:
            peers[peer] = _enter(job._replace(contestant=peer, error=error), options)
    default, contests = _enter(job, options), []
    picked: dict[float, Entry] = {}
    for peer, error in row.matches:
        if peer == "deep" and not peers[peer].trouble:
            # We must reach both the error that its recipe is known for and the one it ended with.
            error = min(error, peers[peer].points[-1].error)
        if error not in picked:
            searches = row.terms.kind not in WITHOUT_SEARCH
            picked[error] = _enter(job._replace(error=error), options) if searches else default
        contests.append(Contest(peer, error, picked[error], peers[peer]))
    source = f"{truth.source}. The first value is {truth.values[0]:.8g}"
    return Result(name, row.title, source, contests, default)


def _fit(chain: Path | None, options: Options) -> Result:
    job = Job(FIT, "calibration", [], [], None, 1, options.cap, chain=chain and str(chain))
    both = _enter(job, options)
    ours, theirs = (Entry(both.points[k : k + 1], both.trouble) for k in range(2))
    size = ours.points[0].label if ours.points else "a chain"
    name = f"{FIT}:{chain.name}" if chain else FIT
    title = f"Heston fit to {size}" + ("" if chain else ", synthetic")
    source = "the chain's implied volatilities, with the same weights for both"
    return Result(name, title, source, [Contest("calibration", None, ours, theirs)], ours)


def _machine() -> str:
    parts = [f"{os.cpu_count()} {platform.machine()} cores", f"Python {platform.python_version()}"]
    for package in ("jax", "scipy", "QuantLib"):
        try:
            parts.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    if flags := os.environ.get("XLA_FLAGS"):
        parts.append(f"`XLA_FLAGS={flags}`")
    return ", ".join(parts)


def race(name: str, options: Options, chain: Path | None = None) -> Result:
    start = time.perf_counter()
    result = _fit(chain, options) if name == FIT else _to_errors(name, options)
    return result._replace(seconds=time.perf_counter() - start, machine=_machine())
