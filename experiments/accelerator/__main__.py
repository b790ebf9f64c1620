"""Checks every engine on the device that JAX finds, and times large work there beside the CPU.

The exit status is 1 if a result is NaN, misses its reference, or differs from the CPU's.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.backend import get_default_device

import ftm_jax as ftm
from experiments._timing import seconds, timed
from ftm_jax.tracing.target import target

from . import checks, launches, work

# Sobol points are the same on both devices, so only rounding parts their results. That can change
# where a regression exercises, so this is the error that the manual allows a regression.
_MOST_DIFFERENCE = 2e-3
_CORES_TO_COMPILE = 4  # for each program. Compiling is most of the time, and leaves many cores idle


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _heading(*titles: str) -> None:
    print()
    _row(*titles)
    _row("---", *["---:"] * (len(titles) - 1))


def _checked(name: str, precision: str) -> tuple[bool, list[str]]:
    start = time.perf_counter()
    try:
        misses = checks.compared(name, precision)
    except Exception as error:  # one run should show all that fails on a new device
        return False, [f"{type(error).__name__}: {' '.join(str(error).split())[:300]}", "", ""]
    failed = [miss for miss in misses if not miss.passes]
    nearest = failed or [max(misses, key=lambda miss: miss.error / miss.allowed)]
    errors = ", ".join(f"{miss.name} {miss.error:.1e}" for miss in nearest)
    allowed = ", ".join(f"{miss.allowed:.0e}" for miss in nearest)
    return not failed, [errors, allowed, f"{time.perf_counter() - start:.0f} s"]


def check(precisions: Sequence[str]) -> bool:
    _heading("Check", "Precision", "Error nearest its limit", "Limit", "From cold", "Result")
    cases, results = list(product(checks.CHECKS, precisions)), []
    with ThreadPoolExecutor(max(_cores() // _CORES_TO_COMPILE, 1)) as pool:
        outcomes = pool.map(lambda case: _checked(*case), cases)
        for case, (passes, cells) in zip(cases, outcomes, strict=True):
            _row(*case, *cells, "ok" if passes else "FAILED")
            results.append(passes)
    return all(results)


def _cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1


class Timed(NamedTuple):
    values: np.ndarray
    cold: float
    warm: float

    @classmethod
    def of(cls, run: Callable[[], Any], device: Any) -> "Timed":
        with jax.default_device(device):
            cold, (values, warm) = seconds(run), timed(run)
        return cls(np.asarray(values), cold, warm)


def race(device: Any, small: bool) -> bool:
    times = (f"{name}, {state}" for name in ("Device", "CPU") for state in ("cold", "warm"))
    _heading("Work", "Launches", *times, "Gain, warm", "Difference", "Result")
    cpu, results = jax.devices("cpu")[0], []
    sized_for = launches.LARGE_GPU if target().is_cpu else target()
    for each in work.WORK:
        size = each.small if small else each.full
        run = partial(each.run, size)
        try:
            there = Timed.of(run, device)
        except jax.errors.JaxRuntimeError as error:  # such as a lack of memory
            results.append(False)
            _row(each.title.format(size), *[""] * 7, f"FAILED: {str(error).splitlines()[0]}")
            continue
        here = there if device == cpu else Timed.of(run, cpu)
        difference = np.abs(there.values - here.values).max() / np.abs(here.values).max()
        results.append(difference <= _MOST_DIFFERENCE)
        _row(
            each.title.format(size),
            f"{launches.launches(run, sized_for):,}",
            *(f"{x:.3f} s" for x in (*there[1:], *here[1:])),
            f"{here.warm / there.warm:.1f}",
            f"{difference:.0e}",
            "ok" if results[-1] else "FAILED",
        )
    print(
        "\nLaunches are an estimate of the kernels that run one after another, from the program as"
        f"\nexported for CUDA. A loop of unknown length counts {launches.UNKNOWN_ROUNDS} rounds."
    )
    return all(results)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m experiments.accelerator", description=__doc__)
    parser.add_argument("--small", action="store_true", help="time small work, as CI does")
    small, start = parser.parse_args(arguments).small, time.perf_counter()
    if platforms := jax.config.jax_platforms:  # the CPU is needed too, and the first is the default
        jax.config.update("jax_platforms", ",".join(dict.fromkeys([*platforms.split(","), "cpu"])))
    device = get_default_device()
    for name in ftm.__all__:  # imports are not to race in the threads
        getattr(ftm, name)
    print(f"Device: {device.device_kind}. CPU cores: {_cores()}. JAX {jax.__version__}.")
    # A TPU has no double precision of its own.
    precisions = ["single"] if device.platform == "tpu" else ["double", "single"]
    passes = check(precisions)
    print(f"\nTimes are in {precisions[0]} precision.")
    with jax.enable_x64(precisions[0] == "double"):
        passes &= race(device, small)
    print(f"\n{'All passed' if passes else 'FAILED'} in {time.perf_counter() - start:.0f} s.")
    return int(not passes)


if __name__ == "__main__":
    sys.exit(main())
