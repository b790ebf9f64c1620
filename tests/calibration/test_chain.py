"""`calibrate_chain` on chains made from closed forms and QuantLib, and on real ones."""

from pathlib import Path

import jax
import numpy as np
import pytest

import ftm_jax as ftm
from tests.quotes.test_whole_files import needs_real, read_real
from tests.references.closed_forms import black_scholes
from tests.references.quantlib import american_price

EXAMPLE = Path(__file__).parents[2] / "examples" / "synthetic_chain.csv"
TIMES = np.array([0.1, 0.5, 1.5])
FORWARDS = 100 * np.exp(0.03 * TIMES)


def grid(strikes=17, times=TIMES):
    axes = np.meshgrid(times, [True, False], np.linspace(80, 120, strikes), indexing="ij")
    return [axis.ravel() for axis in axes]


MATURITY, IS_CALL, STRIKE = grid()


def value(vol=0.25, rate=0.05, terms=(MATURITY, IS_CALL, STRIKE)):
    maturity, is_call, strike = terms
    call, put = (black_scholes(k, 100, strike, vol, rate, maturity, 0.02) for k in ("call", "put"))
    return np.where(is_call, call, put)


def chain(mid, spread=0.01, spot=100, keep=slice(None)):
    columns = (STRIKE, MATURITY, IS_CALL, mid * (1 - spread), mid * (1 + spread))
    return ftm.Quotes(*(column[keep] for column in columns), spot)


def said(fit, words):
    return any(words in note for note in fit.notes)


@pytest.mark.parametrize("spread", [0, 0.01])
def test_a_flat_chain_gives_its_market_back(spread):
    fit = ftm.calibrate_chain(chain(value(), spread))
    market = fit.overall.market
    np.testing.assert_allclose(fit.forward, FORWARDS, rtol=1e-9)
    np.testing.assert_allclose(fit.discount, np.exp(-0.05 * TIMES), rtol=1e-9)
    np.testing.assert_allclose([fit.rate, fit.dividend], [[0.05] * 3, [0.02] * 3], atol=1e-8)
    np.testing.assert_allclose([fit.vol, fit.atm_vol], 0.25, atol=1e-8)
    np.testing.assert_allclose([market.vol, market.rate, market.dividend], [0.25, 0.05, 0.02])
    np.testing.assert_allclose(fit.by_quote.model_price, value(), atol=1e-7)
    np.testing.assert_array_equal(fit.inside_spread, 1 if spread else np.nan)
    assert not said(fit, "does not fit")


def test_a_smile_is_reported_and_does_not_bias_the_forward():
    fit = ftm.calibrate_chain(ftm.read_quotes(EXAMPLE))
    np.testing.assert_allclose(fit.forward, 100 * np.exp(0.025 * fit.maturity), rtol=5e-5)
    np.testing.assert_allclose(fit.atm_vol, 0.2, atol=5e-4)
    assert said(fit, "does not fit the smile") and fit.overall.inside_spread < 0.5


def test_stale_and_wide_quotes_do_not_drag_the_fit():
    random, mid, spread = np.random.default_rng(0), value(), np.full(len(STRIKE), 0.01)
    stale, wide = np.split(random.permutation(len(mid))[:16], 2)
    mid[stale] *= random.choice([0.6, 1.5], 8)
    mid[wide], spread[wide] = 3 * mid[wide], 0.9
    fit = ftm.calibrate_chain(chain(mid, spread))
    np.testing.assert_allclose(fit.forward, FORWARDS, rtol=1e-4)
    np.testing.assert_allclose([*fit.vol, *fit.atm_vol, fit.overall.vol], 0.25, atol=2e-4)
    assert {"stale", "wide"} <= set(fit.by_quote.reason) and said(fit, "left out")


@pytest.mark.parametrize(("strikes", "prices"), [(10, 1), (1, 100), (1, 1.2)])
def test_an_absurd_rate_points_to_the_units(strikes, prices):
    fit = ftm.calibrate_chain(
        ftm.Quotes(STRIKE * strikes, MATURITY, IS_CALL, value() * prices, spot=100)
    )
    assert said(fit, "same units") and not said(fit, "Check the spot")


def test_the_overall_errors_include_missed_forwards():
    good, bad = (ftm.calibrate_chain(chain(value(), spot=spot)) for spot in (100, 60))
    assert good.overall.vol_error < 1e-6 and not said(good, "not fit")
    assert bad.vol_error.max() < 1e-6 and bad.overall.vol_error > 0.1
    assert said(bad, "has the implied spot") and said(bad, "misses their forwards")
    assert not said(bad, "Check the spot")
    assert not said(bad, "One volatility")


def test_parity_needs_no_spot():
    fit = ftm.calibrate_chain(chain(value(), spot=None))
    np.testing.assert_allclose([*fit.forward, fit.overall.market.spot], [*FORWARDS, 100])
    assert np.isnan(fit.dividend).all() and said(fit, "no spot")


