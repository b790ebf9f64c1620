"""Programs and files that were written for a release give today what they gave then."""

import json
import runpy
from pathlib import Path

import jax
import pytest

HERE = Path(__file__).parent
QUICK = {"0.1": "equations", "0.2": "one_state", "0.3": "jump_driver"}
THEN = {
    release: json.loads((HERE / release / "results.json").read_text("utf-8")) for release in QUICK
}


def assert_kept(then, now, path=""):
    """Keys may be added, sentences reworded, and numbers move within the release's accuracy."""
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
    ("release", "part"),
    [
        pytest.param(release, part, marks=() if part == QUICK[release] else pytest.mark.slow)
        for release, parts in THEN.items()
        for part in parts
    ],
)
def test_release(release, part, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        now = runpy.run_path(str(HERE / release / "program.py"))["results"](part)
    assert_kept(THEN[release][part], now)
