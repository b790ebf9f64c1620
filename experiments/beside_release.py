"""Times, values and peak memory of the checkout, beside those of an earlier commit.

    python -m experiments.beside_release [COMMIT] [--only NAME ...] [--repeats 3]

Each run gets a process of its own and empty caches. The trees take turns, so that a change in the
machine's load falls on both. The table has medians over the runs, and a ratio is now over then.
The values of greeks are the price, delta and any gamma, summed over the positions of a book.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from zipfile import ZipFile

import jax
import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm
from experiments._timing import timed
from tests.markets import positions

RELEASE = "eb179cb"
ROOT = Path(__file__).resolve().parents[1]
WARM_CALLS = 5
COMMAND = (
    "price --payoff straddle --strike 100 --spot 100 --vol 0.2 --rate 0.01 --borrow-rate 0.06 "
    "--maturity 2"
)
# Names load on first use, and importing is not what is timed.
IMPORTED = ("price", "greeks", "solve", "BSDE", "SDE", "BlackScholes", "LocalVol", "Heston")
IMPORTED += ("Dividends", "European", "American", "Barrier", "Call", "Put", "Straddle")


class Row(NamedTuple):
    label: str
    cost: float
    unit: str
    values: list[float]
    megabytes: float = 0.0


# Each of these gives a contract and its market.
PRICED: dict[str, Callable[[], tuple[Any, Any]]] = {
    "straddle": lambda: (
        ftm.European(ftm.Straddle(100), 2),
        ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06),
    ),
    "barrier": lambda: (
        ftm.Barrier(ftm.Call(100), 1, upper=130),
        ftm.BlackScholes(100, 0.25, 0.04),
    ),
    "american": lambda: (
        ftm.American(ftm.Put(100), 1),
        ftm.BlackScholes(100, 0.25, 0.05, discrete_dividends=ftm.Dividends([0.2, 0.8], [2, 2.5])),
    ),
    "local-vol": lambda: (
        ftm.European(ftm.Put(100), 1),
        ftm.LocalVol(100, lambda t, spot: 2 / jnp.sqrt(spot), 0.03),
    ),
    "heston": lambda: (
        ftm.European(ftm.Put(95), 1),
        ftm.Heston(100, v0=0.04, kappa=1.5, theta=0.04, sigma=0.8, rho=-0.7, rate=0.03),
    ),
}


def bond() -> Any:
    rate = ftm.SDE(0.03, lambda t, r: 0.5 * (0.04 - r), lambda t, r: 0.2 * jnp.sqrt(r), lower=0)
    return ftm.solve(ftm.BSDE(rate, lambda t, r, y, z: r * y, lambda r: 1.0, 5.0)).y0


def seconds_and_values(call: Callable[[], Any], quantities: Any = 1.0) -> tuple[float, list[float]]:
    result, seconds = timed(call)
    shown = [result.price, result.delta, result.gamma] if hasattr(result, "delta") else [result]
    return seconds, [float(np.sum(quantities * np.asarray(x))) for x in shown if x is not None]


def warm(call: Callable[[], Any], quantities: Any = 1.0) -> tuple[float, list[float]]:
    seconds_and_values(call)
    return min(seconds_and_values(call, quantities) for _ in range(WARM_CALLS))


def first_call(call: Callable[[], Any]) -> list[Row]:
    seconds, values = seconds_and_values(call)
    return [Row("first call", seconds, "s", values)]


def first_price(name: str, **options: float) -> list[Row]:
    return first_call(lambda: ftm.price(*PRICED[name](), **options))


def warm_price(name: str) -> list[Row]:
    seconds, values = warm(partial(ftm.price, *PRICED[name]()))
    return [Row("price", 1e3 * seconds, "ms", values)]


def warm_book(style: str, held: Sequence[positions.Position]) -> list[Row]:
    book, market = positions.book(getattr(ftm, style), held), ftm.read_market(positions.MARKET_FILE)
    seconds, values = warm(partial(ftm.greeks, book, market), positions.quantities(held))
    return [Row(f"greeks of {len(held)}", 1e3 * seconds, "ms", values)]


def cost_of_greeks(name: str) -> list[Row]:
    (price,) = warm_price(name)
    rows = [price]
    for order in (1, 2):
        seconds, values = warm(partial(ftm.greeks, *PRICED[name](), order=order))
        rows.append(Row(f"greeks of order {order}", 1e3 * seconds / price.cost, "prices", values))
    return rows


LIBRARY: dict[str, Callable[[], list[Row]]] = {
    **{name: partial(first_price, name) for name in PRICED},
    "greeks": partial(first_call, lambda: ftm.greeks(*PRICED["straddle"]())),
    "bond": partial(first_call, bond),
    "tolerance": partial(first_price, "straddle", tolerance=1e-4),
    "warm-europeans": partial(warm_book, "European", positions.EUROPEANS),
    "warm-americans": partial(warm_book, "American", positions.AMERICANS),
    "warm-heston": partial(warm_price, "heston"),
    **{f"warm-{name}": partial(cost_of_greeks, name) for name in PRICED if name != "heston"},
}
CASES = (*LIBRARY, "command")


def measure_here(case: str) -> list[Row]:
    if Path(ftm.__file__).resolve().parents[1] != Path.cwd():
        sys.exit(f"ftm_jax came from {ftm.__file__}, and not from the tree in {Path.cwd()}")
    jax.config.update("jax_enable_x64", True)
    for name in IMPORTED:
        getattr(ftm, name)
    return LIBRARY[case]()


def run_module(tree: Path, cache: str, *arguments: str) -> tuple[str, float, float]:
    """Output, seconds and peak megabytes. Of the caller's settings for JAX, the device is kept."""
    ignored = ("JAX_", "XLA_FLAGS", "PYTHONDONTWRITEBYTECODE")
    env = {k: v for k, v in os.environ.items() if k == "JAX_PLATFORMS" or not k.startswith(ignored)}
    env |= {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}", "XDG_CACHE_HOME": cache}
    command, start = [sys.executable, "-P", "-m", *arguments], time.perf_counter()
    with subprocess.Popen(command, cwd=tree, env=env, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout is not None
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return output, time.perf_counter() - start, peak / 1e6


def measure(tree: Path, case: str) -> list[Row]:
    with TemporaryDirectory() as cache:
        if case in LIBRARY:
            output, _, peak = run_module(tree, cache, "experiments.beside_release", "--here", case)
            return [Row(*row)._replace(megabytes=peak) for row in json.loads(output)]
        rows = []
        for label in ("cold", "cached"):
            output, seconds, peak = run_module(tree, cache, "ftm_jax", *COMMAND.split())
            values = re.findall(r"^ *(?:price|delta|gamma) +(\S+)", output, re.M)
            rows.append(Row(label, seconds, "s", list(map(float, values)), peak))
        return rows


def unpack(commit: str, folder: Path) -> Path:
    archive, tree = folder / "release.zip", folder / "release"
    if subprocess.call(["git", "archive", "-o", str(archive), commit, "ftm_jax"], cwd=ROOT):
        sys.exit(f"git cannot unpack {commit}; run this in a clone with the full history")
    with ZipFile(archive) as zipped:
        zipped.extractall(tree)
    return tree


def cells(then: Sequence[Row], now: Sequence[Row]) -> list[str]:
    """One line of the table, from each tree's runs of it."""
    costs = [median(row.cost for row in rows) for rows in (then, now)]
    return [
        *(f"{cost:,.2f} {now[0].unit}" for cost in costs),
        f"{costs[1] / costs[0]:.2f}",
        *(", ".join(f"{value:.7g}" for value in rows[0].values) for rows in (then, now)),
        *(f"{median(row.megabytes for row in rows):,.0f} MB" for rows in (then, now)),
    ]


def print_line(*line: str) -> None:
    print(f"| {' | '.join(line)} |", flush=True)


def compare(release: Path, case: str, repeats: int) -> None:
    runs: dict[Path, list[list[Row]]] = {release: [], ROOT: []}
    for _ in range(repeats):
        for tree in runs:
            runs[tree].append(measure(tree, case))
    lines = (zip(*runs[tree], strict=True) for tree in runs)
    for then, now in zip(*lines, strict=True):
        print_line(f"{case}, {now[0].label}", *cells(then, now))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit", nargs="?", default=RELEASE, help=f"by default {RELEASE}")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES, help="by default all")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each case in each tree")
    parser.add_argument("--here", choices=LIBRARY, help="run in this process, and print JSON")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error(f"--repeats must be at least 1, got {options.repeats}")
    if options.here:
        print(json.dumps(measure_here(options.here)))
        return
    failed = []
    with TemporaryDirectory() as folder:
        release = unpack(options.commit, Path(folder).resolve())
        for tree in (release, ROOT):
            run_module(tree, folder, "compileall", "-q", "ftm_jax")
        time_of, values, memory = (
            (f"{name}, {options.commit}", f"{name}, now") for name in ("Time", "Values", "Memory")
        )
        print_line("Case", *time_of, "Ratio", *values, *memory)
        print_line("---", *["---:"] * 7)
        for case in options.only:
            try:
                compare(release, case, options.repeats)
            except subprocess.CalledProcessError:
                failed.append(case)
    if failed:
        sys.exit(f"These cases failed, with the errors above: {' '.join(failed)}")


if __name__ == "__main__":
    main()
