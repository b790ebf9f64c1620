"""Geometric Brownian motion."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import nonnegative, positive, real
from . import correlation as correlations
from .base import Forward
from .gaussian import LogNormal, state


class GeometricBrownian(Forward):
    """dx_i = x_i (drift_i dt + vol_i (L dW)_i), sampled exactly.

    L is the lower Cholesky factor of `correlation`: one number for all pairs, or a matrix. W has
    independent components, and z refers to them.
    """

    drift: Array
    vol: Array
    correlation: Array | None
    gaussian: ClassVar[bool] = True
    weak_order: ClassVar[None] = None

    def __init__(self, x0: Any, drift: Any, vol: Any, correlation: Any = None):
        self.drift, self.vol = real("drift", drift), nonnegative("vol", vol)
        self.x0 = state(positive("x0", x0), drift=self.drift, vol=self.vol)
        self.correlation = correlations.checked(correlation, self.x0.shape)

    def bounds(self) -> Array:
        return jnp.maximum(super().bounds(), 0)

    def process(self) -> LogNormal:
        drift, vol = (jnp.broadcast_to(x, self.x0.shape).ravel() for x in (self.drift, self.vol))
        factor, valid = correlations.factored(self.correlation, len(vol))
        valid &= jnp.all(vol >= 0) & jnp.all(self.x0 > 0)
        return LogNormal(self.x0, valid, factor, drift - vol**2 / 2, vol)
