"""Users' functions as pytrees, and compilation that notices when what they capture changes."""

import functools
import hashlib
import inspect
import numbers
import sys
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

_DEPTH = 10
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "ftm_jax")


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
        try:
            return self.held.value(*args)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            name = getattr(self.held.value, "__qualname__", self.held.value)
            raise TypeError(
                f"the function {name} is called on traced JAX arrays, so write it with jax.numpy: "
                "jnp.maximum for max or np.maximum, jnp.where for if, jnp.exp for math.exp"
            ) from error


class _KinkedFunction(Function):
    def kinks(self, x: Any) -> Any:
        return self.held.value.kinks(x)

    @property
    def jumps(self) -> bool:
        return getattr(self.held.value, "jumps", False)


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


def _names(code: types.CodeType | None) -> tuple[str, ...]:
    """The globals and attributes that some code mentions."""
    if code is None:
        return ()
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return (*code.co_names, *(name for c in inner for name in _names(c)))


def _is_library(value: Any) -> bool:
    module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or (package in sys.stdlib_module_names and package != "__main__")


def _captured(
    value: Any, seen: set[Hashable], names: tuple[str, ...] = (), depth: int = _DEPTH
) -> Hashable:
    """A summary of the numbers that a callable can reach through closures, globals and fields.

    `names` are those that the nearest function mentions, and so may look up on what it reaches.
    """
    if isinstance(value, numbers.Number | str | None):
        return repr(value)
    if isinstance(value, jax.Array):
        return _Identity(value)
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.blake2b(value.tobytes()).digest()
    if depth == 0 or (id(value), names) in seen:
        return None
    seen.add((id(value), names))
    parts: list[Any]
    if isinstance(value, dict):
        parts = list(value.values())
    elif isinstance(value, list | tuple):
        parts = list(value)
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, types.MethodType):
        names = _names(getattr(value.__func__, "__code__", None))
        parts = [value.__func__, value.__self__]
    elif isinstance(value, types.FunctionType):
        if _is_library(value):
            return _Identity(value)
        names, cells = _names(value.__code__), value.__closure__ or ()
        parts = [value.__globals__.get(name) for name in names]
        parts += [cell.cell_contents for cell in cells if cell != types.CellType()]
        parts += [_Identity(value.__code__), value.__defaults__, value.__kwdefaults__]
    elif isinstance(value, _Identity):
        return value
    elif isinstance(value, types.ModuleType | type):
        found = (inspect.getattr_static(value, name, None) for name in names)
        parts = [] if _is_library(value) else [getattr(part, "fget", part) for part in found]
    elif _is_library(type(value)) and not isinstance(value, types.SimpleNamespace):
        return None
    else:
        call = inspect.getattr_static(value, "__call__", None)
        names += ("__call__", *_names(getattr(call, "__code__", None)))
        parts = [*getattr(value, "__dict__", {}).values(), type(value)]
    return tuple(_captured(part, seen, names, depth - 1) for part in parts)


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
