"""A solution on the nodes, as a function that another equation can use at every step."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._numerics import ratio
from ....equation.dated import closeness
from ....tracing.known import Known
from ..frames import Track
from .axis import Axis, read


class NodeTable(Known):
    """y(t, x), straight in t within each step. At the time of a move, x is the state after it."""

    axes: tuple[Axis, ...]
    track: Track
    times: Float[Array, " steps+1"]
    starts: Float[Array, "steps m terms"]
    ends: Float[Array, "steps m terms"]

    def __call__(self, t: Array, x: Array) -> Float[Array, " m"]:
        times = self.times
        step = jnp.sum(times[1:-1] <= t + closeness(times) * times[-1] / 2, dtype="int32")
        start, end = jax.tree.map(partial(jnp.take, indices=step, axis=0), (self.starts, self.ends))
        y = start + ratio(t - times[step], times[step + 1] - times[step]) * (end - start)
        return read(self.axes, y, self.track.at_time(times, step, t)[0].coordinate(x))
