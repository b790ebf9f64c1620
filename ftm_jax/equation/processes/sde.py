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
from ...tracing.known import Known
from ..box import Box, just_inside
from ..jumping import Added, Jumping
from ..laws import Jumps, checked_jumps
from .base import Forward
from .stepped import Stepped


class Euler(Stepped):
    """A path may step over a bound, but is read on it: Euler's method with full truncation."""

    drift: Callable
    diffusion: Callable
    bounds: Float[Array, "2 *shape"] | None

    def confined(self, x: Array) -> Array:
        return x if self.bounds is None else just_inside(x, self.bounds)

    def _coefficients(self, t: Array, x: Array) -> tuple[Any, Any]:
        return self.drift(t, x), self.diffusion(t, x)

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        x = self.confined(x)
        drift, spread = (jnp.asarray(each, x.dtype) for each in self._coefficients(t, x))
        return jnp.broadcast_to(drift, x.shape).ravel(), spread.reshape(x.size, -1)

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        drift, spread = self.generator(t, x)
        return x + (drift * length + jnp.sum(spread * increment[None], axis=1)).reshape(x.shape)


class Differential(Forward):
    """A process that is given by its user's drift and diffusion."""

    drift: Callable
    diffusion: Callable
    box: Box | None
    noises: tuple[int, ...] = eqx.field(static=True)

    def _set(self, x0: Any, drift: Callable, diffusion: Callable, lower: Any, upper: Any) -> None:
        self.x0 = real("x0", x0)
        self.drift, self.diffusion = as_pytree("drift", drift), as_pytree("diffusion", diffusion)
        if self.x0.ndim > 1:
            raise ValueError(f"x0 must be a number or a vector, got shape {self.x0.shape}")
        self.box = None if lower is None and upper is None else Box(lower, upper)
        if self.box is not None:
            self.box.require_within("x0", self.x0)
        self.noises = ()

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.noises

    def _with_traced(self, drift: Known, diffusion: Known) -> Self:
        x, spread = self.x0, diffusion.shape
        if drift.shape not in ((), x.shape):
            raise ValueError(f"drift must return x0's shape {x.shape}, got {drift.shape}")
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


class SDE(Differential):
    """dx = drift(t, x) dt + diffusion(t, x) dW, and any jumps.

    `drift` has the shape of x0. `diffusion` has shape (n, d) for n components and any number d of
    Brownian motions; for a scalar x0 it is a scalar, or has shape (d,).

    `lower` and `upper` bound a range that x never leaves, such as 0 for a variance. They are
    numbers or have the shape of x0, and an entry may be infinite. No function is called outside.

    `jumps` are `NormalJumps`, `ExponentialJumps` or `DiscreteJumps`. One of size e takes x to
    jump(t, x, e), by default x + e. The drift does not compensate for them.
    """

    jumps: Jumps | None
    jump: Callable | None

    def __init__(
        self,
        x0: Any,
        drift: Callable,
        diffusion: Callable,
        *,
        lower: Any = None,
        upper: Any = None,
        jumps: Jumps | None = None,
        jump: Callable | None = None,
    ):
        self._set(x0, drift, diffusion, lower, upper)
        self.jumps = checked_jumps(jumps)
        self.jump = None if jump is None else as_pytree("jump", jump)
        if jump is not None and jumps is None:
            raise ValueError("jump says where a jump leads, and needs their law; give jumps too")
        self.noises = self.traced(*(Like(s, self.x0.dtype) for s in ((), self.x0.shape))).noises

    def traced(self, t: Like, x: Like, y: Like | None = None) -> Self:
        own = self._with_traced(
            trace("drift", self.drift, t, x), trace("diffusion", self.diffusion, t, x)
        )
        if self.jumps is None:
            return own
        size = Like(getattr(self.jumps, "sizes", x).shape[1:], x.dtype)
        jump = Added() if self.jump is None else trace("jump", self.jump, t, x, size)
        if self.jump is None and size.shape not in ((), x.shape):
            raise ValueError(
                f"a jump is added to x, so its size must be a number or have x0's shape {x.shape}, "
                f"got {size.shape}"
            )
        if jump.shape not in ((), x.shape):
            raise ValueError(f"jump must return x0's shape {x.shape}, got {jump.shape}")
        return updated(own, jump=jump)

    @property
    def jumping(self) -> Jumping | None:
        return self.jumps and Jumping(self.jumps, self.jump, self.process().confined)  # type: ignore[arg-type, return-value]
