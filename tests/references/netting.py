"""Netted portfolios on one asset, by finite differences and by plain simulation, in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded


class Asset(NamedTuple):
    spot: float
    vol: object  # a number, or a function of a time and some spots
    rate: float
    dividend: float = 0.0


class Terms(NamedTuple):
    hazard: float = 0.0
    recovery: float = 0.4
    own_hazard: float = 0.0
    own_recovery: float = 0.4
    funding: tuple = (0.0, 0.0)
    threshold: float = np.inf

    def sources(self, value, cva, dva, fva):
        open_ = np.clip(value, -self.threshold, self.threshold)
        funded = open_ - cva + dva - fva
        return np.array(
            [
                (1 - self.recovery) * self.hazard * np.maximum(open_, 0),
                (1 - self.own_recovery) * self.own_hazard * np.maximum(-open_, 0),
                np.where(funded > 0, *self.funding) * funded,
            ]
        )


def _step(asset, logs, t, length, rows, sources=None, theta=0.5, decays=0.0):
    """Back from t. At the ends a function is straight in the spot, and only discounted."""
    vol = asset.vol(t - length / 2, np.exp(logs)) if callable(asset.vol) else asset.vol
    vol = np.broadcast_to(vol, logs.shape)
    gap = logs[1] - logs[0]
    spread, drift = vol**2 / (2 * gap**2), (asset.rate - asset.dividend - vol**2 / 2) / (2 * gap)
    lower, upper = spread - drift, spread + drift
    lower[[0, -1]] = upper[[0, -1]] = 0
    rows, found = np.atleast_2d(rows), []
    for n, (y, decay) in enumerate(zip(rows, np.broadcast_to(decays, len(rows)), strict=True)):
        own = -lower - upper - asset.rate - decay
        change = lower * np.roll(y, 1) + own * y + upper * np.roll(y, -1)
        bands = -theta * length * np.array([np.roll(upper, 1), own, np.roll(lower, -1)])
        bands[1] += 1
        right = y + length * ((1 - theta) * change + (0 if sources is None else sources[n]))
        found.append(solve_banded((1, 1), bands, right))
    return np.array(found)


def adjusted(asset, payments, source, decays, cells=2000, steps=400, width=2.0, breaks=()):
    """The clean value and its adjustments, by Crank–Nicolson after two implicit steps.

    `payments` are pairs (time, function). `source` takes all the values, and their hedges.
    """
    logs = np.log(asset.spot) + np.linspace(-width, width, cells + 1)
    inside = np.exp(logs[None] + (logs[1] - logs[0]) * (np.arange(16)[:, None] - 7.5) / 16)
    dates = np.unique([0, *(t for t, _ in payments)])
    rows = np.zeros((1 + len(decays), len(logs)))

    def sources(rows):
        return np.vstack([0 * logs, source(rows, np.gradient(rows, logs, axis=1))])

    for start, end in zip(dates[-2::-1], dates[:0:-1], strict=True):
        rows[0] += sum(fn(inside).mean(axis=0) for t, fn in payments if t == end)
        count = max(steps // 10, round(steps * (end - start) / dates[-1]))
        times = end - (end - start) * np.linspace(0, 1, count + 1) ** 1.5
        times = np.unique([*times, *(t for t in breaks if start < t < end)])[::-1]
        for n, (t, length) in enumerate(zip(times, -np.diff(times), strict=False)):
            theta, earlier = 1.0 if n < 2 else 0.5, rows
            for _ in range(3):
                mean = theta * sources(earlier) + (1 - theta) * sources(rows)
                earlier = _step(asset, logs, t, length, rows, mean, theta, [0, *decays])
            rows = earlier
    return rows[:, cells // 2]


def funding_cost(asset, payments, gap, sign=1, **sizes):
    def source(rows, held):
        return sign * gap * np.maximum(-sign * (rows - held).sum(axis=0), 0)

    return adjusted(asset, payments, source, [0.0], **sizes)[1]


def xva(asset, payments, terms, **sizes):
    """cva, dva and fva."""
    decays = [terms.hazard + terms.own_hazard] * 3
    return adjusted(asset, payments, lambda rows, _: terms.sources(*rows), decays, **sizes)[1:]


# Positions for a simulation under a constant volatility. Each is called at every time of an even
# grid with the spots, gives its values and hedges, and remembers what it needs of the paths.


class _Tabled:
    def __init__(self, asset, times, end, last, rule=lambda k, y: y):
        self.logs = np.log(asset.spot) + np.linspace(-2.5, 2.5, 4001)
        self.end, self.tables, y = end, {}, last(np.exp(self.logs))
        for k in range(end - 1, -1, -1):
            length = (times[k + 1] - times[k]) / 4
            for part in range(4):
                y = _step(asset, self.logs, 0, length, y, theta=1.0 if part == 0 else 0.5)[0]
                self.tables[k] = y
                y = rule(k if part == 3 else None, y)

    def read(self, k, spots):
        if k >= self.end:
            return np.zeros((2, len(spots)))
        both = self.tables[k], np.gradient(self.tables[k], self.logs)
        place = np.clip((np.log(spots) - self.logs[0]) / (self.logs[1] - self.logs[0]), 0, 3999)
        cell = place.astype(int)
        return np.array([x[cell] + (place - cell) * (x[cell + 1] - x[cell]) for x in both])


def european(asset, times, end, payoff):
    return _Tabled(asset, times, end, payoff).read


def _touched(asset, times, barrier, seed):
    """Whether the spot has fallen to a barrier, which may move, by the Brownian bridge."""
    rng, state = np.random.default_rng(seed), {}

    def at(k, spots):
        room = np.maximum(np.log(spots / barrier(k)), 0)
        chance = np.exp(-2 * room * state.get("room", room) / (asset.vol**2 * times[1]))
        touches = (rng.random(len(spots)) < chance) if k else room == 0
        state.update(room=room, touched=state.get("touched", False) | touches)
        return state["touched"]

    return at


def american_put(asset, times, end, strike):
    def paid(spots):
        return np.maximum(strike - spots, 0)

    spots = asset.spot * np.exp(np.linspace(-2.5, 2.5, 4001))
    table = _Tabled(asset, times, end, paid, lambda _, y: np.maximum(y, paid(spots)))

    def boundary(k):
        """That of exercise on dates a quarter of a step apart, less Chernoff's correction."""
        y = table.tables[min(k, end - 1)]
        last = np.flatnonzero((y < paid(spots)) & (spots > spots[100]))[-1]
        edge = np.interp(0, (y - paid(spots))[last : last + 2], spots[last : last + 2])
        return edge * np.exp(-0.5826 * asset.vol * (times[1] / 4) ** 0.5)

    exercised = _touched(asset, times, boundary, 1)
    return lambda k, spots: table.read(k, spots) * ~exercised(k, spots)


