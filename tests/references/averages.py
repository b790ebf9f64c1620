"""A geometric Asian with two rates, by explicit finite differences.

Let a be the mean log fixing, with today's spot standing for those to come, and w their share. Then
da = w d(log S), and the hedge holds V - w V_a in cash.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc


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


def simulated(model, payoff, dates, steps=1):
    """The price of payoff(path) in a `one_factor.Model`, by Sobol points and Euler steps in log S.

    `steps` cuts each period. With one, the paths are exact if the vol does not depend on the spot.
    """
    knots = np.array(sorted({0, *dates} | {t for t in model.dates() if t < dates[-1]}))
    times = np.interp(np.arange(steps * (len(knots) - 1) + 1) / steps, range(len(knots)), knots)
    sizes, shapes = np.linalg.eigh(np.minimum.outer(times[1:], times[1:]))
    normals = ndtri(qmc.Sobol(len(sizes), seed=0).random(2**17))
    increments = np.diff(normals @ (shapes * sizes**0.5)[:, ::-1].T, prepend=0).T
    spot, path, earned = np.full(len(normals), float(model.spot)), [], 0
    for start, end, increment in zip(times[:-1], times[1:], increments, strict=True):
        vol, rate, dividend = (
            model.at(name, (start + end) / 2, spot, {}) for name in ("vol", "rate", "dividend")
        )
        spot = spot * np.exp((rate - dividend - vol**2 / 2) * (end - start) + vol * increment)
        earned += rate * (end - start)
        for _, cash, share in (drop for drop in model.drops if drop[0] == end):
            spot = np.maximum((1 - share) * spot - cash, 0)
        path += [spot] * (end in dates)
    return np.exp(-earned) * payoff(np.array(path)).mean()
