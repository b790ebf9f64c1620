"""How the library's entry points are compiled."""

import functools
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from .functions import in_precision, precision_of
from .inlining import Arguments, Result
from .kept import program_for
from .target import Target, target, tracing_for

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


def compiler_options() -> dict[str, Any]:
    """For the device in use: those that this XLA knows, unless the user has chosen otherwise."""
    flags = os.environ.get("XLA_FLAGS", "")
    if not target().is_cpu or any(name in flags for name in _QUICK):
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

    What is not an array is static. Users' functions must have been through `trace`.
    """

    def jitted(static: _Static, outermost: bool, device: Target) -> Callable:
        def traced(arrays: list) -> tuple[list, _Static]:
            given = static.joined(arrays)
            args, kwargs = in_precision(given, precision_of(given))
            with jax.default_matmul_precision("highest"), tracing_for(device):
                return _Static.split(fn(*args, **kwargs))

        traced.__name__ = traced.__qualname__ = fn.__name__
        # JAX takes compiler options only from the outermost transformation.
        with tracing_for(device):
            return jax.jit(traced, compiler_options=compiler_options() if outermost else None)

    @functools.wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        (arrays, static), outermost = _Static.split((args, kwargs)), not is_transformed()
        device = target((*arrays, *static.leaves))
        key = fn, static, outermost, device, tuple((x.shape, x.dtype) for x in arrays)
        program = program_for(key, functools.partial(jitted, static, outermost, device))
        with jax.disable_jit(False):
            results, rest = program(arrays)
        return rest.joined(jax.block_until_ready(results) if outermost else results)

    return call


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    """A pytree without its arrays."""

    structure: Any
    leaves: tuple  # None stands for an array
    types: tuple[type, ...]  # as 1 equals 1.0

    @classmethod
    def split(cls, tree: Any) -> tuple[list, "_Static"]:
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None]
        return arrays, cls(structure, rest, tuple(map(type, rest)))

    def joined(self, arrays: list) -> Any:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x for x in self.leaves])
