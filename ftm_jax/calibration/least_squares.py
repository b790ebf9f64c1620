"""The loss of a calibration, and what its Jacobian says about a point."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._functions import compiled
from .._numerics import ratio
from .coordinates import Chart, Point
from .instruments import Instruments

Jacobian = Float[Array, "quotes coordinates"]
Square = Float[Array, "coordinates coordinates"]

_COLLINEAR = 1e-4  # a singular value of the Jacobian with unit columns, below the solver's error
_INVOLVED = 1e-3  # the share of a parameter's gradient that may lie in such a direction


class Objective(eqx.Module):
    """loss = ½ Σ weight · (model − price)², with weights whose mean is 1."""

    chart: Chart
    instruments: Instruments
    prices: Float[Array, " quotes"]
    weights: Float[Array, " quotes"]

    def residuals(self, point: Point) -> Float[Array, " quotes"]:
        return _model(self.chart, self.instruments, point) - self.prices

    def loss(self, point: Point) -> Array:
        return jnp.sum(self.weights * self.residuals(point) ** 2) / 2

    def linearised(self, point: Point) -> tuple[Float[Array, " quotes"], Jacobian]:
        """The residuals, and the Jacobian of the weighted ones."""
        jacobian, residuals = jax.jacfwd(lambda u: (self.residuals(u),) * 2, has_aux=True)(point)
        return residuals, jnp.sqrt(self.weights)[:, None] * jacobian

    @property
    def noise(self) -> Array:
        """The length of the weighted residuals' rounding error."""
        size = jnp.sqrt(jnp.sum(self.weights * self.prices**2))
        return 4 * float(jnp.finfo(size.dtype).eps) * size


@compiled
def _model(chart: Chart, instruments: Instruments, point: Point) -> Array:
    return instruments.prices(chart.market_at(point))


class Directions(NamedTuple):
    """The directions in which the quotes tell points apart, and those in which they do not."""

    jacobian: Jacobian  # without its part in the blind directions
    whitening: Square  # columns that the Jacobian maps to orthonormal vectors, or zeros
    rank: Array
    blind: Square  # orthonormal columns or zeros, in coordinates multiplied by `lengths`
    lengths: Point

    def determines(self, gradients: Float[Array, "values coordinates"]) -> Bool[Array, " values"]:
        scaled = gradients / self.lengths[None]
        leak = jnp.linalg.norm(scaled @ self.blind, axis=1)
        return leak <= _INVOLVED * jnp.linalg.norm(scaled, axis=1)


def spectrum(matrix: Jacobian) -> tuple[Point, Square]:
    """All singular values, falling, and the right singular vectors as columns."""
    rows, columns = matrix.shape
    matrix = jnp.pad(jnp.nan_to_num(matrix), ((0, max(columns - rows, 0)), (0, 0)))
    _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    return values, vectors.T


def directions(jacobian: Jacobian, noise: Array) -> Directions:
    lengths = jnp.linalg.norm(jacobian, axis=0)
    least = max(1e-9 / (4 * float(jnp.finfo(noise.dtype).eps)), 10) * noise
    felt = lengths > least
    # A column that is all rounding gets the shortest length, so it cannot hide behind the others.
    lengths = jnp.where(felt, lengths, jnp.min(lengths, where=felt, initial=1))
    unit = jnp.where(felt[None], jacobian / lengths[None], 0)
    values, vectors = spectrum(unit)
    seen = values > _COLLINEAR
    blind = jnp.where(seen[None], 0, vectors)
    whitening = vectors * jnp.where(seen, ratio(jnp.ones_like(values), values), 0)[None]
    return Directions(
        (unit - unit @ blind @ blind.T) * lengths[None],
        jnp.where(felt[:, None], whitening / lengths[:, None], 0),
        seen.sum(dtype="int32"),
        blind,
        lengths,
    )
