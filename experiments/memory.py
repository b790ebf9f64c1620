"""Time and peak resident memory as the points, the steps and the book grow.

Run `python -m experiments.memory`, or name some cases. Each gets a process of its own.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm

Price = Callable[[Any], Any]


def straddle(method: ftm.Method | None = None, strikes: Any = 100) -> Price:
    def price(spot: Any) -> Any:
        market = ftm.BlackScholes(spot, 0.2, 0.01, borrow_rate=0.06)
        return ftm.price(ftm.European(ftm.Straddle(strikes), jnp.array(2)), market, method).mean()

    return price


def by_path(points: int, steps: int = 8, order: int = 2) -> Price:
    return straddle(ftm.Method(ftm.PathChaos(order), steps, ftm.Sobol(points), ftm.ImplicitEuler()))


def by_state(steps: int) -> Price:
    return straddle(ftm.Method(steps=steps))


def book(size: int) -> Price:
    return straddle(strikes=np.linspace(80, 120, size))


def basket() -> Price:
    """The paper's five assets. A straddle, since the hedge of a call only ever borrows."""
    weights = [0.05, 0.15, 0.2, 0.25, 0.35]
    contract = ftm.European(ftm.Basket(ftm.Straddle(jnp.array(90)), weights), jnp.array(1))
    method = ftm.Method(ftm.PathChaos(2), 16, ftm.Sobol(10**6), ftm.ImplicitEuler())

    def price(spot: Any) -> Any:
        market = ftm.BlackScholes(spot * np.ones(5), 0.5, 0.1, borrow_rate=0.15, correlation=0.5)
        return ftm.price(contract, market, method)

    return price


# Each case's price as a function of the spot, and whether to take its gradient too.
CASES: dict[str, tuple[Callable[[], Price], bool]] = {
    "points-1e6": (partial(by_path, 10**6), False),
    "points-1e7": (partial(by_path, 10**7), False),
    "gradient-1e6": (partial(by_path, 10**6), True),
    "gradient-1e7": (partial(by_path, 10**7), True),
    "basket-gradient": (basket, True),
    "order-3": (partial(by_path, 10**6, steps=32, order=3), False),
    "steps-80": (partial(by_state, 80), False),
    "steps-800": (partial(by_state, 800), False),
    "book-100": (partial(book, 100), False),
    "book-1000": (partial(book, 1000), False),
}


def measure(name: str) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    make, gradient = CASES[name]
    fn = jax.value_and_grad(make()) if gradient else make()
    start = time.perf_counter()
    program = jax.jit(fn).lower(100.0).compile()
    ready, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(program(100.0))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    analysis: Any = program.memory_analysis()
    return {
        "price": float(jax.tree.leaves(result)[0]),
        "compile s": ready - start,
        "run s": time.perf_counter() - ready,
        "run CPU s": time.process_time() - cpu,
        "buffers MB": analysis.temp_size_in_bytes / 1e6,
        "peak MB": peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--here", action="store_true", help="run in this process, and print JSON")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    for index, name in enumerate(arguments.cases or CASES):
        if arguments.here:
            print(json.dumps(measure(name)))
            continue
        command = [sys.executable, "-m", "experiments.memory", "--here", name]
        row = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))
        if index == 0:
            print(f"{'case':16}" + "".join(f"{heading:>12}" for heading in row))
        print(f"{name:16}" + "".join(f"{value:12.2f}" for value in row.values()), flush=True)


if __name__ == "__main__":
    main()
