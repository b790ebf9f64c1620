import subprocess
import sys
from pathlib import Path

import pytest

import ftm_jax
from ftm_jax.cli import files, terms

CALL = "--payoff call --strike 100 --spot 100 --vol 0.2 --rate 0.01 --maturity 1"


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "ftm_jax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in done.stdout for name in ("price", "hedge", "calibrate"))
    assert not {"jax", "numpy", "matplotlib"} & set(done.stderr.split())


def test_pricing_imports_nothing_from_the_top_of_the_package(monkeypatch):
    """That would load calibration and optax."""
    for name in ftm_jax.__all__:
        monkeypatch.setattr(ftm_jax, name, None)
    examples = sorted((Path(__file__).parents[2] / "examples").glob("*.toml"))
    assert examples
    for path in examples:
        terms.read(path, {}).build()


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("prize", "prize"),
        ("price", "missing --spot, --vol, --rate"),
        ("price absent.toml", "absent.toml: No such file"),
        (f"price {CALL} --sopt 1", "--sopt"),
        (f"price {CALL} --vol high", "--vol must be a finite number"),
        (f"price {CALL} --vol -0.2", "vol must be zero or positive"),
        (f"price {CALL} --vol 0,2", "decimals take a point"),
        (f"price {CALL} --strike 1,000", "drop the comma and write 1000"),
        (f"price {CALL} --strike 1,000,2,000", "each without commas"),
        (f"price {CALL} --rate 0,035", "take a point, so write 0.035"),
        (f"price {CALL} --weights 1,2", "2 weights and spot lists 1 asset;"),
        (f"price {CALL} --payoff basket(call,[1,2])", "2 weights and spot lists 1 asset;"),
        ("calibrate chain.csv --spot 5,010.25", "drop the comma and write 5010.25"),
        ("calibrate chain.csv --spot 5.010,25", "write 5010.25"),
        (f"price {CALL} --borrow-rate 0", "borrow_rate must be at least rate"),
        (f"price {CALL} --payoff cal", "did you mean call?"),
        (f"price {CALL} --payoff call(90)", "leave strike out"),
        (f"price {CALL} --upper 120", "only of knock-out"),
        (f"price {CALL} --style asian", "needs --dates"),
        (f"price {CALL} --style asian --dates 1,2", "leave maturity out"),
        (f"price {CALL} --spot 100,90", "give --weights"),
        (f"price {CALL} --spot 100,90 --weights 1,1,1", "one weight for each"),
        (f"price {CALL} --spot 100,90 --weights 1,1 --style barrier --lower 9", "one asset"),
        (f"price {CALL} --strike 90,95 --maturity 1,2,3", "one length"),
        (f"price {CALL} --plot absent/plot.png", "cannot write"),
        (f"price {CALL} --plot plot.doc", "must end in"),
        (f"price {CALL} --device tpu", "no tpu device"),
        (f"hedge {CALL} --strike 90,100", "not a book"),
        (f"hedge {CALL} --paths 0", "paths must be between"),
        ("calibrate absent.csv", "absent.csv: No such file"),
        ("calibrate chain.csv --csv chain.csv", "would overwrite"),
        ("calibrate chain.csv --csv examples", "not a plain file"),
        ("calibrate chain.csv --column strike", "MEANING=HEADER"),
    ],
)
def test_a_mistake_gets_one_line(ftm, command, words):
    assert words in ftm(command).refusal


def test_ctrl_c_is_quiet(ftm, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(files, "check_plot", interrupt)
    outcome = ftm(f"price {CALL}")
    assert (outcome.status, outcome.out, outcome.err.strip()) == (130, "", "")


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (path := tmp_path / "fit.csv").write_text("old")
    monkeypatch.setattr(Path, "replace", interrupt)
    with pytest.raises(KeyboardInterrupt):
        files.write(path, b"new")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"
