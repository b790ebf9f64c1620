"""Projecting the terminal value: at plain points, or along lines that cross its kinks."""

from math import ceil
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from ..._inputs import updated
from ..._numerics import frozen, precise
from ...chaos.basis import Basis
from ...chaos.product import ProductBasis
from ...sampling import kinks, lines
from ...sampling.bridge import bridge, to_increments
from ...sampling.points import Chunk, chunk_size, numbered
from ...sampling.quadrature import MAX_NODES, Quadrature
from ...sampling.samplers import Sampler
from ...tracing.known import Rough
from ..stepwise.operations import Projected
from .projection import Values, project_exact, project_sampled
from .terminal import Terminal

_REFINED_ORDER = 4
_REFINEMENT = {2: 12, 3: 3}  # of the nodes on each axis


def project_terminal(
    terminal: Terminal, basis: Basis, sampler: Sampler, key: PRNGKeyArray, mesh: Mesh | None
) -> Projected:
    by_density = _hidden(terminal, sampler) and terminal.problem.has_density
    project = _by_density if by_density else _project
    return project(terminal, key, basis=basis, sampler=sampler, mesh=mesh)


def _crosses_kinks(terminal: Terminal, sampler: Sampler) -> bool:
    return sampler.smooth or terminal.problem.forward.follows_kinks


def _hidden(terminal: Terminal, sampler: Sampler) -> Rough:
    """The worst that ξ may do where the points do not know of it."""
    problem = terminal.problem
    return problem.hidden if _crosses_kinks(terminal, sampler) else problem.roughness


@eqx.filter_custom_jvp
def _by_density(terminal: Terminal, key: PRNGKeyArray, **how: Any) -> Projected:
    """For a value that kinks or jumps at places unknown, where a fixed point sees no derivative."""
    jumps = _hidden(terminal, how["sampler"]) == Rough.JUMP
    return (_refined if jumps else _project)(terminal, key, **how)


@_by_density.def_jvp
@precise
def _by_density_jvp(primals: tuple, tangents: tuple, **how: Any) -> tuple[Projected, Projected]:
    """A kink keeps its pathwise derivative, which is less noisy. That jumps, so has a frame."""
    terminal, key = primals

    def framed(live: Terminal) -> Projected:
        jumps = _hidden(terminal, how["sampler"]) == Rough.JUMP
        still = jumps and live.process.holds_all
        return _refined(updated(live, frame=live if jumps else terminal, still=still), key, **how)

    return _by_density(*primals, **how), eqx.filter_jvp(framed, (terminal,), tangents[:1])[1]


def _refined(
    terminal: Terminal, key: PRNGKeyArray, *, basis: Basis, sampler: Sampler, mesh: Mesh | None
) -> Projected:
    """A grid misplaces a jump along its rows by up to half a cell.

    So the low degrees come from a finer grid, turned as Frolov's lattice is: no plane with a
    rational normal runs along its rows.
    """
    found = _project(terminal, key, basis=basis, sampler=sampler, mesh=mesh)
    if not sampler.exact or (dimension := basis.variables) == 1:
        return found
    turn = np.linalg.eigh(np.tri(dimension)[::-1])[1].astype(found.y.dtype)
    nodes = min(_REFINEMENT[dimension] * sampler.points, int(MAX_NODES ** (1 / dimension)))
    low = Basis(dimension, min(basis.order, _REFINED_ORDER))
    chunks = Quadrature(nodes).chunks(
        key, dimension, chunk_size(low.size), turn.dtype, driver=False
    )
    turned = chunks.then(lambda chunk: _at_points(terminal, turn @ chunk.normals, chunk))
    places = np.flatnonzero(basis.degrees <= low.order)
    finer = project_exact(low, turned, mesh)
    return finer._replace(y=found.y.at[:, places].set(finer.y))


def _weighed(terminal: Terminal, points: Values) -> Values:
    if terminal.frame is None:
        return points
    normals, log_weights = jax.vmap(terminal.moved, 1, (1, 0))(points.normals)
    return points._replace(normals=normals, weights=points.weights * jnp.exp(log_weights))


def _at_points(terminal: Terminal, normals: Array, chunk: Chunk) -> Values:
    points = _weighed(terminal, Values(normals, chunk.weights, chunk.nulls, normals))
    plain = updated(terminal, frame=None)
    if terminal.still:
        paths = frozen({name: getattr(plain, name) for name in ("process", "times", "shifts")})
        return points._replace(values=updated(plain, **paths).values(normals))
    return points._replace(values=plain.values(points.normals))


def _reach(growth: Array, exact: bool) -> Float[Array, ""]:
    """How many standard deviations to cover. The mass of exp(c·s) sits c deviations out."""
    reach = 8.5 + 2 * growth if exact else 6 + growth
    underflow = (-2 * np.log(np.finfo(growth.dtype).tiny)).item() ** 0.5 - 0.3
    # Past this the weights underflow, and a cut-off mass would be a wrong number.
    return jnp.where(growth + 4.5 <= underflow, jnp.minimum(reach, underflow), jnp.nan)


