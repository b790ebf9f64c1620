"""Heston's market with two rates, by finite differences in (log S, v).

The steps are backward differences of second order. What the two rates cost beyond their mean is
extrapolated from the two steps before, so one factorisation serves them all.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import splu

from .finite_differences import _hat_average


def _derivatives(nodes):
    """Central inside. At the ends the first is one-sided, and the second is 0."""
    first = np.gradient(np.eye(len(nodes)), nodes, axis=0, edge_order=2)
    slopes = np.diff(np.eye(len(nodes)), axis=0) / np.diff(nodes)[:, None]
    second = np.pad(
        2 * np.diff(slopes, axis=0) / (nodes[2:] - nodes[:-2])[:, None], ((1, 1), (0, 0))
    )
    return sparse.csr_array(first), sparse.csr_array(second)


def _sweep(payoff, spot, maturity, rate, borrow_rate, v0, kappa, theta, sigma, rho, size):
    x = np.log(spot) + 9 * (max(v0, theta) * maturity) ** 0.5 * np.linspace(-1, 1, 120 * size + 1)
    v = theta * np.sinh(np.linspace(0, 3.7, 24 * size + 1))
    (dx, dxx), (dv, dvv), one = _derivatives(x), _derivatives(v), sparse.eye_array(len(x))
    variance, inner = sparse.diags_array(v), sparse.diags_array(np.pad(np.ones(len(x) - 2), 1))
    cash = sparse.kron(one - dx, sparse.eye_array(len(v)))
    generator = (
        sparse.kron(dxx - inner @ dx, variance / 2)
        + sparse.kron(inner @ dx, rho * sigma * variance @ dv)
        + sparse.kron(
            one, sigma**2 / 2 * variance @ dvv + sparse.diags_array(kappa * (theta - v)) @ dv
        )
        - (rate + borrow_rate) / 2 * cash
    )
    steps, identity = 50 * size, sparse.eye_array(generator.shape[0])
    dt = maturity / steps

    def spread(value):
        return (borrow_rate - rate) / 2 * np.abs(cash @ value)

    now = before = np.repeat(_hat_average(lambda u: payoff(np.exp(u)), x), len(v))
    first = splu((identity - dt / 8 * generator).tocsc())
    for _ in range(8):
        now = first.solve(now + dt / 8 * spread(now))
    later = splu((1.5 * identity - dt * generator).tocsc())
    for _ in range(steps - 1):
        now, before = later.solve(2 * now - before / 2 + dt * spread(2 * now - before)), now
    return RectBivariateSpline(x, v, now.reshape(len(x), -1))(np.log(spot), v0).item()


def sellers_price(*terms):
    """Of (payoff, spot, maturity, rate, borrow_rate, v0, kappa, theta, sigma, rho)."""
    return (4 * _sweep(*terms, 2) - _sweep(*terms, 1)) / 3
