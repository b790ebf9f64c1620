"""Any stochastic differential equation, by Euler steps."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float

from ..._inputs import real, updated
from ...tracing.functions import as_pytree, trace
from ...tracing.inlining import scan
from .base import Forward, Indices, Process, Times


class Euler(Process):
    drift: Callable
    diffusion: Callable

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        drift, spread = (jnp.asarray(fn(t, x), x.dtype) for fn in (self.drift, self.diffusion))
        return jnp.broadcast_to(drift, x.shape).ravel(), spread.reshape(x.size, -1)

    def summary(self, indices: Indices, increments: Float[Array, "steps d"]) -> Array:
        return increments

    def states(self, times: Times, indices: Indices, summary: Array) -> Array:
        def advance(x: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            t, length, increment = step
            drift, spread = self.generator(t, x)
            x += (drift * length + jnp.sum(spread * increment[None], axis=1)).reshape(x.shape)
            return x, x

        path = scan(advance, self.x0, (times[:-1], jnp.diff(times), summary))[1]
        return jnp.concatenate([self.x0[None], path])[indices]


class SDE(Forward):
    """dx = drift(t, x) dt + diffusion(t, x) dW, by Euler steps on the solver's grid.

    `drift` has the shape of x0. `diffusion` has shape (n, d) for n components and any number d of
    Brownian motions; for a scalar x0 it is a scalar, or has shape (d,).
    """

    drift: Callable
    diffusion: Callable
    noises: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, x0: Any, drift: Callable, diffusion: Callable):
        self.x0 = real("x0", x0)
        self.drift, self.diffusion = as_pytree("drift", drift), as_pytree("diffusion", diffusion)
        if self.x0.ndim > 1:
            raise ValueError(f"x0 must be a number or a vector, got shape {self.x0.shape}")
        self.noises = ()
        self.noises = self.traced(*(Like(s, self.x0.dtype) for s in ((), self.x0.shape))).noises

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.noises

    def traced(self, t: Like, x: Like) -> Self:
        drift = trace("drift", self.drift, t, x)
        diffusion = trace("diffusion", self.diffusion, t, x)
        if drift.shape not in ((), x.shape):
            raise ValueError(f"drift must return x0's shape {x.shape}, got {drift.shape}")
        spread = diffusion.shape
        if (x.ndim or len(spread) > 1) and (len(spread) != 2 or spread[0] != x.size):
            raise ValueError(
                f"diffusion must return shape ({x.size}, d) for d Brownian motions, got "
                f"{spread}; for independent noises use jnp.diag"
            )
        return updated(self, drift=drift, diffusion=diffusion, noises=spread[-1:])

    def process(self) -> Euler:
        return Euler(self.x0, jnp.array(True), self.drift, self.diffusion)
