import csv

import numpy as np
import pytest

from tests.references.closed_forms import black_scholes
from tests.references.quantlib import american_price

STRIKES, DAYS = range(80, 125, 5), (73, 365)


def _chain(path, strike_header="strike", root="XYZ"):
    lines = [f"root,days,type,{strike_header},bid,ask", f"{root},73,call,130,2,1"]
    for days in DAYS:
        for strike in STRIKES:
            for kind in ("call", "put"):
                mid = black_scholes(kind, 100, strike, 0.25, 0.04, days / 365, 0.01)
                lines.append(f"{root},{days},{kind},{strike},{mid - 0.01:.6f},{mid + 0.01:.6f}")
    path.write_text("\n".join(lines))
    return path


def test_json_and_csv_recover_the_market(ftm, tmp_path):
    path, out = _chain(tmp_path / "chain.csv"), tmp_path / "fit.csv"
    result = ftm("calibrate --spot 100 --json", path, "--csv", out).json
    assert result["quotes"] == {"total": 37, "kept": 36, "dropped": {"crossed": 1}}
    for name, value in (("vol", 0.25), ("rate", 0.04), ("dividend", 0.01)):
        assert result["overall"][name] == pytest.approx(value, abs=1e-5)
    forwards = [row["forward"] for row in result["expiries"]]
    np.testing.assert_allclose(forwards, 100 * np.exp(0.03 * np.array(DAYS) / 365), rtol=1e-6)
    assert result["overall"]["borrow_rate"] is None
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert [int(row["row"]) for row in rows] == list(range(3, 39))
    assert all(float(row["bid"]) < float(row["model_price"]) < float(row["ask"]) for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["black-scholes", "local-vol"])
def test_a_saved_market_prices_an_american(ftm, tmp_path, model):
    path, saved, plot = _chain(tmp_path / "chain.csv"), tmp_path / "m.toml", tmp_path / "fit.png"
    outcome = ftm(f"calibrate --spot 100 --model {model}", path, "--save", saved, "--plot", plot)
    assert outcome.out.startswith(f"{model} fit to 36 of 37 quotes, 100.0% of them inside")
    assert "1 crossed" in outcome.out and "'strike'" not in outcome.out
    assert plot.read_bytes().startswith(b"\x89PNG")
    terms = "--style american --payoff put --strike 103 --maturity 0.6 --greeks 0 --json"
    expected = american_price("put", 100, 103, 0.25, 0.04, 0.6, 0.01)
    assert ftm(f"price {terms}", saved).json["price"] == pytest.approx(expected, rel=5e-4)


def test_the_quotes_are_not_replaced_by_the_market(ftm, tmp_path):
    before = (path := _chain(tmp_path / "chain.csv")).read_text()
    assert "--save" in ftm("calibrate --spot 100", path, "--save", path).refusal
    assert path.read_text() == before


def test_text_from_the_file_stays_text(ftm, tmp_path):
    path = _chain(tmp_path / "$x^$.csv", strike_header="[/b]zz", root="=1+1")
    out, plot = tmp_path / "fit.csv", tmp_path / "smile.png"
    command = "calibrate --verbose --spot 100 --column strike=[/b]zz"
    outcome = ftm(command, path, "--csv", out, "--plot", plot)
    assert (outcome.status, outcome.err) == (0, "")
    assert "'[/b]zz'" in outcome.out
    assert "1 crossed" in outcome.out
    assert {row["root"] for row in csv.DictReader(out.read_text().splitlines())} == {"'=1+1"}
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_reader_names_the_flag_that_is_needed(ftm, tmp_path):
    line = ftm("calibrate --type call", _chain(tmp_path / "chain.csv")).refusal
    assert "--spot PRICE" in line
    assert "(spot=)" not in line