def test_calls_alone_give_the_forward_only_if_they_determine_it():
    fit = ftm.calibrate_chain(chain(value(), keep=IS_CALL))
    np.testing.assert_allclose([*fit.forward, *fit.vol], [*FORWARDS, *[0.25] * 3], rtol=1e-5)

    few = chain(value(), keep=IS_CALL & (STRIKE == 100))
    assert said(ftm.calibrate_chain(few), "0 is assumed")
    fit = ftm.calibrate_chain(few, rate=0.05, dividend=0.02)
    np.testing.assert_allclose(fit.vol, 0.25)
    assert not said(fit, "assumed")


def test_an_expiry_without_pairs_borrows_from_the_others():
    fit = ftm.calibrate_chain(chain(value(), keep=IS_CALL | (MATURITY != 0.5)))
    np.testing.assert_allclose(fit.forward, FORWARDS)
    assert np.isnan(fit.rate_stderr[1]) and said(fit, "no call and put at one strike")


@pytest.mark.parametrize("rate", [None, 0.03])
def test_the_borrowing_rate_between_bid_and_ask(rate):
    bid, ask = np.sort([value(rate=0.03), value(rate=0.06)], axis=0)
    quotes = ftm.Quotes(STRIKE, MATURITY, IS_CALL, bid, ask, 100)
    fit = ftm.calibrate_chain(quotes, rate=rate, fit_borrow_rate=True)
    found = np.transpose([fit.vol, fit.rate, fit.borrow_rate, fit.dividend])
    np.testing.assert_allclose(found, [[0.25, 0.03, 0.06, 0.02]] * 3, atol=1e-5)
    assert fit.overall.market.borrow_rate == pytest.approx(0.06, abs=1e-5)


def test_american_exercise(optimised):
    maturity, is_call, strike = grid(7, [0.5, 1.0])
    prices = [
        american_price("call" if call else "put", 100, k, 0.25, 0.05, time, 0.02)
        for time, call, k in zip(maturity, is_call, strike, strict=True)
    ]
    quotes = ftm.Quotes(strike, maturity, is_call, prices, spot=100, exercise="american")
    fit = ftm.calibrate_chain(quotes)
    found = np.transpose([fit.vol, fit.rate, fit.dividend])
    np.testing.assert_allclose(found, [[0.25, 0.05, 0.02]] * 2, atol=5e-4)
    assert said(ftm.calibrate_chain(quotes, american=False), "priced as European")


def test_other_sizes_do_not_compile_and_progress_is_reported(compilations):
    ftm.calibrate_chain(chain(value()))
    compilations.clear()
    maturity, is_call, strike = terms = [x[7:] for x in grid(150, [0.2, 0.3, 0.4, 2.0])]
    calls = []
    quotes = ftm.Quotes(strike, maturity, is_call, value(terms=terms))
    ftm.calibrate_chain(quotes, progress=lambda *arguments: calls.append(arguments))
    assert not compilations and ("implied volatilities", len(strike), len(strike)) in calls


def test_single_precision():
    with jax.enable_x64(False):
        fit = ftm.calibrate_chain(chain(value()))
    np.testing.assert_allclose([fit.vol, fit.atm_vol], 0.25, atol=1e-5)


@pytest.mark.parametrize(
    ("quotes", "options", "cause"),
    [
        ("chain.csv", {}, "must be Quotes"),
        (chain(0 * value()), {}, "bid above 0"),
        (chain(value(), spot=None, keep=IS_CALL), {}, "give the spot"),
        (chain(value() + 500, keep=IS_CALL), {}, "no-arbitrage bounds"),
        (chain(value(), spread=0), {"fit_borrow_rate": True}, "needs bids and asks"),
        (chain(value()), {"rate": 5}, "0.04 for 4%"),
        (ftm.Quotes(STRIKE, MATURITY, ~IS_CALL, value(), spot=100), {}, "swapped"),
    ],
)
def test_bad_input_is_named(quotes, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ftm.calibrate_chain(quotes, **options)


INDEPENDENT = {
    "cboe_new": ([6864.2, 6869.5], [0.1564, 0.1569]),
    "optionmetrics": ([3660.8, 3659.5, 3655.7], [0.1752, 0.1858, 0.1915]),
    "nse": ([24368], None),
}


@pytest.mark.slow
@needs_real
@pytest.mark.parametrize(
    "name", [*INDEPENDENT, "cboe_quotedata", "yfinance", "optionsdx", "semicolon", "wrds"]
)
def test_real_files(name, optimised):
    fit = ftm.calibrate_chain(read_real(name), american=name == "optionsdx")
    assert ((fit.vol > 0.05) & (fit.vol < 0.5)).all() and (np.abs(fit.rate) < 0.06).all()
    forward, atm_vol = INDEPENDENT.get(name, (None, None))
    if forward:
        np.testing.assert_allclose(fit.forward, forward, rtol=5e-4)
    if atm_vol:
        np.testing.assert_allclose(fit.atm_vol, atm_vol, atol=0.003)
