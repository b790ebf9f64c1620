"""Prices with jumps in the log spot, by Fourier's methods and by finite differences.

A law is ("normal", intensity, mean, std), ("exponential", intensity, up, mean_up, mean_down) or
("discrete", intensities, sizes). A `vol` may be Heston's (v0, kappa, theta, sigma, rho).
"""

import numpy as np
from scipy.linalg import solve_banded
from scipy.signal import fftconvolve
from scipy.special import ndtr

from .finite_differences import _hat_average


def exponent(law, u):
    """log E exp(i u · the sum of a year's jumps)."""
    kind, *terms = law
    if kind == "discrete":
        return np.expm1(1j * np.multiply.outer(u, terms[1])) @ np.asarray(terms[0], float)
    if kind == "normal":
        intensity, mean, std = terms
        return intensity * np.expm1(1j * u * mean - (std * u) ** 2 / 2)
    intensity, up, rise, fall = terms
    return intensity * (up / (1 - 1j * u * rise) + (1 - up) / (1 + 1j * u * fall) - 1)


def characteristic(u, maturity, vol, law):
    """Of the log of the spot over its forward."""
    jumps = maturity * (exponent(law, u) - 1j * u * exponent(law, np.array(-1j)))
    if np.isscalar(vol):
        return np.exp(jumps - maturity * vol**2 * (u**2 + 1j * u) / 2)
    v0, kappa, theta, sigma, rho = vol
    pull = kappa - 1j * rho * sigma * u
    root = np.sqrt(pull**2 + sigma**2 * (u**2 + 1j * u))
    ratio, kept = (pull - root) / (pull + root), np.exp(-root * maturity)
    level = (pull - root) * maturity - 2 * np.log((1 - ratio * kept) / (1 - ratio))
    start = (pull - root) * (1 - kept) / (1 - ratio * kept)
    return np.exp(jumps + (kappa * theta * level + v0 * start) / sigma**2)


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def european(sign, spot, strike, maturity, rate, dividend, vol, law):
    """A call, of sign 1, or a put, by Lewis's integral. The strike may be a vector."""
    forward = spot * np.exp((rate - dividend) * maturity)
    ends = np.geomspace(1, 1e5, 200)
    far = ends[np.argmax(np.abs(characteristic(ends - 0.5j, maturity, vol, law)) < 1e-13 * ends)]
    edges = np.union1d(np.geomspace(0.01, 4, 12), np.linspace(0, far, 300))
    u = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + _NODES) / 2).ravel()
    weights = np.outer(np.diff(edges), _WEIGHTS / 2).ravel() / (u**2 + 0.25)
    waves = np.exp(1j * np.multiply.outer(np.log(forward / np.asarray(strike)), u))
    integral = (waves @ (weights * characteristic(u - 0.5j, maturity, vol, law))).real
    held = np.where(np.asarray(sign) > 0, forward, strike)
    return np.exp(-rate * maturity) * (held - np.sqrt(forward * strike) * integral / np.pi)


def bermudan_put(spot, strike, maturity, rate, dividend, vol, law, dates, size=2**14):
    """By convolution, on a range so wide that what wraps round is of no account."""
    squares = -2 * exponent(law, np.array(0.01)).real / 0.01**2
    reach = 8 * (maturity * (vol**2 + squares)) ** 0.5 + 12 * (squares / np.sum(law[1])) ** 0.5
    x = np.log(spot) + 2 * reach * (np.arange(size) / size - 0.5)
    payoff, step = np.maximum(strike - np.exp(x), 0), maturity / dates
    u = 2 * np.pi * np.fft.rfftfreq(size, x[1] - x[0])
    kernel = characteristic(u, step, vol, law) * np.exp((1j * u * (rate - dividend) - rate) * step)
    value = _hat_average(lambda x: np.maximum(strike - np.exp(x), 0), x)
    for _ in range(dates):
        held = np.fft.irfft(np.fft.rfft(value) * kernel)
        value = np.where(x > x[-size // 8], 0, np.maximum(held, payoff))
    return held[size // 2]


def american_put(*terms):
    """Of (spot, strike, maturity, rate, dividend, vol, law), from Bermudans."""
    few, more, most = (bermudan_put(*terms, dates) for dates in (128, 256, 512))
    first, second = 2 * more - few, 2 * most - more
    return max(second + (second - first) / (2**1.5 - 1), terms[1] - terms[0])


def _below(law, x):
    """The intensity of the jumps up to x, for a law with a density."""
    if law[0] == "normal":
        return law[1] * ndtr((x - law[2]) / law[3])
    _, intensity, up, rise, fall = law
    tails = np.exp(-np.abs(x) / np.where(x > 0, rise, fall))
    return intensity * np.where(x > 0, 1 - up * tails, (1 - up) * tails)


def _knock_out(payoff, spot, lower, upper, maturity, rate, dividend, vol, law, cells):
    x = np.linspace(np.log(lower), np.log(upper), cells + 1)
    h, steps = x[1] - x[0], cells // 4
    masses = np.diff(_below(law, h * (np.arange(-cells, cells + 2) - 0.5)))[::-1]
    drift = rate - dividend - vol**2 / 2 - exponent(law, np.array(-1j)).real
    side, carried = vol**2 / (2 * h**2), drift / (2 * h)
    generator = np.outer([side + carried, -2 * side - rate, side - carried], np.ones(cells - 1))

    def implicit(known, guess, step):
        jumps = fftconvolve(np.pad(guess, 1), masses, "valid")[1:-1] - law[1] * guess
        return solve_banded((1, 1), np.c_[[0, 1, 0]] - step * generator, known + step * jumps)

    now = before = _hat_average(lambda x: payoff(np.exp(x)), x)[1:-1]
    step = maturity / steps
    for _ in range(16):
        now = implicit(now, now, step / 16)
    for _ in range(steps - 1):
        now, before = implicit((4 * now - before) / 3, 2 * now - before, 2 * step / 3), now
    near = np.argsort(np.abs(x[1:-1] - np.log(spot)))[:6]
    return np.polyfit(x[1:-1][near] - np.log(spot), now[near], 5)[-1]


def knock_out(*terms, cells=1000):
    """Of (payoff, spot, lower, upper, maturity, rate, dividend, vol, law), with two barriers."""
    return (4 * _knock_out(*terms, 2 * cells) - _knock_out(*terms, cells)) / 3
