import hashlib

import jax
import numpy as np
import pytest

from ftm_jax.cli import cache, runtime


def _scaled(x, factor):
    return {"y": factor * x}


def _run(factor=2.0):
    jax.clear_caches()
    with runtime.configured(None, "double", programs=True):
        x = jax.device_put(np.arange(3.0))
        return cache.Program(_scaled, x, factor=factor)(x)["y"].tolist()


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path


def test_static_arguments_the_source_and_the_machine_are_in_the_key(home, monkeypatch):
    assert _run(2.0) == [0, 2, 4]
    assert _run(3.0) == [0, 3, 6]
    monkeypatch.setattr(cache, "_library", lambda: "another release")
    _run(3.0)
    monkeypatch.setattr(cache, "_machine", lambda _: "another processor")
    _run(3.0)
    assert len(list(home.glob("ftm-jax/*.program"))) == 4


def test_a_damaged_cache_is_silent_and_mends(home, capsys):
    _run()
    (entry,) = home.glob("ftm-jax/*")
    for content in (entry.read_bytes()[:100], hashlib.sha256(b"foreign").digest() + b"foreign"):
        entry.write_bytes(content)
        assert _run() == [0, 2, 4]
        assert entry.stat().st_size > 100
    assert capsys.readouterr().err == ""


def test_a_damaged_entry_of_jax_is_silent_and_mends(home, capsys):
    def run():
        jax.clear_caches()
        with runtime.configured(None, "double"):
            return jax.jit(_scaled)(np.arange(3.0), 2.0)["y"].tolist()

    run()
    (entry,) = home.glob("ftm-jax/*scaled*")
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == [0, 2, 4]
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
            result = cache.Program(_scaled, x, factor=factor)(x)["y"].item()
            return result, guessed == set(cache.loaded)

    assert [run(factor) for factor in (2, 2, 3, 3)] == [
        (2, False),
        (2, True),
        (3, False),
        (3, True),
    ]


def test_a_folder_that_cannot_be_made_is_no_error(home, capsys):
    (home / "ftm-jax").write_text("a file is in the way")
    assert _run() == [0, 2, 4]
    assert capsys.readouterr().err == ""
