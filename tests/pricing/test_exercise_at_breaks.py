"""Early exercise of payoffs that jump or are capped, where it pays right up to the break."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import ftm_jax as ftm
from tests.references import barriers, finite_differences

DATES = np.arange(1, 7) / 6


def price_and_two_derivatives(payoff, spot):
    def price(spot):
        return ftm.price(ftm.Bermudan(payoff, DATES), ftm.BlackScholes(spot, 0.2, 0.05))

    twice = jax.jit(lambda s: jax.jvp(lambda s: jax.jvp(price, (s,), (1.0,)), (s,), (1.0,)))
    (value, delta), (_, gamma) = twice(spot)
    return {"price": value, "delta": delta, "gamma": gamma}


def check(found, expected):
    for name, tolerance in (("price", 5e-4), ("delta", 5e-3), ("gamma", 3e-2)):
        assert found[name] == pytest.approx(expected[name], rel=tolerance)


def test_a_digital():
    expected = barriers.bermudan_greeks("digital_call", 95, 110, 0.2, 0.05, DATES)
    check(price_and_two_derivatives(ftm.DigitalCall(110), 95.0), expected)


def test_a_capped_call_as_a_plain_function():
    expected = finite_differences.two_rate_greeks(
        lambda s: np.clip(s - 100, 0, 10), 103, 0.2, 0.05, 1.0, exercise_dates=DATES
    )
    check(price_and_two_derivatives(lambda s: jnp.clip(s - 100, 0, 10), 103.0), expected)


def test_an_american_digital_is_paid_at_the_first_touch():
    vol, rate, ratio = 0.2, 0.05, 1.1
    tilt = rate / vol**2 - 0.5
    decay = (tilt**2 + 2 * rate / vol**2) ** 0.5
    z = np.log(ratio) / vol + decay * vol
    touch = ratio ** (tilt + decay) * ndtr(-z) + ratio ** (tilt - decay) * ndtr(2 * decay * vol - z)
    price = ftm.price(ftm.American(ftm.DigitalCall(110), 1), ftm.BlackScholes(100, vol, rate))
    assert price == pytest.approx(touch, rel=1e-3)
