"""`python -m experiments.accelerator`, on the CPU."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.accelerator import __main__ as accelerator
from experiments.accelerator import checks, references, work
from tests.devices.processes import ROOT

STORED = json.loads(checks.STORED.read_text("utf-8"))
NAME = "Transposed: a book under CEV"


@pytest.mark.slow
def test_it_passes_at_a_small_size():
    command = sys.executable, "-m", "experiments.accelerator", "--small"
    settings = os.environ | {"JAX_PLATFORMS": "cpu"}
    ended = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert ended.stdout.count("| ok |") == 2 * len(checks.CHECKS) + len(work.WORK)


@pytest.mark.slow
def test_the_stored_references_are_those_of_their_sources():
    computed = references.computed()
    assert computed.keys() == STORED.keys() == checks.CHECKS.keys()
    for name, row in computed.items():
        assert row["source"] == STORED[name]["source"]
        assert row["values"].keys() == STORED[name]["values"].keys()
        for key, value in row["values"].items():
            assert_allclose(STORED[name]["values"][key], value, rtol=1e-5)


def one_off(factor):
    return lambda values: values | {"vega": values["vega"].at[1, 2].multiply(factor)}


@pytest.mark.parametrize(
    ("change", "failures"),
    [
        (lambda values: values, 0),
        (one_off(1.002), 1),  # which single precision allows
        (one_off(1.01), 2),
        (one_off(np.nan), 2),
        (lambda values: {"price": values["price"]}, 2),
        (lambda values: jax.tree.map(lambda x: x.astype("float32"), values), 1),
    ],
    ids=["right", "near", "off", "nan", "missing", "single"],
)
def test_a_wrong_result_fails(change, failures, monkeypatch, capsys):
    def values():
        return change({key: jnp.array(x) for key, x in STORED[NAME]["values"].items()})

    monkeypatch.setattr(checks, "CHECKS", {NAME: checks.CHECKS[NAME]._replace(values=values)})
    monkeypatch.setattr(work, "WORK", [])
    assert accelerator.main([]) == bool(failures)
    assert capsys.readouterr().out.count("| FAILED |") == failures


def test_timed_work_that_gives_nan_fails(monkeypatch, capsys):
    monkeypatch.setattr(checks, "CHECKS", {})
    monkeypatch.setattr(work, "WORK", [work.Work("{} NaNs", lambda n: jnp.full(n, jnp.nan), 1, 2)])
    assert accelerator.main([]) == 1
    assert "| FAILED |" in capsys.readouterr().out


@pytest.mark.parametrize(("factor", "passes"), [(1.001, True), (1.01, False)])
def test_timed_work_must_agree_with_the_cpu(factor, passes, monkeypatch):
    def run(size):
        return jnp.ones(size) * (factor if jax.config.jax_default_device == "cpu" else 1)

    monkeypatch.setattr(work, "WORK", [work.Work("{} ones", run, 1, 2)])
    assert accelerator.race("cpu", small=True) == passes  # the name stands for another device
