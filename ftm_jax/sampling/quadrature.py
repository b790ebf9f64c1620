"""Product rules for an expectation over one to three standard normals."""

from functools import reduce
from itertools import combinations
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._inputs import count, updated
from .points import Chunk, Chunks, numbered
from .samplers import Sampler

MAX_NODES = 2**22  # of a whole quadrature grid
REACH = 8.0  # standard deviations covered by the even grid
_MOST_GAUSS_NODES = 40
_MOST_AXIS_NODES = 2**16


class Quadrature(Sampler):
    """A product rule with `points` nodes on each of one to three axes.

    Up to 40 nodes are Gauss–Hermite; more are evenly spaced over ±8 standard deviations. Across
    the kinks of a terminal value, Gauss–Legendre pieces that end at the kinks take their place.
    """

    _wider: bool = eqx.field(static=True, init=False, repr=False)

    exact: ClassVar[bool] = True
    gridded: ClassVar[bool] = True
    smooth: ClassVar[bool] = True  # type: ignore[misc]

    def __init__(self, points: int):
        self.points = count("points", points, _MOST_AXIS_NODES, least=2)
        self._wider = False

    @property
    def reach(self) -> float:
        return REACH + self._wider

    @property
    def even(self) -> bool:
        return self.points > _MOST_GAUSS_NODES

    def resolves(self, order: int) -> bool:
        if self.even:  # h_n has wave number √n
            return np.pi * (self.points - 1) / self.reach >= 2 * order**0.5 + 3
        return self.points > order

    def check(self, dimension: int, order: int, space: str) -> None:
        if dimension > 3:
            raise ValueError(
                f"Quadrature covers one to three dimensions, and {space} has {dimension} here; "
                "use Sobol"
            )
        if self.points**dimension > MAX_NODES:
            raise ValueError(
                f"Quadrature({self.points}) counts nodes on each axis, which makes "
                f"{self.points**dimension:,} points in {dimension} dimensions, past the limit of "
                f"{MAX_NODES:,}; reduce the points"
            )
        if not self.resolves(order):
            more = range(self.points, _MOST_AXIS_NODES)
            raise ValueError(
                f"Quadrature({self.points}) cannot tell terms of order {order} apart; use at least "
                f"{next(n for n in more if Quadrature(n).resolves(order))} points, or a lower order"
            )

    def neighbours(self, dimension: int) -> list[Sampler]:
        """Finer rules, and then coarser ones. The first is wider too, as a driver can shift W."""
        n = self.points
        # An odd excess keeps two grids from sharing their nodes, and so their errors.
        finest = max(2 * n, 384) + 1 if dimension == 1 else max(3 * n // 2, 64) + 1
        numbers = [finest, max(5 * n // 4, 48) + 1, 2 * n // 3, 5 * n // 6, n - 1]
        return [
            updated(Quadrature(number), _wider=number == finest)
            for number in numbers
            if 2 <= number <= _MOST_AXIS_NODES
        ]

    def resized(self, rungs: int) -> Sampler:
        """Two rungs double the nodes on an axis. Fewer would save little, and cost many digits."""
        points = round(self.points * 2 ** (max(rungs, 0) / 2))
        return updated(Quadrature(points), _wider=self._wider)

    def _axis(self, dtype: np.dtype) -> tuple[Array, Array]:
        if self.even:
            nodes = np.linspace(-self.reach, self.reach, self.points)
            weights = np.exp(-(nodes**2) / 2)
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(self.points)
        return jnp.asarray(nodes.astype(dtype)), jnp.asarray(
            (weights / weights.sum()).astype(dtype)
        )

    def _null(self) -> np.ndarray:
        """At each node of an axis, the fastest wave or the highest polynomial that they tell."""
        signs = (-1.0) ** np.arange(self.points)
        if self.even:
            return signs
        weights = np.polynomial.hermite_e.hermegauss(self.points)[1]
        return signs / np.sqrt(self.points * weights / weights.sum())

    def total_points(self, dimension: int, *, driver: bool) -> int:
        return self.points**dimension

    def chunks(
        self, key: PRNGKeyArray, dimension: int, size: int, dtype: np.dtype, *, driver: bool
    ) -> Chunks:
        nodes, weights = self._axis(dtype)
        points, null = self.points**dimension, self._null().astype(dtype)
        subsets = [s for n in range(dimension) for s in combinations(range(dimension), n + 1)]
        # For the driver in one piece, so that each node can see its neighbours.
        number = 1 if driver else -(-points // size)

        def load(chunk: Array) -> Chunk:
            if dimension == number == 1:
                return Chunk(nodes[None], weights, jnp.asarray(null[None]))
            index = chunk + number * jnp.arange(-(-points // number), dtype="uint32")
            digits = jnp.stack([index // self.points**j % self.points for j in range(dimension)])
            used = index < np.uint32(points)
            on_axes = jnp.asarray(null)[digits]
            nulls = jnp.stack([reduce(jnp.multiply, on_axes[np.array(axes)]) for axes in subsets])
            return Chunk(nodes[digits], jnp.where(used, weights[digits].prod(axis=0), 0), nulls)

        return numbered(number, load)
