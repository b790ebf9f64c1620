"""`ftm xva`."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.references.closed_forms import black_scholes, black_scholes_greeks

POSITIONS = "name,quantity,payoff,strike,maturity\na,2,call,100,2027-01-01\nb,5,put,9,2025-01-01\n"
CLEAN = 2 * black_scholes("call", 100, 100, 0.25, 0.02, 1)
FILES = "positions.csv market.toml --date 2026-01-01"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("positions.csv").write_text(POSITIONS)
    Path("market.toml").write_text("[market]\nspot = 100\nvol = 0.25\nrate = 0.02\n")


def test_the_table_the_json_and_the_plot(ftm):
    words = f"xva {FILES} --hazard 4% --recovery 25% --funding 0 --lending 1%"
    found = ftm(f"{words} --json --plot xva.png").json
    cva = 0.75 * CLEAN * -np.expm1(-0.04)
    fields = [found[name] for name in ("value", "clean", "cva", "dva", "fva")]
    assert_allclose(fields, [CLEAN - cva, CLEAN, cva, 0, 0], atol=1e-5)
    times = np.array(found["exposure"]["times"])
    assert_allclose(found["exposure"]["positive"], CLEAN * np.exp(0.02 * times), rtol=1e-4)
    assert times[0] > 0  # or shares that are due today would dwarf the profile
    assert times[-1] == 1 and found["error"] < 1e-4 and "b expired" in found["notes"][0]
    assert Path("xva.png").read_bytes().startswith(b"\x89PNG")
    assert f"{cva:.4f}"[:-1] in ftm(words).out


@pytest.mark.slow
def test_risk_with_two_rates(ftm):
    with open("market.toml", "a") as file:
        file.write("borrow_rate = 0.06\n")
    net = ftm(f"risk {FILES} --greeks 1 --json").json["net"]
    right = black_scholes_greeks("call", 100, 100, 0.25, 0.06, 1)
    for key, name in ("price", "price"), ("strike_delta", "delta"), ("borrow_rho", "rho"):
        assert net[key] == pytest.approx(2 * right[name], rel=1e-4)
    assert net["buyer_price"] == pytest.approx(CLEAN, rel=1e-4)
    assert "buyer_price" in ftm(f"risk {FILES} --greeks 1").out


@pytest.mark.parametrize("command", ["risk", "xva"])
def test_a_percentage_without_its_sign_warns(ftm, command):
    Path("market.toml").write_text("[market]\nspot = 100\nvol = 25\nrate = 2\n")
    Path("positions.csv").write_text("quantity,payoff,strike,maturity\n5,put,9,2025-01-01\n")
    found = ftm(f"{command} {FILES}")
    assert found.status == 0
    assert "vol 25 means 2500% a year" in found.err and "rate 2 means 200% a year" in found.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--hazard=-1%", "hazard must be zero or positive"),
        ("--hazard 1:5%,2:1%", "hazard is negative between"),
        ("--hazard x", "--hazard"),
        ("--recovery 40", "between 0 and 1"),
        ("--quantile 1", "quantile must be between"),
        ("--times 2025-06-01", "on or after"),
    ],
)
def test_mistakes(ftm, flags, words):
    assert words in ftm(f"xva {FILES} {flags}").refusal
