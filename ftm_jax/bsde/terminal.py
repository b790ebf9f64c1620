"""The terminal value as a function of standard normals, and its projection."""

from collections.abc import Callable
from math import ceil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics import ratio, root, variation
from ..chaos.basis import Basis
from ..chaos.product import ProductBasis
from ..sampling import lines
from ..sampling.bridge import bridge, to_increments
from ..sampling.points import Chunk, Chunks, chunk_size
from ..sampling.samplers import MAX_NODES, Quadrature, RandomSampler, Sampler
from . import kinks
from .problem import Problem
from .processes import Gaussian, Indices, Process, Times
from .projection import Values, project_exact, project_sampled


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


def _reach(paths: Paths, direction: Array, exact: bool) -> Float[Array, ""]:
    """How many standard deviations to cover. The mass of exp(c·s) sits c deviations out."""
    dtype = direction.dtype
    growth = jnp.zeros((), dtype)
    if isinstance(paths.process, Gaussian) and paths.process.geometric:
        growth = jnp.max(jnp.abs(paths.heading(direction)))
    reach = 8.5 + 2 * growth if exact else 6 + growth
    underflow = (-2 * np.log(np.finfo(dtype).tiny)).item() ** 0.5 - 0.3
    # Past this the weights underflow, and a cut-off mass would be a wrong number.
    return jax.lax.stop_gradient(
        jnp.where(growth + 4.5 <= underflow, jnp.minimum(reach, underflow), jnp.nan)
    )


def project_terminal(
    terminal: Terminal, basis: Basis, sampler: Sampler, key: PRNGKeyArray, mesh: Mesh | None
) -> Float[Array, "m size"]:
    paths, dimension, dtype = terminal.paths, terminal.dimension, terminal.problem.dtype
    exact = isinstance(sampler, Quadrature)
    matrix = bridge(terminal.live.times)
    width = basis.rows + dimension + len(paths.seen) * paths.process.x0.size

    def finish(normals: Array, weights: Array, values: Array) -> Values:
        normals, log_weights = jax.vmap(terminal.reweighted, 1, (1, 0))(normals)
        return Values(normals, weights * jnp.exp(log_weights), values)

    levels = terminal.levels()
    if exact and dimension == 1 and (levels is None or terminal.rough):
        levels = terminal.located_levels(_reach(paths, jnp.ones(1, dtype), exact))
    if levels is None:

        def plain(chunk: Chunk) -> Values:
            normals = to_increments(matrix, chunk.normals)
            values = jax.vmap(lambda g: terminal.value(paths.summary(g)), 1, 1)(normals)
            return finish(normals, chunk.weights, values)

        size = chunk_size(width)
        if exact and len(matrix) == 1 and not terminal.rough:
            basis, size = ProductBasis(dimension, basis.order, sampler.points), MAX_NODES
        chunks = sampler.chunks(key, dimension, size, dtype, driver=False).then(plain)
        return (project_exact if exact else project_sampled)(basis, chunks, mesh)

    in_bridge_order = kinks.direction(
        lambda u: levels(paths.summary(to_increments(matrix, u[:, None])[:, 0])), dimension, dtype
    )
    direction = to_increments(matrix, in_bridge_order[:, None])[:, 0]
    heading, reach = paths.heading(direction), _reach(paths, direction, exact)

    def crossings(foot: Array) -> tuple[Array, Array]:
        cells = 64 if dimension == 1 and exact else 8
        return lines.crossings(lambda s: levels(foot + s * heading), reach, cells)

    if isinstance(sampler, RandomSampler) and not sampler.smooth:

        def followed(normals: Array) -> tuple[Array, Array, Array]:
            s, summary = direction @ normals, paths.summary(normals)
            shift, log_weight = lines.follow(s, *crossings(summary - s * heading), reach)
            return (
                normals + shift * direction,
                log_weight,
                terminal.value(summary + shift * heading),
            )

        def sampled(chunk: Chunk) -> Values:
            start = to_increments(matrix, chunk.normals)
            normals, log_weights, values = jax.vmap(followed, 1, (1, 0, 1))(start)
            return finish(normals, chunk.weights * jnp.exp(log_weights), values)

        chunks = sampler.chunks(key, dimension, chunk_size(width), dtype, driver=False)
        return project_sampled(basis, chunks.then(sampled), mesh)

    panels = max(2, ceil(basis.order**0.5) + 1, sampler.points // lines.NODES if exact else 0)

    def line(normals: Array) -> tuple[Array, Array, Array]:
        foot = paths.summary(normals)
        s, weights = lines.pieces(*crossings(foot), reach, panels)
        values = jax.vmap(lambda s: terminal.value(foot + s * heading), out_axes=1)(s)
        return normals[:, None] + direction[:, None] * s[None], weights, values

    def integrated(chunk: Chunk) -> Values:
        feet = to_increments(matrix, lines.across(in_bridge_order, chunk.normals))
        normals, weights, values = jax.vmap(line, 1, -1)(feet)
        weights = (weights * chunk.weights[None]).ravel()
        return finish(normals.reshape(dimension, -1), weights, values.reshape(len(values), -1))

    across: Chunks = (sampler if dimension > 1 else Quadrature(2)).chunks(
        key, dimension - 1, chunk_size(width * (panels + 2) * lines.NODES), dtype, driver=False
    )
    project = project_exact if exact or dimension == 1 else project_sampled
    return project(basis, across.then(integrated), mesh)