def down_and_in(asset, times, end, payoff, barrier):
    """By the method of images."""
    touched = _touched(asset, times, lambda _: barrier, 2)
    whole = _Tabled(asset, times, end, payoff)
    power = 2 * (asset.rate - asset.dividend) / asset.vol**2 - 1

    def imaged(spots):
        below = np.clip(0.5 + np.log(barrier / spots) / (5 / 4000), 0, 1)
        return below * (payoff(spots) + (barrier / spots) ** power * payoff(barrier**2 / spots))

    waiting = _Tabled(asset, times, end, imaged)
    return lambda k, spots: np.where(
        touched(k, spots), whole.read(k, spots), waiting.read(k, spots)
    )


def asian_call(asset, times, fixings, strike):
    """The sum of the fixings to come, over the spot, has one law on all paths."""
    state, normals = {"sum": 0}, np.random.default_rng(3).standard_normal((len(fixings), 2**16))
    normals = np.hstack([normals, -normals])

    def at(k, spots):
        state["sum"] = state["sum"] + spots * (k in fixings)
        if k >= fixings[-1]:
            return np.zeros((2, len(spots)))
        gaps = np.diff(times[[k, *(n for n in fixings if n > k)]])[:, None]
        drift = (asset.rate - asset.dividend - asset.vol**2 / 2) * gaps
        moves = drift + asset.vol * gaps**0.5 * normals[: len(gaps)]
        sums = np.sort(np.exp(np.cumsum(moves, axis=0)).sum(axis=0))
        needed = len(fixings) * strike - state["sum"]
        place = np.searchsorted(sums, needed / spots)
        held = spots * np.append(np.cumsum(sums[::-1])[::-1], 0)[place] / len(sums)
        both = np.array([held - needed * (1 - place / len(sums)), held]) / len(fixings)
        return both * np.exp(-asset.rate * (times[fixings[-1]] - times[k]))

    return at


