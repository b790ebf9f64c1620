"""Programs kept between runs, in the user's cache folder.

JAX's own cache saves compiling but not tracing, which takes seconds for second-order greeks. So
the traced program is kept too, under a key made of all that it depends on except the numbers.
"""

import functools
import hashlib
import os
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
import platformdirs

from . import files

_DIGEST_BYTES = hashlib.sha256().digest_size
_KEPT_SECONDS = 30 * 24 * 3600
# These halve the time to compile. XLA refuses one that it does not know, so the next set is tried.
_QUICK: dict[str, Any] = {
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}
_QUICK_ON_CPU = (_QUICK | {"xla_cpu_use_fusion_emitters": False}, _QUICK)

# The programs of the running command, by name: contracts of one structure share theirs.
loaded: dict[str, Future] = {}


def folder() -> Path | None:
    """None if it cannot be written; the command is then only slower."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME", ""))
        root = home / "ftm-jax" if home.is_absolute() else platformdirs.user_cache_path("ftm-jax")
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return root if os.access(root, os.W_OK | os.X_OK) else None


@functools.cache
def _library() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return f"{digest.hexdigest()} {jax.__version__} {jaxlib.__version__} {eqx.__version__}"


class Program:
    """A function of pytrees that returns named arrays, for arguments of one structure.

    It is compiled in the background, so that several programs get ready at once and Ctrl-C does not
    wait for the compiler.
    """

    def __init__(self, fn: Callable[..., dict[str, jax.Array]], *arguments: Any, **static: Any):
        leaves, structure = jax.tree.flatten(arguments)
        types = [(leaf.shape, leaf.dtype) for leaf in leaves]
        settings = (jax.default_backend(), jax.config.read("jax_enable_x64"))
        key = repr((fn.__qualname__, static, structure, types, settings, _library()))
        name = f"{fn.__name__.strip('_')}_{hashlib.sha256(key.encode()).hexdigest()[:32]}"
        if name not in loaded:
            flat = jax.jit(lambda leaves: fn(*jax.tree.unflatten(structure, leaves), **static))
            loaded[name] = _in_background(_lower(name, flat, leaves))
        self._compiled = loaded[name]

    def __call__(self, *arguments: Any) -> dict[str, np.ndarray]:
        return jax.device_get(self._compiled.result()(jax.tree.leaves(arguments)))


def _lower(name: str, fn: jax.stages.Wrapped, leaves: list[jax.Array]) -> jax.stages.Lowered:
    root = folder()
    path = None if root is None else root / f"{name}.export"
    traced = _load(path) or _store(path, jax.export.export(fn)(leaves))

    def call(leaves: list[jax.Array]) -> dict[str, jax.Array]:
        return traced.call(leaves)

    call.__name__ = name  # JAX names its entry after it
    return jax.jit(call).lower(leaves)


def _in_background(lowered: jax.stages.Lowered) -> Future:
    future: Future = Future()

    def work() -> None:
        try:
            future.set_result(_compile(lowered))
        except Exception as error:
            future.set_exception(error)

    Thread(target=work, daemon=True).start()
    return future


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    if jax.default_backend() == "cpu":
        for options in _QUICK_ON_CPU:
            with suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options)
    return lowered.compile()


def _load(path: Path | None) -> jax.export.Exported | None:
    try:
        content = b"" if path is None else path.read_bytes()
    except OSError:
        return None
    digest, program = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    intact = hashlib.sha256(program).digest() == digest
    return jax.export.deserialize(bytearray(program)) if intact else None


def _store(path: Path | None, traced: jax.export.Exported) -> jax.export.Exported:
    """Returns the program as a later run will read it, so that both compile the same text."""
    program = traced.serialize()
    if path is not None:
        with suppress(OSError):
            files.write(path, hashlib.sha256(program).digest() + program)
            for entry in path.parent.iterdir():
                if entry.stat().st_mtime < time.time() - _KEPT_SECONDS:
                    entry.unlink()
    return jax.export.deserialize(program)
