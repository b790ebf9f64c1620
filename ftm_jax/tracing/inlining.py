"""Tracing without `jax.numpy`'s own layer of `jit`, which takes two fifths of a first trace.

With `jit` disabled, JAX would also unroll its loops. So code that is `inlined` uses these.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _with_jit(disabled: bool, fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(fn, updated=())
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.disable_jit(disabled):
            return fn(*args, **kwargs)

    return call


def inlined(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return _with_jit(True, fn)


def staged(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return _with_jit(False, fn)


def scan(body: Callable, *args: Any, **options: Any) -> Any:
    return staged(jax.lax.scan)(inlined(body), *args, **options)  # noqa: TID251


def each(body: Callable, items: Any) -> Any:
    """`lax.map`."""
    return scan(lambda _, item: (None, body(item)), None, items)[1]


def repeat(times: int, body: Callable, state: Any) -> Any:
    return scan(lambda state, _: (body(state), None), state, length=times)[0]


def bisection(rising: jax.Array, x: jax.Array) -> jax.Array:
    """How many entries are at most x. For few entries or few points, `rank` compiles sooner."""
    return staged(jax.numpy.searchsorted)(rising, x, side="right").astype("int32")  # noqa: TID251
