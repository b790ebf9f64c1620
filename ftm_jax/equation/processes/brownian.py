"""Brownian motion."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import nonnegative, real
from .base import Forward
from .gaussian import Gaussian, state


class Brownian(Forward):
    """x(t) = x0 + scale · W(t), with one independent Brownian motion for each entry of x0."""

    scale: Array
    gaussian: ClassVar[bool] = True
    weak_order: ClassVar[None] = None

    def __init__(self, x0: Any, scale: Any = 1.0):
        self.scale = nonnegative("scale", scale)
        self.x0 = state(real("x0", x0), scale=self.scale)

    def process(self) -> Gaussian:
        scale = jnp.broadcast_to(self.scale, self.x0.shape).ravel()
        return Gaussian(self.x0, jnp.all(scale >= 0), None, jnp.zeros_like(scale), scale)
