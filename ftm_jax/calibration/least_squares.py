"""The loss of a calibration, and what its Jacobian says about a point."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import ratio
from ..tracing.compiling import compiled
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
    """The Jacobian's right singular vectors, with values of 0 where the quotes are blind."""

    values: Point
    vectors: Square

    @property
    def rank(self) -> Array:
        return jnp.sum(self.values > 0, dtype="int32")

    @property
    def whitening(self) -> Square:
        """Columns that the Jacobian maps to orthonormal vectors, or zeros."""
        return self.vectors * ratio(jnp.ones_like(self.values), self.values)[None]

    def determines(self, gradients: Float[Array, "values coordinates"]) -> Bool[Array, " values"]:
        blind = jnp.where(self.values[None] > 0, 0, self.vectors)
        leak = jnp.linalg.norm(gradients @ blind, axis=1)
        return leak <= _INVOLVED * jnp.linalg.norm(gradients, axis=1)


def _spectrum(matrix: Jacobian) -> Directions:
    rows, columns = matrix.shape
    matrix = jnp.pad(jnp.nan_to_num(matrix), ((0, max(columns - rows, 0)), (0, 0)))
    _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    return Directions(values, vectors.T)


def directions(jacobian: Jacobian, noise: Array) -> Directions:
    """The rank is judged with unit columns, so that a small effect is not taken for none."""
    lengths = jnp.linalg.norm(jacobian, axis=0)
    felt = lengths > max(1e-9 / (4 * float(jnp.finfo(noise.dtype).eps)), 10) * noise
    jacobian = jnp.where(felt[None], jacobian, 0)
    rank = jnp.sum(_spectrum(ratio(jacobian, lengths[None])).values > _COLLINEAR, dtype="int32")
    values, vectors = _spectrum(jacobian)
    return Directions(jnp.where(jnp.arange(len(values), dtype="int32") < rank, values, 0), vectors)
