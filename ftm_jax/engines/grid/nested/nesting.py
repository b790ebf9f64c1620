"""Nested grids that lie side by side in one vector, so that one sweep serves them all.

A method names the coarsest. Halving its cells and its steps, once and then again, gives the two
that Richardson's extrapolation takes the value from. The others only tell of its error.
Whatever reads a neighbouring node must stop at the end of its own grid.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

FINEST = 4

# By how much each divides the cells, and the steps. NARROW has a narrower range too.
COMPANIONS = ((2, 2), (FINEST, FINEST), (1, 1), (1, 2), (1, 1))
MIDDLE, FINE, COARSE, SHORT_STEPS, NARROW = range(5)


class Nesting(NamedTuple):
    """Which grid each entry of the vector belongs to, and where in that it is."""

    cells: int  # of the coarsest grid
    parts: tuple[slice, ...]
    grid: Int[np.ndarray, " nodes"]
    place: Int[np.ndarray, " nodes"]  # among the nodes of the finest grid
    stride: Int[np.ndarray, " nodes"]  # between its neighbours there
    substeps: Int[np.ndarray, " grids"]  # in a step of the coarsest grid

    @property
    def first(self) -> Bool[np.ndarray, " nodes"]:
        return self.place == 0

    @property
    def last(self) -> Bool[np.ndarray, " nodes"]:
        return self.place == FINEST * self.cells

    @property
    def start(self) -> Int[np.ndarray, " nodes"]:
        """The entry at which each node's own grid begins."""
        return np.arange(len(self.place), dtype="int32") - self.place // self.stride

    def extrapolated(self, y: Array, fine: int = FINE, coarse: int = MIDDLE) -> Array:
        """Richardson's mixture of two of the grids, at the nodes of the coarser."""
        better = y[..., self.parts[fine]][..., ::2]
        return better + (better - y[..., self.parts[coarse]]) / 3


@cache
def nesting(cells: int, grids: int) -> Nesting:
    factors = np.array(COMPANIONS[:grids], "int32")
    sizes = cells * factors[:, 0] + 1
    ends = np.cumsum(sizes).tolist()
    parts = tuple(map(slice, [0, *ends], ends))
    grid = np.repeat(np.arange(grids, dtype="int32"), sizes)
    stride = FINEST // factors[grid, 0]
    place = np.concatenate([np.arange(size, dtype="int32") for size in sizes]) * stride
    return Nesting(cells, parts, grid, place, stride, factors[:, 1])


def neighbours(y: Float[Array, "*rows nodes"]) -> tuple[Array, Array]:
    """The entries before and after. Those across the end of a grid must be given no weight."""
    zero, rows = np.zeros((), y.dtype), [(0, 0, 0)] * (y.ndim - 1)
    return lax.pad(y, zero, [*rows, (1, -1, 0)]), lax.pad(y, zero, [*rows, (-1, 1, 0)])
