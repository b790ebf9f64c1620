import jax
import numpy as np
import pytest

from ftm_jax.cli import cache, runtime


def _scaled(x, factor):
    return {"y": factor * x}


def _run(factor=2.0):
    jax.clear_caches()
    with runtime.configured(None, "double"):
        x = jax.device_put(np.arange(3.0))
        return cache.Program(_scaled, x, factor=factor)(x)["y"].tolist()


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path


def test_static_arguments_and_the_source_are_in_the_key(home, monkeypatch):
    assert _run(2.0) == [0, 2, 4]
    assert _run(3.0) == [0, 3, 6]
    monkeypatch.setattr(cache, "_library", lambda: "another release")
    _run(3.0)
    assert len(list(home.glob("ftm-jax/*.export"))) == 3


def test_a_damaged_cache_is_silent_and_mends(home, capsys):
    _run()
    entries = list(home.glob("ftm-jax/*scaled*"))
    assert len(entries) == 2
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert _run() == [0, 2, 4]
    assert all(entry.stat().st_size > 100 for entry in entries)
    assert capsys.readouterr().err == ""


def test_a_folder_that_cannot_be_made_is_no_error(home, capsys):
    (home / "ftm-jax").write_text("a file is in the way")
    assert _run() == [0, 2, 4]
    assert capsys.readouterr().err == ""
