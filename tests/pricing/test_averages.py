"""What an Asian tells the solver of its payoff."""

import jax
import pytest

import ftm_jax as ftm
from tests.references.closed_forms import black_scholes_greeks, geometric_asian

MARKET = ftm.BlackScholes(100, 0.2, 0.03)


@pytest.mark.slow
def test_a_digital_on_an_average_has_a_delta_on_fitted_paths():
    """With one fixing at the strike and one to come, it is a plain digital."""
    digital = ftm.Asian(ftm.DigitalCall(100), [1.0], past=[100.0])
    method = ftm.Method(ftm.FeatureChaos(4), 4, ftm.Sobol(2**14))
    delta = jax.grad(lambda spot: ftm.price(digital, ftm.BlackScholes(spot, 0.2, 0.03), method))
    expected = black_scholes_greeks("digital_call", 100, 100, 0.2, 0.03, 1)["delta"]
    assert float(delta(100.0)) == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_a_geometric_average_has_an_implied_vol_where_its_price_falls_with_the_vol():
    dates = [0.25, 0.5, 0.75, 1.0]
    call = ftm.Asian(ftm.Call(60), dates, average="geometric")
    price = geometric_asian("call", 100, 60, 0.2, 0.03, dates)
    assert float(ftm.implied_vol(price, call, MARKET)) == pytest.approx(0.2, rel=1e-3)
