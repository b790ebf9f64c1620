"""What tells kept programs apart, and what becomes of a damaged one."""

import sys

import jax
import jaxlib
import numpy as np
import pytest

import ftm_jax as ftm
from ftm_jax.cli import cache, runtime
from ftm_jax.tracing import compiling
from tests.cli.cached import aged, run_in_jax, run_program, scaled


def test_static_arguments_the_source_and_the_machine_are_in_the_key(home, monkeypatch):
    assert run_program(2.0) == [0, 2, 4]
    assert run_program(3.0) == [0, 3, 6]
    monkeypatch.setattr(cache, "_library", lambda: "another release")
    run_program(3.0)
    monkeypatch.setattr(cache, "_machine", lambda _: "another processor")
    run_program(3.0)
    assert len(list(home.glob("ftm-jax/*.program"))) == 4


def test_the_classes_and_static_fields_of_the_arguments_are_in_the_key(home):
    """They reach it only through the way in which JAX and Equinox print a tree's structure."""

    def terms(contract):
        return {"paid": contract.payoff(90.0), "out": np.array(contract.knock == "out")}

    for payoff, knock, paid in ((ftm.Call, "out", 0), (ftm.Put, "out", 10), (ftm.Put, "in", 10)):
        with runtime.configured(None, "double", programs=True):
            contract = ftm.Barrier(payoff(100), 1, lower=80, knock=knock)
            assert cache.Program(terms, contract)(contract) == {"paid": paid, "out": knock == "out"}


def test_jaxlib_tells_the_processor_and_else_the_host_name_does(monkeypatch):
    device = jax.devices()[0]
    monkeypatch.setattr(cache.platform, "node", lambda: "this host")
    assert "this host" not in cache._machine(device)
    monkeypatch.delattr(jaxlib, "xla_client")
    monkeypatch.setitem(sys.modules, "jaxlib.xla_client", None)
    assert "this host" in cache._machine(device)


def test_options_that_xla_does_not_know_are_left_out(home, monkeypatch):
    assert cache._options(True)["xla_backend_optimization_level"] == 0
    assert not compiling.xla_knows(xla_of_another_release=1)
    monkeypatch.setattr(compiling, "xla_knows", lambda **_: False)
    assert cache._options(True) == compiling.compiler_options()
    assert run_program() == [0, 2, 4]


def test_a_program_that_cannot_be_stored_still_runs(home, monkeypatch):
    monkeypatch.setattr(cache.serialize_executable, "serialize", None)
    assert run_program() == [0, 2, 4] and not list(home.glob("ftm-jax/*"))


def test_a_damaged_cache_is_silent_and_mends(home, capsys):
    run_program()
    (entry,) = home.glob("ftm-jax/*")
    for content in (entry.read_bytes()[:100], cache._checksum(entry, b"foreign") + b"foreign"):
        entry.write_bytes(content)
        assert run_program() == [0, 2, 4]
        assert entry.stat().st_size > 100
    assert capsys.readouterr().err == ""


def test_a_damaged_entry_of_jax_is_silent_and_mends(home, capsys):
    run_in_jax()
    (entry,) = home.glob("ftm-jax/*scaled*")
    entry.write_bytes(entry.read_bytes()[:100])
    notes = aged(entry.with_name("jit_scaled-notes"), 1)
    assert run_in_jax() == [0, 2, 4] and notes.exists()
    assert entry.stat().st_size > 100 and capsys.readouterr().err == ""


def test_a_kept_program_that_calls_lapack_links_it(home, monkeypatch):
    def root(x):
        return {"y": jax.lax.linalg.cholesky(x, symmetrize_input=False)}

    def run():
        with runtime.configured(None, "double", programs=True):
            x = jax.device_put(4 * np.eye(2))
            return cache.Program(root, x)(x)["y"].tolist()

    run()
    lowered, cholesky = [], jax.lax.linalg.cholesky
    monkeypatch.setattr(jax.lax.linalg, "cholesky", lambda x: lowered.append(x) or cholesky(x))
    assert run() == [[2, 0], [0, 2]] and len(lowered) == 1


def test_a_guess_is_loaded_ahead_and_used_only_if_right(home):
    def run(factor):
        with runtime.configured(None, "double", programs=True), cache.expecting("an outline"):
            guessed, x = set(cache._ahead), jax.device_put(np.ones(1))
            result = cache.Program(scaled, x, factor=factor)(x)["y"].item()
            return result, guessed == set(cache.loaded)

    assert [run(factor) for factor in (2, 2, 3, 3)] == [
        (2, False),
        (2, True),
        (3, False),
        (3, True),
    ]


def test_a_renamed_program_is_not_loaded(home):
    run_program(2.0)
    (doubles,) = home.glob("ftm-jax/*")
    run_program(3.0)
    (triples,) = set(home.glob("ftm-jax/*")) - {doubles}
    triples.replace(doubles)
    assert run_program(2.0) == [0, 2, 4]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax_default_prng_impl", "rbg"),
        ("jax_threefry_partitionable", False),
        ("jax_random_seed_offset", 1),
        ("jax_high_dynamic_range_gumbel", True),
    ],
)
def test_a_kept_program_follows_the_random_number_settings(home, name, value):
    def draw(x):
        return {"y": x + jax.random.gumbel(jax.random.key(0), x.shape)}

    def run():
        with runtime.configured(None, "double", programs=True):
            x = jax.device_put(np.zeros(3))
            return cache.Program(draw, x)(x)["y"]

    usual, before = run(), jax.config.values[name]
    jax.config.update(name, value)
    try:
        changed, expected = run(), draw(np.zeros(3))["y"]
    finally:
        jax.config.update(name, before)
    np.testing.assert_allclose(changed, expected)
    assert not np.allclose(changed, usual)


def test_settings_that_change_numbers_are_in_the_key_and_those_for_logs_are_not():
    words = ("random", "prng", "threefry", "x64", "precision", "accurate", "logistic", "promotion")
    numeric = {name for name in jax.config.values if any(word in name for word in words)}
    assert numeric <= set(cache._SETTINGS)
    usual = cache._digest()
    with jax.log_compiles(), jax.default_device(jax.devices()[0]):
        assert cache._digest() == usual
    with jax.default_matmul_precision("bfloat16"):
        assert cache._digest() != usual
