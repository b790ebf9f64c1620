"""`Solution.error` and the warnings of the default methods, on random problems.

python -m experiments.errors.quick [--seed 0] [--cases 8] [--jobs 1] [part of a name ...]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import jax
import numpy as np

import ftm_jax as ftm

from . import contracts as c
from . import equations as e
from . import hard

DRAWS = {
    "call": c.vanilla,
    "call, heavy tail": partial(c.vanilla, spread=(2, 5)),
    "basket": c.basket,
    "exotic": c.exotic,
    "Asian, two rates": c.two_rate_asian,
    "two rates": c.two_rates,
    "American": c.american,
    "American, two assets": partial(c.on_the_mean, assets=2, kind=ftm.American),
    "Bermudan": c.bermudan,
    "Bermudan, five assets": partial(c.on_the_mean, assets=5, kind=ftm.Bermudan),
    "knock-out": c.knock_out,
    "knock-out, three assets": c.knock_out_of_several,
    "barrier": c.barrier,
    "local vol": c.local_vol,
    "Heston": c.heston,
    "Heston, wild": hard.wild_heston,
    "CIR bond": e.cir_bond,
    "own driver, low vol": partial(e.own_driver, vols=(0.005, 0.1)),
    "remote payment": e.remote_payment,
    "sum of ten, heavy tail": e.heavy_sum,
    **{f"made to order in {d}": partial(e.manufactured, states=d) for d in (1, 2, 5)},
    "Allen-Cahn in 5": partial(e.allen_cahn, dimension=5),
    **{f"HJB in {d}": partial(hard.hjb, d=d) for d in (2, 20)},
    **{f"quadratic in {d}": partial(hard.quadratic, d=d) for d in (1, 2)},
    "front": hard.front,
    "Burgers": hard.burgers,
    "radial wave in 10": partial(hard.radial_wave, d=10),
    "bounded in 10": partial(hard.bounded, d=10),
    **{f"unbounded in {d}": partial(hard.unbounded, d=d) for d in (2, 4)},
    **{f"large slope in {d}": partial(hard.large_slope, d=d) for d in (1, 8)},
    "digital in 2": partial(hard.digital, d=2),
    "product in 10": partial(hard.product, d=10),
    "rotation": hard.rotation,
    "fast growth": hard.fast_growth,
}
_NEGLIGIBLE = 1e-10  # of the result: an error below this is not judged


class Row(NamedTuple):
    error: float  # these two are relative, and of the worst component
    estimate: float
    warned: bool


def measured(case, key):
    """A contract is solved as its hedging equation, which has an `error`."""
    bsde = case.subject[0] if len(case.subject) == 1 else ftm.hedging_bsde(*case.subject)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ftm.AccuracyWarning)
        solution = ftm.solve(bsde, key=key)
    errors = np.ravel(np.abs(solution.y0 / case.truth - 1))
    worst, estimates = np.argmax(errors), np.ravel(np.abs(solution.error / case.truth))
    return Row(np.maximum(errors[worst] - case.known_to, 0), estimates[worst], bool(caught))


def _family(options, name):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng([options.seed, *name.encode()])
    return [
        measured(DRAWS[name](rng), jax.random.key(rng.integers(2**31)))
        for _ in range(options.cases)
    ]


def _line(name, rows):
    errors, estimates, warned = np.array(rows, float).T
    telling, warned = errors > _NEGLIGIBLE, warned > 0
    counts = (
        np.isnan(errors),
        warned,
        (errors > 0.02) & ~warned,
        telling & (estimates < errors / 3),
        errors <= 1e-3,
        (errors <= 1e-3) & warned,
    )
    ratios = estimates[telling] / errors[telling] if telling.any() else [np.nan]
    figures = np.max(errors, initial=0, where=telling), np.min(ratios), np.median(ratios)
    text = "".join(f"{np.sum(n):8}" for n in counts) + "".join(f"{x:9.2g}" for x in figures)
    print(f"{name:26}{len(rows):6}{text}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=8, help="in each family")
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    options = parser.parse_args()
    print(f"{'':50}silent, under a  within   those    worst  estimate / error")
    print(" " * 26, "cases  failed  warned  2% off   third    1e-3  warned    error  least, median")
    names, every = [name for name in DRAWS if any(part in name for part in options.names)], []
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for name, rows in zip(names, pool.map(partial(_family, options), names), strict=True):
            _line(name, rows)
            every += rows
    _line("ALL", every)


if __name__ == "__main__":
    main()
