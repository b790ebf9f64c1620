"""First-call times of the working tree, beside those of release 0.1.

Run `python -m experiments.cold_start` in a clone. Each run gets a process of its own and empty
caches. The trees take turns, so that a change in the machine's load falls on both.
"""

import argparse
import functools
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from zipfile import ZipFile

import jax
import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm

RELEASE = "446443e"
ROOT = Path(__file__).resolve().parents[1]
TOLERANCE = 1e-3
WARM_CALLS = 5
GREEKS = ("price", "delta", "gamma", "vega", "theta", "rho", "borrow_rho", "vanna", "volga")
COMMAND = (
    "price --payoff straddle --strike 100 --spot 100 --vol 0.2 --rate 0.01 --borrow-rate 0.06 "
    "--maturity 2"
)
HEADINGS = ("Cold", "Warm", "Kernels")


class Run(NamedTuple):
    cold: float
    warm: float
    results: dict[str, float]


# The equations' functions are defined once, since a new function would compile again.
def _quadratic(t: Any, x: Any, y: Any, z: Any) -> Any:
    return z**2 / 2


def _hjb_driver(t: Any, x: Any, y: Any, z: Any) -> Any:
    return z @ z / 2


def _hjb_terminal(x: Any) -> Any:
    return jnp.log((1 + x @ x) / 2)


def _two_rate_straddle() -> tuple[Any, Any]:
    market = ftm.BlackScholes(spot=100, vol=0.2, rate=0.01, borrow_rate=0.06)
    return ftm.European(ftm.Straddle(100), maturity=2), market


def equation() -> dict[str, Any]:
    return {"y0": ftm.solve(ftm.BSDE(ftm.Brownian(0.0), _quadratic, jnp.cos, 1.0)).y0}


def straddle() -> dict[str, Any]:
    return {"price": ftm.price(*_two_rate_straddle())}


def american() -> dict[str, Any]:
    market = ftm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    return {"price": ftm.price(ftm.American(ftm.Put(100), maturity=1), market)}


def hjb() -> dict[str, Any]:
    noise = ftm.Brownian(jnp.zeros(100), 2**0.5)
    return {"y0": ftm.solve(ftm.BSDE(noise, _hjb_driver, _hjb_terminal, 1.0)).y0}


def greeks() -> dict[str, Any]:
    result = ftm.greeks(*_two_rate_straddle(), order=2)
    return {name: getattr(result, name) for name in GREEKS}


def _root(x: Any) -> Any:
    return jnp.sqrt(jnp.maximum(x, 0))


@functools.cache
def _sde(states: int) -> Any:
    """A put on a spot; then with Heston's variance; then with a random short rate too."""
    start = np.array([100, 0.04, 0.03])
    loads = np.array([[1, 0, 0], [-0.56, 0.57, 0], [0, 0, 0.01]])[:states, :states]

    def whole(x: Any) -> Any:
        return jnp.concatenate([x, start[states:]])

    def drift(t: Any, x: Any) -> Any:
        spot, variance, rate = whole(x)
        return jnp.stack([rate * spot, 1.5 * (0.04 - variance), 0.5 * (0.03 - rate)])[:states]

    def diffusion(t: Any, x: Any) -> Any:
        spot, variance, _ = whole(x)
        return jnp.stack([_root(variance) * spot, _root(variance), 1.0])[:states, None] * loads

    forward = ftm.SDE(start[:states], drift, diffusion)
    return ftm.BSDE(
        forward, lambda t, x, y, z: whole(x)[2] * y, lambda x: jnp.maximum(95 - x[0], 0), 1.0
    )


def sde(states: int) -> dict[str, Any]:
    """No result is compared, as those of the release are a percent or so off."""
    jax.block_until_ready(ftm.solve(_sde(states)).y0)
    return {}


LIBRARY = {case.__name__: case for case in (equation, straddle, american, hjb, greeks)}
LIBRARY |= {f"sde{states}": functools.partial(sde, states) for states in (1, 2, 3)}
CASES = (*LIBRARY, "command")


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def measure_here(case: str) -> Run:
    if Path(ftm.__file__).resolve().parents[1] != Path.cwd():
        sys.exit(f"ftm_jax came from {ftm.__file__}, and not from the tree in {Path.cwd()}")
    jax.config.update("jax_enable_x64", True)
    _ = ftm.solve  # names load on first use, and importing is not what is timed
    cold, *warm = (_seconds(LIBRARY[case]) for _ in range(1 + WARM_CALLS))
    return Run(cold, min(warm), {name: float(value) for name, value in LIBRARY[case]().items()})


def _python(tree: Path, cache: str, *arguments: str, **extra: str) -> str:
    """Runs with none of the caller's settings for JAX or XLA, except the choice of device."""
    ignored = ("JAX_", "XLA_FLAGS", "PYTHONDONTWRITEBYTECODE")
    kept = {
        k: v for k, v in os.environ.items() if k == "JAX_PLATFORMS" or not k.startswith(ignored)
    }
    environment = kept | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": cache} | extra
    command = [sys.executable, "-P", *arguments]
    return subprocess.check_output(command, cwd=tree, env=environment, text=True)


