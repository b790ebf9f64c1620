"""The evaluate and project kernels. Terms and points are on the last axes.

With many variables, most terms have the top degree M, and their values are never formed. Each is
a lower term times one variable, by √(β_j + 1) h_{β+e_j} = x_j h_β − √β_j h_{β−e_j}. So both kernels
are one matrix product between the table of degree M − 1 and the points.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import indices
from .hermite import hermite


class BasisTable(NamedTuple):
    """A basis at some points."""

    normals: Float[Array, "variables points"]
    terms: Float[Array, "rows points"]


class _Factoring(NamedTuple):
    """c[α] = (m[source] − √(power − 1) · m[below]) / √power, for m = E[(1, x) h_β value]."""

    source: np.ndarray
    below: np.ndarray
    power: np.ndarray


@lru_cache(maxsize=16)
def _factoring(variables: int, order: int) -> _Factoring:
    table = indices.words(variables, order)
    top = table[:, 0] > 0
    as_product = table[:, -1] * indices.size(variables, order - 1) + indices.position(table[:, :-1])
    source = np.where(top, as_product, indices.position(table[:, 1:]))
    below = indices.position(indices.padded(table[:, :-2], order - 1))
    power = np.where(top, indices.repeats(table)[:, -1], 1)
    return _Factoring(source, below, power.astype(np.int16))


@dataclass(frozen=True)
class Basis:
    """Orthonormal Hermite products of total degree at most `order`."""

    variables: int
    order: int

    @property
    def size(self) -> int:
        return indices.size(self.variables, self.order)

    @property
    def lower(self) -> "Basis":
        """The basis of z."""
        return Basis(self.variables, self.order - 1)

    @property
    def _factored(self) -> bool:
        return self.variables > self.order >= 2

    @property
    def rows(self) -> int:
        """How many terms a `BasisTable` holds."""
        return self.lower.size if self._factored else self.size

    @property
    def degrees(self) -> np.ndarray:
        return indices.degrees(indices.words(self.variables, self.order)).astype(np.int16)

    @property
    def linear(self) -> np.ndarray:
        """The positions of x_1, ..., x_n."""
        return np.array([indices.size(j, self.order) for j in range(self.variables)], np.int32)

    def terms(self, normals: Float[Array, "variables *points"]) -> Float[Array, "size *points"]:
        """Every term. The points stay on the last axis, so that a product takes whole rows."""
        if self.order <= 1:
            ones = jnp.ones((1, *normals.shape[1:]), normals.dtype)
            return jnp.concatenate([ones, normals])[: self.size]
        if self.variables == 1:
            return hermite(self.order, normals[0])
        table = jax.vmap(partial(hermite, self.order), out_axes=1)(normals)
        table = table.reshape(-1, *normals.shape[1:])
        first, *others = indices.factors(self.variables, self.order).T
        product = table[first]
        for rows in others:
            product = product * table[rows]
        return product

    def table(self, normals: Float[Array, "variables points"]) -> BasisTable:
        tabulated = self.lower if self._factored else self
        return BasisTable(normals, tabulated.terms(normals))

    def lift(self, coefficients: Float[Array, "*batch lower"]) -> Float[Array, "*batch size"]:
        """A polynomial of the lower basis, in this one."""
        if self.variables == 1:
            return jnp.pad(coefficients, [(0, 0)] * (coefficients.ndim - 1) + [(0, 1)])
        table = indices.words(self.variables, self.order)
        return jnp.where(
            np.broadcast_to(table[:, 0] == 0, (*coefficients.shape[:-1], self.size)),
            coefficients[..., indices.position(table[:, 1:])],
            0,
        )

    def gradient(self, coefficients: Float[Array, "m size"]) -> Float[Array, "m variables lower"]:
        positions, powers = indices.raised(self.variables, self.order)
        raised = coefficients[:, None, 1:] if self.variables == 1 else coefficients[:, positions]
        return raised * np.sqrt(powers.astype(coefficients.dtype))[None]

    def evaluate(
        self, coefficients: Float[Array, "m size"], table: BasisTable
    ) -> Float[Array, "m points"]:
        if not self._factored:
            return coefficients @ table.terms
        number, width = len(coefficients), self.variables + 1
        like = jax.ShapeDtypeStruct((number, width * self.rows), coefficients.dtype)
        (matrix,) = jax.linear_transpose(self.from_moments, like)(coefficients)
        sums = (matrix.reshape(-1, self.rows) @ table.terms).reshape(number, width, -1)
        return sums[:, 0] + jnp.sum(sums[:, 1:] * table.normals[None], axis=1)

    def evaluate_pair(
        self, y: Float[Array, "m size"], z: Float[Array, "n lower"], table: BasisTable
    ) -> tuple[Float[Array, "m points"], Float[Array, "n points"]]:
        """Polynomials of this basis and of the lower one."""
        if self._factored:
            return self.evaluate(y, table), z @ table.terms
        if self.order == 1:  # z is a constant
            values = self.evaluate(y, table)
            return values, jnp.broadcast_to(z, (len(z), values.shape[-1]))
        both = self.evaluate(jnp.concatenate([y, self.lift(z)]), table)  # reads the table once
        return both[: len(y)], both[len(y) :]

    def moments(
        self, weighted: Float[Array, "m points"], table: BasisTable
    ) -> Float[Array, "m moments"]:
        """Sums over points, which add up over chunks and which `from_moments` finishes."""
        if self._factored:
            ones = jnp.ones_like(table.normals[:1])
            weighted = weighted[:, None] * jnp.concatenate([ones, table.normals])[None]
        # With `@ terms.T`, XLA would copy the whole table to transpose it.
        sums = jnp.inner(weighted.reshape(-1, weighted.shape[-1]), table.terms)
        return sums.reshape(len(weighted), -1)

    def from_moments(self, moments: Float[Array, "m moments"]) -> Float[Array, "m size"]:
        if not self._factored:
            return moments
        source, below, power = _factoring(self.variables, self.order)
        powers = jnp.asarray(power, moments.dtype)[None]
        return (moments[:, source] - jnp.sqrt(powers - 1) * moments[:, below]) / jnp.sqrt(powers)
