import threading
from itertools import product

import jax
import numpy as np
import pytest

from ftm_jax import Status
from ftm_jax.cli import cache, price, runtime, terminal, valuation
from tests.references import published
from tests.references.closed_forms import black_scholes, black_scholes_greeks

CALL = "price --payoff call --strike 105 --spot 100 --vol 0.2 --rate 0.03 --maturity 2"
KEYS = [
    *("contract", "price", "buyer_price", "error", "delta", "gamma", "vega", "vanna", "volga"),
    *("theta", "rho", "borrow_rho", "dividend_rho", "correlation"),
]


def test_json_holds_the_closed_form_greeks(ftm):
    outcome = ftm(CALL + " --dividend 1% --json")
    result = outcome.json
    assert list(result) == KEYS
    assert outcome.err == ""
    expected = black_scholes_greeks("call", 100, 105, 0.2, 0.03, 2, 0.01)
    for name in ("price", "delta", "gamma", "vega", "vanna", "volga", "theta", "rho"):
        assert result[name] == pytest.approx(expected[name], rel=1e-5), name
    assert result["buyer_price"] == result["price"]
    assert 0 <= result["error"] < 1e-6


@pytest.mark.slow
def test_a_bermudan_on_five_assets(ftm):
    row = published.row("bcj_max_call_d5_S100")
    result = ftm(
        "price --style bermudan --payoff best-of(call) --strike 100 --spot 100,100,100,100,100 "
        "--vol 0.2 --rate 0.05 --dividend 0.1 --maturity 3 --periods 9 --json"
    ).json
    assert result["price"] == pytest.approx(row["value"], rel=2e-3)
    assert 0.005 < result["error"] < 0.25 and result["gamma"] is None
    assert np.ptp(result["delta"]) < 0.03 * np.mean(result["delta"])


def test_new_numbers_are_neither_traced_nor_compiled(ftm, monkeypatch, cache_home):
    ftm(CALL)
    kept = sorted(cache_home.rglob("*"))
    monkeypatch.setattr(cache, "_build", None)
    result = ftm(CALL + " --spot 93 --vol 0.31 --strike 90 --maturity 30/365 --json").json
    assert result["price"] == pytest.approx(black_scholes("call", 93, 90, 0.31, 0.03, 30 / 365))
    assert sorted(cache_home.rglob("*")) == kept


