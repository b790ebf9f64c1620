"""Programs and files that were written for a release give today what they gave then."""

import json
import runpy
from pathlib import Path

import jax
import pytest

FOLDER = Path(__file__).parent / "0.1"
THEN = json.loads((FOLDER / "results.json").read_text("utf-8"))
QUICK = ("equations", "price book.toml --vol 25% --greeks 1")


def assert_kept(then, now, path=""):
    """Keys may be added, sentences reworded, and numbers move within the accuracy of 0.1."""
    if isinstance(then, dict):
        for key in then:
            assert_kept(then[key], now[key], f"{path}/{key}")
    elif isinstance(then, list) and not path.endswith(("notes", "report")):
        for earlier, later in zip(then, now, strict=True):
            assert_kept(earlier, later, path)
    elif isinstance(then, float) and not path.endswith("/error"):
        assert now == pytest.approx(then, rel=1e-3, abs=1e-6), path
    elif isinstance(then, float | list):
        assert type(now) is type(then), path
    else:
        assert now == then, path


@pytest.mark.parametrize(
    "part", [pytest.param(part, marks=() if part in QUICK else pytest.mark.slow) for part in THEN]
)
def test_release_0_1(part, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        now = runpy.run_path(str(FOLDER / "program.py"))["results"](part)
    assert_kept(THEN[part], now)
