"""Crank–Nicolson for two rates or an uncertain volatility, on SciPy's banded solver.

It has Rannacher steps and policy iteration. The grid is even in log S and moves with the mean
drift. The payoff is averaged over each cell, and the steps are shortest next to it.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import solve_banded

from .problems import Row, Rung, Terms

STEPS = (4, 6, 8, 12, 16, 24, 32, 40, 48, 64, 96, 128, 192, 256, 384)
NODES_PER_STEP = 20  # a node costs far less than a call of the solver
_REACH = 4.5  # standard deviations


def price(terms: Terms, steps: int) -> float:
    """The seller's. Its rate of change is that of the middle market, plus |spread|."""
    low, high = terms.vol**2, (terms.highest_vol or terms.vol) ** 2
    centre = NODES_PER_STEP * steps // 2
    width = _REACH * (high * terms.maturity) ** 0.5
    x, dx = np.linspace(-width, width, 2 * centre + 1, retstep=True)
    half_gap = ((terms.borrow_rate or terms.rate) - terms.rate) / 2
    middle = terms.rate + half_gap
    forward = terms.spot * np.exp((middle - (low + high) / 4) * terms.maturity)
    within = dx * (np.arange(8)[:, None] - 3.5) / 8
    value = terms.payoff(forward * np.exp(x + within)).mean(axis=0)
    level, slope, bend = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]]) / [[1], [dx], [dx**2]]
    diffusion = (low + high) / 4 * bend
    spread = half_gap * (level - slope) + (high - low) / 4 * (bend - slope)

    lengths = np.diff(terms.maturity * np.linspace(0, 1, steps + 1) ** 1.5)
    schedule = [(0.0, dt / 2) for dt in lengths[:2] for _ in range(2)]
    schedule += [(dt / 2, dt / 2) for dt in lengths[2:]]
    bands = np.zeros((3, len(x)))
    bands[1] = 1  # the ends stay fixed
    gain = np.correlate(value, spread)
    for explicit, implicit in schedule:
        known = value.copy()
        known[1:-1] += explicit * (np.correlate(value, diffusion) + np.abs(gain))
        if_loss, if_gain = (level - implicit * (diffusion + way * spread) for way in (-1, 1))
        for _ in range(20):
            loses = gain < 0
            rows = np.where(loses, if_loss[:, None], if_gain[:, None])
            bands[2, :-2], bands[1, 1:-1], bands[0, 2:] = rows
            value = solve_banded((1, 1), bands, known, check_finite=False)
            gain = np.correlate(value, spread)
            # Go on only while the wrong choices could matter to the price.
            wrong = np.abs(gain[loses != (gain < 0)]).sum() * dx / width
            if 2 * terms.maturity * wrong < 1e-5 * abs(value[centre]):
                break
    return float(np.exp(-middle * terms.maturity) * value[centre])


def ladder(row: Row, contestant: str) -> Iterator[Rung]:
    contracts = row.terms.contracts()

    def run(steps: int, seed: int) -> list[float]:
        return [price(terms, steps) for terms in contracts]

    for steps in STEPS:
        label = f"{steps} steps, {NODES_PER_STEP * steps + 1:,} nodes"
        yield Rung(label, partial(run, steps), share=len(contracts) / row.terms.size)
