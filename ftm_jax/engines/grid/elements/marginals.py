"""State prices along the first axis, as a function of time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._numerics import frozen, ratio
from ....tracing.known import Known
from ..frames import Frame, parabola
from ..read import Read
from .axis import Axis
from .projection import CUTS_ON_A_LINE, project
from .survey import Tails

Declared = Callable[[Array], tuple[Array, Array]]  # a number, and the levels that it declares


class Marginals(NamedTuple):
    """Σ weight · y, over the nodes of the first axis, is what y at some time is worth at time 0.

    Within a step, all is the parabola through the values at its start, its middle and its end.
    """

    edges: Float[Array, " elements+1"]
    times: Float[Array, " steps+1"]
    weights: Float[Array, "steps 3 nodes"]
    doubts: Float[Array, "steps nodes"]  # what the extrapolation has added to those at the end
    frames: Frame  # with axes (steps, 3)
    tails: Tails

    def value(self, step: Array, t: Array, paid: Declared, terminal: Known) -> Read:
        """Of what is `paid` at a time within a step."""
        share = ratio(t - self.times[step], self.times[step + 1] - self.times[step])
        shares = jnp.stack(parabola(share))
        frame = Frame(*(shares @ x[step] for x in self.frames))
        axis = Axis(self.edges, jnp.zeros(2, bool), self.weights.shape[-1] - 1)
        payoff = on_axis(axis, lambda u: paid(frame.state(u)))
        value, error = shares @ self.weights[step] @ payoff, jnp.abs(self.doubts[step] @ payoff)
        outrun = self.tails.outrun(lambda x: jnp.abs(frozen(terminal)(x)))
        return Read.of(value, outrun, error, payoff)


def on_axis(axis: Axis, fn: Declared) -> Float[Array, " nodes"]:
    """Γ fn, for one axis."""

    def flat(u: Array) -> tuple[Array, Array]:
        value, levels = fn(u[0])
        return value.reshape(1), levels

    return project((axis,), flat, frozen(axis.edges[:1]), axis.order, most_cuts=CUTS_ON_A_LINE)[0]
