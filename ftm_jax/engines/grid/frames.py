"""Nodes that travel with the state, where its drift is many times its noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import ratio


class Frame(NamedTuple):
    """A node keeps its coordinate u, and stands at x = origin + scale · u."""

    origin: Float[Array, "*times_and_states"]
    scale: Float[Array, "*times_and_states"]

    def state(self, u: Array) -> Array:
        return self.origin + self.scale * u

    def coordinate(self, x: Array) -> Array:
        return (x.reshape(self.origin.shape) - self.origin) / self.scale

    def at(self, k: Array | int | slice) -> "Frame":
        return Frame(self.origin[k], self.scale[k])


def parabola(share: Array) -> tuple[Array, Array, Array]:
    """The weights of a step's start, middle and end, at this share of it."""
    return (1 - share) * (1 - 2 * share), 4 * share * (1 - share), share * (2 * share - 1)


class Track(NamedTuple):
    """The frames of each step, or of one. Between its start and its end they follow a parabola."""

    arriving: Frame  # at the start, before any move
    early: Frame  # after it
    middle: Frame
    late: Frame

    def of(self, step: Array | int) -> "Track":
        return Track(*(frame.at(step) for frame in self))

    def at(self, share: Array) -> tuple[Frame, Frame]:
        """The frame within a step, and its derivative in the share."""

        def along(early: Array, middle: Array, late: Array) -> tuple[Array, Array]:
            bend = 2 * ((early - middle) + (late - middle))
            slope = late - early - bend
            return early + share * (slope + share * bend), slope + 2 * share * bend

        origin, scale = map(along, *self[1:])
        return Frame(origin[0], scale[0]), Frame(origin[1], scale[1])

    def at_time(self, times: Array, step: Array, t: Array) -> tuple[Frame, Frame]:
        """The frame within one of all the steps, and its derivative in the time."""
        length = times[step + 1] - times[step]
        frame, motion = self.of(step).at(ratio(t - times[step], length))
        return frame, Frame(*(ratio(x, length) for x in motion))

    def with_horizon(self, frames: Frame) -> Frame:
        """Those at the start of every step, and one more for the end of the last."""
        return jax.tree.map(lambda x, late: jnp.concatenate([x, late[-1:]]), frames, self.late)
