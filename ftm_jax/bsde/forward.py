"""Forward processes, as users state them."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._functions import as_pytree
from .._inputs import common_shape, nonnegative, positive, real
from . import correlation as correlations
from .processes import Euler, Gaussian, Process


class Forward(eqx.Module):
    x0: Array

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """() for one Brownian motion given as a scalar, else (d,)."""
        return self.x0.shape

    @abc.abstractmethod
    def process(self) -> Process:
        """The map from Brownian increments to states."""


def _state(x0: Array, **others: Array) -> Array:
    """x0, with one entry for each component that any of the parameters has."""
    shape = common_shape(x0=x0, **others)
    if len(shape) > 1 or x0.shape not in ((), shape):
        raise ValueError(
            f"x0 must be a number or a vector, and {' and '.join(others)} numbers or vectors of "
            f"its length; together they have shape {shape}. Batch equations with jax.vmap"
        )
    return x0 if x0.shape == shape else jnp.broadcast_to(x0, shape)


class Brownian(Forward):
    """x(t) = x0 + scale · W(t), with one independent Brownian motion for each entry of x0."""

    scale: Array

    def __init__(self, x0: Any, scale: Any = 1.0):
        self.scale = nonnegative("scale", scale)
        self.x0 = _state(real("x0", x0), scale=self.scale)

    def process(self) -> Process:
        scale = jnp.broadcast_to(self.scale, self.x0.shape).ravel()
        return Gaussian(self.x0, jnp.zeros_like(scale), scale, None, jnp.all(scale >= 0), False)


class GeometricBrownian(Forward):
    """dx_i = x_i (drift_i dt + vol_i (L dW)_i), sampled exactly.

    L is the lower Cholesky factor of `correlation`: one number for all pairs, or a matrix. W has
    independent components, and z refers to them.
    """

    drift: Array
    vol: Array
    correlation: Array | None

    def __init__(self, x0: Any, drift: Any, vol: Any, correlation: Any = None):
        self.drift, self.vol = real("drift", drift), nonnegative("vol", vol)
        self.x0 = _state(positive("x0", x0), drift=self.drift, vol=self.vol)
        self.correlation = correlations.checked(correlation, self.x0.shape)

    def process(self) -> Gaussian:
        drift, vol = (jnp.broadcast_to(x, self.x0.shape).ravel() for x in (self.drift, self.vol))
        factor, valid = None, jnp.all(vol >= 0) & jnp.all(self.x0 > 0)
        if self.correlation is not None and len(vol) > 1:
            factor = correlations.cholesky(correlations.as_matrix(self.correlation, len(vol)))
            valid &= correlations.is_valid(self.correlation, factor)
        return Gaussian(self.x0, drift - vol**2 / 2, vol, factor, valid, True)


class SDE(Forward):
    """dx = drift(t, x) dt + diffusion(t, x) dW, by Euler steps on the solver's grid.

    `drift` has the shape of x0. `diffusion` has shape (n, d) for n components and any number d of
    Brownian motions; for a scalar x0 it is a scalar, or has shape (d,).
    """

    drift: Callable
    diffusion: Callable
    noises: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, x0: Any, drift: Callable, diffusion: Callable):
        self.x0 = real("x0", x0)
        self.drift, self.diffusion = as_pytree("drift", drift), as_pytree("diffusion", diffusion)
        if self.x0.ndim > 1:
            raise ValueError(f"x0 must be a number or a vector, got shape {self.x0.shape}")
        moved, spread = (self._shape_of(fn) for fn in (self.drift, self.diffusion))
        if moved not in ((), self.x0.shape):
            raise ValueError(f"drift must return x0's shape {self.x0.shape}, got {moved}")
        scalar_state = self.x0.ndim == 0 and len(spread) <= 1
        if not scalar_state and (len(spread) != 2 or spread[0] != self.x0.size):
            raise ValueError(
                f"diffusion must return shape ({self.x0.size}, d) for d Brownian motions, got "
                f"{spread}; for independent noises use jnp.diag"
            )
        self.noises = spread[-1:]

    def _shape_of(self, fn: Callable) -> tuple[int, ...]:
        return jax.eval_shape(lambda x: jnp.asarray(fn(jnp.zeros((), x.dtype), x)), self.x0).shape

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.noises

    def process(self) -> Process:
        return Euler(self.x0, self.drift, self.diffusion)
