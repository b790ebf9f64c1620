"""The terminal value as a function of standard normals."""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._inputs import Module
from ..._numerics import safe_sqrt, variation
from ...equation.problem import Problem
from ...equation.processes.base import Indices, Process, Times
from ...tracing.known import Known

Normals = Float[Array, " dimension"]


class Terminal(Module):
    """ξ, given normalised increments of W + ∫b dt. It reads x at `times[seen]`; the last is x(T).

    With a `frame`, the points move with that frame's parameters so that the states seen stay still,
    and the weights carry the derivative instead: the likelihood-ratio method.
    """

    problem: Problem
    process: Process
    times: Times
    shifts: Float[Array, "steps d"]
    seen: Indices
    happens: list[Bool[Array, " times"]]
    frame: "Terminal | None" = None
    still: bool = eqx.field(static=True, default=False)  # whether no state seen then moves at all

    def _increments(self, normals: Normals) -> Float[Array, "steps d"]:
        return normals.reshape(self.shifts.shape) * safe_sqrt(jnp.diff(self.times))[:, None]

    def summary(self, normals: Normals) -> Array:
        increments = self._increments(self.moved(normals)[0])
        return self.process.summary(self.times, self.seen, increments - self.shifts)

    def heading(self, direction: Normals) -> Array:
        """The change of the summary per unit along a direction."""
        if self.frame is not None:
            direction = self.moved(direction)[0] - self.moved(0 * direction)[0]
        return self.process.heading(self.times, self.seen, self._increments(direction))

    def states(self, summary: Array) -> Array:
        return self.process.states(self.times, self.seen, summary)

    def _argument(self, states: Array) -> Array:
        return states[-1] if self.problem.seen is None else states[:-1]

    def value(self, summary: Array) -> Float[Array, " m"]:
        states = self.states(summary)
        paid = self.problem.final(self._argument(states), states[-1], [h[-1] for h in self.happens])
        log_weight = self.process.log_weight(summary)
        return paid if log_weight is None else paid * jnp.exp(variation(log_weight))

    def values(self, normals: Float[Array, "dimension points"]) -> Float[Array, "m points"]:
        return jax.vmap(lambda point: self.value(self.summary(point)), 1, 1)(normals)

    def levels(self, summary: Array) -> Float[Array, " levels"]:
        """Numbers that are 0 at the declared kinks."""
        states, problem = self.states(summary), self.problem
        of_events = (cast(Known, event.fn).kinks(states[-1]) for event in problem.events)
        return jnp.concatenate([problem.terminal.kinks(self._argument(states)), *of_events])

    def moved(self, normals: Normals) -> tuple[Normals, Float[Array, ""]]:
        """A point, and the change of its log weight. In value, neither changes."""
        if (live := self.frame) is None:
            return normals, jnp.zeros((), normals.dtype)
        by_step = normals.reshape(live.shifts.shape)
        move, jacobian = live.process.holding(live.times, live.seen, by_step, live.shifts)
        log_weight = jacobian - move.ravel() @ (normals + move.ravel() / 2)
        # x(0) has no density.
        x0 = live.process.x0
        noisy = jnp.any(live.process.generator(live.times[0], x0)[1] != 0) & (live.times[-1] > 0)
        blind = jnp.where(noisy & (live.times[live.seen[0]] == 0), jnp.nan, 0).astype(x0.dtype)
        return normals + variation(move.ravel()), variation(log_weight + blind * x0.sum())
