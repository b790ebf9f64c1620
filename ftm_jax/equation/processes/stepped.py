"""Processes whose paths are made one step at a time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...tracing.inlining import scan
from ..dated import Event, moved
from .base import Indices, Process, Times


class Stepped(Process):
    def summary(self, indices: Indices, increments: Float[Array, "steps d"]) -> Array:
        return increments

    def states(self, times: Times, indices: Indices, summary: Array) -> Array:
        def advance(x: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            return (self.advance(step[0], step[1], x, step[2]),) * 2

        path = scan(advance, self.x0, (times[:-1], jnp.diff(times), summary))[1]
        return jax.vmap(self.confined)(jnp.concatenate([self.x0[None], path])[indices])


class Moving(Stepped):
    """Another process, with the moves among some events. A path holds the states before them."""

    inner: Process
    events: tuple[Event, ...]
    horizon: Array

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        return self.inner.generator(t, x)

    def confined(self, x: Array) -> Array:
        return self.inner.confined(x)

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        happens = [event.is_at(t, self.horizon) & (length > 0) for event in self.events]
        return self.inner.advance(
            t, length, moved(self.events, happens, self.confined, t, x), increment
        )
