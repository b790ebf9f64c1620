"""Limits on the state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import Module, concrete, real
from .._numerics import frozen
from ..tracing.levels import SMOOTH


class Box(Module):
    """Limits on each entry of the state, of which any may be infinite."""

    lower: Array
    upper: Array

    def __init__(self, lower: Any, upper: Any):
        given = {"lower": (lower, -np.inf), "upper": (upper, np.inf)}
        self.lower, self.upper = (
            real(name, default if value is None else value, finite=False)
            for name, (value, default) in given.items()
        )
        low, high = concrete(self.lower), concrete(self.upper)
        if low is None or high is None or low.ndim * high.ndim and low.shape != high.shape:
            return
        if np.any(low >= high):
            raise ValueError(f"the box is empty: lower must be below upper, got {low} and {high}")

    def check(self, x: Array) -> None:
        for name, end in (("lower", self.lower), ("upper", self.upper)):
            if end.shape not in ((), x.shape):
                raise ValueError(
                    f"{name} must be a number or have x0's shape {x.shape}, got {end.shape}"
                )

    def require_within(self, name: str, x: Array) -> None:
        self.check(x)
        point, low, high = map(concrete, (x, self.lower, self.upper))
        if point is None:
            return
        if (low is not None and np.any(point < low)) or (high is not None and np.any(point > high)):
            raise ValueError(
                f"{name} must be between lower and upper, got {point} outside {low} to {high}; to "
                "stop the equation at a level, use an Exit"
            )

    def ends(self, x: Array) -> Float[Array, "2 *shape"]:
        """For a state like x."""
        return jnp.stack(
            [jnp.broadcast_to(end, x.shape).astype(x.dtype) for end in (self.lower, self.upper)]
        )


@jax.named_scope(SMOOTH)
def just_inside(x: Array, bounds: Float[Array, "2 *shape"]) -> Array:
    """The nearest state at which a square root of the distance to a bound has two derivatives."""
    precision = jnp.finfo(x.dtype)
    size = jnp.where(jnp.isfinite(bounds), jnp.abs(frozen(bounds)), 0)
    inset = precision.eps * size + precision.tiny**0.4
    low, high = bounds[0] + inset[0], bounds[1] - inset[1]
    return jnp.where(x < low, low, jnp.where(x > high, high, x))
