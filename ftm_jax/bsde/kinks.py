"""Finding where a function of one variable kinks, and a line that crosses declared kinks."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import ratio

MOST_LOCATED = 8
_CELLS, _ZOOM_CELLS, _ZOOMS = 2048, 48, 10


class Rough(eqx.Module):
    """A terminal value with kinks that it cannot declare.

    Derivatives in the parameters of a `GeometricBrownian` then hold x(T) still and move its
    density instead: the likelihood-ratio method.
    """

    fn: Callable

    def __call__(self, x: Array) -> Array:
        return self.fn(x)


def declared(fn: Callable) -> Callable[[Array], Float[Array, " levels"]] | None:
    """The function whose zeros are the kinks of fn, if fn has one."""
    kinks = getattr(fn.fn if isinstance(fn, Rough) else fn, "kinks", None)
    return None if kinks is None else lambda x: jnp.ravel(jnp.asarray(kinks(x), x.dtype))


def jumps(fn: Callable) -> bool:
    """Whether fn declares that it jumps at one of its kinks."""
    return getattr(fn.fn if isinstance(fn, Rough) else fn, "jumps", False) is True


def locate(fn: Callable[[Array], Array], reach: Array) -> Float[Array, " located"]:
    """The roughest points of fn within ±reach standard deviations. Any points, if it is smooth."""

    def roughness(centre: Array, half_width: Array, cells: int) -> tuple[Array, Array]:
        s = centre + half_width * jnp.linspace(-1, 1, cells + 1, dtype=reach.dtype)
        values = jax.lax.stop_gradient(jax.vmap(fn)(s)).reshape(cells + 1, -1)
        return s[2:-2], jnp.nan_to_num(jnp.abs(jnp.diff(values, 4, axis=0)).sum(axis=1))

    s, size = roughness(0 * reach, reach, _CELLS)
    around = jnp.stack([jnp.roll(size, shift) for shift in (-3, -2, -1, 1, 2, 3)])
    peak = (size >= around[:3].max(axis=0)) & (size > around[3:].max(axis=0))
    best = jax.lax.top_k(jnp.where(peak, size * jnp.exp(-(s**2) / 4), 0), MOST_LOCATED)[1]

    def zoom(_: int, window: tuple[Array, Array]) -> tuple[Array, Array]:
        s, size = roughness(*window, _ZOOM_CELLS)
        return s[jnp.argmax(size)], window[1] * 5 / _ZOOM_CELLS

    def refine(start: Array) -> Array:
        return jax.lax.fori_loop(0, _ZOOMS, zoom, (start, reach * 5 / _CELLS))[0]

    return jax.vmap(refine)(s[best])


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
