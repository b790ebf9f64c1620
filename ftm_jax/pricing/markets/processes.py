"""What the forward processes of the library's markets share."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics import frozen, safe_sqrt
from ...equation.box import just_inside
from ...equation.jumping import Jumping, Steady
from ...equation.laws import Jumps
from ...equation.processes.base import Forward, Process
from ...equation.processes.stepped import Stepped
from ...equation.stepwise import Stepwise
from ...tracing.known import Known


class Positive(Process, Forward):
    """A market's own process, whose states are never negative. It is stated as it is used."""

    growth_rate: Stepwise
    jumps: Jumps | None = eqx.field(default=None, kw_only=True, repr=False)

    steady: ClassVar[bool] = True
    proportional: ClassVar[bool] = True
    holds_across_moves: ClassVar[bool] = True

    def bounds(self) -> Array:
        return jnp.maximum(super().bounds(), 0)

    def confined(self, x: Array) -> Array:
        return just_inside(x, self.bounds())

    def process(self) -> Self:
        return self

    @property
    def jumping(self) -> Jumping | None:
        return None if self.jumps is None else Jumping(self.jumps, Multiplied(), self.confined)


class Multiplied(Steady):
    """A jump in the logarithm of the spot."""

    def __call__(self, t: Array, x: Array, size: Array) -> Array:
        return x * jnp.exp(jnp.where(np.arange(x.size).reshape(x.shape) == 0, size, 0))

    @property
    def of_first(self) -> bool:
        return True


class Diffusing(Positive, Stepped):
    """One spot, which is the first entry of the state. The last noise moves it alone."""

    @abc.abstractmethod
    def own_vol(self, t: Array, x: Array) -> Array:
        """The spot's volatility in that noise, which is never quite 0."""


def rounded_slopes(vol_at: Callable[[Any], Array], length: Array) -> list[Array]:
    """Taylor's first three coefficients of a volatility, by differences over a step's noise.

    A path never meets a kink, so the plain derivatives past the first would all be 0. `vol_at`
    takes a distance in log spot.
    """
    vol = vol_at(0.0)
    width = frozen(jnp.clip(2 * vol * safe_sqrt(length), 1e-4, 0.5))
    far_low, low, high, far_high = (vol_at(n * width) for n in (-2, -1, 1, 2))
    third = (far_high - far_low) / 2 - (high - low)
    return [
        (high - low) / (2 * width),
        (high - 2 * vol + low) / (2 * width**2),
        third / (6 * width**3),
    ]


class Leverage(Known):
    """spot · ∂y/∂spot is z times this. z is a plain product there, so the ratio loses nothing."""

    paths: Diffusing

    def __call__(self, t: Array, x: Array) -> Array:
        zeros = jnp.zeros(self.paths.noise_shape, x.dtype)
        own = 1 / self.paths.own_vol(t, self.paths.confined(x))
        return zeros.ravel().at[-1].set(own).reshape(zeros.shape)