def _arguments(case: str) -> list[str]:
    if case in LIBRARY:
        return [str(Path(__file__).resolve()), "--here", case]
    return ["-m", "ftm_jax", *COMMAND.split()]


def measure(tree: Path, case: str) -> Run:
    with TemporaryDirectory() as cache:

        def call(*more: str) -> str:
            return _python(tree, cache, *_arguments(case), *more)

        if case in LIBRARY:
            return Run(*json.loads(call()))
        cold, *warm = (_seconds(call) for _ in range(1 + WARM_CALLS))
        shown = json.loads(call("--json"))
        return Run(cold, min(warm), {name: shown[name] for name in (*GREEKS, "buyer_price")})


def kernels(tree: Path, case: str) -> int:
    """The fusions in the optimised HLO of all that the case compiles. Dumping slows the run."""
    with TemporaryDirectory() as cache, TemporaryDirectory() as dump:
        _python(tree, cache, *_arguments(case), XLA_FLAGS=f"--xla_dump_to={dump}")
        modules = list(Path(dump).glob("*after_optimizations.txt"))
        if not modules:
            sys.exit("XLA dumped no optimised HLO; use --no-kernels")
        return sum(module.read_text().count(" fusion(") for module in modules)


def extract_release(folder: Path) -> Path:
    archive, tree = folder / "release.zip", folder / "release"
    if subprocess.call(["git", "archive", "-o", str(archive), RELEASE, "ftm_jax"], cwd=ROOT):
        sys.exit(f"git cannot extract {RELEASE}; run this in a clone with the full history")
    with ZipFile(archive) as zipped:
        zipped.extractall(tree)
    return tree


def compile_bytecode(tree: Path) -> None:
    """Importing does the same for the dependencies, and brings their files into memory."""
    with TemporaryDirectory() as cache:
        _python(tree, cache, "-m", "compileall", "-q", "ftm_jax")
        _python(tree, cache, "-c", "import ftm_jax.cli.main, rich.table; ftm_jax.solve")


def disagreements(before: Run, now: Run) -> Iterator[str]:
    for name, old in before.results.items():
        if not math.isclose(old, now.results[name], rel_tol=TOLERANCE):
            yield f"{name} was {old:.6g} and is {now.results[name]:.6g}"


def cells(before: list[Run], now: list[Run], counts: list[int]) -> Iterator[str]:
    """For each of HEADINGS: the release's figure, the working tree's, and their ratio."""
    for field, scale, unit in (("cold", 1, "s"), ("warm", 1e3, "ms")):
        old, new = (scale * median(getattr(run, field) for run in runs) for runs in (before, now))
        yield from (f"{old:,.2f} {unit}", f"{new:,.2f} {unit}", f"{new / old:.2f}")
    if counts:
        yield from (f"{counts[0]:,}", f"{counts[1]:,}", f"{counts[1] / counts[0]:.2f}")


def _print_row(*row: str) -> None:
    print(f"| {' | '.join(row)} |", flush=True)


def compare(trees: tuple[Path, Path], cases: list[str], repeats: int, count: bool) -> list[str]:
    """Prints the table, and returns the results in which the trees differ."""
    shown = HEADINGS if count else HEADINGS[:-1]
    columns = [part for name in shown for part in (f"{name}, {RELEASE}", f"{name}, now", "Ratio")]
    _print_row("Case", *columns)
    _print_row("---", *["---:"] * len(columns))
    differences = []
    for case in cases:
        runs: dict[Path, list[Run]] = {tree: [] for tree in trees}
        for repeat in range(repeats):
            for tree in reversed(trees) if repeat % 2 else trees:
                runs[tree].append(measure(tree, case))
        before, now = runs.values()
        _print_row(case, *cells(before, now, [kernels(tree, case) for tree in trees if count]))
        for pair in zip(before, now, strict=True):
            differences += [f"{case}: {text}" for text in disagreements(*pair)]
    return list(dict.fromkeys(differences))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES, help="by default all")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each case in each tree")
    parser.add_argument("--no-kernels", action="store_true", help="do not count compiled kernels")
    parser.add_argument("--here", choices=LIBRARY, help="run in this process, and print JSON")
    arguments = parser.parse_args()
    if arguments.repeats < 1:
        parser.error(f"--repeats must be at least 1, got {arguments.repeats}")
    if arguments.here:
        print(json.dumps(measure_here(arguments.here)))
        return
    with TemporaryDirectory() as folder:
        trees = extract_release(Path(folder)), ROOT
        for tree in trees:
            compile_bytecode(tree)
        differences = compare(trees, arguments.only, arguments.repeats, not arguments.no_kernels)
    if differences:
        sys.exit("\n".join([f"Results differ by more than {TOLERANCE:g} relative:", *differences]))


if __name__ == "__main__":
    main()
