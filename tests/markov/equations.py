"""Equations that several tests share, so that they share their compiled programs too."""

import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm
from tests.references.diffusions import manufactured

FREE = ftm.AffineDriver(0.0, 0.0)


def cir_bond(start, speed, mean, vol, maturity, root=jnp.sqrt, lower=0.0):
    rate = ftm.SDE(start, lambda t, x: speed * (mean - x), lambda t, x: vol * root(x), lower=lower)
    return ftm.BSDE(rate, lambda t, x, y, z: x * y, lambda x: 1.0, maturity)


def spot(start, drift, vol):
    return ftm.SDE(start, lambda t, x: drift * x, lambda t, x: vol * x)


def call(strike):
    return lambda x: jnp.maximum(x - strike, 0)


def drawn(states, seed):
    """A nonlinear equation with correlated noise and coefficients that vary, and its y and z."""
    rng = np.random.default_rng(seed)
    pull = np.diag(rng.uniform(0, 2, states)) + rng.uniform(-0.5, 0.5, (states, states))
    loads = rng.uniform(-0.25, 0.25, (states, states + 1)) + 0.45 * np.eye(states, states + 1)
    waves, start = rng.uniform(-1.2, 1.2, (2, states)), rng.uniform(-1, 1, states)
    pace, horizon = rng.uniform(0.5, 1.5, 2).tolist()

    def solution(t, x):
        return 2 + jnp.sin(waves[0] @ x + pace * t) * jnp.cos(waves[1] @ x - t)

    def drift(t, x):
        return jnp.cos(pace * t) - pull @ x

    def diffusion(t, x):
        return loads * (1 + 0.3 * jnp.sin(x[0] + t))

    def nonlinear(y, z):
        return jnp.sin(y) * z[0] + z @ z / 2 + 0.2 * y**2

    driver, slope = manufactured(solution, drift, diffusion, nonlinear)
    forward = ftm.SDE(start, drift, diffusion)
    return ftm.BSDE(forward, driver, lambda x: solution(horizon, x), horizon), solution, slope
