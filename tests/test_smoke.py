"""One pass through each path of the solver. CI also runs these on the newest JAX."""

import jax
import numpy as np
import pytest

import ftm_jax as ftm
from tests.references import closed_forms, published


def test_the_papers_scheme_on_paths():
    row = published.PAPER_SCHEME[0]
    market = ftm.BlackScholes(100, 0.2, 0.01, drift=0.05)
    bsde = ftm.hedging_bsde(ftm.European(ftm.Straddle(100), 2), market)
    method = ftm.Method(ftm.PathChaos(row.order), row.steps, ftm.Sobol(2**17), ftm.ImplicitEuler())
    solution = ftm.solve(bsde, method)
    assert solution.y0 == pytest.approx(row.exact[0], abs=0.002)
    assert solution.z0 == pytest.approx(row.exact[1], abs=0.02)


def test_gamma_through_the_two_rate_driver():
    def price(spot):
        market = ftm.BlackScholes(spot, 0.2, 0.01, borrow_rate=0.06)
        return ftm.price(ftm.European(ftm.Straddle(100), 2), market)

    expected = published.TWO_RATE["straddle"].greeks["gamma"]
    assert jax.jit(jax.hessian(price))(100.0) == pytest.approx(expected, rel=1e-2)


def test_a_book_on_two_assets():
    strikes, spots, vols = np.array([90.0, 110.0]), [100, 105], [0.2, 0.3]
    market = ftm.BlackScholes(spots, vols, 0.05, correlation=0.5)
    prices = ftm.price(ftm.European(ftm.BestOf(ftm.Call(strikes)), 1), market)
    expected = [closed_forms.stulz("max_call", spots, k, vols, 0.5, 0.05, 1) for k in strikes]
    np.testing.assert_allclose(prices, expected, rtol=2e-4)


def test_a_kink_exactly_at_the_median_keeps_its_derivatives():
    # With rate = vol²/2 the strike falls on the middle edge of the quadrature's panels.
    market = ftm.BlackScholes(100, 0.5, 0.125)
    greeks = ftm.greeks(ftm.European(ftm.DigitalCall(100), 1), market)
    expected = closed_forms.black_scholes_greeks("digital_call", 100, 100, 0.5, 0.125, 1)
    for name in ("delta", "gamma", "vega"):
        assert getattr(greeks, name) == pytest.approx(expected[name], rel=1e-6)
