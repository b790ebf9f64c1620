"""What positions are worth along the paths, while they have not ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics import frozen, rank
from ...tracing.inlining import scan
from .paths import Paths

# A path is alive by the share of a window of uniform numbers that is below its chance. That has the
# right mean and a derivative, and is mostly 0 or 1. A narrower one makes derivatives noisier.
_WINDOW = 0.25


class Readings(NamedTuple):
    """The places among the paths' times at which values are wanted."""

    places: Int[Array, " readings"]
    scores_after: Float[Array, "readings paths"]
    leverage: Float[Array, "readings paths"] | None  # if hedges are wanted too

    @classmethod
    def at(cls, paths: Paths, times: Array, ends: Array | None = None) -> "Readings":
        """Hedges are means from each of the times to its end."""
        places = paths.place(times)
        leverage = None if ends is None else paths.leverage(places, paths.place(ends))
        return cls(places, paths.scores_after(places), leverage)


class Marked(NamedTuple):
    """Each field adds up over positions."""

    values: Float[Array, "readings paths"]
    hedges: Float[Array, "readings paths"]  # Σ spot · ∂value/∂spot
    start: Array  # the value at time 0
    noise: Float[Array, " readings"]  # that regressions leave in the values and the hedges
    failures: Array  # the number of solves that failed

    def scaled(self, quantity: Array) -> "Marked":
        values, hedges, start = (quantity * x for x in self[:3])
        return Marked(values, hedges, start, jnp.abs(frozen(quantity)) * self.noise, self.failures)


def passed(paths: Paths, dates: Array, places: Array) -> Int[Array, "*places"]:
    """How many of the dates are not after each of these times."""
    return rank(frozen(dates), frozen(paths.times[places]) + paths.near, "right")


def alive(
    paths: Paths, dates: Array, chances: Float[Array, "dates paths"], places: Array
) -> Float[Array, "readings paths"]:
    """Given the chance that it ends on each date. Like contracts end on the same paths."""
    left = scan(lambda left, row: (left * (1 - row),) * 2, jnp.ones_like(paths.draws), chances)[1]
    left = jnp.pad(left, ((1, 0), (0, 0)), constant_values=1)[passed(paths, dates, places)]
    low = paths.draws[None]
    wrapped = jnp.minimum(left, jnp.maximum(low + _WINDOW - 1, 0))
    return (jnp.clip(left - low, 0, _WINDOW) + wrapped) / _WINDOW


def ramp(gain: Array, width: Array) -> Array:
    """The chance to stop: a step in the gain, spread to either side so that it has a derivative."""
    inside = jnp.abs(gain) < width
    return jnp.where(
        inside, 0.5 + gain / jnp.where(inside, 2 * width, 1), (gain > 0).astype(gain.dtype)
    )
