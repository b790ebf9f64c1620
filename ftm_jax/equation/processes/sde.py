"""Any stochastic differential equation."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float

from ..._inputs import real, updated
from ...tracing.callables import as_pytree
from ...tracing.functions import trace
from ..box import Box, just_inside
from .base import Forward
from .stepped import Stepped


class Euler(Stepped):
    """A path may step over a bound, but is read on it: Euler's method with full truncation."""

    drift: Callable
    diffusion: Callable
    bounds: Float[Array, "2 *shape"] | None

    def confined(self, x: Array) -> Array:
        return x if self.bounds is None else just_inside(x, self.bounds)

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        x = self.confined(x)
        drift, spread = (jnp.asarray(fn(t, x), x.dtype) for fn in (self.drift, self.diffusion))
        return jnp.broadcast_to(drift, x.shape).ravel(), spread.reshape(x.size, -1)

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        drift, spread = self.generator(t, x)
        return x + (drift * length + jnp.sum(spread * increment[None], axis=1)).reshape(x.shape)


class SDE(Forward):
    """dx = drift(t, x) dt + diffusion(t, x) dW.

    `drift` has the shape of x0. `diffusion` has shape (n, d) for n components and any number d of
    Brownian motions; for a scalar x0 it is a scalar, or has shape (d,).

    `lower` and `upper` bound a range that x never leaves, such as 0 for a variance. They are
    numbers or have the shape of x0, and an entry may be infinite. No function is called outside.
    """

    drift: Callable
    diffusion: Callable
    box: Box | None
    noises: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, x0: Any, drift: Callable, diffusion: Callable, *, lower: Any = None, upper: Any = None
    ):
        self.x0 = real("x0", x0)
        self.drift, self.diffusion = as_pytree("drift", drift), as_pytree("diffusion", diffusion)
        if self.x0.ndim > 1:
            raise ValueError(f"x0 must be a number or a vector, got shape {self.x0.shape}")
        self.box = None if lower is None and upper is None else Box(lower, upper)
        if self.box is not None:
            self.box.require_within("x0", self.x0)
        self.noises = ()
        self.noises = self.traced(*(Like(s, self.x0.dtype) for s in ((), self.x0.shape))).noises

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.noises

    def traced(self, t: Like, x: Like) -> Self:
        drift = trace("drift", self.drift, t, x)
        diffusion = trace("diffusion", self.diffusion, t, x)
        if drift.shape not in ((), x.shape):
            raise ValueError(f"drift must return x0's shape {x.shape}, got {drift.shape}")
        spread = diffusion.shape
        if (x.ndim or len(spread) > 1) and (len(spread) != 2 or spread[0] != x.size):
            raise ValueError(
                f"diffusion must return shape ({x.size}, d) for d Brownian motions, got "
                f"{spread}; for independent noises use jnp.diag"
            )
        return updated(self, drift=drift, diffusion=diffusion, noises=spread[-1:])

    def bounds(self) -> Array:
        return super().bounds() if self.box is None else self.box.ends(self.x0)

    def process(self) -> Euler:
        low, high = bounds = self.bounds()
        valid = jnp.all((low <= self.x0) & (self.x0 <= high) & (low < high))
        return Euler(
            self.x0, valid, self.drift, self.diffusion, None if self.box is None else bounds
        )