def autocallable(asset, times, dates, level, amounts, last):
    """It pays amounts[i] and ends if the spot is at the level on dates[i], or else last(spot)."""
    logs = np.log(asset.spot) + np.linspace(-2.5, 2.5, 4001)
    above = np.clip(0.5 + (logs - np.log(level)) / (logs[1] - logs[0]), 0, 1)

    def called(k, y):
        return y + above * (amounts[dates.index(k)] - y) if k in dates[:-1] else y

    table = _Tabled(
        asset, times, dates[-1], lambda s: above * amounts[-1] + (1 - above) * last(s), called
    )
    state = {"alive": True}

    def at(k, spots):
        state["alive"] = state["alive"] & ~((spots >= level) & (k in dates))
        return table.read(k, spots) * state["alive"]

    return at


def simulate(asset, times, positions, paths, gap=0.0, sign=1):
    """Yields the net value and cash at each time. With a gap, the spot grows at the rate at which
    that cash is funded, and the last of the three is what this does to the discount.
    """
    rng, spots, discounts = np.random.default_rng(0), np.full(paths, float(asset.spot)), 1.0
    for k in range(len(times) - 1):
        value, held = sum(quantity * at(k, spots) for quantity, at in positions)
        yield value, value - held, discounts
        spread = gap * (sign * (value - held) < 0)
        normals = np.outer([1, -1], rng.standard_normal(paths // 2)).ravel()
        drift = asset.rate + spread - asset.dividend - asset.vol**2 / 2
        spots = spots * np.exp(drift * times[1] + asset.vol * times[1] ** 0.5 * normals)
        discounts = discounts * np.exp(-spread * times[1])


def simulated_xva(asset, times, positions, terms, paths=2**17):
    """cva, dva and, for one spread, fva; with the mean positive and negative values."""
    spread, decay = terms.funding[0], asset.rate + terms.hazard + terms.own_hazard
    means = np.array(
        [
            [
                np.maximum(sign * value, 0).clip(max=most).mean()
                for most in (terms.threshold, np.inf)
                for sign in (1, -1)
            ]
            for value, _, _ in simulate(asset, times, positions, paths)
        ]
    )
    owed, owing = means[:, :2].T  # each time stands for the step after it
    weights = times[1] * np.exp(-decay * times[:-1])
    lost, saved = (
        (1 - terms.recovery) * terms.hazard * owed,
        (1 - terms.own_recovery) * terms.own_hazard * owing,
    )
    cva, dva = weights @ lost, weights @ saved
    total = (weights * np.exp(-spread * times[:-1])) @ (lost - saved + spread * (owed - owing))
    return np.array([cva, dva, total - cva + dva]), means[:, 2:]


def simulated_funding(asset, times, positions, gap, sign=1, paths=2**17):
    """It borrows when the clean hedge does, which is off by the third power of the gap."""
    steps = simulate(asset, times, positions, paths, gap, sign)
    means = [np.mean(discounts * np.maximum(-sign * cash, 0)) for _, cash, discounts in steps]
    return sign * gap * times[1] * np.exp(-asset.rate * times[:-1]) @ means
