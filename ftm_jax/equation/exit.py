"""Stopping at the faces of a box."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._inputs import Module
from ..tracing.callables import as_pytree
from .box import Box


class Exit(Module):
    """When x first reaches a face of the box, the equation ends with y = value(t, x).

    `lower` and `upper` are numbers, or have the shape of x0. An entry may be infinite.
    """

    value: Callable
    box: Box

    def __init__(self, value: Callable, *, lower: Any = None, upper: Any = None):
        if lower is None and upper is None:
            raise ValueError("an Exit needs a face; give lower, upper or both")
        self.value, self.box = as_pytree("value", value), Box(lower, upper)

    @property
    def lower(self) -> Array:
        return self.box.lower

    @property
    def upper(self) -> Array:
        return self.box.upper

    def reached(self, x: Array) -> Bool[Array, ""]:
        return jnp.any((x <= self.lower) | (x >= self.upper))
