"""Users' functions as pytrees, as equations and contracts hold them until they are traced."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._inputs import Module
from .known import Known


class _Held:
    """Equal only where it holds the very same object."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and other.value is self.value

    def __repr__(self) -> str:
        return repr(self.value)


class Function(Module):
    """A plain callable as a pytree without leaves, so that it passes through jit and grad."""

    held: _Held = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.held.value(*arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.held.value if name in ("kinks", "jumps") else object(), name)


def as_pytree(name: str, fn: Any) -> Any:
    """A callable whose floats and NumPy arrays, if it is a pytree, are array leaves."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, got {fn!r}")
    if jax.tree_util.all_leaves([fn]):
        return Function(_Held(fn))

    def convert(leaf: Any) -> Any:
        is_number = isinstance(leaf, float | np.ndarray | np.floating)
        return jax.device_put(np.array(leaf)) if is_number else leaf

    return fn if isinstance(fn, Known) else jax.tree.map(convert, fn)
