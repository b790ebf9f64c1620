"""A process keeps only so many compiled programs."""

from collections import OrderedDict
from pathlib import Path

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
def test_mappings_are_given_back(monkeypatch):
    def mappings():
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    total(np.ones(100))
    before = mappings()
    for size in range(101, 111):
        total(np.ones(size))
    of_ten, most = mappings() - before, int(Path("/proc/sys/vm/max_map_count").read_text())
    monkeypatch.setattr(kept, "_OF_MAPPINGS", (before + of_ten) / most)
    for size in range(111, 151):
        total(np.ones(size))
    assert mappings() - before < 2 * of_ten
