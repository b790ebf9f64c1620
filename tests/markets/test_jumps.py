"""Merton's, Kou's and Bates's models, against Fourier's methods and finite differences."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.markets.cases import call, put
from tests.references import jumps
from tests.wider.equations import law_of

slow, longest = pytest.mark.slow, pytest.mark.longest
CRASHES = ("normal", 0.1, -0.9, 0.45)
MERTON = ("normal", 0.5, -0.15, 0.2)
KOU = ("exponential", 3.0, 0.3, 1 / 50, 1 / 25)
HESTON = (0.04, 2.0, 0.04, 0.25, -0.5)
STRIKES = np.array([80.0, 100, 115])


def market_of(vol, law, rate=0.05, dividend=0.0, **more):
    terms = {"dividend": dividend, "jumps": law_of(law)} | more
    if isinstance(vol, tuple):
        return ftm.Heston(100, *vol, rate, **terms)
    return ftm.BlackScholes(100, vol, rate, **terms)


def drawn(seed):
    """A maturity, a rate, a yield, a volatility and a law."""
    rng = np.random.default_rng(seed)
    intensity = np.exp(rng.uniform(np.log(0.1), np.log(4)))
    normal = "normal", intensity, *rng.uniform([-0.3, 0.05], [0.1, 0.3])
    exponential = "exponential", intensity, *rng.uniform([0.1, 0.02, 0.03], [0.6, 0.15, 0.3])
    return *rng.uniform([0.1, 0.01, 0, 0.1], [2, 0.08, 0.03, 0.4]), (normal, exponential)[seed % 2]


@pytest.mark.parametrize("seed", range(6))
def test_europeans_and_americans(seed):
    maturity, rate, dividend, vol, law = terms = drawn(seed)
    market = market_of(vol, law, rate, dividend)
    european, american = (kind(ftm.Put(105), maturity) for kind in (ftm.European, ftm.American))
    assert_allclose(ftm.price(european, market), jumps.european(-1, 100, 105, *terms), rtol=2e-5)
    assert_allclose(ftm.price(american, market), jumps.american_put(100, 105, *terms), rtol=2e-4)


def test_the_american_put_of_dhalluin_forsyth_and_vetzal():
    got = ftm.price(ftm.American(ftm.Put(100), 0.25), market_of(0.15, CRASHES))
    assert_allclose(got, 3.241251, rtol=5e-5)


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_a_jump_across_a_barrier_knocks_out(seed):
    maturity, rate, dividend, vol, law = terms = drawn(seed)
    contract = ftm.Barrier(ftm.Call(95), maturity, lower=65, upper=150)
    exact = jumps.knock_out(call(95), 100, 65, 150, *terms, cells=500)
    assert_allclose(ftm.price(contract, market_of(vol, law, rate, dividend)), exact, rtol=2e-4)


@slow
def test_and_knocks_in_where_it_lands():
    contract = ftm.Barrier(ftm.Put(100), 1, lower=85, upper=120, knock="in")
    terms = 1, 0.05, 0, 0.2, MERTON
    exact = jumps.european(-1, 100, 100, *terms) - jumps.knock_out(put(100), 100, 85, 120, *terms)
    assert_allclose(ftm.price(contract, market_of(0.2, MERTON)), exact, rtol=2e-4)


@pytest.mark.parametrize(
    ("vol", "tolerance"), [(0.2, 2e-5), pytest.param(HESTON, 2e-4, marks=slow)], ids=["kou", "sv"]
)
def test_a_book(vol, tolerance):
    got = ftm.price(ftm.European(ftm.Put(STRIKES), [[0.5], [2]]), market_of(vol, KOU))
    exact = [jumps.european(-1, 100, STRIKES, time, 0.05, 0, vol, KOU) for time in (0.5, 2)]
    assert_allclose(got, exact, rtol=tolerance)


@slow
def test_an_american_under_bates():
    """Its reference is from QuantLib's differences, and is good to about 5e-4."""
    market = market_of(HESTON, ("normal", 0.2, -0.58, 0.4), 0.02, 0.06)
    assert_allclose(ftm.price(ftm.American(ftm.Call(100), 0.5), market), 6.1606, rtol=5e-4)


