"""Coefficients that are constant between given times."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import ratio
from ..tracing.known import Known


class Stepwise(Known):
    """values[i] holds from knots[i − 1] up to knots[i]. Its equation must have them as breaks."""

    knots: Float[Array, " pieces-1"]
    values: Float[Array, "pieces *shape"]

    def __call__(self, t: Array, *_: Array) -> Array:
        if not len(self.knots):
            return self.values[0]
        return self.values[jnp.sum(self.knots <= t, dtype="int32")]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def reads(self, *places: int) -> bool:
        return False

    def spans(self, t: Array) -> Float[Array, " pieces"]:
        """How long each piece has lasted by t."""
        ends = jnp.append(jnp.where(self.knots < t, self.knots, t), t)
        return jnp.diff(ends, prepend=0)

    def integral(self, t: Array) -> Array:
        return jnp.tensordot(self.spans(t), self.values, 1)

    def mean(self, t: Array) -> Array:
        return self.values[0] + ratio(self.integral(t) - t * self.values[0], t)

    def simplest(self) -> "Stepwise | Array":
        """The value itself, if there is only one."""
        return self if len(self.knots) else self.values[0]
