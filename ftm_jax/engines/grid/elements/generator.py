"""The generator of the state on the nodes, and the matrix of an implicit step."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._inputs import Module
from ...._numerics import frozen
from ..frames import Frame
from . import condensed
from .axis import Axis
from .chart import StateChart

Field = Float[Array, "m *nodes"]
_VANISHING = 0.02  # of the variance at an end, beside that at the other end of its element


class Lattice(Module):
    """The product of the axes, with what does not change from step to step."""

    axes: tuple[Axis, ...]
    points: Float[Array, "n *nodes"]
    matrices: list[tuple[Array, ...]]  # of the two derivatives; apart, or each step would copy them
    blocks: list[Float[Array, "4 slots slots elements 1"]]
    secants: list[Float[Array, "2 nodes"]]
    masses: list[Float[Array, " nodes"]]

    def __init__(self, axes: tuple[Axis, ...]):
        self.axes = axes
        self.points = jnp.stack(jnp.meshgrid(*(axis.nodes() for axis in axes), indexing="ij"))
        self.matrices = [tuple(axis.derivatives()) for axis in axes]
        self.blocks = [jnp.moveaxis(axis.blocks(), 1, -1)[..., None] for axis in axes]
        self.secants = [axis.secants() for axis in axes]
        self.masses = [axis.masses() for axis in axes]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape[1:]

    def spread(self, j: int, values: Array | np.ndarray) -> Array:
        """What is given at the nodes of one axis, at all nodes."""
        return jax.lax.broadcast_in_dim(values, self.shape, (j,))

    def side(self, j: int) -> np.ndarray:
        """−1 at the first node of an axis, 1 at its last, and 0 between."""
        side = np.zeros(self.shape[j], self.points.dtype)
        side[[0, -1]] = -1, 1
        return side

    def at_ends(self, j: int, flags: Bool[Array, " 2"]) -> Bool[Array, "*nodes"]:
        side = self.side(j)
        return self.spread(j, (side < 0) & flags[0] | (side > 0) & flags[1])

    def is_open(self, j: int) -> Bool[Array, "*nodes"]:
        """Whether a node is on an end of this axis that is no wall."""
        return self.at_ends(j, ~self.axes[j].walls)

    def along(self, j: int, matrix: Array, y: Field) -> Field:
        """A derivative along an axis. Taking a constant out first leaves less rounding."""
        y -= jax.lax.index_in_dim(y, self.shape[j] // 2, j + 1)
        return jnp.moveaxis(jnp.tensordot(y, matrix, ((j + 1,), (1,))), -1, j + 1)

    def gradient(self, y: Field) -> list[Field]:
        return [self.along(j, matrices[0], y) for j, matrices in enumerate(self.matrices)]

    def factors(self, j: int, drift: Array, variance: Array) -> tuple[Array, Array, Array]:
        """Of the first derivative along an axis, the second, and the secant at its ends.

        Where the noise vanishes, an end needs no condition. Otherwise a wall reflects. At any
        other end y is taken to be straight, and a drift outwards has the last element's slope.
        """
        side, wall = self.spread(j, self.side(j)), self.at_ends(j, self.axes[j].walls)
        places = self.axes[j].elements.places
        inner = jnp.take(variance, np.where(self.side(j) < 0, places[0, -1], places[-1, 0]), j)
        vanishes = variance < _VANISHING * inner
        flux = side * variance / (2 * self.spread(j, self.masses[j]))
        leaving = jnp.where((side * drift > 0) & ~(wall & ~vanishes), drift, 0)
        first = drift - leaving + jnp.where(vanishes, flux, 0)
        return first, jnp.where(self.is_open(j) & ~vanishes, 0, variance / 2), leaving

    def resolvent(
        self, on_axes: Float[Array, "times 2 n *nodes"], weight: Array, fixed: Array
    ) -> Callable[[Field], Field]:
        """About (1 − weight · generator)⁻¹, as one factor for each axis, and 1 at `fixed` nodes.

        It serves several times, with their mean drift and their largest noise.
        """
        self, on_axes, weight = frozen((self, on_axes, weight))
        drift, variance = (
            reduce(jnp.add, on_axes[:, 0]) / len(on_axes),
            reduce(jnp.maximum, on_axes[:, 1]),
        )
        factored = []
        for j, (axis, blocks) in enumerate(zip(self.axes, self.blocks, strict=True)):
            factors = weight * jnp.stack(self.factors(j, drift[j], variance[j]))
            rows = as_lines(j, jnp.where(fixed[None], 0, factors))[:, axis.elements.places.T]
            matrix = blocks[0] - sum(rows[:, :, None] * blocks[1:])
            factored.append(condensed.factored(matrix, axis.elements.places))

        def solve(y: Field) -> Field:
            for j, along in enumerate(factored):
                turned = jnp.moveaxis(y, j + 1, 1)
                y = jnp.moveaxis(along(as_lines(j, y)).reshape(turned.shape), 1, j + 1)
            return y

        return solve


class Generator(NamedTuple):
    """At one time, and in the coordinate of the nodes."""

    lattice: Lattice
    frame: Frame
    states: Float[Array, "*shape terms"]
    drift: Float[Array, "n *nodes"]
    loads: Float[Array, "n d *nodes"]

    @classmethod
    def of(
        cls, lattice: Lattice, chart: StateChart, t: Array, frame: Frame, motion: Frame
    ) -> "Generator":
        def at(u: Array) -> tuple[Array, Array, Array]:
            x = chart.state(frame.state(u))
            drift, loads = chart.generator(t, x)
            return x, (drift - motion.state(u)) / frame.scale, loads / frame.scale[:, None]

        states, *rest = jax.vmap(at, 1, -1)(lattice.points.reshape(len(lattice.axes), -1))
        drift, loads = (x.reshape(x.shape[:-1] + lattice.shape) for x in rest)
        return cls(lattice, frame, states, drift, loads)

    def covariance(self, i: int, j: int) -> Float[Array, "*nodes"]:
        return reduce(jnp.add, self.loads[i] * self.loads[j])

    def slope(self, gradient: list[Field]) -> Float[Array, "m d *nodes"]:
        pairs = zip(gradient, self.loads, strict=True)
        return reduce(jnp.add, (each[:, None] * loads[None] for each, loads in pairs))

    def __call__(self, y: Field, gradient: list[Field]) -> Field:
        lattice, total = self.lattice, jnp.zeros_like(y)
        for j, slope in enumerate(gradient):
            first, second, secant = lattice.factors(j, self.drift[j], self.covariance(j, j))
            low, high = jnp.split(lattice.along(j, lattice.secants[j], y), 2, j + 1)
            total += first[None] * slope + second[None] * lattice.along(
                j, lattice.matrices[j][1], y
            )
            total += secant[None] * jnp.where(
                lattice.spread(j, lattice.side(j) < 0)[None], low, high
            )
            for i in range(j):
                # Where y goes on straight, a mixed term would be left alone, and is then unstable.
                mixed = jnp.where(lattice.is_open(i) | lattice.is_open(j), 0, self.covariance(i, j))
                total += mixed[None] * lattice.along(i, lattice.matrices[i][0], slope)
        return total

    def on_axes(self, push: Array) -> Float[Array, "2 n *nodes"]:
        """The drift along each axis, with that of a `push` of the noises, and the variance."""
        axes = range(len(self.drift))
        drifts = [self.drift[j] + sum(self.loads[j] * push) for j in axes]
        return jnp.stack([jnp.stack(drifts), jnp.stack([self.covariance(j, j) for j in axes])])


def as_lines(j: int, y: Field) -> Float[Array, "m nodes lines"]:
    return jnp.moveaxis(y, j + 1, 1).reshape(len(y), y.shape[j + 1], -1)
