"""Poisson and gamma variables from a standard normal one, by inverting their laws."""

from functools import cache, reduce
from math import lgamma

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, polynomial

_MOST_COUNTED, _MANY = 32, 12.0  # one step in a million has more jumps, if it expects so many
# A sum of exponentials is a polynomial of this degree in a normal, within so many deviations. That
# leaves 1e-6 of its mean, and so does Wilson and Hilferty's formula for more than are counted.
_DEGREE, _FITTED = 16, 5.5


def poisson_quantile(mean: Array, normal: Array) -> Array:
    """The quantile, or for a large mean its expansion by Cornish and Fisher."""
    counts = np.arange(_MOST_COUNTED, dtype=mean.dtype)
    logs = counts * jnp.log(jnp.maximum(mean, jnp.finfo(mean.dtype).tiny)) - mean
    below = jnp.cumsum(jnp.exp(logs - np.array([lgamma(n + 1) for n in counts], mean.dtype)))
    few = jnp.sum((below < ndtr(normal)) & (below < below[-1]), dtype=mean.dtype)
    many = jnp.round(mean + jnp.sqrt(mean) * normal + (normal**2 - 1) / 6)
    return jnp.where(mean > _MANY, jnp.maximum(many, 0), few)


@cache
def _gamma_table() -> Float[np.ndarray, "counts degrees"]:
    """Polynomials for the cube root of the quantile of each gamma law, from shape 0 on."""
    from scipy import special  # few programs need it, and it is slow to import

    x, shapes = chebyshev.chebpts1(_DEGREE + 1), np.arange(1, _MOST_COUNTED + 1)
    roots = np.cbrt(special.gammainccinv(shapes, special.ndtr(-_FITTED * x)[:, None]))
    return np.pad(polynomial.polyfit(x, roots, _DEGREE).T, ((1, 0), (0, 0)))


def gamma_quantile(count: Array, normal: Array) -> Array:
    """The quantile of the sum of so many standard exponentials."""
    table = jnp.asarray(_gamma_table(), normal.dtype)
    series = table[jnp.minimum(count, _MOST_COUNTED).astype("int32")]
    x = jnp.clip(normal / _FITTED, -1, 1)
    few = reduce(lambda total, n: total * x + series[n], range(_DEGREE, -1, -1), 0 * x) ** 3
    least = jnp.maximum(count, 1)
    many = count * (1 - 1 / (9 * least) + normal / (3 * jnp.sqrt(least))) ** 3
    return jnp.where(count > _MOST_COUNTED, many, few)
