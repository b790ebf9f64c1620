"""Least squares on points, which may be split over a mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..._numerics import frozen, safe_sqrt, variation


def summed(x: Array, mesh: Mesh | None) -> Array:
    return x if mesh is None else jax.lax.psum(x, mesh.axis_names)


class Regression(NamedTuple):
    """The Gram matrix orthonormalises the terms, of which the first is the constant.

    A ridge with the weight of one point shares out collinear terms, and damps any combination that
    only a few points in the tails tell from 0.
    """

    rows: Float[Array, "terms points"]
    weights: Float[Array, " points"]
    orthonormal: Float[Array, "terms terms"]
    ridge: Float[Array, " terms"]
    mesh: Mesh | None

    @classmethod
    def of(cls, rows: Array, weights: Array, points: int, mesh: Mesh | None) -> "Regression":
        weighted = frozen(rows * safe_sqrt(weights)[None])
        gram = summed(jnp.inner(weighted, weighted), mesh)
        norms, identity = (
            safe_sqrt(jnp.maximum(jnp.diagonal(gram), 1)),
            jnp.eye(len(gram), dtype=gram.dtype),
        )
        ridge = max(1 / points, 16 * len(gram) * float(jnp.finfo(gram.dtype).eps))
        factor = jnp.linalg.cholesky(gram / jnp.outer(norms, norms) + ridge * identity)
        orthonormal = jax.scipy.linalg.solve_triangular(factor, identity, lower=True) / norms[None]
        return cls(rows, weights, orthonormal, ridge * norms**2, mesh)

    def fit(self, values: Float[Array, "*batch points"]) -> Float[Array, "*batch terms"]:
        """The Gram matrix is held still. Each chord step makes one more derivative right."""

        def solved(values: Array, penalty: Array | float) -> Array:
            moments = summed(jnp.inner(values * self.weights[None], self.rows), self.mesh) - penalty
            return moments @ self.orthonormal.T @ self.orthonormal

        batch, values = values.shape[:-1], values.reshape(-1, values.shape[-1])
        mean = summed(values @ self.weights, self.mesh)
        values -= mean[:, None]
        fit = frozen(solved(values, 0.0))
        for _ in range(2):
            fit += variation(solved(values - fit @ self.rows, fit * self.ridge[None]))
        return fit.at[:, 0].add(mean).reshape(*batch, -1)
