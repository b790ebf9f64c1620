"""Books of Europeans that share one transposed sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.markets import cases
from tests.references import one_factor
from tests.references.closed_forms import black_scholes, black_scholes_greeks, cev_call
from tests.references.diffusions import heston_put

STRIKES, MATURITIES = np.array([60.0, 95, 100, 125]), np.array([[1 / 365], [0.07], [0.6], [5.0]])


def flat(vol=0.25, spot=100.0):
    return ftm.LocalVol(spot, ftm.Surface([1.0], [90.0, 110], vol * jnp.ones((1, 2))), 0.03)


def test_a_day_and_five_years_in_one_book(compile_quickly):
    market = ftm.LocalVol(100, lambda t, spot: 2.5 / jnp.sqrt(spot), 0.03, dividend=0.01)
    prices = ftm.price(ftm.European(ftm.Call(STRIKES), MATURITIES), market)
    expected = [cev_call(100, STRIKES, 2.5, 0.5, 0.03, t, 0.01) for t in MATURITIES[:, 0]]
    assert_allclose(prices, expected, rtol=2e-5, atol=1e-5)


@pytest.mark.slow
def test_maturities_before_on_and_after_knots_and_dividends(compile_quickly):
    market, model = cases.local()
    maturities = np.array([0.05, 0.1, 0.4, 0.5, 0.77, 2.5])
    prices = ftm.price(ftm.European(ftm.Put(97), maturities), market)
    expected = [one_factor.price(model, one_factor.Deal(cases.put(97), t)) for t in maturities]
    assert_allclose(prices, expected, rtol=2e-5, atol=1e-4)


@pytest.mark.slow
def test_heston():
    market = ftm.Heston(100, **cases.HESTON, rate=0.03)
    expected = np.vectorize(heston_put)(100, STRIKES, MATURITIES[1:], 0.03, **cases.HESTON)
    prices = ftm.price(ftm.European(ftm.Put(STRIKES), MATURITIES[1:]), market)
    assert_allclose(prices, expected, rtol=2e-4, atol=2e-4)


@pytest.mark.slow
def test_digitals_and_a_maturity_of_zero(compile_quickly):
    prices = ftm.price(ftm.European(ftm.DigitalPut([99.0, 104]), [[0.0], [0.02], [1.0]]), flat())
    later = black_scholes("digital_put", 100, np.array([99, 104]), 0.25, 0.03, [[0.02], [1.0]])
    assert_allclose(prices, [[0, 1], *later], atol=1e-5)


@pytest.mark.slow
def test_derivatives_in_both_modes_and_to_second_order(compile_quickly):
    strikes, maturities = np.array([90.0, 105]), np.array([0.3, 1.5])

    def total(x):
        book = ftm.European(ftm.Call(strikes), maturities + x[2])
        return ftm.price(book, flat(x[1], x[0])).sum()

    def gradient(x):
        return (jax.grad(total)(x),) * 2

    second, first = jax.jit(jax.jacfwd(gradient, has_aux=True))(jnp.array([100, 0.25, 0]))
    greeks = black_scholes_greeks("call", 100, strikes, 0.25, 0.03, maturities)
    expected = {name: np.sum(value) for name, value in greeks.items()}
    assert_allclose(first, [expected["delta"], expected["vega"], -expected["theta"]], rtol=1e-3)
    assert_allclose(second[0, :2], [expected["gamma"], expected["vanna"]], rtol=1e-2)
    assert_allclose(second[1, 1], expected["volga"], rtol=1e-2)


@pytest.mark.slow
def test_a_batch_of_markets_with_one_that_is_not_valid(compile_quickly):
    book = ftm.European(ftm.Call(STRIKES), 0.5)
    prices = jax.vmap(lambda vol: ftm.price(book, flat(vol)))(jnp.array([0.1, 0.6, jnp.nan]))
    expected = black_scholes("call", 100, STRIKES, np.array([[0.1], [0.6]]), 0.03, 0.5)
    assert_allclose(prices[:2], expected, rtol=2e-5, atol=1e-5)
    assert np.isnan(prices[2]).all()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (2,)], ids=["alone", "book"])
def test_a_strike_that_is_hardly_reached_is_priced_at_about_nothing(shape, compile_quickly):
    for strike in np.linspace(104, 125, 22):
        price = ftm.price(ftm.European(ftm.Call(np.full(shape, strike)), 0.004), flat())
        assert_allclose(price, black_scholes("call", 100, strike, 0.25, 0.03, 0.004), atol=1e-6)


def heston_calls(strikes, maturity, *parameters):
    puts = np.vectorize(heston_put)(100, strikes, maturity, 0.03, *parameters)
    return puts + 100 - strikes * np.exp(-0.03 * maturity)


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "sigma"), [(30.0, 3.0), (100.0, 10.0)])
def test_a_variance_that_reverts_fast_leaves_room_for_calls(kappa, sigma):
    strikes, parameters = np.array([106.0, 141, 187]), (0.04, kappa, 0.04, sigma, -0.7)
    prices = ftm.price(ftm.European(ftm.Call(strikes), 2), ftm.Heston(100, *parameters, 0.03))
    assert_allclose(prices, heston_calls(strikes, 2, *parameters), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ftm_jax.AccuracyWarning")  # these are all but worthless
@pytest.mark.parametrize("strikes", [116.93, np.array([110.0, 116.93, 125])], ids=["alone", "book"])
def test_a_call_is_never_worth_less_than_nothing(strikes):
    parameters = 0.04, 1.0, 0.04, 0.5, -0.99
    prices = ftm.price(ftm.European(ftm.Call(strikes), 0.5), ftm.Heston(100, *parameters, 0.03))
    assert prices.min() >= 0
    assert_allclose(prices, heston_calls(strikes, 0.5, *parameters), atol=5e-3)
