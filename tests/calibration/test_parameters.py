"""`calibrate` on curves, surfaces and Heston's parameters."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.calibration.instruments import Instruments, stacked
from ftm_jax.pricing.equation import sign_of
from ftm_jax.pricing.request import Request
from ftm_jax.pricing.routing import shared
from tests.calibration.chains import HESTON
from tests.markets import cases
from tests.references import one_factor
from tests.references.closed_forms import black_scholes, black_scholes_greeks
from tests.references.diffusions import heston_put

TIMES, VOLS, RATES = np.array([0.5, 1.0]), np.array([0.2, 0.3]), np.array([0.01, 0.04])


def test_the_knots_of_a_volatility_curve_come_back():
    prices = black_scholes("call", 100, 100, VOLS, 0.03, TIMES)
    start = ftm.BlackScholes(100.0, ftm.Curve(TIMES, [0.25, 0.25]), 0.03)
    fit = ftm.calibrate(start, ftm.European(ftm.Call(100.0), TIMES), prices, "vol")
    assert_allclose(fit.market.vol.values, VOLS, rtol=1e-4)


@pytest.mark.slow
def test_standard_errors_and_derivatives_of_two_curves():
    """Against linear least squares with Black and Scholes's greeks."""
    strikes = np.array([[85.0], [100], [115]])
    book = ftm.European(ftm.Call(strikes), TIMES)
    noise = 1e-3 * np.array([[1, -2], [-1, 1], [2, 1]])
    prices = black_scholes("call", 100, strikes, VOLS, RATES, TIMES) + noise
    start = ftm.BlackScholes(100, ftm.Curve(TIMES, [0.6, 0.6]), ftm.Curve(TIMES, [0.0, 0.0]))

    def fitted(prices):
        fit = ftm.calibrate(start, book, prices, ("vol", "rate"))
        return jax.numpy.append(fit.market.vol.values, fit.market.rate.values), fit

    slopes, fit = jax.jacfwd(fitted, has_aux=True)(prices)
    greeks = black_scholes_greeks("call", 100, strikes, VOLS, RATES, TIMES)
    jacobian = np.hstack(
        [(greeks[x][..., None] * np.eye(2)).reshape(6, 2) for x in ("vega", "rho")]
    )
    response = np.linalg.pinv(jacobian)
    scatter = np.linalg.norm(noise.ravel() - jacobian @ response @ noise.ravel()) / 2**0.5
    found = np.append(fit.parameters["vol"], fit.parameters["rate"])
    assert fit.converged
    assert_allclose(found, np.append(VOLS, RATES) + response @ noise.ravel(), atol=1e-6)
    errors = np.append(fit.stderr["vol"], fit.stderr["rate"])
    assert_allclose(errors, scatter * np.linalg.norm(response, axis=1), rtol=0.01)
    assert_allclose(slopes.reshape(4, 6), response, atol=1e-4)


@pytest.mark.slow
def test_a_curve_of_borrowing_rates():
    """The seller of a call always borrows."""
    prices = black_scholes("call", 100, 100, 0.2, np.array([0.05, 0.07]), TIMES)
    start = ftm.BlackScholes(100, 0.2, 0.02, borrow_rate=ftm.Curve(TIMES, [0.03, 0.03]))
    fit = ftm.calibrate(start, ftm.European(ftm.Call(100), TIMES), prices, "borrow_rate")
    assert_allclose(fit.market.borrow_rate.values, [0.05, 0.07], atol=1e-5)


@pytest.mark.slow
def test_the_knots_of_a_surface_come_back_and_an_unseen_row_is_undetermined(optimised):
    times, levels = [0.4, 1.0, 2.0], np.array([80.0, 100, 120])
    values = np.array([[0.32, 0.24, 0.2], [0.27, 0.22, 0.21]])

    def vol(t, spot):
        return np.interp(np.log(spot), np.log(levels), values[int(t > 0.4)])

    model, strikes = one_factor.Model(100, vol, 0.03, breaks=(0.4,)), [80.0, 92, 104, 120]
    prices = [
        [one_factor.price(model, one_factor.Deal(cases.put(k), t)) for k in strikes]
        for t in times[:2]
    ]
    start = ftm.LocalVol(100, ftm.Surface(times, levels, np.full((3, 3), 0.4)), 0.03)
    fit = ftm.calibrate(start, ftm.European(ftm.Put(strikes), [[0.4], [1.0]]), prices)
    assert_allclose(fit.parameters["vol"][:2], values, rtol=1e-3)
    assert fit.stationary and np.isinf(fit.stderr["vol"][2]).all()


@pytest.mark.slow
@pytest.mark.longest
def test_hestons_parameters_come_back_from_a_poor_start(optimised):
    strikes, maturities = np.array([80.0, 92, 100, 108, 120]), np.array([[0.25], [0.8], [1.8]])
    prices = np.vectorize(heston_put)(100, strikes, maturities, 0.03, **HESTON)
    start = ftm.Heston(100, v0=0.3, kappa=0.3, theta=0.005, sigma=0.1, rho=0.5, rate=0.03)
    fit = ftm.calibrate(start, ftm.European(ftm.Put(strikes), maturities), prices)
    assert fit.converged
    assert_allclose([fit.parameters[name] for name in HESTON], list(HESTON.values()), rtol=0.01)


def test_a_list_shares_a_sweep_by_the_picked_method_as_a_book_does():
    market, strikes = ftm.LocalVol(100, ftm.Surface(1, 100, [[0.2]]), 0.03), [90.0, 110.0]
    coarse = ftm.Method(ftm.MarkovChaos(16), 8, scheme=ftm.SecondOrder())
    listed = stacked([ftm.European(ftm.Put(strike), 1.0) for strike in strikes])
    instruments = Instruments(*listed, coarse, None, "seller")
    book = ftm.European(ftm.Put(strikes), 1.0)
    assert shared(book, None, Request(market, coarse, sign_of("seller"), None)) is not None
    assert_allclose(instruments.prices(market), ftm.price(book, market, coarse), rtol=1e-9)
