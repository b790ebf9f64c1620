"""Small problems whose points fill several chunks, the last of them in part."""

import jax
import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm

STRADDLE = ftm.European(ftm.Straddle(100), 2)
BOOK = ftm.European(ftm.Call(np.linspace(80, 120, 5)), [[0.5], [2.0]])
POINTS, DRIVER_POINTS = 40_001, 17_000  # five chunks, and three


def two_rates(spot=100.0, vol=0.2):
    return ftm.BlackScholes(spot, vol, 0.01, borrow_rate=0.06)


def method(space, sampler=ftm.Sobol, points=POINTS, driver_points=DRIVER_POINTS):
    return ftm.Method(space, 2, sampler(points, driver_points=driver_points), ftm.Picard(1))


def _driver(t, x, y, z):
    return jnp.sin(y) + z**2 / 2


def equation(start=0.3):
    return ftm.BSDE(ftm.Brownian(start), _driver, jnp.cos, 1.0)


def numbers(tree):
    """All the leaves, as one vector."""
    return np.concatenate([np.ravel(np.asarray(x, float)) for x in jax.tree.leaves(tree)])
