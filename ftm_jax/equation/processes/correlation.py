"""Correlation matrices: checks, and a Cholesky factor that allows singular ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._inputs import concrete, nan_unless, real, require
from ..._numerics import ratio, safe_sqrt
from ...tracing.inlining import scan


def _tolerance(size: int, dtype: np.dtype) -> float:
    return 8 * size * float(np.finfo(dtype).eps)


def checked(correlation: Any, shape: tuple[int, ...]) -> Array | None:
    """One correlation for all pairs, or a matrix, for a state of this shape."""
    if correlation is None:
        return None
    array = real("correlation", correlation)
    size = shape[0] if shape else 1
    if array.shape not in ((), (size, size)):
        raise ValueError(
            f"correlation must be a number or a {size}×{size} matrix, one row for each component, "
            f"got shape {array.shape}"
        )
    known = concrete(array)
    if known is None:
        return array
    slack = _tolerance(size, known.dtype)
    require("correlation", known, lambda x: np.abs(x) <= 1 + slack, "between -1 and 1")
    if known.ndim:
        require("the diagonal of correlation", np.diag(known), lambda x: abs(x - 1) <= slack, "1")
    if np.abs(known - known.T).max() > slack:
        raise ValueError(
            "correlation must be symmetric; pass (c + c.T) / 2 if that is what you mean"
        )
    # One number needs no matrix, which for thousands of assets would take gigabytes.
    least = np.linalg.eigvalsh(known)[0] if known.ndim else 1 + (size - 1) * known
    if least < -slack:
        remedy = "repair the matrix" if known.ndim else f"use at least {-1 / (size - 1):.4g}"
        raise ValueError(
            f"correlation must be positive semidefinite, but has eigenvalue {least:.3g}; {remedy}"
        )
    return array


def as_matrix(correlation: Array, size: int) -> Float[Array, "size size"]:
    """The symmetric part with a unit diagonal, which is what derivatives then refer to."""
    matrix = jnp.broadcast_to(correlation, (size, size))
    return jnp.where(jnp.eye(size, dtype=bool), 1, (matrix + matrix.T) / 2)


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L with L Lᵀ = matrix. A variable that the earlier ones determine gets a zero column.

    LAPACK's routine fails on a singular matrix, and its call does not export to other platforms.
    """
    index = jnp.arange(len(matrix))

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        pivot = jnp.where(rest[j, j] > _tolerance(len(matrix), matrix.dtype), rest[j, j], 0)
        column = jnp.where(index >= j, ratio(rest[j], safe_sqrt(pivot)), 0)
        return rest - jnp.outer(column, column), column

    return scan(eliminate, matrix, index)[1].T


def inverse(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower triangular matrix, with a zero row for each zero pivot."""
    identity = jnp.eye(len(lower), dtype=lower.dtype)

    def substitute(rows: Array, j: Array) -> tuple[Array, None]:
        return rows.at[j].set(ratio(identity[j] - lower[j] @ rows, lower[j, j])), None

    return scan(substitute, jnp.zeros_like(lower), jnp.arange(len(lower)))[0]


def origin(correlation: Array | None, spot: Array) -> Array:
    """Zeros in its shape, for its greek to start from. NaN if it is singular, and has none."""
    given = jnp.zeros((), spot.dtype) if correlation is None else correlation
    pivots = jnp.diagonal(cholesky(as_matrix(given, spot.size)))
    return nan_unless(jnp.all(pivots > 0), 0 * given)


def shifted(correlation: Array | None, shift: Array | None) -> Array | None:
    """An entry of a matrix moves its mirror image too."""
    if shift is None:
        return correlation
    return (shift + shift.T if shift.ndim else shift) + (0 if correlation is None else correlation)


def factored(correlation: Array | None, size: int) -> tuple[Array | None, Bool[Array, ""]]:
    """The Cholesky factor, if any is needed, and the traced counterpart of `checked`."""
    if correlation is None or size == 1:
        return None, jnp.array(True)
    matrix = as_matrix(correlation, size)
    factor, given = cholesky(matrix), correlation if correlation.ndim else matrix
    return factor, jnp.all(
        jnp.abs(factor @ factor.T - given) <= 2 * _tolerance(size, factor.dtype) ** 0.5
    )
