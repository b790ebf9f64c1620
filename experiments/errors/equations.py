"""Equations drawn at random."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import ftm_jax as ftm
from tests.references import closed_forms, diffusions, semilinear
from tests.references.finite_differences import two_rate_price
from tests.references.max_spread import bounds

from .case import Case


def posed(bsde, truth, known_to=1e-14):
    return Case((bsde,), truth, known_to)


class OwnTwoRates(eqx.Module):
    """The two-rate driver as a user would write it, with no affine part split off."""

    vol: float
    drift: float
    rate: float
    borrow: float = 0.06

    def __call__(self, t, x, y, z):
        held = z.sum() / self.vol
        spread = (self.borrow - self.rate) * jnp.maximum(held - y, 0)
        return self.rate * y + (self.drift - self.rate) * held - spread


def own_driver(rng, vols=(0.15, 0.3), euler=False):
    vol, strike, maturity = rng.uniform((vols[0], 95, 1), (vols[1], 110, 2))
    return own_straddle(vol, strike, maturity, euler)


def own_straddle(vol, strike, maturity, euler=False):
    truth = two_rate_price(lambda s: abs(s - strike), 100, vol, 0.01, maturity, 0.06)
    forward = ftm.GeometricBrownian(100.0, 0.05, vol)
    if euler:
        forward = ftm.SDE(100.0, Power(0.05, 1.0), Power(vol, 1.0))
    bsde = ftm.BSDE(forward, OwnTwoRates(vol, 0.05, 0.01), ftm.Straddle(strike), maturity)
    return posed(bsde, truth, known_to=1e-6)


class Power(eqx.Module):
    scale: float
    power: float

    def __call__(self, t, x):
        return self.scale * jnp.maximum(x, 0) ** self.power


def cev(rng):
    strike, beta, vol, maturity = rng.uniform((80, 0.3, 0.15, 0.5), (125, 0.9, 0.4, 2))
    vol *= 100 ** (1 - beta)
    forward = ftm.SDE(100.0, Power(0.05, 1.0), Power(vol, beta))
    bsde = ftm.BSDE(forward, ftm.AffineDriver(0.05, 0.0), ftm.Call(strike), maturity)
    return posed(bsde, closed_forms.cev_call(100, strike, vol, beta, 0.05, maturity))


def heavy_sum(rng):
    forward = ftm.GeometricBrownian(np.ones(10), 0.0, rng.uniform(2, 4))
    return posed(ftm.BSDE(forward, ftm.AffineDriver(0.0, 0.0), jnp.sum, 1.0), 10.0)


def _bump(x):
    return 1 / (2 + 0.4 * jnp.sum(x**2))


def _log_radius(x):
    return jnp.log((1 + jnp.sum(x**2)) / 2)


def _cubic(t, x, y, z):
    return y**3 - y


def allen_cahn(rng, dimension):
    horizon, forward = rng.uniform(0.2, 1), ftm.Brownian(np.zeros(dimension), 2**0.5)
    truth = semilinear.allen_cahn(dimension, horizon, nodes=400, steps=200)
    return posed(ftm.BSDE(forward, _cubic, _bump, horizon), truth, known_to=2e-7)


def hjb(rng, dimension, strength=1.0):
    horizon, forward = rng.uniform(0.3, 1.2), ftm.Brownian(np.zeros(dimension), 2**0.5)
    truth = semilinear.hjb(dimension, horizon, strength)
    bsde = ftm.BSDE(forward, lambda t, x, y, z: strength * jnp.sum(z**2) / 2, _log_radius, horizon)
    return posed(bsde, truth)


def _pair(x):
    return jnp.stack([jnp.cos(x), x**2])


def coupled(rng):
    a, (start, b) = rng.uniform(-1, 1, (2, 2)), rng.uniform(-1, 1, 2)
    truth = expm(-a) @ [np.cos(start - b) * np.exp(-0.5), (start - b) ** 2 + 1]
    return posed(ftm.BSDE(ftm.Brownian(start), ftm.AffineDriver(a, b), _pair, 1.0), truth)


def _source(t, x, y, z):
    return z**2 / 2 - x**2 / 2


def running_cost(rng):
    """Quadratic control, whose value is tanh(T − t) x² / 2 + log cosh(T − t) / 2."""
    start, horizon = rng.uniform((-1, 0.3), (1, 1.5))
    truth = np.tanh(horizon) * start**2 / 2 + np.log(np.cosh(horizon)) / 2
    return posed(ftm.BSDE(ftm.Brownian(start), _source, jnp.zeros_like, horizon), truth)


def _max_spread(x):
    return jnp.maximum(x.max() - 120, 0) - 2 * jnp.maximum(x.max() - 150, 0)


def max_spread(rng):
    forward = ftm.GeometricBrownian(np.full(100, 100.0), 0.06, 0.2)
    bsde = ftm.BSDE(forward, OwnTwoRates(0.2, 0.06, 0.04), _max_spread, 0.5)
    low, high = bounds(100, 100, 0.2, 0.04, 0.06, 0.5, [(1, 120), (-2, 150)])
    return posed(bsde, (low + high) / 2, known_to=3e-4)


def cir_bond(rng):
    start, speed, mean, vol, horizon = rng.uniform(
        (0.01, 0.2, 0.02, 0.05, 1), (0.1, 2, 0.1, 0.4, 8)
    )
    forward = ftm.SDE(start, lambda t, x: speed * (mean - x), lambda t, x: vol * x**0.5, lower=0)
    bsde = ftm.BSDE(forward, lambda t, x, y, z: x * y, jnp.ones_like, horizon)
    return posed(bsde, diffusions.cir_bond(start, speed, mean, vol, horizon))


def manufactured(rng, states):
    """A nonlinear equation on a process that is not Gaussian, with a solution made to order."""
    start, weights = rng.uniform(-0.5, 0.5, states), rng.uniform(0.5, 1.5, states) / states**0.5
    speed, vol, push = rng.uniform((0.2, 0.3, -0.5), (1.5, 0.8, 0.5))

    def solution(t, x):
        return 2 + jnp.sin(weights @ x + t) * jnp.exp(-t / 2)

    def drift(t, x):
        return -speed * jnp.sin(x)

    def diffusion(t, x):
        return jnp.diag(vol * (1 + 0.3 * jnp.cos(x)))

    def nonlinear(y, z):
        return jnp.cos(y) + push * z @ z

    driver = diffusions.manufactured(solution, drift, diffusion, nonlinear)[0]
    bsde = ftm.BSDE(ftm.SDE(start, drift, diffusion), driver, lambda x: solution(1.0, x), 1.0)
    return posed(bsde, 2 + np.sin(weights @ start))


def remote_payment(rng):
    """Far in the tail, where a driver sees y through the clamp."""
    strike, vol = rng.uniform((220, 0.25), (320, 0.35))
    pay = ftm.Event(lambda t, x, y: y + jnp.maximum(x - strike, 0), [1.0])
    forward = ftm.GeometricBrownian(100.0, 0.0, vol)
    bsde = ftm.BSDE(forward, lambda t, x, y, z: 0.5 * y, jnp.zeros_like, 2.0, events=[pay])
    return posed(bsde, np.exp(-0.5) * closed_forms.black_scholes("call", 100, strike, vol, 0, 1))