@slow
def test_greeks(compile_quickly):
    base = {"spot": 100, "maturity": 1, "rate": 0.05, "dividend": 0.0, "vol": 0.2}

    def slope(name, step=1e-4):
        ends = (base | {name: base[name] + way * step} for way in (1, -1))
        high, low = (jumps.european(1, strike=105, law=MERTON, **end) for end in ends)
        return (high - low) / (2 * step)

    got = ftm.greeks(ftm.European(ftm.Call(105), 1), market_of(0.2, MERTON), order=1)
    assert_allclose(
        [got.delta, -got.theta, got.rho, got.dividend_rho, got.vega], list(map(slope, base)), 1e-4
    )


@slow
def test_the_derivative_in_an_intensity_of_0(compile_quickly):
    def price(intensity):
        market = market_of(0.1, ("normal", intensity, -0.5, 0.3))
        return ftm.price(ftm.European(ftm.Put(70), 0.1), market)

    exact = jumps.european(-1, 100, 70, 0.1, 0.05, 0, 0.1, ("normal", 1e-3, -0.5, 0.3)) / 1e-3
    assert_allclose(jax.jacfwd(price)(0.0), exact, rtol=2e-3)


def test_laws_that_no_market_has_are_warned_of():
    with pytest.warns(UserWarning, match="for -10 percent"):
        market_of(0.2, ("normal", 1, -10, 0.1))
    with pytest.warns(ftm.AccuracyWarning, match="a call may be far too low"):
        market_of(0.2, ("exponential", 0.1, 0.3, 0.95, 0.3))


@slow
def test_a_cash_dividend_and_a_local_volatility(compile_quickly):
    """The dividend is paid at once, and the surface is flat."""
    paid, law = ftm.Dividends([1e-9], cash=3.0), law_of(MERTON)
    market = ftm.LocalVol(100, lambda t, spot: 0.2, 0.05, discrete_dividends=paid, jumps=law)
    exact = jumps.european(1, 97, 100, 1, 0.05, 0, 0.2, MERTON)
    assert_allclose(ftm.price(ftm.European(ftm.Call(100), 1), market), exact, rtol=2e-5)


@slow
@pytest.mark.parametrize(
    "law",
    [MERTON, ("exponential", 8, 0.3, 0.1, 0.15), ("discrete", [20, 20, 0.2], [-0.02, 0.02, -0.5])],
    ids=lambda law: law[0],
)
def test_a_payoff_of_the_path_with_many_jumps_between_its_dates(law):
    """A put that starts at the money after a year."""
    contract = ftm.Exotic(lambda path: ftm.positive_part(path[0] - path[1]), [1, 2])
    exact = jumps.european(-1, 100, 100, 1, 0.05, 0, 0.1, law)
    assert_allclose(ftm.price(contract, market_of(0.1, law)), exact, rtol=2e-3)


@slow
def test_the_adjustment_of_a_call_that_is_held(compile_quickly):
    """Its exposure is its value, so default discounts it."""
    held, market = ftm.Portfolio([(1, ftm.European(ftm.Call(100), 1))]), market_of(0.2, MERTON)
    clean = jumps.european(1, 100, 100, 1, 0.05, 0, 0.2, MERTON)
    got = ftm.xva(held, market, ftm.Credit(0.03, 0.4))
    assert_allclose([got.clean, got.cva], [clean, -0.6 * np.expm1(-0.03) * clean], rtol=1e-3)


@slow
@longest
def test_calibrate_recovers_a_law():
    strikes, law = np.linspace(70, 130, 9), ("exponential", 1.0, 0.3, 0.08, 0.15)
    prices = np.stack([jumps.european(1, 100, strikes, t, 0.05, 0, 0.2, law) for t in (0.25, 1)])
    start = replace(market_of(0.25, law), jumps=ftm.ExponentialJumps(2, 0.5, 0.05, 0.1))
    book = ftm.European(ftm.Call(strikes), [[0.25], [1]])
    fit = ftm.calibrate(start, book, prices, ("vol", "jumps"))
    names = "vol", "intensity", "up", "mean_up", "mean_down"
    assert_allclose([fit.parameters[name] for name in names], [0.2, *law[1:]], rtol=1e-3)
