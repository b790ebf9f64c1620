"""`ftm risk`, and dates in the other commands."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.references.closed_forms import black_scholes, black_scholes_greeks

CHAIN = Path(__file__).parents[2] / "examples" / "synthetic_chain.csv"
POSITIONS = """\
name,quantity,payoff,strike,maturity
"=HYPERLINK(1)\x1b[31m [bold]",-20,call,105,2025-07-18
put,30,put,90,2025-04-17
old,5,put,200,2025-01-10
"""
SIZES, STRIKES, TIMES = np.array([-20, 30]), np.array([105, 90]), np.array([184, 92]) / 365


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("positions.csv").write_text(POSITIONS)
    Path("flat.toml").write_text("[market]\nspot = 100\nvol = 0.2\nrate = 0.04\ndividend = 0.015")
    return tmp_path


def blacks(name, vols):
    return SIZES * [
        black_scholes_greeks(kind, 100, strike, vol, 0.04, time, 0.015)[name]
        for kind, strike, vol, time in zip(("call", "put"), STRIKES, vols, TIMES, strict=True)
    ]


def test_from_a_chain_to_its_risk(ftm, folder):
    assert ftm(f"calibrate {CHAIN} --model local-vol --save market.toml").status == 0
    words = f"risk positions.csv market.toml --chain {CHAIN} --greeks 1"
    found = ftm(words + " --json --csv risk.csv --plot risk.png").json
    logs = np.log(STRIKES / 100) - 0.025 * TIMES
    vols = 0.2 - 0.1 * logs + 0.25 * logs**2  # as the chain was made
    for key, name in ("price", "price"), ("strike_delta", "delta"):
        assert_allclose(
            [row[key] for row in found["positions"]], [*blacks(name, vols), 0], rtol=2e-2
        )
    assert found["positions"][1]["delta"] < 1.05 * found["positions"][1]["strike_delta"]
    assert np.sum(found["buckets"]["vega"]) == pytest.approx(blacks("vega", vols).sum(), abs=15)
    assert found["date"] == "2025-01-15" and "old expired" in found["notes"][0]
    with open("risk.csv", newline="") as file:
        first = next(csv.DictReader(file))
    assert (
        first["name"].startswith("'=HYPER")
        and float(first["delta"]) == found["positions"][0]["delta"]
    )
    assert Path("risk.png").read_bytes().startswith(b"\x89PNG")


def test_a_chain_of_another_spot_is_noted(ftm, folder):
    Path("moved.toml").write_text(Path("flat.toml").read_text().replace("100", "100.5"))
    found = ftm(f"risk positions.csv moved.toml --chain {CHAIN} --greeks 1 --json").json
    assert "The chain has a spot of 100, and is read at 100.5." in found["notes"]


def test_a_flat_market_without_a_chain(ftm, folder):
    words = "risk positions.csv flat.toml --date 2025-01-15 --greeks 1"
    found = ftm(words + " --json --spot-moves=-5%,0 --vol-moves 1% --days 2").json
    assert found["net"]["vega"] == pytest.approx(blacks("vega", [0.2] * 2).sum())
    assert_allclose(
        np.sum(found["buckets"]["vega"], axis=1)[::-1], blacks("vega", [0.2] * 2), rtol=2e-2
    )
    moved = [
        black_scholes(kind, 95, strike, 0.21, 0.04, time - 2 / 365, 0.015)
        for kind, strike, time in zip(("call", "put"), STRIKES, TIMES, strict=True)
    ]
    assert found["ladder"]["change"][0][0] == pytest.approx(SIZES @ moved - found["net"]["price"])
    shown = ftm(words).out
    assert "\x1b" not in shown and "[bold]" in shown
    for part in (
        "Totals",
        "sticky-strike delta",
        "Ladder",
        "Vega by expiry",
        "2025-07-18",
        "expired",
    ):
        assert part in shown


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("positions.csv flat.toml", "give the market a date"),
        ("flat.toml flat.toml", "flat.toml: the file has no positions"),
        ("positions.csv flat.toml --date 13.3.", "--date must be a date"),
        ("positions.csv flat.toml --csv positions.csv", "overwrite"),
        ("positions.csv flat.toml --date 2025-01-15 --spot-moves=-10", "relative"),
        (f"positions.csv flat.toml --date 2025-01-16 --chain {CHAIN}", "2025-01-15"),
    ],
)
def test_mistakes(ftm, folder, words, cause):
    assert cause in ftm("risk " + words).refusal


def test_dates_in_flags(ftm):
    market = "--spot 100 --vol 0.2 --rate 2026-12-18:3% --date 2026-03-13 --greeks 0 --json"
    found = ftm(f"price --payoff put --strike 95 --maturity 2026-06-18,2026-12-18 {market}").json
    assert_allclose(
        found["price"], black_scholes("put", 100, 95, 0.2, 0.03, np.array([97, 280]) / 365)
    )
    assert found["contract"][0].endswith("maturity 2026-06-18")


@pytest.mark.slow
def test_a_joint_market(ftm, folder):
    asset = "[[asset]]\nspot = 100\nrate = 0.03\nvol = {}\n"
    Path("joint.toml").write_text(
        asset.format(0.2) + asset.format(0.3) + '[market]\nmodel = "joint"\ncorrelation = 0.5\n'
        '[[contract]]\npayoff = "basket(call(0), [1, -1])"\nmaturity = 1'
    )
    right = black_scholes("call", 100, 100, 0.07**0.5, 0, 1)  # Margrabe's formula
    assert ftm("price joint.toml --greeks 0 --json").json["price"] == pytest.approx(right, 1e-3)
    found = ftm("risk joint.toml joint.toml --greeks 1 --spot-moves 10% --vol-moves 0 --json").json
    assert found["ladder"]["change"] == [[pytest.approx(right / 10, 1e-3)]]
    assert np.sum(found["net"]["delta"]) == pytest.approx(right / 100, 1e-3)
