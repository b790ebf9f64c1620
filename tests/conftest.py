import ctypes
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

if jax.__version_info__ < (0, 11):
    # Most of the suite's time is compilation, which XLA's older code generator does in a third of
    # the time. The README's example, and every test on a later JAX, use the default one.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """The workers share their compiled programs. Name a folder in FTM_TEST_CACHE to keep them."""
    if "FTM_TEST_CACHE" not in os.environ:
        folder = os.environ["FTM_TEST_CACHE"] = tempfile.mkdtemp(prefix="ftm-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["FTM_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)
    jax.config.update("jax_compilation_cache_max_size", 2**33)  # with a limit, JAX locks its files


@pytest.fixture
def compile_quickly():
    """For tests that spend their time in the compiler, and not in the compiled code."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX compiles a program."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.fixture(scope="session")
def memory():
    return {"after_clearing": 0}


@pytest.fixture(autouse=True)
def room_to_compile(memory):
    """Each compiled kernel maps some memory, and XLA crashes at Linux's usual 65,530 mappings.

    Traces and freed buffers pile up too: left alone, a worker of the slow tests grew past 6 GB.
    """
    maps = Path("/proc/self/maps")
    if not maps.exists():
        return
    if maps.read_bytes().count(b"\n") > 35_000 or resident_bytes() > memory["after_clearing"] + 3e9:
        jax.clear_caches()
        gc.collect()
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # only glibc has it
        memory["after_clearing"] = resident_bytes()
