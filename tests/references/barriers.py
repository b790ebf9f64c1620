"""Discrete knock-outs and Bermudans at one rate, by quadrature of the log-normal kernel.

From date to date, the value is integrated in log S over Gauss-Legendre panels that end at the
strike, the barriers and the exercise boundary. Each integrand is smooth, so the error is near
rounding. `kind` is call, put, straddle, digital_call or digital_put; a date may be 0.
"""

import numpy as np
from scipy.optimize import brentq

from ._differences import one_asset_greeks
from .closed_forms import vanilla_payoff

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_REACH = 8.5  # standard deviations


def _panels(edges, width):
    """Nodes and weights over panels no wider than `width` that end at each of the sorted edges."""
    pieces = [
        np.linspace(a, b, int((b - a) / width) + 2)[1:]
        for a, b in zip(edges[:-1], edges[1:], strict=True)
    ]
    ends = np.concatenate([edges[:1], *pieces])
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def _convolution(nodes, masses, drift, deviation):
    """x -> the sum of masses * density(nodes - x - drift), over the nodes within reach."""
    reach = deviation * (_REACH + deviation)
    window = np.arange(np.max(np.searchsorted(nodes, nodes + 2 * reach) - np.arange(len(nodes))))

    def expectation(x):
        centre = np.asarray(x) + drift
        first = np.minimum(np.searchsorted(nodes, centre - reach), len(nodes) - len(window))
        index = first[..., None] + window
        u = (nodes[index] - centre[..., None]) / deviation
        return (masses[index] * np.exp(-(u**2) / 2)).sum(axis=-1) / (deviation * np.sqrt(2 * np.pi))

    return expectation


def _exercise_boundary(payoff, hold, x, tolerance):
    """The points where exercise starts or stops paying, bracketed by the sorted points x."""

    def gain(u):
        return payoff(u) - hold(u) - tolerance

    return [brentq(gain, x[i], x[i + 1]) for i in np.flatnonzero(np.diff(gain(x) > 0))]


def _profile(kind, spot, strike, vol, rate, dates, dividend, lower, upper, exercise):
    """Price, delta and gamma. Throughout, x = log(S / spot)."""
    with np.errstate(divide="ignore"):
        kink, low, high = np.log(np.array([strike, lower or 0, upper or np.inf]) / spot)

    def payoff(x):
        return vanilla_payoff(kind, strike)(spot * np.exp(x))

    if dates[0] == 0 and not low < 0 < high:
        return np.zeros(3)
    future = dates[dates > 0]
    if not len(future):
        raise ValueError(f"at least one date must be positive, got {dates}")
    gaps, drift = np.diff(future, prepend=0), rate - dividend - vol**2 / 2
    hold = None
    for k in reversed(range(len(future))):
        spread = vol * np.sqrt(future[k])
        start = max(low, drift * future[k] - _REACH * spread)
        end = min(high, drift * future[k] + (_REACH + spread) * spread)
        if start >= end:
            return np.zeros(3)
        width = 3 * vol * np.sqrt(gaps[k : k + 2].min())
        edges = [start, np.clip(kink, start, end), end]
        if exercise and hold:
            brackets = np.union1d(
                np.linspace(start, end, int(4 * (end - start) / width) + 2), edges
            )
            edges += _exercise_boundary(payoff, hold, brackets, 1e-13 * spot)
        x, weights = _panels(np.unique(edges), width)
        value = hold(x) if hold else payoff(x)
        if exercise:
            value = np.maximum(value, payoff(x))
        masses, deviation = np.exp(-rate * gaps[k]) * weights * value, vol * np.sqrt(gaps[k])
        hold = _convolution(x, masses, drift * gaps[k], deviation)

    u = (x - drift * gaps[0]) / deviation
    masses = masses * np.exp(-(u**2) / 2) / (deviation * np.sqrt(2 * np.pi))
    price, slope, curvature = masses.sum(), masses @ u, masses @ (u**2 - 1)
    slope, curvature = slope / deviation, curvature / deviation**2
    if exercise and dates[0] == 0 and payoff(0.0) > price:
        delta = 0.0 if kind.startswith("digital") else np.sign(spot - strike)
        return np.array([payoff(0.0), delta, 0.0])
    return np.array([price, slope / spot, (curvature - slope) / spot**2])


def _greeks(kind, spot, strike, vol, rate, dates, dividend, *events):
    def profile(**shifts):
        return _profile(
            kind,
            spot,
            strike,
            vol + shifts.get("vol", 0),
            rate + shifts.get("rate", 0),
            np.where(dates > 0, dates - shifts.get("elapsed", 0), 0.0),
            dividend + shifts.get("dividend", 0),
            *events,
        )

    rate_step = 1e-3 * vol / np.sqrt(max(dates[-1], 1))
    steps = {"vol": 2e-3 * vol, "elapsed": 2e-3 * dates[dates > 0].min()}
    return one_asset_greeks(profile, steps | {"rate": rate_step, "dividend": rate_step}, order=4)


def knock_out_price(kind, spot, strike, vol, rate, dates, dividend=0.0, *, lower=None, upper=None):
    """Paid at the last date if lower < S < upper on every date."""
    dates = np.unique(dates)
    return float(_profile(kind, spot, strike, vol, rate, dates, dividend, lower, upper, False)[0])


def knock_out_greeks(kind, spot, strike, vol, rate, dates, dividend=0.0, *, lower=None, upper=None):
    return _greeks(kind, spot, strike, vol, rate, np.unique(dates), dividend, lower, upper, False)


def bermudan_price(kind, spot, strike, vol, rate, dates, dividend=0.0):
    """Exercisable on any of the dates."""
    dates = np.unique(dates)
    return float(_profile(kind, spot, strike, vol, rate, dates, dividend, None, None, True)[0])


def bermudan_greeks(kind, spot, strike, vol, rate, dates, dividend=0.0):
    return _greeks(kind, spot, strike, vol, rate, np.unique(dates), dividend, None, None, True)
