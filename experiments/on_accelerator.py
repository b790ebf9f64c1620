"""Each engine on the default device, beside the CPU.

Run `python -m experiments.on_accelerator` where JAX finds a GPU or a TPU. It prints the warm times
and the largest relative difference, and fails if that is past the limit of the precision.
"""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm

MOST_DIFFERENCE = {"double": 1e-7, "single": 2e-3}


def _flat(**more: Any) -> Any:
    return ftm.BlackScholes(100, 0.2, 0.01, **more)


def _smile() -> Any:
    return ftm.LocalVol(100, ftm.Surface([1.0], [80, 100, 120], [[0.3, 0.2, 0.17]]), 0.03)


def _bond(vol: Any) -> Any:
    rate = ftm.SDE(0.03, lambda t, r: 0.5 * (0.04 - r), lambda t, r: vol * jnp.sqrt(r), lower=0)
    return ftm.solve(ftm.BSDE(rate, lambda t, r, y, z: r * y, lambda r: 1.0, 5.0)).y0


def _straddle_greeks() -> Any:
    found = ftm.greeks(ftm.European(ftm.Straddle(100), 2), _flat(borrow_rate=0.06))
    return found.price, found.delta, found.gamma, found.vega, found.theta, found.rho


def _hjb() -> Any:
    forward, terminal = ftm.Brownian(jnp.zeros(100), 2**0.5), lambda x: jnp.log((1 + x @ x) / 2)
    return ftm.solve(ftm.BSDE(forward, lambda t, x, y, z: z @ z / 2, terminal, 1.0)).y0


CASES: dict[str, Callable[[], Any]] = {
    "Grid: a two-rate straddle": lambda: ftm.price(
        ftm.European(ftm.Straddle(100), 2), _flat(borrow_rate=0.06)
    ),
    "Grid: its greeks": _straddle_greeks,
    "Grid: a bond and its gradient": lambda: jax.value_and_grad(_bond)(0.5),
    "Grid: 8 Americans with dividends": lambda: ftm.price(
        ftm.American(ftm.Put(np.linspace(90, 110, 8)), 1),
        _flat(discrete_dividends=ftm.Dividends([0.3, 0.8], 2)),
    ),
    "Grid: a knock-in": lambda: ftm.price(
        ftm.Barrier(ftm.Put(100), 1, lower=85, knock="in"), _flat()
    ),
    "Grid: 100 Europeans in a surface": lambda: ftm.price(
        ftm.European(ftm.Put(np.linspace(90, 120, 25)), [[0.25], [0.5], [1], [2]]), _smile()
    ),
    "Elements: a put under Heston": lambda: ftm.price(
        ftm.European(ftm.Put(100), 1), ftm.Heston(100, 0.04, 1.5, 0.04, 0.8, -0.7, 0.03)
    ),
    "Series: an American put": lambda: ftm.price(ftm.American(ftm.Put(100), 1), _flat()),
    "Series: HJB in 100 dimensions": _hjb,
    "Regression: a Bermudan on 5 assets": lambda: ftm.price(
        ftm.Bermudan(ftm.BestOf(ftm.Call(100)), np.arange(1, 10) / 3),
        ftm.BlackScholes(np.full(5, 100), 0.2, 0.05, dividend=0.1),
    ),
}


def _measured(case: Callable[[], Any], device: Any) -> tuple[np.ndarray, float]:
    with jax.default_device(device):
        jax.block_until_ready(case())
        start = time.perf_counter()
        values = np.hstack([np.ravel(x) for x in jax.tree.leaves(case())])
        return values, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--precision", choices=list(MOST_DIFFERENCE), default="double")
    precision = parser.parse_args().precision
    jax.config.update("jax_enable_x64", precision == "double")
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    if device == cpu:
        parser.error("JAX finds no accelerator")
    print(f"| Case | {device.device_kind} | CPU | Difference |\n|---|---:|---:|---:|")
    agree = True
    for name, case in CASES.items():
        (there, far), (here, near) = (_measured(case, each) for each in (device, cpu))
        difference = np.max(np.abs(there / here - 1))
        agree &= bool(difference <= MOST_DIFFERENCE[precision])
        print(
            f"| {name} | {far * 1e3:.0f} ms | {near * 1e3:.0f} ms | {difference:.0e} |", flush=True
        )
    sys.exit(int(not agree))


if __name__ == "__main__":
    main()
