"""Turning what users pass into array leaves, and checking it while it is still concrete."""

import operator
from collections.abc import Callable
from dataclasses import fields
from datetime import date, timedelta
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


class Module(eqx.Module):
    """With plain methods. Equinox makes a pytree of each that is looked up, at 50 µs a time."""

    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        """Equinox can mistake the structure of a module that leaves fields at their defaults."""
        vars(self).update({field.name: getattr(self, field.name) for field in fields(self)})


def internal() -> Any:
    """A field that is None until the library sets it, and that `dataclasses.replace` leaves out."""
    return eqx.field(default=None, init=False, repr=False)


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None while any part of it is being traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def refuse_times(name: str, array: Any) -> None:
    """NumPy counts a `timedelta64` among the integers."""
    if array.dtype.kind in "mM" or (
        array.dtype == object and any(isinstance(x, date | timedelta) for x in array.flat)
    ):
        raise TypeError(
            f"{name} must be a plain number, and a time is in years: divide a span by "
            f"np.timedelta64(365, 'D'); got {array}"
        )


def real(name: str, value: Any, *, finite: bool = True) -> Array:
    """A floating-point array. Single precision is kept; all else gets JAX's default."""
    try:
        known = concrete(value)
        array = jnp.asarray(value) if known is None else known
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or a regular array, got {value!r}") from error
    refuse_times(name, array)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}")
    dtype = np.dtype("float32") if array.dtype == np.float32 else jnp.result_type(float)
    if known is None:
        return jnp.asarray(array, dtype)
    if known.size == 0:
        raise ValueError(f"{name} is empty; give at least one number")
    most, condition = (np.finfo(dtype).max, "finite") if finite else (np.inf, "a number")
    require(name, known, lambda x: np.abs(x) <= most, condition)
    with jax.ensure_compile_time_eval():  # stays concrete inside jit, so it can still be checked
        return jax.device_put(known.astype(dtype))


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], condition: str) -> None:
    """Raise unless `holds` is true of every entry. Traced values pass, and end as NaN instead."""
    known = concrete(value)
    if known is not None and not np.all(good := holds(known)):
        offender = known[~good].flat[0] if np.shape(good) == known.shape else known
        raise ValueError(f"{name} must be {condition}, got {offender}")


def nonnegative(name: str, value: Any) -> Array:
    array = real(name, value)
    require(name, array, lambda x: x >= 0, "zero or positive")
    return array


def positive(name: str, value: Any) -> Array:
    array = real(name, value)
    require(name, array, lambda x: x > 0, "positive")
    return array


def increasing(name: str, value: Any) -> Array:
    """Times from 0 on that rise along the last axis."""
    array = nonnegative(name, value)
    if array.ndim == 0:
        array = nonnegative(name, [value])
    require(name, array, lambda x: np.all(np.diff(x) > 0), "in increasing order, without repeats")
    return array


def dates(name: str, value: Any) -> Array:
    """One list of `increasing` times."""
    array = increasing(name, value)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a list of times, got shape {array.shape}")
    return array


def count(name: str, value: Any, most: int, least: int = 1) -> int:
    """A static whole number. Floats such as 1e5 are accepted."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError as error:
        raise TypeError(f"{name} must be a fixed whole number, got {value!r}") from error
    if isinstance(value, bool) or not least <= number <= most:
        raise ValueError(f"{name} must be between {least} and {most:,}, got {value!r}")
    return number


def common_shape(**arrays: Any) -> tuple[int, ...]:
    """The shape that the named arrays broadcast to."""
    shapes = {name: jnp.shape(array) for name, array in arrays.items() if array is not None}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"shapes disagree: {listing}; give equal shapes or a number") from None


def updated(module: Tree, **fields: Any) -> Tree:
    """A copy of an immutable object with other values in some fields, which are not checked."""
    other = object.__new__(type(module))
    vars(other).update(vars(module), **fields)
    return other


def nan_unless(good: Bool[Array, ""], tree: Tree) -> Tree:
    """A product and not a selection, so that derivatives are NaN too."""
    return jax.tree.map(lambda x: x * jnp.where(good, 1, jnp.nan).astype(x.dtype), tree)
