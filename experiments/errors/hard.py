"""Equations drawn at random, of kinds on which a default method may do badly."""

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import ftm_jax as ftm
from tests.references import diffusions, standard

from .case import Case
from .equations import posed


def quadratic(rng, d):
    strength, vol = rng.uniform(1, 10) * rng.choice([-1, 1]), rng.uniform(0.3, 1)
    return posed(*standard.strong_quadratic(d, strength, vol), 1e-9)


def hjb(rng, d):
    return posed(*standard.hjb(d, np.exp(rng.uniform(-1, 2.7)), rng.uniform(0.3, 1.5)))


def front(rng):
    return posed(*standard.travelling_front(*rng.uniform((3, -4, 0.2), (60, -1, 0.8))))


def radial_wave(rng, d):
    return posed(*standard.radial_wave(d, *rng.uniform((1, 0.2), (7, 2))))


def bounded(rng, d):
    return posed(*standard.bounded(d, *rng.uniform((0.3, 0), (2.5, 2 / d))))


def unbounded(rng, d):
    return posed(*standard.unbounded(d, *rng.uniform((0.2, -0.5), (1.2, 0.8))))


def burgers(rng):
    """By Cole and Hopf's transform."""
    start, scale, horizon = rng.uniform((0.1, 0.06, 0.3), (0.8, 0.4, 1))
    w = np.linspace(-3, 3, 200_001)
    logs = -((w - start) ** 2) / (2 * scale**2 * horizon) - np.cos(np.pi * w) / (np.pi * scale**2)
    truth = -np.average(np.sin(np.pi * w), weights=np.exp(logs - logs.max()))
    driver, terminal = lambda t, x, y, z: y * z / scale, lambda x: -jnp.sin(np.pi * x)
    return posed(ftm.BSDE(ftm.Brownian(start, scale), driver, terminal, horizon), truth, 1e-10)


def large_slope(rng, d):
    slope, start = rng.normal(size=d) * rng.uniform(0.5, 8) / d**0.5, rng.uniform(-1, 1, d)
    driver, terminal = lambda t, x, y, z: slope @ z + 0.1 * y, lambda x: 1 + jnp.cos(x).mean()
    truth = np.exp(-0.1) * (1 + np.exp(-0.5) * np.cos(start - slope).mean())
    return posed(ftm.BSDE(ftm.Brownian(start), driver, terminal, 1.0), truth)


def digital(rng, d):
    weights, level = rng.normal(size=d), rng.uniform(-1, 2.5)
    weights /= np.linalg.norm(weights)
    driver, terminal = (
        ftm.AffineDriver(0.0, 0.0),
        lambda x: jnp.where(weights @ x > level, 1.0, 0.0),
    )
    return posed(ftm.BSDE(ftm.Brownian(np.zeros(d)), driver, terminal, 1.0), norm.sf(level))


def product(rng, d):
    start, horizon = rng.uniform(-0.5, 0.5, d), rng.uniform(0.1, 1.2)
    bsde = ftm.BSDE(
        ftm.Brownian(start), ftm.AffineDriver(0.0, 0.0), lambda x: jnp.cos(x).prod(), horizon
    )
    return posed(bsde, np.exp(-d * horizon / 2) * np.cos(start).prod())


def rotation(rng):
    """y turns through this angle, and its smaller part is judged too."""
    angle, size = rng.uniform((1, 1), (25, 100))

    def driver(t, x, y, z):
        return jnp.stack([0 * y[0], angle * y[2], -angle * y[1]])

    bsde = ftm.BSDE(
        ftm.Brownian(0.0), driver, lambda x: jnp.stack([size + x, jnp.cos(x), 0 * x]), 1.0
    )
    return posed(bsde, np.array([size, *np.exp(-0.5) * np.array([np.cos(angle), np.sin(angle)])]))


def fast_growth(rng):
    rate, power = rng.uniform((-12, 1), (12, 3))
    forward = ftm.GeometricBrownian(1.0, 0.0, 0.8)
    bsde = ftm.BSDE(
        forward, lambda t, x, y, z: rate * y, lambda x: jnp.exp(power * jnp.log(x)), 1.0
    )
    return posed(bsde, np.exp(0.32 * power * (power - 1) - rate))


def wild_heston(rng):
    strike, maturity, *terms = rng.uniform(
        (70, 2, 0.02, 0.3, 0.02, 0.7, -0.95), (150, 12, 0.08, 1.5, 0.08, 1.3, -0.3)
    )
    truth = diffusions.heston_put(100, strike, maturity, 0.0, *terms) + 100 - strike
    contract = ftm.European(ftm.Call(strike), maturity)
    return Case((contract, ftm.Heston(100, *terms, 0.0)), truth, 1e-7)
