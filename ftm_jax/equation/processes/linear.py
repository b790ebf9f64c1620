"""Processes that are a function of u(t) = ∫ velocity dt + ∫ scale · (factor dW)."""

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import frozen, ratio, safe_sqrt
from . import correlation
from .base import Increments, Indices, Process, Times


class Linear(Process):
    """x = x0 + u, unless `at` and `level` say otherwise. The coefficients do not depend on x."""

    factor: Float[Array, "n n"] | None

    steady: ClassVar[bool] = True

    @abc.abstractmethod
    def scales(self, times: Times) -> Float[Array, "#steps n"]:
        """On each step."""

    @abc.abstractmethod
    def trend(self, times: Float[Array, " seen"]) -> Float[Array, "seen n"]:
        """The mean of u."""

    @abc.abstractmethod
    def speed(self, t: Array) -> Float[Array, " n"]:
        """The drift of u."""

    def at(self, u: Float[Array, "seen *shape"]) -> Array:
        return self.x0[None] + u

    @property
    def is_correlated(self) -> bool:
        return self.factor is not None

    def from_level(self, level: Array) -> Array:
        return level.reshape(self.x0.shape)

    def level_generator(self, t: Array) -> tuple[Array, Array]:
        factor = jnp.eye(self.x0.size, dtype=t.dtype) if self.factor is None else self.factor
        return self.speed(t), self.scales(jnp.stack([t, t]))[0][:, None] * factor

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        return self.level_generator(t)

    def pushed(self, t: Array, x: Array, noise: Array) -> Array:
        return x + (self.scales(jnp.stack([t, t]))[0] * self.correlated(noise)).reshape(x.shape)

    @property
    def origin(self) -> Float[Array, " n"]:
        """x depends on origin + u alone."""
        return self.level(self.x0)

    def correlated(self, w: Float[Array, " n"]) -> Float[Array, " n"]:
        return w if self.factor is None else self.factor @ w

    def uncorrelated(self, w: Float[Array, " n"]) -> Float[Array, " n"]:
        return w if self.factor is None else correlation.inverse(self.factor) @ w

    def summary(self, times: Times, indices: Indices, increments: Increments) -> Array:
        steps = self.scales(times) * jax.vmap(self.correlated)(increments)
        before = jnp.arange(len(steps), dtype=indices.dtype)[None] < indices[:, None]
        if before.size == 1:
            return jnp.where(before, steps, 0)
        if before.size <= 2**16:  # a product is faster than a running sum, until it is large
            return before.astype(steps.dtype) @ steps
        return jnp.cumsum(jnp.pad(steps, ((1, 0), (0, 0))), axis=0)[indices]

    def states(self, times: Times, indices: Indices, summary: Array) -> Array:
        return self.at((summary + self.trend(times[indices])).reshape(-1, *self.x0.shape))

    def holding(
        self, times: Times, seen: Indices, normals: Increments, shifts: Increments
    ) -> tuple[Increments, Array]:
        """Each period between two times seen takes back what is in excess of the period before."""

        def gaussian(self: Self, times: Times, shifts: Increments) -> Array:
            increments = normals * safe_sqrt(jnp.diff(times))[:, None] - shifts
            return (
                self.origin[None] + self.trend(times[seen]) + self.summary(times, seen, increments)
            )

        excess = gaussian(self, times, shifts) - gaussian(*frozen((self, times, shifts)))
        within = jnp.sum(seen[None] <= np.arange(len(shifts), dtype="int32")[:, None], 1, "int32")
        periods = (within[None] == np.arange(len(seen), dtype="int32")[:, None]).astype(times.dtype)
        deviations = safe_sqrt(jnp.diff(times))[:, None]
        loads = self.scales(times) * deviations
        reach, still = (periods @ (each * deviations) for each in (loads, frozen(loads)))
        by_period = jax.vmap(self.uncorrelated)(ratio(jnp.diff(excess, axis=0, prepend=0), reach))

        pivots = reach if self.factor is None else reach * jnp.diagonal(self.factor)[None]
        jacobian = jnp.log(ratio(still, pivots, otherwise=1)).sum()
        # With some noise but no density, neither kind of derivative sees the kinks.
        lasting = periods @ deviations > 0
        singular = jnp.any(pivots > 0) & jnp.any(lasting & (pivots == 0))
        return -deviations * by_period[within], jnp.where(singular, jnp.nan, 1) * jacobian


class Exponential(Linear):
    """x = x0 · exp(u)."""

    proportional: ClassVar[bool] = True

    def at(self, u: Array) -> Array:
        return self.x0[None] * jnp.exp(u)

    def level(self, x: Array) -> Array:
        return jnp.log(x).ravel()

    def from_level(self, level: Array) -> Array:
        return jnp.exp(level).reshape(self.x0.shape)

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        (speed, loads), x = self.level_generator(t), self.confined(x).ravel()
        return x * (speed + self.scales(jnp.stack([t, t]))[0] ** 2 / 2), x[:, None] * loads

    def pushed(self, t: Array, x: Array, noise: Array) -> Array:
        return x * super().pushed(t, jnp.ones_like(x), noise)

    def growth(self, summary: Array) -> Array:
        return jnp.max(jnp.abs(summary))
