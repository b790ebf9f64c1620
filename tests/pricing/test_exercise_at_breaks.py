"""Early exercise of payoffs that jump or are capped, where it pays right up to the break."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import ftm_jax as ftm
from tests.references import barriers, finite_differences
from tests.references.closed_forms import black_scholes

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


@pytest.mark.slow
def test_a_capped_call_as_a_plain_function():
    expected = finite_differences.two_rate_greeks(
        lambda s: np.clip(s - 100, 0, 10), 103, 0.2, 0.05, 1.0, exercise_dates=DATES
    )
    check(price_and_two_derivatives(lambda s: jnp.clip(s - 100, 0, 10), 103.0), expected)


def first_touch(level, vol=0.2, rate=0.05):
    """The value of 1, paid when a spot of 100 first reaches the level within a year."""
    ratio, tilt = level / 100, rate / vol**2 - 0.5
    decay = (tilt**2 + 2 * rate / vol**2) ** 0.5
    z = np.log(ratio) / vol + decay * vol
    return ratio ** (tilt + decay) * ndtr(-z) + ratio ** (tilt - decay) * ndtr(2 * decay * vol - z)


def up_and_out_call(level, vol=0.2, rate=0.05):
    """Struck at 100 and watched all the time, by reflection in the level."""

    def below_the_level(spot):
        call, above, digital = (
            black_scholes(kind, spot, strike, vol, rate, 1)
            for kind, strike in (("call", 100), ("call", level), ("digital_call", level))
        )
        return call - above - (level - 100) * digital

    image = (level / 100) ** (2 * rate / vol**2 - 1) * below_the_level(level**2 / 100)
    return below_the_level(100) - image


def test_an_american_digital_is_paid_at_the_first_touch():
    price = ftm.price(ftm.American(ftm.DigitalCall(110), 1), ftm.BlackScholes(100, 0.2, 0.05))
    assert price == pytest.approx(first_touch(110), rel=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("falls", [0, 1], ids=["spread", "butterfly"])
@pytest.mark.parametrize("cap", [102, 110, 120])
def test_an_american_with_a_cap_is_exercised_on_touching_it(cap, falls):
    payoff = ftm.Call(100) - (1 + falls) * ftm.Call(cap) + falls * ftm.Call(2 * cap - 100)
    price = ftm.price(ftm.American(payoff, 1), ftm.BlackScholes(100, 0.2, 0.05))
    assert price == pytest.approx((cap - 100) * first_touch(cap) + up_and_out_call(cap), rel=5e-5)
