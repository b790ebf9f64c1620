"""Equations with known solutions. Their numbers are leaves, so that tests share programs."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.special import expit

import ftm_jax as ftm


def proportional(factor, t, x):
    return factor * x


def quadratic(strength, t, x, y, z):
    return strength * jnp.sum(z**2) / 2


def increments(solution, paths=500):
    """Brownian increments on the solution's grid."""
    noise = solution.z0.shape[solution.y0.ndim :]
    lengths = np.diff(solution.times).reshape(-1, *(1,) * len(noise))
    return np.random.default_rng(0).normal(size=(paths, len(lengths), *noise)) * np.sqrt(lengths)


def brownian(moves):
    return np.cumsum(np.insert(moves, 0, 0, axis=1), axis=1)


def path_errors(solution, exact):
    """The largest root-mean-square errors over time of y and of z, given exact(t, W) -> (y, z)."""
    moves = increments(solution)
    _, y, z = map(np.asarray, solution.along(moves))
    true_y, true_z = exact(np.asarray(solution.times), brownian(moves))
    gaps = (y - true_y, z - true_z[:, :-1])
    return np.array([np.sqrt((gap**2).mean(axis=0)).max() for gap in gaps])


def _logistic_rest(weights, t, x, y, z):
    slope = jnp.sum(z) / jnp.sum(weights)
    return slope * (1 + jnp.sum(weights**2) * (0.5 - y)) - 0.3 * y - 0.4 * jnp.sum(z)


def _logistic_end(weights, x):
    return 1 / (1 + jnp.exp(-1 - jnp.sum(weights * x)))


def logistic(weights):
    """y = expit(t + weights·W) on [0, 1], with an affine part that the remainder takes back."""
    weights = np.asarray(weights, float)
    driver = ftm.AffineDriver(0.3, 0.4, Partial(_logistic_rest, weights))

    def exact(t, w):
        y = expit(t + np.dot(w, weights))
        return y, np.multiply.outer(y * (1 - y), weights)

    forward = ftm.Brownian(np.zeros_like(weights))
    return ftm.BSDE(forward, driver, Partial(_logistic_end, weights), 1.0), exact


def _half_square(x):
    return x**2 / 2


def square():
    """ξ = x(1)² / 2 for x = 1 + W, and f = 0.4 z + z² / 2. The Cole–Hopf transform solves it."""

    def exact(t, w):
        mean, damping = 1 + w - 0.4 * (1 - t), 2 - t
        return (mean**2 / damping + np.log(damping)) / 2, mean / damping

    driver = ftm.AffineDriver(0, 0.4, Partial(quadratic, 1.0))
    return ftm.BSDE(ftm.Brownian(1.0), driver, _half_square, 1.0), exact


def _product(path):
    return path[0] * path[1] / 2


def product_of_two_dates(date, start):
    """ξ = x(date) x(1) / 2 for x = start + W, and f = z² / 2. So y = −ln E[exp(−ξ) | F_t]."""

    def exact(t, w):
        w = start + w
        fixed = w[:, np.argmin(np.abs(t - date)), None]
        curvature = 1 / 2 - (1 - date) / 8
        damping = 1 + 2 * curvature * np.maximum(date - t, 0)
        before = t < date - 1e-12
        early = curvature * w**2 / damping + np.log(damping) / 2
        y = np.where(before, early, fixed * w / 2 - fixed**2 * (1 - t) / 8)
        return y, np.where(before, 2 * curvature * w / damping, fixed / 2)

    terminal = ftm.PathDependent(_product, [date, 1.0])
    return ftm.BSDE(ftm.Brownian(start), Partial(quadratic, 1.0), terminal, 1.0), exact
