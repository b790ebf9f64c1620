"""Crank-Nicolson in log S for one asset with any volatility, two rates, dividends and barriers.

    V_t + vol(t, S)² S² V_SS / 2 - dividend(t) S V_S - rho (V - S V_S) = 0

rho is the borrowing or the lending rate, by the sign of the cash V - S V_S and by the side. The
grid does not reach 0, so dividends must be small beside the spot.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg.lapack import dgtsv

from ._differences import one_asset_greeks
from .finite_differences import _hat_average, _time_steps


@dataclass(frozen=True)
class Term:
    """Zero rates, or implied volatilities if `power` is 2, as a function of time."""

    times: tuple
    values: tuple
    power: int = 1

    def __call__(self, t, spot=None, shift=0.0):
        times = np.append(0, self.times)
        totals = np.append(0, np.add(self.values, shift) ** self.power * self.times)
        piece = min(np.searchsorted(self.times, t), len(self.times) - 1)
        return (np.diff(totals) / np.diff(times))[piece] ** (1 / self.power)


@dataclass(frozen=True)
class Model:
    """Each of the four parameters is a number, a `Term`, or for vol a function of (t, S)."""

    spot: float
    vol: object
    rate: object
    borrow_rate: object = None
    dividend: object = 0.0
    drops: tuple = ()  # of (time, cash, proportion)
    breaks: tuple = ()  # the times at which a function jumps

    def at(self, name, t, spot, shifts):
        if name == "borrow_rate" and self.borrow_rate is None:
            name = "rate"
        value, shift = getattr(self, name), shifts.get(name, 0.0)
        if isinstance(value, Term):
            return value(t, shift=shift)
        return (value(t, spot) if callable(value) else value) + shift

    def dates(self):
        terms = [x for x in vars(self).values() if isinstance(x, Term)]
        return [*(t for x in terms for t in x.times), *self.breaks, *(d[0] for d in self.drops)]


@dataclass(frozen=True)
class Deal:
    payoff: Callable
    maturity: float
    side: str = "seller"
    american: bool = False
    lower: float | None = None
    upper: float | None = None
    knock: str = "out"
    rebate: float = 0.0
    dates: tuple = ()
    on_date: Callable | None = None  # the value, of (date, S, the value just after)


def _step(model, sign, x, value, t, dt, implicitness, fixed, obstacle, shifts):
    """By policy iteration. `fixed` is NaN at the free nodes. The two ends only earn interest."""
    spacing, spot = x[1] - x[0], np.exp(x)
    vol, lend, borrow, dividend = (
        model.at(name, t + dt / 2, spot, shifts)
        for name in ("vol", "rate", "borrow_rate", "dividend")
    )
    inner = np.pad(np.ones(len(x) - 2), 1)

    def bands(v):
        rho = np.where(sign * (v - inner * np.gradient(v, spacing)) < 0, borrow, lend)
        diffusion = inner * vol**2 / (2 * spacing**2)
        drift = inner * (rho - dividend - vol**2 / 2) / (2 * spacing)
        return np.array([diffusion - drift, -2 * diffusion - rho, diffusion + drift])

    def applied(rows, v):
        return rows[0] * np.roll(v, 1) + rows[1] * v + rows[2] * np.roll(v, -1)

    rows = bands(value)
    known = value + (1 - implicitness) * dt * applied(rows, value) + 1e-200
    stop = value + dt * applied(rows, value) < obstacle
    for _ in range(len(x)):
        held = stop | np.isfinite(fixed)
        below, diagonal, above = np.where(held, 0, -implicitness * dt * rows)
        right = np.where(np.isfinite(fixed), fixed, np.where(stop, obstacle, known))
        value, before = dgtsv(below[1:], 1 + diagonal, above[:-1], right)[3], value
        rows = bands(value)
        stop = value - obstacle < value - implicitness * dt * applied(rows, value) - known
        linear = lend == borrow and np.isinf(obstacle).all()
        if linear or np.allclose(value, before, 1e-11, 1e-12 * np.abs(value).mean()):
            return value
    raise RuntimeError("policy iteration did not converge")


def _grid(model, deal, refinement, density, anchor):
    """Even in log S, with nodes on the barriers or on the anchor."""
    times = np.linspace(0, deal.maturity, 33)[1:]
    deviation = np.mean([model.at("vol", t, model.spot, {}) ** 2 for t in times]) ** 0.5
    deviation *= deal.maturity**0.5
    rates = (abs(model.at(n, 0, 0, {})) for n in ("borrow_rate", "dividend"))
    reach = 8 * deviation + sum(rates) * deal.maturity
    left = max(1 - sum(c / model.spot + p for _, c, p in model.drops), 0.02)
    low, high = np.log(model.spot * left) - reach * (1 + bool(model.drops) / 2), np.log(model.spot)
    marks = np.log([b for b in (deal.lower, deal.upper, anchor) if b] or [model.spot])
    spacing = deviation / density
    if len(marks) > 1:
        spacing = (marks[1] - marks[0]) / np.ceil((marks[1] - marks[0]) / spacing)
    first, last = (int((end - marks[0]) / spacing) * refinement for end in (low, high + reach))
    return marks[0] + spacing / refinement * np.arange(first, last + 1)


def _sweep(model, deal, refinement, density=40, steps=100, anchor=None, elapsed=0.0, **shifts):
    x = _grid(model, deal, refinement, density, anchor)
    spot, sign = np.exp(x), 1 if deal.side == "seller" else -1
    low, high = (deal.lower or 0) * (1 + 1e-12), (deal.upper or np.inf) * (1 - 1e-12)
    free, never = np.full(len(x), np.nan), np.full(len(x), -np.inf)
    sides = (deal.payoff(spot * (1 + hair)) for hair in (-1e-12, 1e-12))
    obstacle = np.maximum(*sides) if deal.american else never
    drops = {t: (cash, share) for t, cash, share in model.drops}

    def settled(time, european, own):
        """Both values as functions of S, before what happens at this time."""
        cash, share = drops.get(time, (0, 0))

        def dropped(s):
            return np.maximum((1 - share) * s - cash, 0)

        def plain(s):
            return european(dropped(s))

        def value(s):
            after = dropped(s)
            result = own(after)
            if time in deal.dates:
                result = deal.on_date(time, after, result)
            if deal.american:
                result = np.maximum(result, np.maximum(deal.payoff(s), deal.payoff(after)))
            hit = (np.minimum(s, after) <= low) & (low > 0) | (s >= high)
            return np.where(hit, plain(s) if deal.knock == "in" else deal.rebate, result)

        return plain, value

    def spline(values, among=slice(None)):
        fit = CubicSpline(x[among], values[among])
        return lambda s: fit(np.log(np.maximum(s, spot[0])))

    dates = sorted(
        {0, deal.maturity, *deal.dates} | {t for t in model.dates() if t < deal.maturity}
    )
    beyond = (spot <= low) | (spot >= high)
    inside = ~(beyond & np.roll(beyond, 1) & np.roll(beyond, -1))
    inside[[0, -1]] = ~beyond[[0, -1]]
    functions = deal.payoff, deal.payoff if deal.knock == "out" else lambda s: 0 * s + deal.rebate
    for start, end in zip(dates[-2::-1], dates[:0:-1], strict=True):
        if end == deal.maturity or end in drops or end in deal.dates:
            european, own = (
                _hat_average(lambda u, fn=fn: fn(np.exp(u)), x) for fn in settled(end, *functions)
            )
        count = refinement * max(8, int(steps * ((end - start) / deal.maturity) ** 0.5))
        for t, dt, weight in _time_steps(start or elapsed, end, count, start == 0):
            at_barrier = deal.rebate
            if deal.knock == "in":
                at_barrier = european = _step(
                    model, sign, x, european, t, dt, weight, free, never, shifts
                )
            fixed = np.where(beyond, at_barrier, np.nan)
            own = _step(model, sign, x, own, t, dt, weight, fixed, obstacle, shifts)
        functions = spline(european), spline(own, inside)
    hair = 1e-4 * model.spot
    down, price, up = settled(0, *functions)[1](model.spot + hair * np.array([-1, 0, 1]))
    return np.array([price, (up - down) / (2 * hair), (up - 2 * price + down) / hair**2])


def _profile(model, deal, **options):
    return (4 * _sweep(model, deal, 2, **options) - _sweep(model, deal, 1, **options)) / 3


def price(model, deal, **options):
    """Options: nodes for each deviation, steps, and an `anchor` spot that needs a node."""
    return float(_profile(model, deal, **options)[0])


def greeks(model, deal, **options):
    steps = {"vol": 4e-3, "elapsed": 1e-4, "rate": 5e-4, "dividend": 5e-4}
    steps |= {} if model.borrow_rate is None else {"borrow_rate": 5e-4}
    return one_asset_greeks(lambda **by: _profile(model, deal, **options, **by), steps, order=2)
