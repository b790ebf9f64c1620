"""Crank–Nicolson for two rates on SciPy's banded solver, with Rannacher steps and policy iteration.

The grid is even in log S and moves with the mean drift. The payoff is averaged over each cell, and
the steps are shortest next to it.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import solve_banded

from .problems import Row, Rung, Terms

STEPS = (4, 6, 8, 12, 16, 24, 32, 40, 48, 64, 96, 128, 192)
NODES_PER_STEP = 20  # a node costs far less than a call of the solver
_REACH = 4.5  # standard deviations


def price(terms: Terms, steps: int) -> float:
    centre = NODES_PER_STEP * steps // 2
    width = _REACH * terms.vol * terms.maturity**0.5
    x, dx = np.linspace(-width, width, 2 * centre + 1, retstep=True)
    middle, half_gap = (terms.borrow_rate + terms.rate) / 2, (terms.borrow_rate - terms.rate) / 2
    forward = terms.spot * np.exp((middle - terms.vol**2 / 2) * terms.maturity)
    within = dx * (np.arange(8)[:, None] - 3.5) / 8
    value = terms.payoff(forward * np.exp(x + within)).mean(axis=0)
    diffusion = terms.vol**2 / (2 * dx**2)

    def cash(v: np.ndarray) -> np.ndarray:
        return v[1:-1] - (v[2:] - v[:-2]) / (2 * dx)

    lengths = np.diff(terms.maturity * np.linspace(0, 1, steps + 1) ** 1.5)
    schedule = [(0.0, dt / 2) for dt in lengths[:2] for _ in range(2)]
    schedule += [(dt / 2, dt / 2) for dt in lengths[2:]]
    bands = np.zeros((3, len(x)))
    bands[1] = 1  # the ends stay fixed
    held = cash(value)
    for explicit, implicit in schedule:
        known = value.copy()
        curvature = value[2:] + value[:-2] - 2 * value[1:-1]
        known[1:-1] += explicit * (diffusion * curvature + half_gap * np.abs(held))
        for _ in range(20):
            borrowing = held < 0
            spread = np.where(borrowing, implicit * half_gap, -implicit * half_gap)
            convection = spread / (2 * dx)
            bands[0, 2:] = -implicit * diffusion - convection
            bands[1, 1:-1] = 1 + 2 * implicit * diffusion + spread
            bands[2, :-2] = convection - implicit * diffusion
            value = solve_banded((1, 1), bands, known, check_finite=False)
            held = cash(value)
            # Go on only while the wrong rates could matter to the price.
            wrong = np.abs(held[borrowing != (held < 0)]).sum() * dx / width
            if 2 * half_gap * terms.maturity * wrong < 1e-5 * abs(value[centre]):
                break
    return float(np.exp(-middle * terms.maturity) * value[centre])


def ladder(row: Row, contestant: str) -> Iterator[Rung]:
    contracts = row.terms.contracts()

    def run(steps: int, seed: int) -> list[float]:
        return [price(terms, steps) for terms in contracts]

    for steps in STEPS:
        label = f"{steps} steps, {NODES_PER_STEP * steps + 1:,} nodes"
        yield Rung(label, partial(run, steps), contracts=len(contracts))
