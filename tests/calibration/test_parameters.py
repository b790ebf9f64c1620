"""`calibrate` on parameters that are more than one number."""

import numpy as np

import ftm_jax as ftm
from tests.references.closed_forms import black_scholes


def test_the_knots_of_a_volatility_curve_come_back():
    times, vols = np.array([0.5, 1.0]), np.array([0.2, 0.3])
    prices = np.array(
        [black_scholes("call", 100, 100, vol, 0.03, t) for vol, t in zip(vols, times, strict=True)]
    )
    start = ftm.BlackScholes(100.0, ftm.Curve(times, [0.25, 0.25]), 0.03)
    fit = ftm.calibrate(start, ftm.European(ftm.Call(100.0), times), prices, "vol")
    np.testing.assert_allclose(fit.market.vol.values, vols, rtol=1e-4)
