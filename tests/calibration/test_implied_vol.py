"""`implied_vol` against closed forms, QuantLib and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm
from tests.references.closed_forms import black_scholes, black_scholes_greeks, vanilla_payoff
from tests.references.finite_differences import two_rate_price
from tests.references.quantlib import american_price

MARKET = ftm.BlackScholes(100, 0.2, 0.04, dividend=0.01)
_random = np.random.default_rng(0)
VOL, MATURITY = np.geomspace(0.02, 2.5, 300), np.exp(_random.uniform(-6, 2, 300))
STRIKE = 100 * np.exp(0.03 * MATURITY + _random.uniform(-4, 4, 300) * VOL * np.sqrt(MATURITY) / 1.5)
BOOK = ftm.European(ftm.Call(STRIKE), MATURITY)
PRICES = black_scholes("call", 100, STRIKE, VOL, 0.04, MATURITY, 0.01)


def test_a_book_over_wide_ranges():
    np.testing.assert_allclose(ftm.implied_vol(PRICES, BOOK, MARKET), VOL, rtol=1e-7)


def test_prices_outside_the_bounds_are_nan_alone():
    prices = PRICES.copy()
    floor = black_scholes("call", 100, STRIKE, 0, 0.04, MATURITY, 0.01)
    prices[:6] = [-1, floor[1] - 1e-3, floor[2], 100, np.nan, np.inf]
    vol = ftm.implied_vol(prices, BOOK, MARKET)
    assert np.isnan(vol[:6]).all()
    np.testing.assert_allclose(vol[6:], VOL[6:], rtol=1e-7)


def test_derivatives_are_ratios_of_greeks_despite_a_nan():
    def total(prices, market):
        return jnp.nansum(ftm.implied_vol(prices, BOOK, market))

    prices = np.where(np.arange(300) == 0, -1, PRICES)
    by_price, by_market = jax.jit(jax.grad(total, (0, 1)))(prices, MARKET)
    greeks = black_scholes_greeks("call", 100, STRIKE, VOL, 0.04, MATURITY, 0.01)
    np.testing.assert_allclose(by_price[1:], 1 / greeks["vega"][1:], rtol=1e-6)
    assert by_market.rate == pytest.approx(-np.sum((greeks["rho"] / greeks["vega"])[1:]), rel=1e-6)
    assert by_market.vol == 0


@pytest.mark.slow
def test_american_puts():
    strikes, vols = [90.0, 100.0, 115.0, 150.0], [0.15, 0.6, 0.3, np.nan]
    prices = [
        american_price("put", 100, strike, vol, 0.04, 1.0, 0.01)
        for strike, vol in zip(strikes[:3], vols, strict=False)
    ]
    found = ftm.implied_vol([*prices, 50.0], ftm.American(ftm.Put(strikes), 1), MARKET)
    np.testing.assert_allclose(found, vols, atol=1e-4)


def test_the_buyer_of_a_straddle_with_two_rates():
    price = two_rate_price(vanilla_payoff("straddle", 100), 100, 0.12, 0.01, 2, 0.06, side="buyer")
    market = ftm.BlackScholes(100, 0.5, 0.01, borrow_rate=0.06)
    found = ftm.implied_vol(price, ftm.European(ftm.Straddle(100), 2), market, side="buyer")
    assert found == pytest.approx(0.12, abs=1e-4)


def test_of_two_volatilities_the_nearer_in_single_precision():
    price = black_scholes("digital_call", 100, 120, 0.3, 0, 1)
    other = 2 * np.log(1.2) / 0.3  # gives the same d2
    with jax.enable_x64(False):
        contract = ftm.European(ftm.DigitalCall(120), 1)
        found = jax.vmap(
            lambda vol: ftm.implied_vol(price, contract, ftm.BlackScholes(100, vol, 0))
        )(jnp.array([0.2, 1.5]))
    np.testing.assert_allclose(found, [0.3, other], atol=1e-4)


@pytest.mark.parametrize(
    ("price", "market", "cause"),
    [
        ([1.0, 2.0], MARKET, "shapes disagree"),
        ("cheap", MARKET, "price must be a real number"),
        (PRICES, ftm.BlackScholes([100, 90], 0.2, 0), "one asset"),
    ],
)
def test_bad_input_is_named(price, market, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ftm.implied_vol(price, BOOK, market)


@pytest.mark.parametrize(
    "market",
    [
        ftm.Heston(100, 0.04, 1.5, 0.05, 0.6, -0.7, 0.03, dividend=0.01),
        ftm.LocalVol(100, lambda t, s: 20 / s, ftm.Curve([0.5, 1], [0.02, 0.03]), dividend=0.01),
    ],
)
def test_a_european_in_any_model_has_its_black_volatility(market):
    strikes, vols = np.array([80.0, 120.0]), np.array([0.3, 0.18])
    prices = black_scholes("put", 100, strikes, vols, 0.03, 1.0, 0.01)
    found = ftm.implied_vol(prices, ftm.European(ftm.Put(strikes), 1.0), market)
    np.testing.assert_allclose(found, vols, rtol=1e-7)
