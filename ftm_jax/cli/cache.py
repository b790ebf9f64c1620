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
import re
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Thread
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from ..storage import atomic
from ..tracing.target import target
from . import cache_folder

_DIGEST_BYTES = hashlib.sha256().digest_size
# Each release of JAX adds settings that change random numbers or rounding, so all are in the key
# but those that only report, cache, or choose the device, which is in the key itself. The names are
# fixed here because later imports add some, and a run that finds its programs imports less.
_INERT = re.compile(
    r"_(caches?|log|logging|tracebacks?|dump|platforms|default_device|visible_devices)(_|$)"
)
_SETTINGS = sorted(name for name in jax.config.values if not _INERT.search(name))
# Machine code that is not optimised is made in under half the time, and runs three times as long.
_LEVELS = {True: 0, False: 1}

# The programs of the running command, by name: contracts of one structure share theirs.
loaded: dict[str, Future] = {}
_ahead: dict[str, Future] = {}
_root: Path | None = None


@contextmanager
def opened() -> Iterator[Path | None]:
    """Programs are kept within this context, in the folder that it gives, if there is one."""
    global _root
    loaded.clear()
    with cache_folder.opened() as _root:
        try:
            yield _root
        finally:
            _root = None


def _path(name: str) -> Path | None:
    return None if _root is None else _root / name


@functools.cache
def _library() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return f"{digest.hexdigest()} {jax.__version__} {jaxlib.__version__}"


def _machine(device: Any) -> tuple[object, ...]:
    """What machine code depends on, as several computers may share a home folder."""
    try:
        from jaxlib import xla_client  # which is not public

        hardware: object = xla_client.get_topology_for_devices([device]).fingerprint()
    except (ImportError, AttributeError, TypeError, jax.errors.JaxRuntimeError):
        hardware = platform.node()
    compiler = (device.client.platform_version, os.environ.get("XLA_FLAGS"))
    return platform.machine(), device.device_kind, device.id, hardware, *compiler


def _digest(*parts: object) -> str:
    values = jax.config.values
    key = repr((*parts, [(name, values[name]) for name in _SETTINGS], _library()))
    return hashlib.sha256(key.encode()).hexdigest()[:32]


@contextmanager
def expecting(*outline: object) -> Iterator[None]:
    """Starts to load what the last command of this outline used, while Python still imports.

    That is only a guess. A `Program` takes one of these if it has the very name that it needs.
    """
    (device,) = jax.device_put(np.zeros(())).devices()
    path = _path(f"{_digest(outline, _machine(device))}.names")
    names = bytes(_read(path) or b"").decode().split()
    for name in names:
        if kept := _read(_path(f"{name}.program")):
            _ahead[name] = _in_background(functools.partial(_load, kept, device))
    try:
        yield
    finally:
        _ahead.clear()
    if path is None:
        return
    if names == list(loaded):
        cache_folder.mark_used(path)
    else:
        with suppress(OSError):
            _write(path, " ".join(loaded).encode())


class Program:
    """A function of pytrees that returns named arrays, for arguments of one structure.

    It is loaded or compiled in the background, so that several programs get ready at once and
    Ctrl-C does not wait for the compiler.
    """

    def __init__(
        self,
        fn: Callable[..., dict[str, jax.Array]],
        *arguments: Any,
        brief: Callable[[], bool] | None = None,
        **static: Any,
    ):
        """`brief` says whether it runs so briefly that it is not worth optimising."""
        import equinox  # not before `expecting` has started

        arrays, counts = equinox.partition(arguments, _is_array)
        leaves, structure = jax.tree.flatten(arrays)
        types = [(leaf.shape, leaf.dtype) for leaf in leaves]
        (self._device,) = leaves[0].devices()
        setting = (_machine(self._device), equinox.__version__)
        fixed = static, jax.tree.leaves(counts), brief is None
        key = _digest(fn.__qualname__, fixed, structure, types, setting)
        name = f"{fn.__name__.strip('_')}_{key}"

        @jax.jit
        def flat(leaves: list[jax.Array]) -> dict[str, jax.Array]:
            return fn(*equinox.combine(jax.tree.unflatten(structure, leaves), counts), **static)

        if name not in loaded:
            loaded[name] = self._prepare(
                name, lambda: (flat.lower(leaves), _options(bool(brief and brief())))
            )
        self._compiled = loaded[name]

    def __call__(self, *arguments: Any) -> dict[str, np.ndarray]:
        arrays = list(filter(_is_array, jax.tree.leaves(arguments)))
        return jax.device_get(self._compiled.result()(arrays))

    def when_ready(self, task: Callable[[], None]) -> None:
        """Runs a task at once, or in the background after the program has been compiled."""
        self._compiled.add_done_callback(lambda future: None if future.exception() else task())

    def _prepare(self, name: str, lower: Callable[[], tuple[Lowered, dict]]) -> Future:
        path = _path(f"{name}.program")
        if path is not None:
            cache_folder.mark_used(path)
        if name in _ahead:
            fetch: Callable[[], Compiled] = _ahead[name].result
        elif kept := _read(path):
            fetch = functools.partial(_load, kept, self._device)
        else:
            lowered = lower()
            return _in_background(lambda: _build(*lowered, path))

        def load() -> Compiled:
            with suppress(Exception):  # whatever keeps it from loading, compiling is the remedy
                return fetch()
            return _build(*lower(), path)

        return _in_background(load)


def _is_array(leaf: object) -> bool:
    return hasattr(leaf, "shape")


def _in_background(task: Callable[[], Compiled]) -> Future:
    future: Future = Future()

    def work() -> None:
        try:
            future.set_result(task())
        except Exception as error:
            future.set_exception(error)

    Thread(target=work, daemon=True).start()
    return future


def _options(brief: bool) -> dict[str, Any]:
    from ..tracing.compiling import compiler_options, xla_knows

    if not target().is_cpu:
        return {}
    # Several programs compile at once, so splitting each between threads only adds work.
    own = {
        "xla_backend_optimization_level": _LEVELS[brief],
        "xla_cpu_parallel_codegen_split_count": 1,
    }
    return compiler_options() | (own if xla_knows(**own) else {})


def _build(lowered: Lowered, options: dict[str, Any], path: Path | None) -> Compiled:
    """Compiles and stores. XLA cannot serialise a program that sorts once it has run."""
    compiled = lowered.compile(options)
    if path is not None:
        with suppress(Exception):  # whatever keeps it from being stored, it can still run
            needs_lapack = "@lapack_" in lowered.as_text()
            program = pickle.dumps((needs_lapack, serialize_executable.serialize(compiled)))
            _write(path, program)
    return compiled


def _checksum(path: Path, content: bytes | memoryview) -> bytes:
    """Covers the name too, so that one program cannot pass for another."""
    digest = hashlib.sha256(path.name.encode())
    digest.update(content)
    return digest.digest()


def _write(path: Path, content: bytes) -> None:
    atomic.write_private(path, _checksum(path, content) + content)


def _read(path: Path | None) -> memoryview | None:
    if path is None:
        return None
    try:
        content = memoryview(path.read_bytes())
    except OSError:
        return None
    digest, program = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return program if _checksum(path, program) == digest else None


def _load(program: memoryview, device: Any) -> Compiled:
    needs_lapack, (code, inputs, outputs) = pickle.loads(program)
    if needs_lapack:
        # JAX links LAPACK when it first lowers a call to it. Without that, the program crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype="float32"))
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
