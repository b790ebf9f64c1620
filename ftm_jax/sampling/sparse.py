"""Smolyak's sparse grids of Gauss–Hermite rules, for what is smooth once its kink is integrated."""

from collections import Counter, defaultdict
from functools import lru_cache
from itertools import combinations_with_replacement, product
from math import comb, prod
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .points import Chunk, Chunks, numbered
from .samplers import Sampler, Sobol

MAX_DIMENSION = 32  # the least grid has about 2 d² nodes
_NODES, _LEVELS = 1024, range(2, 13)


class Sparse(Sobol):
    """`Sobol` points, but for the lines across declared kinks, which go through a sparse grid.

    Only a search for a tolerance picks it, and the points then measure the grid's error.
    """

    gridded: ClassVar[bool] = True

    @property
    def points_alone(self) -> Sobol:
        return Sobol(self.points, driver_points=self.driver_points, smooth=True)

    def neighbours(self, dimension: int) -> list[Sampler]:
        return [self.points_alone]

    def resized(self, rungs: int) -> Sampler:
        if rungs > 0:
            raise ValueError("a sparse grid has one size")
        return super().resized(rungs)

    def across(self, key: PRNGKeyArray, dimension: int, size: int, dtype: np.dtype) -> Chunks:
        # A grid of level n has at most so many nodes.
        fitting = [n for n in _LEVELS if comb(2 * dimension + n, n) <= _NODES]
        table = sparse_grid(dimension, max(fitting, default=_LEVELS[0]))
        number = -(-len(table[0]) // size)

        def in_chunks(x: np.ndarray) -> Array:
            x = np.pad(x, [(0, -len(x) % number)] + [(0, 0)] * (x.ndim - 1))
            x = x.astype(dtype if x.dtype.kind == "f" else "int32")
            return jnp.asarray(x.reshape(number, -1, *x.shape[1:]))

        axes, places, weights = map(in_chunks, table)

        def load(chunk: Array) -> Chunk:
            on_axis = axes[chunk][None] == jnp.arange(dimension, dtype="int32")[:, None, None]
            normals = jnp.where(on_axis, places[chunk][None], 0).sum(axis=2)
            return Chunk(normals, weights[chunk], normals[:0])

        return numbered(number, load)


@lru_cache(maxsize=16)
def sparse_grid(
    dimension: int, level: int
) -> tuple[Int[np.ndarray, "nodes k"], Float[np.ndarray, "nodes k"], Float[np.ndarray, " nodes"]]:
    """A rule that is exact to degree 2·level + 1.

    Each node is given by the few axes on which it is not 0, its places on those, and its weight.
    """
    rules = []
    for extra in range(level + 1):
        places, weights = np.polynomial.hermite_e.hermegauss(extra + 1)
        rules.append(list(zip(places, weights / weights.sum(), strict=True)))

    nodes: dict[tuple, float] = defaultdict(float)
    for lacking in range(min(level + 1, dimension)):
        factor = (-1) ** lacking * comb(dimension - 1, lacking)
        for chosen in combinations_with_replacement(range(dimension), level - lacking):
            extras = Counter(chosen)
            for pairs in product(*(rules[extra] for extra in extras.values())):
                node = tuple((j, x) for j, (x, _) in zip(extras, pairs, strict=True) if x != 0)
                nodes[node] += factor * prod(weight for _, weight in pairs)

    width = min(level, dimension)
    table = np.array([node + ((0, 0.0),) * (width - len(node)) for node in nodes])
    return table[..., 0].astype(int), table[..., 1], np.array(list(nodes.values()))
