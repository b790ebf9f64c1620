"""Γ: the projection of values at points on a chaos basis."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..._numerics import finite, frozen
from ...chaos.basis import Basis, BasisTable
from ...chaos.hermite import hermite_sums
from ...sampling.points import Chunks, total
from ..stepwise.operations import Projected

# If one point outweighs the rest, the tail that none has met holds about so many times as much.
_IF_DOMINATED = 4.0


class Values(NamedTuple):
    normals: Float[Array, "variables points"]
    weights: Float[Array, " points"]
    nulls: Float[Array, "rules lines"]  # as in a `Chunk`; the points may be several for each line
    values: Float[Array, "m points"]


def project(basis: Basis, chunks: Chunks, mesh: Mesh | None) -> Float[Array, "m size"]:
    """The plain weighted sums, over chunks of (`BasisTable`, values times weights)."""

    def moments(chunk: tuple[BasisTable, Array]) -> Array:
        return basis.moments(chunk[1], chunk[0])

    return basis.from_moments(total(chunks.then(moments), mesh))


def _summed(sums: Callable[[Values], Array], chunks: Chunks, mesh: Mesh | None) -> Projected:
    """The total of those sums, with the error and the variance that the same pass shows."""

    def both(chunk: Values) -> tuple[Array, Array, Array]:
        _, weights, nulls, values = frozen(chunk)
        parts = jnp.concatenate([jnp.ones_like(values[:1]), values, values**2]) * weights[None]
        parts = parts.reshape(len(parts), -1, nulls.shape[1]).sum(axis=1)
        tally = jnp.inner(jnp.concatenate([jnp.ones_like(parts[:1]), nulls]), parts)
        squares = parts[1 : 1 + len(values)] ** 2
        return sums(chunk), tally, jnp.stack([squares, squares**2]).sum(axis=2)

    found, tally, (squares, fourths) = total(chunks.then(both), mesh)
    masses, first, second = jnp.split(tally, [1, 1 + tally.shape[1] // 2], axis=1)
    mean = first[0] / masses[0]
    error = jnp.sqrt(jnp.sum((first[1:] - masses[1:] * mean[None]) ** 2, axis=0))
    error *= 1 + _IF_DOMINATED * finite(fourths / squares**2)
    return Projected(found, error, second[0] / masses[0] - mean**2)


def project_exact(basis: Basis, chunks: Chunks, mesh: Mesh | None) -> Projected:
    """The coefficients of chunks of `Values` at quadrature nodes."""
    by_recurrence = basis.variables == 1 and basis.order > 8

    def sums(chunk: Values) -> Array:
        weighted = chunk.values * chunk.weights[None]
        if by_recurrence:
            return hermite_sums(basis.order, chunk.normals[0], weighted)
        return basis.moments(weighted, basis.table(chunk.normals))

    found = _summed(sums, chunks, mesh)
    return found if by_recurrence else found._replace(y=basis.from_moments(found.y))


def project_sampled(basis: Basis, chunks: Chunks, mesh: Mesh | None) -> Projected:
    """The coefficients of chunks of `Values` at random points.

    The noise of a coefficient grows with the size of the values, so lower degrees are taken out
    of them first. A second pass over the points does that for degrees above 2.
    """
    if basis.order <= 2:
        return _project_low(basis, chunks, mesh)
    quadratic = Basis(basis.variables, 2)
    low = _project_low(quadratic, chunks, mesh)

    def rest(chunk: Values) -> Values:
        fitted = quadratic.evaluate(low.y, quadratic.table(chunk.normals))
        return chunk._replace(values=chunk.values - fitted)

    high = project_exact(basis, chunks.then(rest), mesh).y
    return low._replace(y=high.at[:, np.flatnonzero(basis.degrees <= 2)].set(low.y))


def _project_low(basis: Basis, chunks: Chunks, mesh: Mesh | None) -> Projected:
    """One pass, less the mean and the linear part that the first chunk estimates."""
    if basis.order == 0:
        found = _summed(lambda c: jnp.append(c.values @ c.weights, c.weights.sum()), chunks, mesh)
        return found._replace(y=found.y[:-1, None] / found.y[-1])
    pilot: Values = chunks.first()
    shares = pilot.weights / pilot.weights.sum()
    mean = (pilot.values @ shares)[:, None]
    slope = ((pilot.values - mean) * shares[None]) @ pilot.normals.T
    if len(shares) < 8 * basis.variables:  # too few points to estimate it
        slope = jnp.zeros_like(slope)

    def moments(chunk: Values) -> Array:
        centred = chunk.values - mean
        rest = (centred - slope @ chunk.normals) * chunk.weights[None]
        # The mean keeps its plain estimate, which is then the same at every order.
        plain = centred @ chunk.weights
        mass = jnp.broadcast_to(chunk.weights.sum(), plain.shape)
        return jnp.column_stack([plain, mass, basis.moments(rest, basis.table(chunk.normals))])

    found = _summed(moments, chunks, mesh)
    sums = found.y
    result = basis.from_moments(sums[:, 2:]).at[:, basis.linear].add(slope)
    return found._replace(y=result.at[:, 0].set(mean[:, 0] + sums[:, 0] / sums[:, 1]))
