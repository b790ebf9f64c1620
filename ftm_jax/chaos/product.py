"""The kernels on a product grid, where they factor into one small matrix product for each axis."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import indices
from .basis import Basis, BasisTable
from .hermite import hermite


@dataclass(frozen=True)
class ProductBasis(Basis):
    """For all points of a grid with `nodes` nodes on each axis, the first varying fastest."""

    nodes: int

    @property
    def _cells(self) -> np.ndarray:
        """Where each term stands in the cube of all powers."""
        strides = np.append(0, (self.order + 1) ** np.arange(self.variables))
        return strides[indices.words(self.variables, self.order)].sum(axis=1).astype(np.int32)

    @property
    def _factored(self) -> bool:
        return False

    def _along_each_axis(self, cube: Array, matrix: Array, axis: int) -> Array:
        cube = cube.reshape(len(cube), *(matrix.shape[axis],) * self.variables)
        for _ in range(self.variables):
            cube = jnp.tensordot(cube, matrix, (1, axis))
        return cube.reshape(len(cube), -1)

    def table(self, normals: Float[Array, "variables points"]) -> BasisTable:
        return BasisTable(normals, hermite(self.order, normals[0, : self.nodes]))

    def evaluate(self, coefficients: Array, table: BasisTable) -> Array:
        if self.variables > 1:
            cube = jnp.zeros_like(
                coefficients, shape=(len(coefficients), (self.order + 1) ** self.variables)
            )
            coefficients = cube.at[:, self._cells].set(coefficients, unique_indices=True)
        return self._along_each_axis(coefficients, table.terms, 0)

    def moments(self, weighted: Array, table: BasisTable) -> Array:
        return self._along_each_axis(weighted, table.terms, 1)

    def from_moments(self, moments: Array) -> Array:
        return moments if self.variables == 1 else moments[:, self._cells]
