"""The device and the precision that a command chooses, with fakes in place of accelerators."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import jax
import pytest

from ftm_jax.cli import device, runtime
from tests.devices.processes import ROOT

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
# The library refuses this volatility once the device is chosen, so nothing is compiled.
CALL = "--payoff call --maturity 1 --vol -1 --rate 0"


def test_only_a_large_job_starts_an_accelerator_and_it_takes_little_memory(tmp_path):
    market = tmp_path / "market.toml"
    market.write_text("[market]\nspot = 100\nvol = -1\nrate = 0\n")
    few, many, book = (tmp_path / name for name in ("few.csv", "many.csv", "book.toml"))
    for file, rows in (few, 999), (many, 1000):
        file.write_text("quantity,payoff,strike,maturity\n" + "1,call,100,1\n" * rows)
    book.write_text(f'[[contract]]\npayoff = "call"\nmaturity = 1\nstrike = {[100] * 1000}\n')

    def price(contracts, assets, more=""):
        strikes, spots, weights = (",".join(["1"] * n) for n in (contracts, assets, assets))
        return f"price {CALL} --strike {strikes} --spot {spots} --weights {weights} {more}"

    hedge = f"hedge {CALL} --strike 100 --spot 100 --paths"
    small = [price(999, 19), price(1000, 20, "--device cpu"), f"{hedge} 999999"]
    small += [f"risk {few} {market}", f"xva {few} {market}", f"calibrate {few}"]
    large = [price(1000, 2), price(1, 20), f"{hedge} 1000000", price(1, 2, "--device gpu")]
    large += [f"risk {many} {market}", f"xva {book} {market}"]
    ended = subprocess.run(
        [sys.executable, "-m", "tests.cli.starts", *small, *large],
        cwd=ROOT,
        env={k: v for k, v in os.environ.items() if k not in ("JAX_PLATFORMS", PREALLOCATE)}
        | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert ended.stderr.count("ftm: error: vol must") == len(small + large) - 2, ended.stderr
    assert json.loads(ended.stdout) == [None] * len(small) + [["false", "0"]] * len(large)


@pytest.fixture
def setting():
    """Changes JAX's settings for one test, which starts with no choice of a device in them."""
    with ExitStack() as stack:
        jax.devices()
        device.set_until_exit(stack, "jax_platforms", None)
        yield lambda name, value: device.set_until_exit(stack, name, value)


@pytest.mark.parametrize(
    ("name", "value"), [("jax_platforms", "cuda,cpu"), ("jax_default_device", "cpu")]
)
def test_a_choice_in_the_settings_of_jax_holds_for_a_small_job(name, value, setting):
    setting(name, value)
    before = jax.config.jax_platforms, jax.config.jax_default_device
    with device.running_on(None, large=False):
        assert (jax.config.jax_platforms, jax.config.jax_default_device) == before
    with device.running_on("cpu", large=True):
        assert jax.config.jax_platforms == "cpu"


def test_the_users_choice_to_preallocate_holds_and_ours_is_undone(monkeypatch, setting):
    monkeypatch.setenv(PREALLOCATE, "true")
    with device.running_on(None, large=True):
        assert os.environ[PREALLOCATE] == "true"
    monkeypatch.delenv(PREALLOCATE)
    before = dict(os.environ), dict(jax.config.values)
    with device.running_on(None, large=True):
        assert os.environ[PREALLOCATE] == "false"
    assert (dict(os.environ), jax.config.values) == before


@pytest.mark.parametrize(
    ("best", "named", "large", "precision", "is_double"),
    [
        ("tpu", None, True, None, False),
        ("tpu", "tpu", False, None, False),
        ("tpu", None, True, "double", True),
        ("tpu", None, False, None, True),
        ("gpu", None, True, None, True),
        ("gpu", None, True, "single", False),
    ],
)
def test_precision_is_single_on_a_tpu_unless_told(
    best, named, large, precision, is_double, monkeypatch, setting, home
):
    monkeypatch.setattr(device, "_find", lambda kind: kind)
    monkeypatch.setattr(
        device,
        "get_default_device",
        lambda: SimpleNamespace(platform=jax.config.jax_default_device or best),
    )
    with runtime.configured(named, precision, large=large, programs=True):
        assert jax.config.jax_enable_x64 == is_double
