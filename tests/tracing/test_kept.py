"""A process keeps only so many compiled programs."""

import gc
from collections import OrderedDict
from pathlib import Path

import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest

from ftm_jax.tracing import kept
from ftm_jax.tracing.compiling import compiled


@compiled
def total(x, scale=1):
    return jnp.cumsum(jnp.sin(x))[-1] * scale, scale


@pytest.fixture(autouse=True)
def no_programs(monkeypatch):
    monkeypatch.setattr(kept, "_programs", OrderedDict())
    monkeypatch.setattr(kept, "_OF_MAPPINGS", 1.0)


def test_those_that_were_used_longest_ago_go_first(monkeypatch, compilations):
    monkeypatch.setattr(kept, "MOST_KEPT", 4)
    for size in (1, 2, 3, 4, 1, 5):
        total(np.ones(size))
    compilations.clear()
    for size in (1, 4, 5):
        total(np.ones(size))
    assert not compilations
    assert total(np.ones(2))[0] == pytest.approx(2 * np.sin(1))
    assert len(compilations) == 1


def test_equal_numbers_of_two_types_are_told_apart():
    assert [type(total(np.ones(1), scale)[1]) for scale in (1, 1.0)] == [int, float]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux counts its mappings")
def test_programs_are_freed_when_mappings_run_short(monkeypatch):
    alive = jax.extend.backend.get_backend().live_executables
    gc.collect()
    before = len(alive())
    for size in range(101, 111):
        total(np.ones(size))
    assert len(alive()) >= before + 10
    monkeypatch.setattr(kept, "_OF_MAPPINGS", 0.0)
    for size in range(111, 121):
        total(np.ones(size))
    assert len(alive()) <= before + 3
