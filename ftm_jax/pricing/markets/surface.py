"""A local volatility given by a table."""

import datetime as dt
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._inputs import nonnegative, positive, require, updated
from ...tracing.known import Known
from ..dates import Dates
from ..payoffs import alike
from .curves import knots, later_knots, padded_times


class Surface(Known):
    """A function of (t, spot) that is linear in log spot between levels, and flat outside them.

    Row i holds on (times[i − 1], times[i]], and the last goes on.

    Args:
        times: positive and rising, in years; or dates, of which those after the market's count.
        levels: rising spots, the same for all the times or with a row for each.
        values: with shape (times, levels).

    Example:
        >>> surface = ftm.Surface([0.5, 2], [80, 100, 120], [[0.3, 0.2, 0.17], [0.26, 0.21, 0.19]])
        >>> surface(1.0, 90.0)
    """

    times: Array
    levels: Array
    values: Array

    def __init__(self, times: Any, levels: Any, values: Any):
        self.times = knots("times", times)
        self.levels = positive("levels", [levels] if np.isscalar(levels) else levels)
        self.values = nonnegative("values, which are local volatilities,", values)
        shape = (len(self.times), *self.levels.shape[-1:])
        if self.levels.shape not in (shape, shape[1:]) or len(shape) != 2:
            raise ValueError(
                f"levels must be a list, or have a row for each of the {shape[0]} times, got shape "
                f"{self.levels.shape}"
            )
        if self.values.shape != shape:
            raise ValueError(
                f"values must have the shape (times, levels) = {shape}, got {self.values.shape}"
            )
        rising = "in increasing order, without repeats"
        require("levels", self.levels, lambda x: np.all(np.diff(x) > 0), rising)

    def _counted_from(self, date: dt.date | None) -> Self:
        years, passed = later_knots(self.times, date)
        if not passed:
            return updated(self, times=years)
        levels = self.levels[passed:] if self.levels.ndim == 2 else self.levels
        return updated(self, times=years, levels=levels, values=self.values[passed:])

    def _padded(self, is_vol: bool) -> Self:
        times, levels = padded_times(self.times), np.asarray(self.levels)
        rows = np.minimum(np.arange(len(times)), len(self.times) - 1)
        levels = levels[rows] if levels.ndim == 2 else levels
        return updated(self, times=times, levels=levels, values=np.asarray(self.values)[rows])

    def __call__(self, t: Any, spot: Any) -> Array:
        if isinstance(self.times, Dates):
            raise ValueError("a Surface on dates is read only as the vol of a market with a date")
        dtype = self.values.dtype
        t, spot = alike(jnp.asarray(t, dtype), spot)
        earlier = jnp.expand_dims(self.times[:-1], range(t.ndim)) < t[..., None]
        row = jnp.sum(earlier, axis=-1, dtype="int32")
        logs = jnp.broadcast_to(jnp.log(self.levels), self.values.shape)
        slopes = (jnp.diff(self.values) / jnp.diff(logs))[row]
        low, high = logs[row, :-1], logs[row, 1:]
        within = jnp.clip(jnp.log(spot)[..., None], low, high)
        return self.values[row, 0] + jnp.sum(slopes * (within - low), axis=-1)

    def kinks_with(self, place: int) -> bool:
        return self.values.shape[1] > 1

    @property
    def _valid(self) -> Array:
        rising = jnp.all(jnp.diff(self.times, prepend=0) > 0) & jnp.all(jnp.diff(self.levels) > 0)
        return rising & jnp.all(self.values >= 0)
