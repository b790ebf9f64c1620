"""Projecting the terminal value: at plain points, or along lines that cross its kinks."""

from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from ..chaos.basis import Basis
from ..chaos.product import ProductBasis
from ..sampling import lines
from ..sampling.bridge import bridge, to_increments
from ..sampling.points import Chunk, Chunks, chunk_size
from ..sampling.samplers import MAX_NODES, Quadrature, RandomSampler, Sampler
from . import kinks
from .processes import Gaussian
from .projection import Values, project_exact, project_sampled
from .terminal import Paths, Terminal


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
        chunk = chunk if exact else lines.widened(chunk)
        feet = to_increments(matrix, lines.across(in_bridge_order, chunk.normals))
        normals, weights, values = jax.vmap(line, 1, -1)(feet)
        weights = (weights * chunk.weights[None]).ravel()
        return finish(normals.reshape(dimension, -1), weights, values.reshape(len(values), -1))

    across: Chunks = (sampler if dimension > 1 else Quadrature(2)).chunks(
        key, dimension - 1, chunk_size(width * (panels + 2) * lines.NODES), dtype, driver=False
    )
    project = project_exact if exact or dimension == 1 else project_sampled
    return project(basis, across.then(integrated), mesh)
