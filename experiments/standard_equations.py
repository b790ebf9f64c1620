"""Standard equations by the default method, each in a process of its own, from cold.

python -m experiments.standard_equations [part of a name ...]
"""

import argparse
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm
from experiments._timing import timed
from tests.references import published, standard

from .errors import equations as e

EQUATIONS = {
    **{f"Allen–Cahn, {d}": partial(standard.allen_cahn, d) for d in (1, 3, 10, 100)},
    **{f"HJB, {d}": partial(standard.hjb, d) for d in (1, 3, 10, 100)},
    **{f"HJB of strength {n}, 100": partial(standard.hjb, 100, n) for n in (10, 50)},
    **{f"Burgers, {d}": partial(standard.burgers, d) for d in (1, 20, 50)},
    **{f"Reaction–diffusion, {d}": partial(standard.reaction_diffusion, d) for d in (1, 100)},
    **{f"Quadratic growth, {d}": partial(standard.quadratic_growth, d) for d in (1, 10, 100)},
    **{f"Bounded solution, {d}": partial(standard.bounded, d) for d in (1, 10, 100)},
    **{f"Unbounded solution, {d}": partial(standard.unbounded, d) for d in (1, 2, 5, 8)},
    **{f"Strong quadratic driver, {d}": partial(standard.strong_quadratic, d) for d in (1, 3)},
    "Radial wave, 30": partial(standard.radial_wave, 30),
    "Travelling front, 1": standard.travelling_front,
    "Two-rate straddle, 1": lambda: _unpacked(e.own_straddle(0.2, 100.0, 2.0)),
    "Two-rate basket put, 5": standard.basket_put,
    "Two-rate max spread, 100": lambda: _unpacked(e.max_spread(None)),
    "Default risk, 100": lambda: (
        _default_risk(),
        published.row("deep_default_risk_d100")["value"],
    ),
}


def _unpacked(case):
    return case.subject[0], case.truth


def _default_risk():
    def driver(t, x, y, z):
        return (jnp.interp(y, jnp.array([50.0, 70.0]), jnp.array([0.2, 0.02])) / 3 + 0.02) * y

    return ftm.BSDE(ftm.GeometricBrownian(np.full(100, 100.0), 0.02, 0.2), driver, jnp.min, 1.0)


def _row(name):
    jax.config.update("jax_enable_x64", True)
    bsde, truth = EQUATIONS[name]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ftm.AccuracyWarning)
        solution, seconds = timed(lambda: ftm.solve(bsde))
    flag = ftm.Status(int(solution.status)).name if solution.status else "warns" * bool(caught)
    errors = (f"{abs(x / truth):.0e}" for x in (solution.y0 - truth, solution.error))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts in KiB
    space = type(solution.method.space).__name__
    return name, space, *errors, f"{seconds:.0f}", f"{memory:.1f}", flag


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[""])
    parts = parser.parse_args().names
    print("| Equation, dimensions | Space | Error | `error` | Seconds | GB | Flag |")
    print("|---" * 7 + "|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for row in pool.map(_row, [name for name in EQUATIONS if any(p in name for p in parts)]):
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
