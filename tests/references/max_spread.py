"""Bounds on the two-rate price of a call spread on the best of many independent assets.

Let V be the price at the borrowing rate R, and G = (R - r) (V - Σ x ∂V/∂x)⁺ the gain from lending
its cash. Lending just where G > 0 is one policy, worth V plus the discounted integral of G along
its paths. On the same noise, any policy's path lies between those that always and never lend.
"""

import numpy as np
from scipy.special import log_ndtr


def bounds(assets, spot, vol, rate, borrow_rate, maturity, legs, paths=1024, steps=12):
    """`legs` are the (amount, strike) of calls, whose amounts make the payoff linear in the end."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    ends = [strike for _, strike in legs] + [3 * spot]
    slopes, gap = np.cumsum([amount for amount, _ in legs]), borrow_rate - rate
    halves = np.diff(ends)[:, None] / 2
    levels = (np.array(ends[:-1])[:, None] + halves * (1 + nodes)).ravel()
    weights = (slopes[:, None] * halves * weights).ravel()

    def value(logs, left):
        forwards = logs + (borrow_rate - vol**2 / 2) * left
        below = log_ndtr((np.log(levels) - forwards[..., None]) / (vol * left**0.5)).sum(axis=-2)
        return np.exp(-borrow_rate * left) * (-np.expm1(below) @ weights)

    def gain(logs, left, bump=1e-4):
        up, down = value(logs + bump, left), value(logs - bump, left)
        return gap * np.maximum((up + down) / 2 - (up - down) / (2 * bump), 0)

    rng, length = np.random.default_rng(0), maturity / steps
    borrowing = np.full((paths, assets), np.log(spot))
    low = high = value(borrowing[0], maturity)
    lent, discount, lends, before = np.zeros(paths), np.ones(paths), np.zeros(paths), 0
    for t in (np.arange(steps) + 0.5) * length:
        noise = vol * (t - before) ** 0.5 * rng.standard_normal(borrowing.shape)
        borrowing = borrowing + (borrow_rate - vol**2 / 2) * (t - before) + noise
        lent += gap * lends * (t - before)
        own = gain(borrowing - lent[:, None], maturity - t)
        lends, before, discount = own > 0, t, np.exp(lent - borrow_rate * t)
        extremes = np.maximum(*(gain(borrowing - x, maturity - t) for x in (0, gap * t)))
        low += length * np.mean(discount * own)
        high += length * np.exp(-rate * t) * extremes.mean()
    return low, high
