"""Drivers with an affine part, which the solver takes without points."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._inputs import Module, real
from ..tracing.callables import as_pytree


class AffineDriver(Module):
    """The driver a·y + b·z + remainder(t, x, y, z), whose affine part needs no points.

    The sign is that of dy = f dt + z dW: a = r discounts at rate r.

    Args:
        a: a number, an array of y's shape, or for a vector y a square matrix.
        b: a number or an array of the noise's shape. It contracts the noise axis of z.
        remainder: the rest of the driver, if there is any.

    `a` and `b` may also be functions of t.
    """

    a: Array | Callable
    b: Array | Callable
    remainder: Callable | None

    def __init__(self, a: Any, b: Any, remainder: Callable | None = None):
        self.a = as_pytree("a", a) if callable(a) else real("a", a)
        self.b = as_pytree("b", b) if callable(b) else real("b", b)
        self.remainder = None if remainder is None else as_pytree("remainder", remainder)

    def __call__(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        y, z = jnp.asarray(y), jnp.asarray(z)
        a, b = (jnp.asarray(c(t) if callable(c) else c, y.dtype) for c in (self.a, self.b))
        value = a @ y if a.ndim > y.ndim else a * y
        hedged = jnp.broadcast_to(b, z.shape) * z
        value += hedged.sum(axis=-1) if z.ndim > y.ndim else hedged
        return value if self.remainder is None else value + self.remainder(t, x, y, z)

    @staticmethod
    def parts(driver: Callable) -> tuple[Any, Any, Callable | None]:
        """a, b and the remainder of any driver. A part that it lacks is None."""
        is_affine = isinstance(driver, AffineDriver)
        return (driver.a, driver.b, driver.remainder) if is_affine else (None, None, driver)  # type: ignore[attr-defined]
