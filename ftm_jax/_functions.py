"""Users' functions as pytrees, and compilation that notices when what they capture changes."""

import functools
import hashlib
import numbers
import types
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._inputs import in_one_precision

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_DEPTH = 6
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "builtins")


class _Identity:
    """Holds any object, and compares by identity."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value

    def __repr__(self) -> str:
        return repr(self.value)


class Function(eqx.Module):
    """A plain callable as a pytree without leaves, so that it passes through jit and grad."""

    held: _Identity = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.held.value(*args)


class _KinkedFunction(Function):
    def kinks(self, x: Any) -> Any:
        return self.held.value.kinks(x)


def as_pytree(name: str, fn: Any) -> Any:
    """A callable whose floats and NumPy arrays, if it is a pytree, are array leaves."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, got {fn!r}")

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float | np.ndarray | np.floating):
            return jnp.asarray(np.asarray(leaf))
        return leaf

    if jax.tree_util.all_leaves([fn]):
        return (_KinkedFunction if hasattr(fn, "kinks") else Function)(_Identity(fn))
    return jax.tree.map(convert, fn)


def _global_names(code: types.CodeType) -> list[str]:
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return [*code.co_names, *(name for c in inner for name in _global_names(c))]


def _captured(value: Any, seen: set[int], depth: int = _DEPTH) -> Hashable:
    """A summary of the numbers that a callable can reach through closures, globals and fields."""
    if isinstance(value, numbers.Number | str | None):
        return repr(value)
    if isinstance(value, jax.Array):
        return _Identity(value)
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.blake2b(value.tobytes()).digest()
    if depth == 0 or id(value) in seen or isinstance(value, types.ModuleType | type):
        return None
    seen.add(id(value))
    parts: list[Any]
    if isinstance(value, dict):
        parts = list(value.values())
    elif isinstance(value, list | tuple):
        parts = list(value)
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, types.MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES:
            return _Identity(value)
        parts = [value.__globals__.get(name) for name in _global_names(value.__code__)]
        parts += [
            cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()
        ]
        return _Identity(value.__code__), *(_captured(part, seen, depth - 1) for part in parts)
    elif type(value).__module__.partition(".")[0] in _LIBRARIES:
        return None
    else:
        parts = [*getattr(value, "__dict__", {}).values(), vars(type(value)).get("__call__")]
    return tuple(_captured(part, seen, depth - 1) for part in parts)


def compiled(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jit`, with all arrays in one precision and every matrix product at the highest.

    jit alone would keep using the value that a driver's global variable had at the first call,
    and return a stale result without a word. Here a change in it compiles again.
    """

    def traced(_: Hashable, args: Any, kwargs: Any) -> Result:
        args, kwargs = in_one_precision((args, kwargs))
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    traced.__name__ = traced.__qualname__ = fn.__name__
    jitted = eqx.filter_jit(traced)

    @functools.wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves = jax.tree.leaves((args, kwargs), is_leaf=lambda x: isinstance(x, Function))
        functions = [x.held.value if isinstance(x, Function) else x for x in leaves if callable(x)]
        return jitted(_captured(functions, set()), args, kwargs)

    return call
