"""Processes that are a function of a Gaussian one, u(t) = velocity · t + scale · (factor W(t))."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._inputs import common_shape, updated
from ..._numerics import ratio, root
from . import correlation
from .base import Indices, Process, Times


def state(x0: Array, **others: Array) -> Array:
    """x0, with one entry for each component that any of the parameters has."""
    shape = common_shape(x0=x0, **others)
    if len(shape) > 1 or x0.shape not in ((), shape):
        raise ValueError(
            f"x0 must be a number or a vector, and {' and '.join(others)} numbers or vectors of "
            f"its length; together they have shape {shape}. Batch equations with jax.vmap"
        )
    return x0 if x0.shape == shape else jnp.broadcast_to(x0, shape)


class Gaussian(Process):
    """x = x0 + u."""

    velocity: Float[Array, " n"]
    scale: Float[Array, " n"]
    factor: Float[Array, "n n"] | None

    def at(self, u: Float[Array, "seen *shape"]) -> Array:
        return self.x0[None] + u

    def level(self, x: Array) -> Float[Array, " n"]:
        """x on the scale of u."""
        return x.ravel()

    @property
    def origin(self) -> Float[Array, " n"]:
        """x depends on origin + u alone."""
        return self.level(self.x0)

    def load(self, w: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.scale * (w if self.factor is None else self.factor @ w)

    def unload(self, u: Float[Array, " n"]) -> Float[Array, " n"]:
        """The inverse of `load`, where it has one."""
        w = ratio(u, self.scale)
        return w if self.factor is None else correlation.inverse(self.factor) @ w

    @property
    def pivots(self) -> Float[Array, " n"]:
        """The diagonal of the triangular matrix of `load`."""
        return self.scale if self.factor is None else self.scale * jnp.diagonal(self.factor)

    def summary(self, indices: Indices, increments: Float[Array, "steps n"]) -> Array:
        before = jnp.arange(len(increments), dtype=indices.dtype)[None] < indices[:, None]
        if before.size == 1:
            w = jnp.where(before, increments, 0)
        elif before.size <= 2**16:  # a product is faster than a running sum, until it is large
            w = before.astype(increments.dtype) @ increments
        else:
            w = jnp.cumsum(jnp.pad(increments, ((1, 0), (0, 0))), axis=0)[indices]
        return jax.vmap(self.load)(w)

    def states(self, times: Times, indices: Indices, summary: Array) -> Array:
        u = summary + times[indices, None] * self.velocity[None]
        return self.at(u.reshape(-1, *self.x0.shape))

    def state(self, t: Array, w: Float[Array, " n"]) -> Array:
        """x(t), given W(t)."""
        return self.at((self.load(w) + t * self.velocity).reshape(1, *self.x0.shape))[0]

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        return updated(self, x0=x).state(length, increment)

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        factor = jnp.eye(x.size, dtype=x.dtype) if self.factor is None else self.factor
        return self.velocity, self.scale[:, None] * factor


class LogNormal(Gaussian):
    """x = x0 · exp(u)."""

    def at(self, u: Array) -> Array:
        return self.x0[None] * jnp.exp(u)

    def level(self, x: Array) -> Array:
        return jnp.log(x).ravel()

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        velocity, loads = super().generator(t, x)
        return x.ravel() * (velocity + self.scale**2 / 2), x.reshape(-1, 1) * loads

    def growth(self, summary: Array) -> Array:
        return jnp.max(jnp.abs(summary))

    def deviation(self, horizon: Array) -> Array:
        return self.scale.max() * root(horizon)
