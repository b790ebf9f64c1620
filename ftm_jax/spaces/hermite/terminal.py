"""The terminal value as a function of standard normals."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._inputs import Module
from ..._numerics import frozen, ratio, root, variation
from ...equation.problem import Problem
from ...equation.processes.base import Indices, Process, Times
from ...equation.processes.gaussian import Gaussian
from ...tracing.functions import Known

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

    def _increments(self, normals: Normals) -> Float[Array, "steps d"]:
        return normals.reshape(self.shifts.shape) * root(jnp.diff(self.times))[:, None]

    def summary(self, normals: Normals) -> Array:
        increments = self._increments(self.moved(normals)[0])
        return self.process.summary(self.seen, increments - self.shifts)

    def heading(self, direction: Normals) -> Array:
        """The change of the summary per unit along a direction."""
        if self.frame is not None:
            direction = self.moved(direction)[0] - self.moved(0 * direction)[0]
        return self.process.summary(self.seen, self._increments(direction))

    def states(self, summary: Array) -> Array:
        return self.process.states(self.times, self.seen, summary)

    def _argument(self, states: Array) -> Array:
        return states[-1] if self.problem.seen is None else states[:-1]

    def value(self, summary: Array) -> Float[Array, " m"]:
        states = self.states(summary)
        return self.problem.final(self._argument(states), states[-1], [h[-1] for h in self.happens])

    def values(self, normals: Float[Array, "dimension points"]) -> Float[Array, "m points"]:
        return jax.vmap(lambda point: self.value(self.summary(point)), 1, 1)(normals)

    def levels(self, summary: Array) -> Float[Array, " levels"]:
        """Numbers that are 0 at the declared kinks."""
        states, problem = self.states(summary), self.problem
        of_events = (cast(Known, event.fn).kinks(states[-1]) for event in problem.events)
        return jnp.concatenate([problem.terminal.kinks(self._argument(states)), *of_events])

    def _gaussian(self, normals: Normals) -> Float[Array, "seen n"]:
        """The Gaussian that gives each state seen."""
        process = cast(Gaussian, self.process)
        drift = self.times[self.seen, None] * process.velocity[None]
        return process.origin[None] + drift + self.summary(normals)

    def moved(self, normals: Normals) -> tuple[Normals, Float[Array, ""]]:
        """A point, and the change of its log weight. In value, neither changes."""
        if self.frame is None:
            return normals, jnp.zeros((), normals.dtype)
        live, process = self.frame, cast(Gaussian, self.frame.process)
        excess = live._gaussian(normals) - frozen(live)._gaussian(normals)
        # Each period between two times seen takes back what is in excess of the period before.
        periods = jnp.diff(live.times[live.seen], prepend=0)
        by_period = jax.vmap(process.unload)(jnp.diff(excess, axis=0, prepend=0))
        within = jnp.sum(live.seen[None] <= np.arange(len(live.shifts), dtype="int32")[:, None], 1)
        share = ratio(root(jnp.diff(live.times)), periods[within])
        move = -(share[:, None] * by_period[within]).ravel()

        spreads = root(periods)[:, None] * process.pivots[None]
        log_weight = (
            -move @ (normals + move / 2) - jnp.log(jnp.where(spreads > 0, spreads, 1)).sum()
        )
        # With some noise but no density, neither kind of derivative sees the kinks.
        noisy, nan = jnp.any(spreads > 0), jnp.asarray(jnp.nan, normals.dtype)
        singular = jnp.where(noisy & jnp.any(process.pivots == 0), nan, 1)
        at_start = jnp.where(noisy & (periods[0] == 0), nan, 0)
        blind = variation(at_start * process.origin.sum())
        return normals + variation(move), variation(singular * log_weight) + blind
