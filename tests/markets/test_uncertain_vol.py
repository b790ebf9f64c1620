"""`UncertainVol`, against published values and a monotone scheme of the tests' own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.markets.cases import call, put
from tests.references import quantlib, uncertain

SIDES = {"seller": 1, "buyer": -1}
each_side = pytest.mark.parametrize("side", SIDES)
MARKET = ftm.UncertainVol(100, 0.15, 0.3, 0.05)


def reference(payments, side, spot=100, more=0.0, **terms):
    vols = 0.15 + more, 0.3 + more
    return uncertain.price(payments, spot, *vols, 0.05, SIDES[side], cells=300, **terms)


def butterfly(make, centre=100.0, wing=10.0):
    low, middle, high = (make(centre + way * wing) for way in (-1, 0, 1))
    return (
        low - 2 * middle + high if make is ftm.Call else lambda s: low(s) - 2 * middle(s) + high(s)
    )


@pytest.mark.parametrize(
    ("payoff", "published", "tolerance"),
    [(butterfly(ftm.Call), 2.29769, 2e-5), (ftm.DigitalCall(100), 0.4419641, 1e-3)],
    ids=["butterfly", "digital"],
)
def test_the_values_of_pooley_forsyth_and_vetzal(payoff, published, tolerance):
    market = ftm.UncertainVol(100, 0.15, 0.25, 0.1)
    got = ftm.price(ftm.European(payoff, 0.25), market, side="buyer")
    assert_allclose(got, published, rtol=tolerance)


@each_side
@pytest.mark.parametrize("seed", range(2))
def test_drawn_butterflies(side, seed):
    centre, wing, maturity = np.random.default_rng(seed).uniform([90, 8, 0.2], [110, 20, 1.5])
    got = ftm.price(ftm.European(butterfly(ftm.Call, centre, wing), maturity), MARKET, side=side)
    assert_allclose(got, reference({maturity: butterfly(call, centre, wing)}, side), rtol=2e-4)


@each_side
def test_a_barrier(side):
    got = ftm.price(ftm.Barrier(ftm.Put(100), 0.5, lower=80, upper=125), MARKET, side=side)
    assert_allclose(got, reference({0.5: put(100)}, side, lower=80.0, upper=125.0), rtol=2e-4)


@pytest.mark.slow
@each_side
def test_an_american_put_is_convex_and_so_takes_one_volatility(side):
    exact = quantlib.american_price("put", 100, 100, 0.3 if side == "seller" else 0.15, 0.05, 0.5)
    assert_allclose(ftm.price(ftm.American(ftm.Put(100), 0.5), MARKET, side=side), exact, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("low", "high", "rate", "maturity"),
    [(0.02, 0.4, 0.05, 1), (0.1, 0.4, 0.03, 1), (0.05, 0.8, 0.1, 5)],
)
def test_the_buyer_exercises_close_to_the_strike_if_the_range_is_wide(low, high, rate, maturity):
    market, contract = ftm.UncertainVol(100, low, high, rate), ftm.American(ftm.Put(100), maturity)
    exact = quantlib.american_price("put", 100, 100, low, rate, maturity)
    assert_allclose(ftm.price(contract, market, side="buyer"), exact, rtol=2e-4)


@pytest.mark.slow
@each_side
def test_a_calendar_spread_is_netted(side):
    held = [(1, ftm.European(ftm.Call(90), 1)), (-1, ftm.European(ftm.Call(100), 0.5))]
    exact = reference({1: call(90), 0.5: lambda s: -call(100)(s)}, side)
    assert_allclose(ftm.price(ftm.Portfolio(held), MARKET, side=side), exact, rtol=2e-4)


@pytest.mark.slow
def test_delta_and_vega(compile_quickly):
    def slope(name, middle, step):
        paid, ends = {0.5: butterfly(call, 120)}, {"lower": 40.0, "upper": 300.0}  # a fixed grid
        high, low = (reference(paid, "seller", **ends, **{name: middle + s}) for s in (step, -step))
        return (high - low) / (2 * step)

    got = ftm.greeks(ftm.European(butterfly(ftm.Call, 120), 0.5), MARKET, order=1)
    assert_allclose(got.delta, slope("spot", 100, 0.5), rtol=2e-3)
    assert_allclose(got.vega, slope("more", 0, 2e-3), rtol=5e-3)  # its two parts nearly cancel
