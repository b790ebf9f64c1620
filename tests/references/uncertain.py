"""Uncertain volatility by a monotone scheme: implicit Euler steps, with Howard's iteration."""

import numpy as np
from scipy.linalg import solve_banded


def _sweep(payments, spot, low, high, rate, sign, cells, lower, upper, exercise):
    maturity = max(payments)
    reach = 6 * high * maturity**0.5
    # Even in the logarithm, and with the nodes of every grid on the same ends.
    x = np.geomspace(lower or spot * np.exp(-reach), upper or spot * np.exp(reach), cells + 1)
    below, above = np.diff(x)[:-1], np.diff(x)[1:]
    second = 2 * x[1:-1] ** 2 / (below + above) / np.stack([below, above])
    first = x[1:-1] / (below + above) * np.stack([-above / below, below / above])
    near = x[:, None] * (x[1] / x[0]) ** ((np.arange(64) + 0.5) / 64 - 0.5)
    times, value = sorted([0, *payments], reverse=True), np.zeros_like(x)
    for end, start in zip(times, times[1:], strict=False):
        value = value + payments[end](near).mean(axis=1)
        value[[0, -1]] *= [lower is None, upper is None]
        for step in (end - start) * np.diff(np.linspace(0, 1, cells // 4 + 1) ** 2):
            known = value
            for _ in range(100):
                rises = np.stack([value[:-2], value[2:]]) - value[1:-1]
                variance = np.where(sign * np.sum(second * rises, axis=0) > 0, high, low) ** 2
                down, up = np.pad(step * (variance / 2 * second + rate * first), ((0, 0), (1, 1)))
                bands = np.stack([-np.roll(up, 1), 1 + step * rate + down + up, -np.roll(down, -1)])
                value, last = solve_banded((1, 1), bands, known), value
                if np.abs(value - last).max() < 1e-10 * np.abs(value).max():
                    break
            value = np.maximum(value, payments[maturity](x)) if exercise else value
    closest = np.argsort(np.abs(x - spot))[:4]
    return np.polyfit(x[closest] - spot, value[closest], 3)[-1]


def price(payments, spot, low, high, rate, sign, lower=None, upper=None, exercise=False, cells=800):
    """Of payoffs by their maturities, for the seller, of sign 1, or the buyer.

    The errors of first and second order in the cells and the steps are extrapolated away.
    """
    terms = payments, spot, low, high, rate, sign
    few, more, most = (_sweep(*terms, n * cells, lower, upper, exercise) for n in (1, 2, 4))
    return (8 * most - 6 * more + few) / 3
