"""Sizes and programs follow the device in use. Fakes stand for the accelerators."""

import subprocess
import sys
from typing import NamedTuple

import jax
import numpy as np
import pytest

from ftm_jax.sampling.points import chunk_size
from ftm_jax.tracing import target as module
from ftm_jax.tracing.compiling import compiled, compiler_options
from ftm_jax.tracing.target import Target, target, tracing_for

GIB = 2**30


class FakeDevice(NamedTuple):
    platform: str
    memory: int | None

    def memory_stats(self):
        return self.memory and {"bytes_limit": self.memory}


@compiled
def chunk(x, mesh=None):
    return x, chunk_size(4)


def test_the_default_device_of_jax_sets_the_sizes_and_the_compilers_options(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr("ftm_jax.tracing.compiling.xla_knows", lambda **_: True)
    assert chunk_size(4) == 2**13 and compiler_options()
    with jax.default_device(FakeDevice("gpu", 60 * GIB)):
        assert target().platform == "gpu"
        assert chunk_size(4) == 2**20 and not compiler_options()
        with jax.default_device("cpu"):
            assert chunk_size(4) == 2**13 and compiler_options()


@pytest.mark.parametrize(("limit", "items"), [(6 * GIB, 2), (60 * GIB + 5, 20), (None, 4), (1, 1)])
def test_a_batch_fills_a_third_of_an_accelerators_memory(limit, items):
    with jax.default_device(FakeDevice("tpu", limit)):
        assert target().batch(16, GIB // 8) == items
    assert target().batch(16, GIB // 8) == 16


def test_devices_of_two_kinds_share_no_program(monkeypatch):
    x = np.ones(3)
    assert chunk(x)[1] == 2**13
    with monkeypatch.context() as patch:
        patch.setattr(module, "get_default_device", lambda: FakeDevice("gpu", 60 * GIB))
        assert chunk(x)[1] == 2**20
    assert chunk(x)[1] == 2**13


def test_nor_do_they_share_what_jax_itself_has_traced():
    size = jax.jit(lambda: chunk_size(4))
    assert size() == 2**13
    with tracing_for(Target.accelerator("gpu", 60 * GIB)):
        assert size() == 2**20


def test_a_mesh_or_a_committed_array_comes_before_the_default_device(monkeypatch):
    monkeypatch.setattr(module, "get_default_device", lambda: FakeDevice("gpu", 60 * GIB))
    cpu = jax.devices("cpu")[0]
    assert chunk(jax.device_put(np.ones(2)))[1] == 2**20
    assert chunk(jax.device_put(np.ones(2), cpu))[1] == 2**13
    assert chunk(np.ones(2), jax.sharding.Mesh(np.array([cpu]), ("x",)))[1] == 2**13


UNTOUCHED = """
import os, jax
jax.devices()
before = dict(os.environ), dict(jax.config.values)
import ftm_jax as ftm
ftm.price(ftm.European(ftm.Call(100), 1), ftm.BlackScholes(100, 0.2, 0.01))
assert dict(os.environ) == before[0] and before[1].items() <= jax.config.values.items()
"""


def test_the_library_sets_no_global_option():
    ended = subprocess.run([sys.executable, "-c", UNTOUCHED], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
