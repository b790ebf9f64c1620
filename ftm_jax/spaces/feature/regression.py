"""Least squares on points, which may be split over a mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..._numerics import frozen, ratio, root, variation
from ...equation.processes import correlation

_LEAST_RIDGE = 1e-9


def summed(x: Array, mesh: Mesh | None) -> Array:
    return x if mesh is None else jax.lax.psum(x, mesh.axis_names)


class Regression(NamedTuple):
    """The Gram matrix orthonormalises the terms. A slight ridge shares out collinear ones."""

    rows: Float[Array, "terms points"]
    weights: Float[Array, " points"]
    orthonormal: Float[Array, "terms terms"]
    ridge: Float[Array, " terms"]
    mesh: Mesh | None

    @classmethod
    def of(cls, rows: Array, weights: Array, mesh: Mesh | None) -> "Regression":
        weighted = frozen(rows * root(weights)[None])
        gram = summed(weighted @ weighted.T, mesh)
        norms, identity = root(jnp.diagonal(gram)), jnp.eye(len(gram), dtype=gram.dtype)
        ridge = max(_LEAST_RIDGE, 16 * len(gram) * float(jnp.finfo(gram.dtype).eps))
        factor = correlation.cholesky(ratio(gram, jnp.outer(norms, norms)) + ridge * identity)
        orthonormal = ratio(correlation.inverse(factor), norms[None])
        return cls(rows, weights, orthonormal, ridge * norms**2, mesh)

    def fit(self, values: Float[Array, "*batch points"]) -> Float[Array, "*batch terms"]:
        """The Gram matrix is held still. Each chord step makes one more derivative right."""

        def solved(values: Array, penalty: Array | float) -> Array:
            moments = summed((values * self.weights[None]) @ self.rows.T, self.mesh) - penalty
            return moments @ self.orthonormal.T @ self.orthonormal

        batch, values = values.shape[:-1], values.reshape(-1, values.shape[-1])
        fit = frozen(solved(values, 0.0))
        for _ in range(2):
            fit += variation(solved(values - fit @ self.rows, fit * self.ridge[None]))
        return fit.reshape(*batch, -1)
