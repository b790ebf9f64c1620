"""Γ: the projection of values at points on a chaos basis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ...chaos.basis import Basis, Table
from ...chaos.hermite import hermite_sums
from ...sampling.points import Chunks, total


class Values(NamedTuple):
    normals: Float[Array, "variables points"]
    weights: Float[Array, " points"]
    values: Float[Array, "m points"]


def project(basis: Basis, chunks: Chunks, mesh: Mesh | None) -> Float[Array, "m size"]:
    """The plain weighted sums, over chunks of (`Table`, values times weights)."""

    def moments(chunk: tuple[Table, Array]) -> Array:
        return basis.moments(chunk[1], chunk[0])

    return basis.from_moments(total(chunks.then(moments), mesh))


def project_exact(basis: Basis, chunks: Chunks, mesh: Mesh | None) -> Float[Array, "m size"]:
    """The coefficients of chunks of `Values` at quadrature nodes."""
    if basis.variables == 1 and basis.order > 8:
        sums = chunks.then(
            lambda c: hermite_sums(basis.order, c.normals[0], c.values * c.weights[None])
        )
        return total(sums, mesh)
    tabled = chunks.then(lambda c: (basis.table(c.normals), c.values * c.weights[None]))
    return project(basis, tabled, mesh)


def project_sampled(basis: Basis, chunks: Chunks, mesh: Mesh | None) -> Float[Array, "m size"]:
    """The coefficients of chunks of `Values` at random points.

    The noise of a coefficient grows with the size of the values, so lower degrees are taken out
    of them first. A second pass over the points does that for degrees above 2.
    """
    if basis.order <= 2:
        return _project_low(basis, chunks, mesh)
    quadratic = Basis(basis.variables, 2)
    low = _project_low(quadratic, chunks, mesh)

    def rest(chunk: Values) -> Values:
        fitted = quadratic.evaluate(low, quadratic.table(chunk.normals))
        return chunk._replace(values=chunk.values - fitted)

    high = project_exact(basis, chunks.then(rest), mesh)
    return high.at[:, np.flatnonzero(basis.degrees <= 2)].set(low)


def _project_low(basis: Basis, chunks: Chunks, mesh: Mesh | None) -> Float[Array, "m size"]:
    """One pass, less the mean and the linear part that the first chunk estimates."""
    if basis.order == 0:
        sums = total(chunks.then(lambda c: jnp.append(c.values @ c.weights, c.weights.sum())), mesh)
        return sums[:-1, None] / sums[-1]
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

    sums = total(chunks.then(moments), mesh)
    result = basis.from_moments(sums[:, 2:]).at[:, basis.linear].add(slope)
    return result.at[:, 0].set(mean[:, 0] + sums[:, 0] / sums[:, 1])
