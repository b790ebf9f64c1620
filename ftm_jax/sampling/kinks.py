"""Finding where a function of one variable kinks, and a line that crosses declared kinks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import ratio
from ..tracing.inlining import scan

MOST_LOCATED = 8
_CELLS, _ZOOM_CELLS, _ZOOMS = 8192, 128, 10
_MARGIN = 7  # cells on each side of a peak that the next zoom covers


def locate(fn: Callable[[Array], Array], reach: Array) -> Float[Array, " located"]:
    """The roughest points of fn within ±reach standard deviations. Any points, if it is smooth."""

    def roughness(centre: Array, half_width: Array, cells: int) -> tuple[Array, Array]:
        s = centre + half_width * jnp.linspace(-1, 1, cells + 1, dtype=reach.dtype)
        values = jax.lax.stop_gradient(jax.vmap(fn)(s)).reshape(cells + 1, -1)
        return s[2:-2], jnp.nan_to_num(jnp.abs(jnp.diff(values, 4, axis=0)).sum(axis=1))

    def peaks(s: Array, size: Array) -> Array:
        padded = jnp.pad(size, 3)
        around = jnp.stack([padded[k : k + len(size)] for k in range(7)])
        peak = (size >= around[:3].max(axis=0)) & (size > around[4:].max(axis=0))
        return jnp.where(peak, size * jnp.exp(-(s**2) / 4), 0)

    def zoom(windows: tuple[Array, Array], parts: Array) -> tuple[tuple[Array, Array], None]:
        centres, half_width = windows
        s, size = jax.vmap(lambda centre: roughness(centre, half_width, _ZOOM_CELLS))(centres)
        # At first one peak may part into several. Where windows overlap, the nearest has it.
        nearest = jnp.argmin(jnp.abs(s[..., None] - centres[None, None]), axis=-1)
        own = nearest == jnp.arange(MOST_LOCATED, dtype=nearest.dtype)[:, None]
        ranks = jnp.where(own, jax.vmap(peaks)(s, size), 0)
        parted = s.ravel()[jax.lax.top_k(ranks.ravel(), MOST_LOCATED)[1]]
        kept = jnp.take_along_axis(s, jnp.argmax(size, axis=1)[:, None], axis=1)[:, 0]
        return (jnp.where(parts, parted, kept), half_width * 2 * _MARGIN / _ZOOM_CELLS), None

    # Any finer, and the rounding of large values would outrank a true kink.
    partings = 3 if reach.dtype == jnp.float64 else 1
    s, size = roughness(0 * reach, reach, _CELLS)
    best = jax.lax.top_k(peaks(s, size), MOST_LOCATED)[1]
    return scan(zoom, (s[best], reach * 2 * _MARGIN / _CELLS), np.arange(_ZOOMS) < partings)[0][0]


def direction(levels: Callable[[Array], Array], dimension: int, dtype: jnp.dtype) -> Array:
    """A unit vector along which every level changes, at as steep an angle as can be found."""
    origin = jnp.zeros(dimension, dtype)
    if dimension == 1:
        return origin + 1
    normals = jax.lax.stop_gradient(jax.jacrev(levels)(origin))
    normals = ratio(normals, jnp.linalg.norm(normals, axis=1, keepdims=True))
    number = len(normals)
    # Mixtures of the normals: each alone, and a spread of others from a Kronecker sequence.
    primes = jnp.sqrt(jnp.arange(number, dtype=dtype) * 2 + 2**0.5)
    spread = jnp.arange(1, 65 if number > 1 else 1, dtype=dtype)[:, None] * primes[None] % 1
    mixtures = jnp.concatenate([jnp.eye(number, dtype=dtype), 2 * spread - 1]) @ normals
    mixtures = ratio(mixtures, jnp.linalg.norm(mixtures, axis=1, keepdims=True))
    moving = jnp.any(normals != 0, axis=1)[None]
    angles = jnp.where(moving, jnp.abs(mixtures @ normals.T), 1).min(axis=1)
    best = mixtures[jnp.argmax(angles)]
    return jnp.where(jnp.any(best != 0) & jnp.all(jnp.isfinite(best)), best, origin.at[0].set(1))
