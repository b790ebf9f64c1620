"""The rules that turn an expectation over standard normals into a weighted sum."""

import abc
from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._inputs import Module, count
from .lines import widen_points
from .points import Chunk, Chunks, numbered
from .sobol import MAX_DIMENSION, Bits, sobol_bits

MAX_POINTS = 2**31
_BATCHES = 8  # of consecutive points. Each batch of Sobol points is evenly spread too
STANDARD_ERRORS = 1.5  # from 8 batches, an error is past three times so many in 0.3% of cases

Draw = Callable[[Any], Float[Array, "width points"]]
"""One block of the coordinates of a chunk, by its number."""


class Sampler(Module):
    points: int = eqx.field(static=True)

    exact: ClassVar[bool] = False
    """Whether it is a product of quadrature rules, and has no noise."""

    gridded: ClassVar[bool] = False
    """Whether its lines across kinks go through a grid, and not through random points."""

    smooth: eqx.AbstractVar[bool]
    """Whether it integrates along lines that cross declared kinks."""

    @property
    def even(self) -> bool:
        """Whether its points are evenly spaced."""
        return False

    def resolves(self, order: int) -> bool:
        """Whether terms up to this order stay orthogonal."""
        return True

    def check(self, dimension: int, order: int, space: str) -> None:
        """Raises if it cannot serve a space of this size."""

    @property
    @abc.abstractmethod
    def reach(self) -> float:
        """The standard deviations to its outermost points."""

    @abc.abstractmethod
    def neighbours(self, dimension: int) -> list["Sampler"]:
        """Others of its kind to compare with, the most telling first."""

    @abc.abstractmethod
    def resized(self, rungs: int) -> "Sampler":
        """With more points or fewer, by a fixed factor for each rung."""

    @abc.abstractmethod
    def chunks(
        self, key: PRNGKeyArray, dimension: int, size: int, dtype: np.dtype, *, driver: bool
    ) -> Chunks:
        """The driver's points or the terminal value's, in chunks up to `size`, a power of 2."""

    @abc.abstractmethod
    def total_points(self, dimension: int, *, driver: bool) -> int:
        """How many points `chunks` gives."""

    def across(self, key: PRNGKeyArray, dimension: int, size: int, dtype: np.dtype) -> Chunks:
        """The points that lines across the terminal value's kinks go through."""
        chunks = self.chunks(key, dimension, size, dtype, driver=False)
        return chunks if self.gridded else chunks.then(widen_points)


def normals_of(bits: UInt32[Array, "..."], dtype: np.dtype) -> Array:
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
    def _bits(self, keys: PRNGKeyArray, size: int, number: int) -> Bits:
        """The random digits of each of `number` chunks, given a key for each coordinate."""

    @property
    def reach(self) -> float:
        return -NormalDist().inv_cdf(0.5 / self.points)

    def neighbours(self, dimension: int) -> list[Sampler]:
        return [self.resized(-2)]

    def resized(self, rungs: int) -> Sampler:
        points, for_driver = (
            max(2, int(n * 2.0**rungs)) for n in (self.points, self.driver_points)
        )
        return type(self)(points, driver_points=for_driver, smooth=self.smooth)

    def total_points(self, dimension: int, *, driver: bool) -> int:
        return self.driver_points if driver else self.points

    def chunks(
        self, key: PRNGKeyArray, dimension: int, size: int, dtype: np.dtype, *, driver: bool
    ) -> Chunks:
        whole = self.blocks(key, 1, dimension, size, dtype, driver=driver)
        points = self.total_points(dimension, driver=driver)
        batches = min(_BATCHES, points)
        # The scatter of the batches' means, over the root of their number, is the standard error.
        unit = STANDARD_ERRORS / (batches * (batches - 1)) ** 0.5
        contrasts = np.arange(batches, dtype="uint32")[:, None]

        def load(chunk: Array) -> Chunk:
            draw, weights = whole.load(chunk)
            index = chunk * len(weights) + jnp.arange(len(weights), dtype="uint32")
            inside = index[None] // np.uint32(-(-points // batches)) == contrasts
            return Chunk(draw(0), weights, unit * (batches * inside.astype(dtype) - 1))

        return Chunks(whole.items, load)

    def blocks(
        self,
        key: PRNGKeyArray,
        blocks: int,
        width: int,
        size: int,
        dtype: np.dtype,
        *,
        driver: bool,
    ) -> Chunks:
        """Chunks of a `Draw` and weights, for points whose coordinates are too many to hold."""
        points = self.total_points(width, driver=driver)
        size = min(size, 1 << (points - 1).bit_length())
        number = -(-points // size)
        key = jax.random.fold_in(key, int(driver))
        keys = jax.vmap(partial(jax.random.fold_in, key))(
            jnp.arange(blocks * width, dtype="uint32")
        )
        bits = self._bits(keys.reshape(blocks, width), size, number)

        def load(chunk: Array) -> tuple[Draw, Array]:
            used = chunk * size + jnp.arange(size, dtype="uint32") < np.uint32(points)
            weights = used.astype(dtype) * (1 / points)
            return lambda block: normals_of(bits(chunk, block), dtype), weights

        return numbered(number, load)


class MonteCarlo(RandomSampler):
    """Independent normal points, as in the paper. The options are those of `Sobol`."""

    def _bits(self, keys: PRNGKeyArray, size: int, number: int) -> Bits:
        def coordinate(key: PRNGKeyArray, chunk: Array) -> Array:
            return jax.random.bits(jax.random.fold_in(key, chunk), (size,), "uint32")

        return lambda chunk, block: jax.vmap(coordinate, (0, None))(keys[block], chunk)


class Sobol(RandomSampler):
    """Scrambled Sobol points, in Brownian-bridge order. Powers of 2 work best.

    Args:
        points: how many project the terminal value.
        driver_points: how many project the driver and events at each step. By default an eighth
            of `points`, but not fewer than 8,192 or all of them.
        smooth: integrate a terminal value that declares its kinks exactly along a line through
            each point. A point then costs some fifty evaluations, and far fewer are needed.
    """

    def _bits(self, keys: PRNGKeyArray, size: int, number: int) -> Bits:
        return sobol_bits(keys, size, number)

    def check(self, dimension: int, order: int, space: str) -> None:
        if dimension > MAX_DIMENSION:
            raise ValueError(
                f"Sobol points have at most {MAX_DIMENSION:,} dimensions, and this method needs "
                f"{dimension:,}; reduce the steps, or use MonteCarlo"
            )