def test_a_terminal_shows_the_price_before_the_rest_is_compiled(ftm, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(terminal, "shows_progress", lambda: True)
    shown, preview, error = threading.Event(), price._preview, valuation._error

    def after_the_price(*arguments):
        assert shown.wait(60)
        return error(*arguments)

    monkeypatch.setattr(price, "_preview", lambda *arguments: (preview(*arguments), shown.set()))
    monkeypatch.setattr(valuation, "_error", after_the_price)
    outcome = ftm(CALL + " --greeks 0")
    expected = f"{black_scholes('call', 100, 105, 0.2, 0.03, 2):.6g}"
    assert outcome.status == 0 and expected in outcome.out
    assert f"Price {expected}; the rest follows" in outcome.err


def test_table_and_plot(ftm, tmp_path):
    outcome = ftm(CALL + " --plot", tmp_path / "call.png")
    rows = {line.split()[0]: line for line in outcome.out.splitlines() if line}
    assert f"{black_scholes('call', 100, 105, 0.2, 0.03, 2):.6g}" in rows["price"]
    assert "per year" in rows["theta"]
    assert [path.name for path in tmp_path.iterdir()] == ["call.png"]
    assert (tmp_path / "call.png").read_bytes().startswith(b"\x89PNG")


def test_the_seller_of_a_call_borrows_and_the_buyer_lends(ftm):
    result = ftm(CALL + " --borrow-rate 0.06 --greeks 0 --json").json
    expected = black_scholes("call", 100, 105, 0.2, [0.06, 0.03], 2)
    np.testing.assert_allclose([result["price"], result["buyer_price"]], expected, rtol=1e-7)
    assert result["delta"] is None


def test_a_book_has_one_entry_for_each_contract(ftm):
    command = "price examples/book.toml --greeks 0"
    result = ftm(command + " --json").json
    calls = black_scholes("call", 100, [90, 100, 110], 0.2, 0.03, [[0.5], [0.25]], 0.01)
    np.testing.assert_allclose(result["price"], [*calls[0], calls[1] @ [1, -2, 1]], rtol=1e-7)
    assert result["contract"] == [*(f"call, strike {k}" for k in (90, 100, 110)), "butterfly"]
    assert "butterfly" in ftm(command).out


@pytest.mark.parametrize(("error", "words"), [(0.5, "is large"), (np.inf, "cannot be estimated")])
def test_a_doubtful_price_warns_on_stderr(ftm, monkeypatch, error, words):
    now = valuation.Valuation.now
    monkeypatch.setattr(
        valuation.Valuation, "now", lambda self: now(self) | {"error": np.array([error])}
    )
    outcome = ftm(CALL + " --json")
    assert outcome.json["error"] == (error if np.isfinite(error) else None)
    assert words in outcome.err


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("status", list(Status)[1:])
def test_a_failed_solve_is_told_in_the_terms_of_the_command(status, precision):
    with pytest.raises(ValueError) as caught, runtime.configured(None, precision, programs=True):
        raise ValueError(f"contract [1] of the book: {status.message}")
    text = str(caught.value)
    assert text.startswith("contract [1]")
    assert not any(word in text for word in ("driver", "x0", "jit", "scheme"))
    assert ("precision" in text) == (status == Status.NOT_FINITE and precision == "single")


def test_single_precision_leaves_the_settings_as_they_were(ftm):
    before = dict(jax.config.values)
    price = ftm(CALL + " --greeks 0 --precision single --device cpu --json").json["price"]
    assert price == float(np.float32(price))
    assert price == pytest.approx(black_scholes("call", 100, 105, 0.2, 0.03, 2), abs=1e-3)
    assert jax.config.values == before


def test_a_tolerance_is_met_on_each_line_of_a_book(ftm):
    outcome = ftm(CALL + " --strike 90,105 --tolerance 1e-9 --greeks 0 --json")
    truth = black_scholes("call", 100, [90, 105], 0.2, 0.03, 2)
    np.testing.assert_allclose(outcome.json["price"], truth, 0, 1e-9)
    assert max(outcome.json["error"]) <= 1e-9 and outcome.err == ""


@pytest.mark.parametrize(("amount", "words"), [("0", "positive"), ("1e-18", "below what")])
def test_a_tolerance_that_cannot_be_met_is_refused(ftm, amount, words):
    assert words in ftm(f"{CALL} --tolerance {amount}").refusal


@pytest.mark.slow
@pytest.mark.parametrize("style", ["american", "barrier --lower 80"], ids=["american", "barrier"])
def test_ordinary_contracts_do_not_warn(ftm, style):
    for strike, vol, rate, maturity in product((90, 120), (0.15, 0.5), (0.02, 0.08), (0.25, 3)):
        terms = f"--strike {strike} --vol {vol} --rate {rate} --maturity {maturity}"
        outcome = ftm(f"price --payoff put --spot 100 {terms} --greeks 0 --style {style}")
        assert (outcome.status, outcome.err) == (0, ""), terms


@pytest.mark.slow
def test_a_barrier_that_needs_a_finer_grid(ftm):
    """The barrier is out of reach of so strong a drift, so this is the European's price."""
    terms = "--payoff put --strike 165 --spot 100 --vol 0.01 --rate 0.05 --maturity 10"
    found = ftm(f"price {terms} --style barrier --lower 90 --greeks 1 --json").json
    expected = black_scholes_greeks("put", 100, 165, 0.01, 0.05, 10)
    assert abs(found["price"] - expected["price"]) < min(found["error"], 3e-5)
    assert found["delta"] == pytest.approx(expected["delta"], rel=1e-3)
