"""The jumps of a forward process: their law, and where each takes the state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import Module, updated
from ..tracing.inlining import scan
from ..tracing.known import Known
from .laws import DiscreteJumps, Drawn, Jumps

_MOST_IN_A_ROW = 32


class Steady(Known):
    """A jump that the library knows. It is the same at all times, and in a grid's moving frame."""

    def reads(self, *places: int) -> bool:
        return places != (0,)


class Added(Steady):
    def __call__(self, t: Array, x: Array, size: Array) -> Array:
        return x + size


class Jumping(Module):
    law: Jumps
    jump: Known
    confined: Callable

    def landing(self, t: Array, x: Array, size: Array) -> Array:
        landed = jnp.broadcast_to(self.jump(t, x, size), x.shape).astype(x.dtype)
        return self.confined(landed)

    def landings(self, t: Array, x: Array, sizes: Array) -> Float[Array, "marks *shape"]:
        return jax.vmap(self.landing, (None, None, 0))(t, x, sizes)

    def discretised(self, count: int) -> "Jumping":
        """With only the sizes of so many marks."""
        sizes, weights = self.law._marks(count)
        law = updated(object.__new__(DiscreteJumps), intensities=weights, sizes=sizes)
        return updated(self, law=law)

    def after(
        self, t: Array, length: Array, x: Array, normals: Float[Array, " normals"]
    ) -> tuple[Array, Drawn]:
        """x after the jumps of a step, which act as one with the sum of their sizes."""
        drawn = self.law._drawn(length, normals)
        return jnp.where(
            drawn.counts.sum() > 0, self.landing(t, self.confined(x), drawn.total), x
        ), drawn

    def carried(
        self, horizon: Array, x: Array, total: Array, deviations: Array | float
    ) -> Float[Array, "*shape"]:
        """x after jumps whose sizes add up to a total, and whose count is so far above its mean."""
        expected = self.law._rate * horizon
        count = jnp.clip(jnp.ceil(expected + deviations * jnp.sqrt(expected)), 1, _MOST_IN_A_ROW)

        def once(x: Array, number: Array) -> tuple[Array, None]:
            landed = self.landing(horizon / 2, x, total / count)
            return jnp.where((number < count) & jnp.isfinite(landed), landed, x), None

        if isinstance(self.jump, Steady):
            return self.landing(horizon, x, total)
        return scan(once, x, np.arange(_MOST_IN_A_ROW, dtype=x.dtype))[0]
