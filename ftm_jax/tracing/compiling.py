"""The library's only `jit`."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from .functions import in_precision, precision_of
from .inlining import Arguments, Result, staged

# XLA's older code generator for a CPU takes under half the time. Its code is about as fast, except
# that it does not vectorise a kernel that updates an array in place.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 2}

with jax.core.eval_context():  # this module may first be imported under a user's jit
    _UNTRANSFORMED = get_opaque_trace_state()


def is_transformed() -> bool:
    """Whether this runs under jit, vmap, grad or the like."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def timed(call: Callable[[], Result]) -> tuple[Result, float, float]:
    """Its result on the host, with the seconds until all was compiled and those after."""
    marks = [time.monotonic()]

    def listen(event: str, duration_secs: float, **kwargs: str | int) -> None:
        if event.endswith("backend_compile_duration"):
            marks.append(time.monotonic())

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = jax.device_get(call())
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return result, marks[-1] - marks[0], time.monotonic() - marks[-1]


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those that this XLA knows, unless the user has chosen otherwise."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.default_backend() != "cpu" or any(name in flags for name in _QUICK):
        return {}
    return _QUICK if xla_knows(**_QUICK) else {}


@functools.cache
def xla_knows(**options: Any) -> bool:
    """The names of XLA's options are no stable interface, and it refuses any that it lacks."""
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jit`, with all arrays in one precision and every matrix product at the highest.

    Users' functions among the arguments must have been through `trace`.
    """

    def traced(*given: Any) -> Result:
        args, kwargs = in_precision(given, precision_of(given))
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    traced.__name__ = traced.__qualname__ = fn.__name__

    @functools.cache
    def jitted(outermost: bool) -> Callable[..., Result]:
        """JAX takes compiler options only from the outermost transformation."""
        options: Any = {"compiler_options": compiler_options()} if outermost else {}
        return staged(eqx.filter_jit(traced, **options))

    @functools.wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return jitted(not is_transformed())(args, kwargs)

    return call
