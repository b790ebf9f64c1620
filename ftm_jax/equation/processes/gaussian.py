"""Processes that are a function of a Gaussian one, u(t) = velocity · t + scale · (factor W(t))."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._inputs import common_shape, updated
from ..._numerics import ratio, safe_sqrt
from .base import Times
from .linear import Exponential, Linear


def state(x0: Array, **others: Array) -> Array:
    """x0, with one entry for each component that any of the parameters has."""
    shape = common_shape(x0=x0, **others)
    if len(shape) > 1 or x0.shape not in ((), shape):
        raise ValueError(
            f"x0 must be a number or a vector, and {' and '.join(others)} numbers or vectors of "
            f"its length; together they have shape {shape}. Batch equations with jax.vmap"
        )
    return x0 if x0.shape == shape else jnp.broadcast_to(x0, shape)


class Gaussian(Linear):
    """With constant coefficients, so that x(t) is a function of (t, W(t))."""

    velocity: Float[Array, " n"]
    scale: Float[Array, " n"]

    def scales(self, times: Times) -> Array:
        return self.scale[None]

    def trend(self, times: Array) -> Array:
        return times[:, None] * self.velocity[None]

    def speed(self, t: Array) -> Array:
        return self.velocity

    def load(self, w: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.scale * self.correlated(w)

    def unload(self, u: Float[Array, " n"]) -> Float[Array, " n"]:
        """The inverse of `load`, where it has one."""
        return self.uncorrelated(ratio(u, self.scale))

    def state(self, t: Array, w: Float[Array, " n"]) -> Array:
        """x(t), given W(t)."""
        return self.at((self.load(w) + t * self.velocity).reshape(1, *self.x0.shape))[0]

    def noise_at(self, t: Array, x: Array) -> Float[Array, " n"]:
        """W(t), given x(t), if any W leads there."""
        return self.unload(self._excess(t, x))

    def leads_to(self, t: Array, w: Float[Array, " n"], x: Array) -> Bool[Array, ""]:
        excess = self._excess(t, x)
        rounding = jnp.finfo(t.dtype).eps ** 0.5 * (jnp.abs(excess) + jnp.abs(self.origin) + 1)
        return jnp.all(jnp.abs(self.load(w) - excess) <= rounding)

    def _excess(self, t: Array, x: Array) -> Float[Array, " n"]:
        return self.level(x) - self.origin - t * self.velocity

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        return updated(self, x0=x).state(length, increment)


class LogNormal(Exponential, Gaussian):
    def deviation(self, horizon: Array) -> Array:
        return self.scale.max() * safe_sqrt(horizon)
