"""A geometric Asian with two rates, by explicit finite differences.

Let a be the mean log fixing, with today's spot standing for those to come, and w their share. Then
da = w d(log S), and the hedge holds V - w V_a in cash.
"""

import numpy as np


def two_rate_geometric_asian(payoff, spot, vol, rate, borrow_rate, fixings, side="seller"):
    times, sign = np.append(0, fixings), {"seller": 1, "buyer": -1}[side]
    a, spacing = np.linspace(-6, 6, 1001, retstep=True)
    a, spacing = (x * vol * times[-1] ** 0.5 for x in (a, spacing))
    within = np.linspace(-0.475, 0.475, 20)[:, None] * spacing
    value = payoff(spot * np.exp(a + within)).mean(axis=0)
    for k, length in reversed(list(enumerate(np.diff(times)))):
        share = 1 - k / len(fixings)
        diffusion = (share * vol / spacing) ** 2 / 2
        steps = max(50, int(6 * length * diffusion))
        for _ in range(steps):
            holding = share * (value[2:] - value[:-2]) / (2 * spacing)
            cash = value[1:-1] - holding
            funding = np.where(sign * cash < 0, borrow_rate, rate) * cash
            change = diffusion * np.diff(value, 2) - vol**2 / 2 * holding - funding
            value[1:-1] += length / steps * change
    return value[len(a) // 2]
