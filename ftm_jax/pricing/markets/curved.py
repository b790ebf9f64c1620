"""Log-normal assets whose drifts and volatilities change on dates."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics import root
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

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        x = self.confined(x).ravel()
        factor = jnp.eye(len(x), dtype=x.dtype) if self.factor is None else self.factor
        return x * self.growth_rate(t), (x * self.vol(t))[:, None] * factor

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        rate, vol = (each(t + length / 2) for each in (self.growth_rate, self.vol))
        change = (rate - vol**2 / 2) * length + vol * self.correlated(increment)
        return x * jnp.exp(change).reshape(x.shape)

    def deviation(self, horizon: Array) -> Array:
        return root(Stepwise(self.vol.knots, self.vol.values**2).integral(horizon).max())
