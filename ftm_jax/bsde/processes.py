"""Maps from Brownian increments to the states of a forward process.

Each has two halves. `summary` is linear in the increments, so along a line through the space of
paths it is computed once, and only `states` is computed at each node.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics import ratio
from . import correlation

Times = Float[Array, " steps+1"]
Indices = Int[Array, " seen"]


class Gaussian(eqx.Module):
    """x0 + u or x0 · exp(u), for u(t) = velocity · t + scale · (factor W(t))."""

    x0: Array
    velocity: Float[Array, " n"]
    scale: Float[Array, " n"]
    factor: Float[Array, "n n"] | None
    valid: Bool[Array, ""]
    geometric: bool = eqx.field(static=True)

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
        u = (summary + times[indices, None] * self.velocity[None]).reshape(-1, *self.x0.shape)
        return self.x0[None] * jnp.exp(u) if self.geometric else self.x0[None] + u


class Euler(eqx.Module):
    x0: Array
    drift: Callable
    diffusion: Callable

    @property
    def valid(self) -> Bool[Array, ""]:
        return jnp.array(True)

    def summary(self, indices: Indices, increments: Float[Array, "steps d"]) -> Array:
        return increments

    def states(self, times: Times, indices: Indices, summary: Array) -> Array:
        def advance(x: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            t, length, increment = step
            spread = jnp.asarray(self.diffusion(t, x), x.dtype).reshape(x.size, -1)
            noise = jnp.sum(spread * increment[None], axis=1).reshape(x.shape)
            x = x + jnp.asarray(self.drift(t, x), x.dtype) * length + noise
            return x, x

        path = jax.lax.scan(advance, self.x0, (times[:-1], jnp.diff(times), summary))[1]
        return jnp.concatenate([self.x0[None], path])[indices]


Process = Gaussian | Euler


def path(process: Process, times: Times, increments: Float[Array, "steps d"]) -> Array:
    """The state at every time of the grid."""
    indices = jnp.arange(len(times), dtype="int32")
    return process.states(times, indices, process.summary(indices, increments))
