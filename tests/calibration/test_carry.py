"""Forwards and rates that wide, stale and noisy quotes do not move, and those that are given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.calibration import chains
from tests.calibration.chains import said
from tests.quotes.test_whole_files import needs_real, read_real
from tests.references.closed_forms import black_scholes

STRIKES, TIME = np.arange(88.0, 113, 2), 0.15
FORWARD = 100 * np.exp(0.03 * TIME)


def quoted(spot=100.0):
    """Calls and then puts, with spreads that widen in the money."""
    mid = np.array([black_scholes(k, spot, STRIKES, 0.25, 0.03, TIME) for k in ("call", "put")])
    slack = 0.02 + 0.004 * mid**1.5
    return np.array([mid - slack, mid + slack])


def fitted(prices, keep=True, **options):
    columns = np.broadcast_arrays(STRIKES, TIME, [[True], [False]], *prices)
    keep = np.broadcast_to(keep, columns[0].shape)
    return ftm.calibrate_chain(ftm.Quotes(*(x[keep] for x in columns), 100), **options)


DEEP = np.array([STRIKES < 99, STRIKES > 101])
SPOILT = {
    "token bids": lambda: np.where(DEEP & [[[True]], [[False]]], 0.01, quoted()),
    "stub asks": lambda: quoted() * np.where(DEEP & [[[False]], [[True]]], 2, 1),
    "a higher spot": lambda: np.where(DEEP, quoted(101.5) + [[[-0.1]], [[0.1]]], quoted()),
    "a lower spot": lambda: np.where(DEEP, quoted(98.5) + [[[-0.1]], [[0.1]]], quoted()),
}


@pytest.mark.parametrize("rate", [None, 0.03])
@pytest.mark.parametrize(
    "keep", [STRIKES > 0, STRIKES < 101, STRIKES > 99], ids=["all", "low", "high"]
)
@pytest.mark.parametrize("how", SPOILT)
def test_one_tight_pair_fixes_the_forward(how, keep, rate):
    fit = fitted(SPOILT[how](), keep, rate=rate)
    assert fit.forward[0] == pytest.approx(FORWARD, abs=0.1)
    assert not said(fit, "look American") and abs(fit.rate[0]) < 0.1


def test_a_locked_stale_pair_far_in_the_money_does_not():
    prices = quoted()
    prices[:, :, 2] = quoted(102).mean(axis=0)[:, 2] + [[-1e-4], [1e-4]]
    assert fitted(prices).forward[0] == pytest.approx(FORWARD, abs=1e-3)


def between(fit):
    return np.diff(fit.rate * fit.maturity, prepend=0) / np.diff(fit.maturity, prepend=0)


@pytest.mark.parametrize("noise", [3e-4, 3e-3])
def test_the_rate_between_close_expiries_is_plausible_and_the_yield_carries_the_forwards(noise):
    times = np.array([30, 30.27, 31, 33, 60, 61, 180, 365, 730]) / 365
    rates = 0.04 - 0.005 * times + np.random.default_rng(0).normal(0, noise, len(times)) / times
    strike, maturity = chains.grid(times)
    own = np.repeat(rates, 15)
    fit = ftm.calibrate_chain(chains.black(strike, maturity, 0.2, own, own - 0.02))
    assert_allclose(between(fit), 0.035, atol=0.035)
    assert_allclose(fit.forward, 100 * np.exp(0.02 * times), rtol=1e-4)
    assert said(fit, "smoothed")


@needs_real
def test_so_it_is_in_a_real_chain():
    rates = between(ftm.calibrate_chain(read_real("cboe_quotedata")))
    assert rates.min() > 0 and rates.max() < 0.05


RATE, YIELD = ftm.Curve([0.3, 1.0], [0.05, 0.036]), ftm.Curve([0.6], [0.01])
TIMES = np.array([0.1, 0.65, 2.0])
RATES = np.array([0.05, (0.015 + 0.35 * 0.03) / 0.65, 0.033])


@pytest.mark.parametrize("model", ["black-scholes", "local-vol"])
@pytest.mark.parametrize("calls_only", [False, True])
def test_curves_that_are_given_are_the_markets(model, calls_only):
    strike, maturity = chains.grid(TIMES)
    quotes = chains.black(strike, maturity, 0.2, np.repeat(RATES, 15))
    if calls_only:
        quotes = ftm.Quotes(strike, maturity, True, quotes.bid[:45], quotes.ask[:45], 100)
    fit = ftm.calibrate_chain(quotes, rate=RATE, dividend=YIELD, model=model)
    assert fit.market.rate is RATE and fit.market.dividend is YIELD
    assert_allclose([fit.rate, fit.atm_vol], [RATES, [0.2] * 3], atol=1e-7)
    assert_allclose(fit.forward, 100 * np.exp((RATES - 0.01) * TIMES))
    assert_allclose(fit.by_quote.model_price, quotes.mid, atol=2e-3)


@pytest.mark.parametrize("rate", ["4%", [0.03, 0.04], ftm.Curve([1], [4.0]), np.nan])
def test_a_rate_that_is_refused_asks_for_what_is_taken(rate):
    with pytest.raises((TypeError, ValueError), match="one number from -1 to 1, .* or a Curve"):
        ftm.calibrate_chain(chains.black(*chains.grid(TIMES), 0.2), rate=rate)


@pytest.mark.parametrize(
    ("columns", "options", "growth"),
    [
        ({"spot": [100] * 4}, {}, 0.0),
        ({"spot": [100] * 4}, {"rate": 0.05, "dividend": 0.01}, 0.04),
        ({"forward": 100 * np.exp([0.02, 0.02, 0.04, 0.04])}, {"rate": 0.05}, 0.04),
    ],
)
def test_volatilities_come_back_at_any_rate(columns, options, growth):
    vols = [0.25, 0.21, 0.24, 0.22]
    table = {"years": [0.5, 0.5, 1, 1], "strike": [90, 110] * 2, "iv": vols} | columns
    fit = ftm.calibrate_chain(ftm.read_quotes(table), **options)
    assert_allclose(fit.by_quote.implied_vol, vols, rtol=1e-7)
    assert_allclose([*fit.forward, fit.market.spot], 100 * np.exp(growth * np.array([0.5, 1, 0])))
    assert said(fit, "0 is assumed") == (not options)


@pytest.mark.parametrize(
    ("root", "expiry", "hours"),
    [
        ("SPX", "2025-03-21", 6.5),
        ("^NDX", "2025-03-21", 6.5),
        ("SPX", "2025-04-17", 6.5),  # before Good Friday
        ("SPX", "2025-03-20", 0),
        ("SPXW", "2025-03-21", 0),
        ("SPY", "2025-03-21", 0),
    ],
)
def test_an_indexs_monthly_series_settles_in_the_morning_on_its_own(root, expiry, hours):
    time = 3 / 365 - hours / 24 / 365
    true = chains.black(*chains.grid(np.array([time])), 0.2, slack=0.001)
    terms = true.strike, 3 / 365, true.is_call, true.bid, true.ask, 100
    fit = ftm.calibrate_chain(ftm.Quotes(*terms, root=root, expiry=expiry))
    assert_allclose([fit.maturity[0], fit.atm_vol[0]], [time, 0.2], rtol=1e-5)


def tight_at_the_money(slack, tight, error=0.0):
    strikes = np.arange(80, 121, 2.5)
    mid = np.array([black_scholes(k, 100, strikes, 0.2, 0.03, 0.5) for k in ("call", "put")])
    mid[0] += error * (strikes == 100)
    slack = np.where(strikes == 100, tight, slack)
    terms = strikes, 0.5, [[True], [False]], np.maximum(mid - slack, 0), mid + slack
    return ftm.calibrate_chain(ftm.Quotes(*terms, 100))


@pytest.mark.parametrize("case", [(0.05, 0.02, 0.6), (0.1, 0.01, -0.6), (0.1, 0.01)])
def test_a_tight_pair_neither_outvotes_the_smile_nor_silences_its_neighbours(case):
    fit = tight_at_the_money(*case)
    assert_allclose([fit.forward[0], fit.rate[0]], [100 * np.exp(0.015), 0.03], atol=1e-3)


def test_a_borrowing_rate_beside_a_curve_with_other_knots():
    strike, maturity = chains.grid(TIMES)
    quotes = chains.black(strike, maturity, 0.2, np.repeat(RATES, 15))
    market = ftm.calibrate_chain(quotes, rate=RATE, fit_borrow_rate=True).market
    assert set(RATE.times.tolist()) < set(market.borrow_rate.times.tolist())


def test_forwards_and_a_yield_give_the_rate_and_the_fit_has_its_own_prices():
    table = {"years": [1, 1], "strike": [90, 110], "bid_iv": [0.19] * 2, "ask_iv": [0.21] * 2}
    quotes = ftm.read_quotes(table | {"forward": [100 * np.exp(0.04)] * 2}, spot=100)
    fit = ftm.calibrate_chain(quotes, dividend=0.01)
    each = fit.by_quote
    assert fit.rate[0] == pytest.approx(0.05)
    assert np.all((each.bid < each.model_price) & (each.model_price < each.ask))
