"""The terminal value as a function of standard normals."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import ratio, root, variation
from . import kinks
from .problem import Problem
from .processes import Gaussian, Indices, Process, Times


class Paths(eqx.Module):
    """The states at `times[seen]`, given normalised increments of W + ∫b dt."""

    process: Process
    times: Times
    seen: Indices
    shifts: Float[Array, "steps d"]

    def increments(self, normals: Array) -> Float[Array, "steps d"]:
        return normals.reshape(self.shifts.shape) * root(jnp.diff(self.times))[:, None]

    def summary(self, normals: Array) -> Array:
        return self.process.summary(self.seen, self.increments(normals) - self.shifts)

    def heading(self, direction: Array) -> Array:
        """The change of the summary per unit along a direction."""
        return self.process.summary(self.seen, self.increments(direction))

    def states(self, summary: Array) -> Array:
        return self.process.states(self.times, self.seen, summary)


class Terminal:
    """ξ, after the events that fall on the horizon. The last state seen is x(T)."""

    def __init__(self, problem: Problem, paths: Paths, final_events: list[Array], by_path: bool):
        self.problem, self.final_events, self.by_path = problem, final_events, by_path
        self.dimension = paths.shifts.size
        self.live = self.paths = paths
        self.rough = (
            isinstance(problem.terminal, kinks.Rough)
            and isinstance(paths.process, Gaussian)
            and paths.process.geometric
            and not by_path
        )
        if self.rough:
            assert isinstance(paths.process, Gaussian)
            self.spreads = paths.process.pivots * root(paths.times[-1])
            self.has_density = jnp.all(self.spreads > 0)
            hold = lambda x: jnp.where(self.has_density, jax.lax.stop_gradient(x), x)  # noqa: E731
            self.paths = jax.tree.map(hold, paths)

    def _argument(self, states: Array) -> Array:
        return states[:-1] if self.by_path else states[-1]

    def value(self, summary: Array) -> Float[Array, " m"]:
        states = self.paths.states(summary)
        y = self.problem.flat(self.problem.terminal(self._argument(states)))
        for which, happens in enumerate(self.final_events):
            y = jnp.where(
                happens, self.problem.event(which, self.paths.times[-1], states[-1], y), y
            )
        return y

    def levels(self) -> Callable[[Array], Float[Array, " levels"]] | None:
        """The declared kinks, as a function of the summary."""
        own = kinks.declared(self.problem.terminal)
        if own is None:
            return None
        levels = self._with_events(lambda states: own(self._argument(states)))
        origin = jnp.zeros(self.dimension, self.problem.dtype)
        return levels if jax.eval_shape(levels, self.paths.summary(origin)).size else None

    def located_levels(self, reach: Array) -> Callable[[Array], Float[Array, " levels"]]:
        """In one dimension: kinks found by search, and held still in x."""

        def state(s: Array) -> Array:
            return self.paths.states(self.paths.summary(s[None])).ravel()[-1]

        found = kinks.locate(lambda s: self.value(self.paths.summary(s[None])), reach)
        places = jax.lax.stop_gradient(jax.vmap(state)(found))
        own = kinks.declared(self.problem.terminal) or (lambda _: places[:0])
        return self._with_events(
            lambda states: jnp.concatenate(
                [own(self._argument(states)), states.ravel()[-1] - places]
            )
        )

    def _with_events(self, own: Callable[[Array], Array]) -> Callable[[Array], Array]:
        others = [kinks.declared(event.fn) for event in self.problem.bsde.events]

        def levels(summary: Array) -> Array:
            states = self.paths.states(summary)
            return jnp.concatenate([own(states), *(fn(states[-1]) for fn in others if fn)])

        return levels

    def reweighted(self, normals: Array) -> tuple[Array, Array]:
        """The normals that reach the held state under the live parameters, and their log weight."""
        if not self.rough:
            return normals, jnp.zeros((), normals.dtype)
        live, end = self.live, self.live.times[-1]
        assert isinstance(live.process, Gaussian)

        def log_state(paths: Paths) -> Array:
            assert isinstance(paths.process, Gaussian)
            start = jnp.log(paths.process.x0).ravel() + paths.times[-1] * paths.process.velocity
            return start + paths.summary(normals)[-1]

        excess = log_state(live) - log_state(self.paths)
        along = ratio(root(jnp.diff(live.times)), end)
        move = -(along[:, None] * live.process.unload(excess)[None]).ravel()
        log_volume = jnp.log(jnp.where(self.has_density, self.spreads, 1)).sum()
        # With some noise but no density, neither kind of derivative sees the kinks.
        blind = jnp.where(self.has_density | jnp.all(self.spreads == 0), 0, jnp.nan)
        log_weight = -move @ (normals + move / 2) - log_volume
        return normals + variation(move), variation(log_weight * (1 + blind.astype(end.dtype)))
