"""With x64 off, against independent references. Any warning fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.sampling.points import numbered, total
from tests.calibration import chains
from tests.devices.problems import two_rates
from tests.references import published
from tests.references.closed_forms import black_scholes

pytestmark = pytest.mark.usefixtures("single")


def straddle():
    return ftm.European(ftm.Straddle(100), 2)


@pytest.mark.parametrize(("kind", "payoff"), [("call", ftm.Call), ("digital_put", ftm.DigitalPut)])
def test_one_rate_prices(kind, payoff, compile_quickly):
    strikes, maturities = np.array([20, 80, 100, 125, 500]), np.array([[0.01], [1], [10]])
    # A digital pays 1. At the least variance, the last bit of the spot alone moves it by 3e-5.
    scale = np.maximum(100, strikes) if kind == "call" else 10
    for vol in (0.01, 0.2, 1.0):
        market = ftm.BlackScholes(100, vol, 0.05, dividend=0.02)
        prices = ftm.price(ftm.European(payoff(strikes), maturities), market)
        assert prices.dtype == np.float32
        exact = black_scholes(kind, 100, strikes, vol, 0.05, maturities, 0.02)
        assert_allclose((np.asarray(prices) - exact) / scale, 0, atol=1e-5)


@pytest.mark.slow
def test_two_rate_price_and_greeks(compile_quickly):
    found = ftm.greeks(straddle(), two_rates())
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype("float32")}
    expected = published.TWO_RATE["straddle"].greeks
    first_order = dict.fromkeys(("delta", "vega", "rho", "borrow_rho", "theta"), 5e-3)
    for name, tolerance in {"price": 5e-4, "gamma": 2e-2, **first_order}.items():
        assert_allclose(getattr(found, name), expected[name], rtol=tolerance, err_msg=name)


def test_the_highest_order_does_not_overflow(compile_quickly):
    spread = ftm.European(ftm.Call(95) - 2 * ftm.Call(105), 0.25)
    price = ftm.price(spread, two_rates(), ftm.Method(ftm.StateChaos(1024)))
    assert_allclose(price, published.TWO_RATE["call_spread"].greeks["price"], rtol=5e-4)


def test_early_exercise(compile_quickly):
    put = ftm.American(ftm.Put(100), 1)
    price = ftm.price(put, ftm.BlackScholes(100, 0.15, 0.03))
    assert_allclose(price, published.row("american_benchop_put")["value"], rtol=5e-4)


def _allen_cahn():
    forward = ftm.Brownian(np.zeros(100), 2**0.5)
    return ftm.BSDE(forward, lambda t, x, y, z: y**3 - y, lambda x: 1 / (2 + 0.4 * x @ x), 0.3)


def _hjb():
    forward = ftm.Brownian(np.zeros(100), 2**0.5)
    return ftm.BSDE(forward, lambda t, x, y, z: z @ z / 2, lambda x: jnp.log((1 + x @ x) / 2), 1)


def _default_risk():
    def driver(t, x, y, z):
        return (jnp.clip(0.2 - 0.009 * (y - 50), 0.02, 0.2) / 3 + 0.02) * y

    return ftm.BSDE(ftm.GeometricBrownian(np.full(100, 100), 0.02, 0.2), driver, jnp.min, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "make"),
    [("allen_cahn", _allen_cahn), ("hjb_lq", _hjb), ("default_risk", _default_risk)],
)
def test_a_hundred_dimensions(name, make):
    assert_allclose(ftm.solve(make()).y0, published.row(f"deep_{name}_d100")["value"], rtol=2e-3)


def test_a_calibrated_volatility(compile_quickly):
    strikes = np.array([80, 100, 120])
    book, start = ftm.European(ftm.Call(strikes), 1), ftm.BlackScholes(100, 0.4, 0.03)
    prices = black_scholes("call", 100, strikes, 0.23, 0.03, 1)
    fit = ftm.calibrate(start, book, prices)
    assert fit.converged
    assert_allclose(fit.market.vol, 0.23, rtol=0, atol=1e-4)
    assert_allclose(ftm.implied_vol(prices, book, start), 0.23, rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["local-vol", "heston"])
def test_a_fitted_smile(model):
    quotes = chains.heston(*chains.grid(np.array([0.1, 0.4, 1.0])))
    market = ftm.calibrate_chain(quotes, model=model).market
    assert market.spot.dtype == np.float32
    assert_allclose(chains.repriced(quotes, market), quotes.mid, atol=0.005)


def test_a_sum_of_many_chunks_keeps_its_digits():
    chunks = 100_000
    found = jax.jit(lambda x: total(numbered(chunks, lambda _: x), None))(np.float32(0.1))
    assert_allclose(found, 0.1 * chunks, rtol=2e-7)


def test_a_price_from_ten_million_points():
    method = ftm.Method(sampler=ftm.Sobol(10**7))
    price = ftm.price(straddle(), ftm.BlackScholes(100, 0.2, 0.01), method)
    assert_allclose(price, black_scholes("straddle", 100, 100, 0.2, 0.01, 2), rtol=2e-6)


def test_the_error_estimate_includes_rounding(compile_quickly):
    bsde = ftm.BSDE(ftm.Brownian(0.3), ftm.AffineDriver(0.1, 0), jnp.exp, 1)
    method = ftm.Method(ftm.StateChaos(4), 2, ftm.Quadrature(20))
    error = ftm.estimate_error(bsde, method)
    assert error.rounding > 0
    assert abs(float(ftm.solve(bsde, method).y0) - np.exp(0.7)) <= error.total < 1e-4


@pytest.mark.slow
def test_features_with_early_exercise():
    row = published.row("bcj_max_call_d5_S100")
    contract = ftm.Bermudan(ftm.BestOf(ftm.Call(100)), row["parameters"]["dates"])
    got = ftm.price(contract, ftm.BlackScholes([100] * 5, 0.2, 0.05, dividend=0.1))
    assert got.dtype == np.float32
    assert_allclose(got, row["value"], rtol=2e-3)