def _project(
    terminal: Terminal, key: PRNGKeyArray, *, basis: Basis, sampler: Sampler, mesh: Mesh | None
) -> Projected:
    dimension, dtype, exact = basis.variables, terminal.problem.dtype, sampler.exact
    matrix, still = bridge(terminal.times), frozen(updated(terminal, frame=None))
    if terminal.frame is not None:  # a point that turned with the times would cross the jumps
        matrix = frozen(matrix)
    width = basis.rows + dimension + len(terminal.seen) * terminal.process.x0.size
    declared = jax.eval_shape(lambda: still.levels(still.summary(jnp.zeros(dimension, dtype)))).size
    declared *= _crosses_kinks(terminal, sampler)
    searched = exact and dimension == 1 and not terminal.problem.terminal.declares
    if not declared and not searched:
        size = chunk_size(width)
        if exact and len(matrix) == 1 and terminal.frame is None:
            basis, size = ProductBasis(dimension, basis.order, sampler.points), MAX_NODES
        chunks = sampler.chunks(key, dimension, size, dtype, driver=False)
        chunks = chunks.then(lambda c: _at_points(terminal, to_increments(matrix, c.normals), c))
        return (project_exact if exact else project_sampled)(basis, chunks, mesh)

    def in_bridge_order(u: Array) -> Array:
        u = still.process.straight(u.reshape(len(matrix), -1)).reshape(-1, 1)
        return still.levels(still.summary(to_increments(frozen(matrix), u)[:, 0]))

    axis = kinks.direction(in_bridge_order, dimension, dtype)
    direction = to_increments(matrix, axis[:, None])[:, 0]
    heading = terminal.heading(direction)
    reach = _reach(terminal.process.growth(frozen(heading)), exact)

    def crossings(foot: Array) -> tuple[Array, Array]:
        def live(s: Array) -> Array:
            return foot + s * heading

        def fixed(s: Array) -> Array:
            return frozen(foot) + s * frozen(heading)

        found, cells = [], 64 if dimension == 1 and exact else 8
        if declared:
            levels = (lambda s: terminal.levels(live(s))), (lambda s: still.levels(fixed(s)))
            found.append(lines.crossings(*levels, reach, cells))
        if searched:  # these kinks stay still in x
            places = kinks.locate(lambda s: still.value(still.summary(s[None])), reach)
            x = jax.vmap(lambda s: terminal.states(live(s)).ravel()[-1])
            still_x = jax.vmap(lambda s: still.states(fixed(s)).ravel()[-1])
            found.append((lines.tracked(x, still_x, places), jnp.ones(len(places), bool)))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)

    if not sampler.smooth:

        def followed(normals: Array) -> tuple[Array, Array, Array]:
            s, summary = direction @ normals, terminal.summary(normals)
            shift, log_weight = lines.follow(s, *crossings(summary - s * heading), reach)
            value = terminal.value(summary + shift * heading)
            return normals + shift * direction, log_weight, value

        def sampled(chunk: Chunk) -> Values:
            start = to_increments(matrix, chunk.normals)
            normals, log_weights, values = jax.vmap(followed, 1, (1, 0, 1))(start)
            weights = chunk.weights * jnp.exp(log_weights)
            return _weighed(terminal, Values(normals, weights, chunk.nulls, values))

        chunks = sampler.chunks(key, dimension, chunk_size(width), dtype, driver=False)
        return project_sampled(basis, chunks.then(sampled), mesh)

    panels = max(2, ceil(basis.order**0.5) + 1, sampler.points // lines.NODES if exact else 0)

    def line(normals: Array) -> tuple[Array, Array, Array]:
        foot = terminal.summary(normals)
        s, weights = lines.pieces(*crossings(foot), reach, panels)
        values = jax.vmap(lambda s: terminal.value(foot + s * heading), out_axes=1)(s)
        # XLA makes a selection of a product with a step, which would drop a weight of NaN.
        return normals[:, None] + direction[:, None] * s[None], weights, values + 0 * reach

    def integrated(chunk: Chunk) -> Values:
        feet = to_increments(matrix, lines.across(axis, chunk.normals))
        normals, weights, values = jax.vmap(line, 1, -1)(feet)
        weights, values = (weights * chunk.weights[None]).ravel(), values.reshape(len(values), -1)
        return _weighed(
            terminal, Values(normals.reshape(dimension, -1), weights, chunk.nulls, values)
        )

    def only_line(_: Array) -> Values:
        normals, weights, values = line(jnp.zeros(1, dtype))
        return _weighed(terminal, Values(normals, weights, lines.nulls(weights), values))

    if dimension == 1:
        return project_exact(basis, numbered(1, only_line), mesh)
    size = chunk_size(width * (panels + 2) * lines.NODES)
    chunks = sampler.across(key, dimension - 1, size, dtype).then(integrated)
    return (project_exact if sampler.gridded else project_sampled)(basis, chunks, mesh)
