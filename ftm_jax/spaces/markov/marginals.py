"""State prices along the first axis, as a function of time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import frozen, ratio
from .axis import Axis
from .frames import Frame
from .projection import CUTS_ON_A_LINE, project

Declared = Callable[[Array], tuple[Array, Array]]  # a number, and the levels that it declares


class Marginals(NamedTuple):
    """Σ weight · y, over the nodes of the first axis, is what y at some time is worth at time 0.

    Within a step, all is the parabola through the values at its start, its middle and its end.
    """

    edges: Float[Array, "*passes elements+1"]
    times: Float[Array, "*passes steps+1"]
    weights: Float[Array, "*passes steps 3 nodes"]
    frames: Frame  # with axes (*passes, steps, 3)

    def value(self, number: Array, step: Array, t: Array, fn: Declared) -> Array:
        """Of fn(first entry of x), paid at a time within a step of one of the passes."""
        start, end = self.times[number, step], self.times[number, step + 1]
        s = ratio(t - start, end - start)
        shares = jnp.stack([(1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)])
        frame = Frame(*(shares @ x[number, step] for x in self.frames))
        axis = Axis(self.edges[number], jnp.zeros(2, bool), self.weights.shape[-1] - 1)
        return shares @ self.weights[number, step] @ on_axis(axis, lambda u: fn(frame.state(u)))


def on_axis(axis: Axis, fn: Declared) -> Float[Array, " nodes"]:
    """Γ fn, for one axis."""

    def flat(u: Array) -> tuple[Array, Array]:
        value, levels = fn(u[0])
        return value.reshape(1), levels

    return project((axis,), flat, frozen(axis.edges[:1]), axis.order, most_cuts=CUTS_ON_A_LINE)[0]
