"""The rules that turn an expectation over standard normals into a weighted sum."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from .._inputs import count
from .points import Chunk, Chunks, numbered
from .sobol import sobol_bits

MAX_POINTS = 2**31
MAX_NODES = 2**22  # of a whole quadrature grid
REACH = 8.0  # standard deviations covered by the even grid
_MOST_GAUSS_NODES = 40


class Sampler(eqx.Module):
    points: int = eqx.field(static=True)

    @abc.abstractmethod
    def chunks(
        self, key: PRNGKeyArray, dimension: int, size: int, dtype: np.dtype, *, driver: bool
    ) -> Chunks:
        """The driver's points or the terminal value's, in chunks up to `size`, a power of 2."""

    @abc.abstractmethod
    def total_points(self, dimension: int, *, driver: bool) -> int:
        """How many points `chunks` gives."""


def _normals(bits: UInt32[Array, "..."], dtype: np.dtype) -> Array:
    """Normal quantiles at the middles of 2²⁴ equal cells, so that none is infinite.

    They are found in single precision, three times as fast. That limits them to ±5.4, and moves a
    mean by about 1e-6, far less than any number of points can see.
    """
    odd = (bits >> 7 | 1).astype("int32") - 2**24
    return 2**0.5 * jax.lax.erf_inv(odd.astype("float32") * 2.0**-24).astype(dtype)


class RandomSampler(Sampler):
    """Equally weighted points. A coordinate does not depend on how many others there are."""

    driver_points: int = eqx.field(static=True, default=0)
    smooth: bool = eqx.field(static=True, default=False)

    def __init__(self, points: int, *, driver_points: int | None = None, smooth: bool = False):
        self.points = count("points", points, MAX_POINTS, least=2)
        if driver_points is None:
            driver_points = max(self.points // 8, min(self.points, 2**13))
        self.driver_points = count("driver_points", driver_points, MAX_POINTS, least=2)
        self.smooth = bool(smooth)

    @abc.abstractmethod
    def _bits(self, keys: PRNGKeyArray, size: int, number: int) -> Callable[[Array], Array]:
        """The random digits of each of `number` chunks, given a key for each coordinate."""

    def total_points(self, dimension: int, *, driver: bool) -> int:
        return self.driver_points if driver else self.points

    def chunks(
        self, key: PRNGKeyArray, dimension: int, size: int, dtype: np.dtype, *, driver: bool
    ) -> Chunks:
        points = self.total_points(dimension, driver=driver)
        size = min(size, 1 << (points - 1).bit_length())
        number = -(-points // size)
        key = jax.random.fold_in(key, int(driver))
        keys = jax.vmap(lambda j: jax.random.fold_in(key, j))(jnp.arange(dimension, dtype="uint32"))
        bits = self._bits(keys, size, number)

        def load(chunk: Array) -> Chunk:
            used = chunk * size + jnp.arange(size, dtype="uint32") < np.uint32(points)
            return Chunk(_normals(bits(chunk), dtype), used.astype(dtype) * (1 / points))

        return numbered(number, load)


class MonteCarlo(RandomSampler):
    """Independent normal points, as in the paper. The options are those of `Sobol`."""

    def _bits(self, keys: PRNGKeyArray, size: int, number: int) -> Callable[[Array], Array]:
        def coordinate(key: PRNGKeyArray, chunk: Array) -> Array:
            return jax.random.bits(jax.random.fold_in(key, chunk), (size,), "uint32")

        return lambda chunk: jax.vmap(coordinate, (0, None))(keys, chunk)


class Sobol(RandomSampler):
    """Scrambled Sobol points, in Brownian-bridge order. Powers of 2 work best.

    Args:
        points: how many project the terminal value.
        driver_points: how many project the driver and events at each step. By default an eighth
            of `points`, but not fewer than 8,192 or all of them.
        smooth: integrate a terminal value that declares its kinks exactly along a line through
            each point. A point then costs some fifty evaluations, and far fewer are needed.
    """

    def _bits(self, keys: PRNGKeyArray, size: int, number: int) -> Callable[[Array], Array]:
        return sobol_bits(keys, size, number)


class Quadrature(Sampler):
    """A product rule with `points` nodes on each of one to three axes.

    Up to 40 nodes are Gauss–Hermite; more are evenly spaced over ±8 standard deviations. Across
    the kinks of a terminal value, Gauss–Legendre pieces that end at the kinks take their place.
    """

    def __init__(self, points: int):
        self.points = count("points", points, 2**16, least=2)

    @property
    def even(self) -> bool:
        return self.points > _MOST_GAUSS_NODES

    def resolves(self, order: int) -> bool:
        """Whether terms up to this order stay orthogonal. h_n has wave number √n."""
        if self.even:
            return np.pi * (self.points - 1) / REACH >= 2 * order**0.5 + 3
        return self.points > order

    def _axis(self, dtype: np.dtype) -> tuple[Array, Array]:
        if self.even:
            nodes = jnp.linspace(-REACH, REACH, self.points, dtype=dtype)
            weights = jnp.exp(-(nodes**2) / 2)
        else:
            rule = np.polynomial.hermite_e.hermegauss(self.points)
            nodes, weights = (jnp.asarray(part, dtype) for part in rule)
        return nodes, weights / weights.sum()

    def total_points(self, dimension: int, *, driver: bool) -> int:
        return self.points**dimension

    def chunks(
        self, key: PRNGKeyArray, dimension: int, size: int, dtype: np.dtype, *, driver: bool
    ) -> Chunks:
        nodes, weights = self._axis(dtype)
        if dimension == 0:
            return numbered(1, lambda _: Chunk(jnp.zeros((0, 1), dtype), jnp.ones(1, dtype)))
        points = self.points**dimension
        # For the driver in one piece, so that each node can see its neighbours.
        number = 1 if driver else -(-points // size)

        def load(chunk: Array) -> Chunk:
            index = chunk + number * jnp.arange(-(-points // number), dtype="uint32")
            digits = jnp.stack([index // self.points**j % self.points for j in range(dimension)])
            used = index < np.uint32(points)
            return Chunk(nodes[digits], jnp.where(used, weights[digits].prod(axis=0), 0))

        return numbered(number, load)
