"""The kernels on a product grid, where they factor into one small matrix product for each axis."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import indices
from .basis import Basis, Table
from .hermite import hermite


@dataclass(frozen=True)
class ProductBasis(Basis):
    """For all points of a grid with `nodes` nodes on each axis, the first varying fastest."""

    nodes: int

    def _cells(self, order: int) -> np.ndarray:
        """Where each term up to this order stands in the cube of all powers."""
        table = indices.words(self.variables, order)
        strides = np.append(0, (self.order + 1) ** np.arange(self.variables))
        return strides[table].sum(axis=1).astype(np.int32)

    def _along_each_axis(self, cube: Array, matrix: Array) -> Array:
        cube = cube.reshape(len(cube), *(len(matrix),) * self.variables)
        for _ in range(self.variables):
            cube = jnp.tensordot(cube, matrix, (1, 0))
        return cube.reshape(len(cube), -1)

    def _evaluate(self, coefficients: Array, table: Table, order: int) -> Array:
        if self.variables == 1:
            cube = jnp.pad(coefficients, ((0, 0), (0, self.order - order)))
        else:
            cube = jnp.zeros(
                (len(coefficients), len(table.terms) ** self.variables), table.terms.dtype
            )
            cube = cube.at[:, self._cells(order)].set(coefficients, unique_indices=True)
        return self._along_each_axis(cube, table.terms)

    def table(self, normals: Float[Array, "variables points"]) -> Table:
        return Table(normals, hermite(self.order, normals[0, : self.nodes]))

    def evaluate(self, coefficients: Array, table: Table) -> Array:
        return self._evaluate(coefficients, table, self.order)

    def evaluate_lower(self, coefficients: Array, table: Table) -> Array:
        return self._evaluate(coefficients, table, self.order - 1)

    def moments(self, weighted: Array, table: Table) -> Array:
        return self._along_each_axis(weighted, table.terms.T)

    def from_moments(self, moments: Array) -> Array:
        return moments if self.variables == 1 else moments[:, self._cells(self.order)]
