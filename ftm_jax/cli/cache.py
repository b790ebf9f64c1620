"""Programs kept between runs, in the user's cache folder.

JAX's own cache saves compiling, but finds an entry only after tracing and lowering, which take
seconds for second-order greeks. So the executable is kept under a key made of all that it depends
on except the numbers.
"""

import functools
import hashlib
import os
import pickle
import platform
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Thread
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jaxlib import xla_client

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
_ahead: dict[str, Future] = {}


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
    return f"{digest.hexdigest()} {jax.__version__} {jaxlib.__version__}"


def _machine(device: Any) -> tuple[object, ...]:
    """What machine code depends on, as several computers may share a home folder."""
    try:
        hardware: object = xla_client.get_topology_for_devices([device]).fingerprint()
    except (AttributeError, jax.errors.JaxRuntimeError):
        hardware = platform.node()
    compiler = (device.client.platform_version, os.environ.get("XLA_FLAGS"))
    return platform.machine(), device.device_kind, device.id, hardware, *compiler


def _digest(*parts: object) -> str:
    key = repr((*parts, jax.config.read("jax_enable_x64"), _library()))
    return hashlib.sha256(key.encode()).hexdigest()[:32]


@contextmanager
def expecting(*outline: object) -> Iterator[None]:
    """Starts to load what the last command of this outline used, while Python still imports.

    That is only a guess. A `Program` takes one of these if it has the very name that it needs.
    """
    (device,) = jax.device_put(np.zeros(())).devices()
    root = folder()
    path = None if root is None else root / f"{_digest(outline, _machine(device))}.names"
    names = bytes(_read(path) or b"").decode().split()
    for name in names:
        if root is not None and (kept := _read(root / f"{name}.program")):
            _ahead[name] = _in_background(functools.partial(_load, kept, device))
    try:
        yield
    finally:
        _ahead.clear()
    if path is not None and names != list(loaded):
        with suppress(OSError):
            _write(path, " ".join(loaded).encode())


class Program:
    """A function of pytrees that returns named arrays, for arguments of one structure.

    It is loaded or compiled in the background, so that several programs get ready at once and
    Ctrl-C does not wait for the compiler.
    """

    def __init__(self, fn: Callable[..., dict[str, jax.Array]], *arguments: Any, **static: Any):
        import equinox  # not before `expecting` has started

        leaves, structure = jax.tree.flatten(arguments)
        types = [(leaf.shape, leaf.dtype) for leaf in leaves]
        (self._device,) = leaves[0].devices()
        setting = (_machine(self._device), equinox.__version__)
        key = _digest(fn.__qualname__, static, structure, types, setting)
        name = f"{fn.__name__.strip('_')}_{key}"
        if name not in loaded:
            flat = jax.jit(lambda leaves: fn(*jax.tree.unflatten(structure, leaves), **static))
            loaded[name] = self._prepare(name, lambda: flat.lower(leaves))
        self._compiled = loaded[name]

    def __call__(self, *arguments: Any) -> dict[str, np.ndarray]:
        return jax.device_get(self._compiled.result()(jax.tree.leaves(arguments)))

    def _prepare(self, name: str, lower: Callable[[], Lowered]) -> Future:
        root = folder()
        path = None if root is None else root / f"{name}.program"
        if name in _ahead:
            fetch: Callable[[], Compiled] = _ahead[name].result
        elif kept := _read(path):
            fetch = functools.partial(_load, kept, self._device)
        else:
            lowered = lower()
            return _in_background(lambda: _build(lowered, path))

        def load() -> Compiled:
            with suppress(Exception):  # whatever keeps it from loading, compiling is the remedy
                return fetch()
            return _build(lower(), path)

        return _in_background(load)


def _in_background(task: Callable[[], Compiled]) -> Future:
    future: Future = Future()

    def work() -> None:
        try:
            future.set_result(task())
        except Exception as error:
            future.set_exception(error)

    Thread(target=work, daemon=True).start()
    return future


def _compile(lowered: Lowered) -> Compiled:
    for options in _QUICK_ON_CPU if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()


def _build(lowered: Lowered, path: Path | None) -> Compiled:
    """Compiles and stores. XLA cannot serialise a program that sorts once it has run."""
    compiled = _compile(lowered)
    if path is not None:
        with suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            needs_lapack = "@lapack_" in lowered.as_text()
            program = pickle.dumps((needs_lapack, serialize_executable.serialize(compiled)))
            _write(path, program)
            for entry in path.parent.iterdir():
                if entry.stat().st_mtime < time.time() - _KEPT_SECONDS:
                    entry.unlink()
    return compiled


def _write(path: Path, content: bytes) -> None:
    files.write(path, hashlib.sha256(content).digest() + content)


def _read(path: Path | None) -> memoryview | None:
    try:
        content = memoryview(b"" if path is None else path.read_bytes())
    except OSError:
        return None
    digest, program = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return program if hashlib.sha256(program).digest() == digest else None


def _load(program: memoryview, device: Any) -> Compiled:
    needs_lapack, (code, inputs, outputs) = pickle.loads(program)
    if needs_lapack:
        # JAX links LAPACK when it first lowers a call to it. Without that, the program crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype="float32"))
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
