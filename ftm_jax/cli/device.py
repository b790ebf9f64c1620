"""The device that a command runs on."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
from jax.extend.backend import get_default_device

# Starting an accelerator and compiling for it take seconds, in which a CPU ends a job below these
# sizes. They are estimates, as no accelerator has been timed.
_MANY_CONTRACTS, _MANY_ASSETS, _MANY_PATHS = 1_000, 20, 1_000_000
_EXTRAS = {"gpu": "cuda", "tpu": "tpu"}
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_CHOICES = ("jax_platforms", "jax_platform_name", "jax_default_device")


def is_large(contracts: int, assets: int, paths: int = 0) -> bool:
    return contracts >= _MANY_CONTRACTS or assets >= _MANY_ASSETS or paths >= _MANY_PATHS


def set_until_exit(stack: ExitStack, name: str, value: Any) -> None:
    stack.callback(jax.config.update, name, jax.config.values[name])
    jax.config.update(name, value)


@contextmanager
def running_on(named: str | None, large: bool) -> Iterator[str]:
    """Gives the platform: the one named, or the one in JAX's settings, or one that suits the job.

    JAX starts its platforms once in a process, so this must come before any array is made.
    """
    if named is None and not large and not any(jax.config.values.get(x) for x in _CHOICES):
        named = "cpu"
    with ExitStack() as stack:
        if named == "cpu":
            set_until_exit(stack, "jax_platforms", "cpu")
        else:
            _spare_gpu_memory(stack)
        if named is not None:
            set_until_exit(stack, "jax_default_device", _find(str(named)))
        yield get_default_device().platform


def _spare_gpu_memory(stack: ExitStack) -> None:
    """JAX would take 75% of a GPU's memory at once, and some of that of every other GPU."""
    if _PREALLOCATE not in os.environ:
        os.environ[_PREALLOCATE] = "false"
        stack.callback(os.environ.pop, _PREALLOCATE, None)
    for name in ("jax_cuda_visible_devices", "jax_rocm_visible_devices"):
        if jax.config.values.get(name) == "all":
            set_until_exit(stack, name, "0")  # the first that CUDA_VISIBLE_DEVICES leaves


def _find(kind: str) -> Any:
    try:
        return jax.devices(kind)[0]
    except RuntimeError:
        remedy = f"; it needs a driver and the extra ftm-jax[{_EXTRAS.get(kind)}]"
        raise ValueError(f"JAX finds no {kind} device{remedy * (kind in _EXTRAS)}") from None
