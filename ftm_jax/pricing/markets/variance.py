"""Steps of the square-root process, which stay accurate where it lingers at 0.

The next value is a multiple of max(b + Z, 0)² for a normal Z, with the exact mean and variance.
Matching those two is Andersen's idea ("Efficient Simulation of the Heston Stochastic Volatility
Model"). One family for all b keeps a path differentiable in the parameters.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics import ratio, safe_sqrt

_MOST_SPREAD = 1e3  # the deviation of the next value over its mean
_WIDTH = 1 / 32  # of a piece of the spline


class VarianceStep(NamedTuple):
    end: Array
    total: Array  # ∫ v dt
    martingale: Array  # the part of ∫ √v dB that the end explains
    unexplained: Array  # the variance of the rest


class Variance(NamedTuple):
    """dv = kappa (theta − v) dt + sigma √v dB."""

    kappa: Array
    theta: Array
    sigma: Array

    def total(self, v: Array, length: Array) -> Array:
        """The mean of ∫ v dt."""
        kept = _mean_decay(self.kappa * length)
        return length * (v * kept + self.theta * (1 - kept))

    def tail(self, length: Array) -> Array:
        """The scale of the exponential tail of v, which it has however small its mean is."""
        return self.sigma**2 * length * _mean_decay(self.kappa * length) / 2

    def step(self, v: Array, length: Array, normal: Array) -> VarianceStep:
        kappa, theta = self.kappa, self.theta
        kept, lasting = jnp.exp(-kappa * length), length * _mean_decay(kappa * length)
        mean, total = v * kept + kappa * theta * lasting, self.total(v, length)
        variance = lasting * (v * kept + kappa * theta * lasting / 2)  # of the end, over sigma²
        spread = ratio(self.sigma * safe_sqrt(variance), mean)
        score = _score(spread, normal)
        change = mean * jnp.where(spread > _MOST_SPREAD, _MOST_SPREAD, spread) * score

        # Both integrals are regressed on the end.
        load = ratio(theta * (lasting - length * kept) + v * length * kept, safe_sqrt(variance))
        u = jnp.maximum(kappa * length, 0.05)  # any less, and these two would cancel badly
        decay, left = _mean_decay(u), jnp.exp(-u)
        of_v, of_theta = left * (1 - decay) / u, ((decay - left) / u - decay**2 / 2) / u
        slope = ratio(length**2 * (v * of_v + kappa * theta * length * of_theta), variance)
        end, rest = mean + change, total - load**2
        return VarianceStep(
            jnp.where(end > 0, end, 0),
            total + slope * change,
            load * score,
            jnp.where(rest > 0, rest, 0),
        )


def _mean_decay(u: Array) -> Array:
    """(1 − e⁻ᵘ) / u."""
    small = u < 1e-3
    return jnp.where(
        small, 1 - u / 2 + u**2 / 6 - u**3 / 24, -jnp.expm1(-u) / jnp.where(small, 1, u)
    )


def _score(spread: Array, normal: Array) -> Array:
    """Of mean 0 and variance 1, and never below −1 / spread."""
    least = jnp.finfo(spread.dtype).eps ** 0.25
    spread = jnp.where(
        spread < least, least, jnp.where(spread > _MOST_SPREAD, _MOST_SPREAD, spread)
    )
    size = jnp.log1p(spread)
    piece = (size / _WIDTH).astype("int32")
    past, t = size - _WIDTH * piece.astype(size.dtype), jnp.zeros_like(size)
    for coefficients in _inverse():
        t = t * past + jnp.asarray(coefficients, size.dtype)[piece]
    b = (1 - t**2) / (2 * t)
    below, density = jax.lax.erfc(-b * 0.5**0.5) / 2, jnp.exp(-(b**2) / 2) * (2 * np.pi) ** -0.5
    shifted = b + normal
    return (
        jnp.where(shifted > 0, shifted, 0) ** 2 / ((1 + b**2) * below + b * density) - 1
    ) / spread


@cache
def _inverse() -> np.ndarray:
    """With b = (1 − t²) / 2t, the cubic pieces of t as a function of log(1 + spread)."""
    from scipy.interpolate import CubicSpline
    from scipy.special import ndtr

    t = np.geomspace(1e-3, 10, 4000)
    b = (1 - t**2) / (2 * t)
    below, density = ndtr(b), np.exp(-(b**2) / 2) * (2 * np.pi) ** -0.5
    second = (1 + b**2) * below + b * density
    fourth = (b**4 + 6 * b**2 + 3) * below + (b**3 + 5 * b) * density
    sizes = np.log1p(np.sqrt(fourth / second**2 - 1))
    even = np.arange(0, np.log1p(_MOST_SPREAD) + 2 * _WIDTH, _WIDTH)
    return CubicSpline(even, CubicSpline(np.append(0, sizes), np.append(0, t))(even)).c
