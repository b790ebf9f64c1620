"""Nodes that travel with the state, where its drift is many times its noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._numerics import ratio


class Frame(NamedTuple):
    """The nodes stand still in a coordinate u, and x = origin + scale · u."""

    origin: Float[Array, "*times n"]
    scale: Float[Array, "*times n"]

    def state(self, u: Array) -> Array:
        return self.origin + self.scale * u

    def coordinate(self, x: Array) -> Array:
        return (x.ravel() - self.origin) / self.scale


class Track(NamedTuple):
    """On a grid that cuts each step of any grid that it serves into the same number of parts."""

    frames: Frame  # as each time comes
    moved: Frame  # after any moves at that time
    bends: Frame  # the second derivatives in time

    @classmethod
    def of(cls, times: Array, frames: Frame, moved: Frame) -> "Track":
        lengths = jnp.diff(times)[:, None]

        def bends(x: Array, moved: Array) -> Array:
            speeds = ratio(x[1:] - moved[:-1], lengths)
            inner = ratio(2 * jnp.diff(speeds, axis=0), lengths[1:] + lengths[:-1])
            # A move may change the speed, so beside one the bend is that of the next time.
            inner = jnp.where(x[1:-1] == moved[1:-1], inner, jnp.roll(inner, -1, axis=0))
            return jnp.concatenate([inner[:1], inner, inner[-1:]])

        return cls(frames, moved, jax.tree.map(bends, frames, moved))

    def on(self, times: Array) -> "Track":
        return jax.tree.map(lambda x: x[:: (len(x) - 1) // (len(times) - 1)], self)

    def at(self, times: Array, step: Array, t: Array) -> tuple[Frame, Frame]:
        """The frame within a step, and its rate of change. A parabola leaves little drift in u."""
        since, length = t - times[step], times[step + 1] - times[step]

        def parabola(x: Array, moved: Array, bends: Array) -> tuple[Array, Array]:
            bend = (bends[step] + bends[step + 1]) / 2
            speed = ratio(x[step + 1] - moved[step], length) + bend * (since - length / 2)
            return moved[step] + since * (speed - bend * since / 2), speed

        origin, scale = map(parabola, *self.on(times))
        return Frame(origin[0], scale[0]), Frame(origin[1], scale[1])
