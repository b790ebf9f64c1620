"""Log-normal assets whose drifts and volatilities change on dates."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics import safe_sqrt
from ...equation.processes.base import Times
from ...equation.processes.linear import Exponential
from ...equation.stepwise import Stepwise
from .processes import Positive


class Curved(Positive, Exponential):
    """Both have an entry for each asset. The paths are exact on a grid that holds the knots."""

    vol: Stepwise

    weak_order: ClassVar[None] = None

    def scales(self, times: Times) -> Array:
        return jax.vmap(self.vol)((times[:-1] + times[1:]) / 2)

    def trend(self, times: Array) -> Array:
        velocity = self.growth_rate.values - self.vol.values**2 / 2
        return jax.vmap(Stepwise(self.vol.knots, velocity).integral)(times)

    def speed(self, t: Array) -> Array:
        return self.growth_rate(t) - self.vol(t) ** 2 / 2

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        middle = t + length / 2
        change = self.speed(middle) * length + self.vol(middle) * self.correlated(increment)
        return x * jnp.exp(change).reshape(x.shape)

    def deviation(self, horizon: Array) -> Array:
        return safe_sqrt(Stepwise(self.vol.knots, self.vol.values**2).integral(horizon).max())
