"""A poor price is tried again, and one that stays poor warns."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.pricing import request
from ftm_jax.pricing.greeks import _warn_of_overflow
from tests.references.closed_forms import black_scholes
from tests.references.diffusions import heston_put

pytestmark = pytest.mark.filterwarnings("error::ftm_jax.AccuracyWarning")

MARKET = ftm.BlackScholes(100, 0.2, 0.03)
NOISY = ftm.Method(sampler=ftm.MonteCarlo(2**12))


def call(strike):
    return ftm.European(ftm.Call(strike), 1.0)


@pytest.mark.usefixtures("compile_quickly")
@pytest.mark.parametrize("fn", [ftm.price, ftm.greeks])
def test_a_poor_price_warns_and_names_the_worst_of_a_book(fn):
    fn(call(np.array([1.0, 2.0, 3.0])), MARKET, NOISY)
    worst = r"contract \[1\] of the book, the worst of 2 poor ones, may be off by about \d+%"
    with pytest.warns(ftm.AccuracyWarning, match=worst) as caught:
        fn(call(np.array([1.0, 170.0, 120.0])), MARKET, NOISY)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.usefixtures("compile_quickly")
def test_in_single_precision_too():
    market = ftm.BlackScholes(np.float32(100), 0.2, 0.03)
    with pytest.warns(ftm.AccuracyWarning, match="the price may be off"):
        assert ftm.price(call(150.0), market, NOISY).dtype == np.float32


def test_a_noisy_price_gets_more_points_and_the_others_stay_as_they_are(monkeypatch):
    def book(levels):
        payoff = ftm.DigitalCall(jnp.asarray(levels))
        return ftm.European(ftm.WorstOf(payoff), 1.0)

    market, levels = ftm.BlackScholes([100] * 6, 0.2, 0.0), [90.0, 103.0]
    truth = black_scholes("digital_call", 100, np.array(levels), 0.2, 0.0, 1.0) ** 6
    with monkeypatch.context() as patch, pytest.warns(ftm.AccuracyWarning):
        patch.setattr(request, "SECONDS", -1)
        first = ftm.price(book(levels), market)
    retried = ftm.price(book(levels), market)
    assert retried[0] == first[0] and retried[1] != first[1]
    assert_allclose(retried, truth, rtol=1e-2)


@pytest.mark.slow
def test_a_far_call_under_heston_over_ten_years():
    terms = 0.04, 0.5, 0.04, 1.0, -0.9
    market, far = ftm.Heston(100.0, *terms, 0.0), ftm.European(ftm.Call(130.0), 10.0)
    truth = heston_put(100, 130, 10, 0.0, *terms) - 30
    assert_allclose(ftm.price(far, market), truth, rtol=2e-3)


@pytest.mark.usefixtures("compile_quickly")
@pytest.mark.parametrize("payoff", [ftm.DigitalCall, ftm.DigitalPut])
def test_a_digital_whose_range_underflows_is_refused_and_not_priced_at_0(payoff):
    market = ftm.BlackScholes(np.float32(100), 1.85, 0.0273)
    with pytest.raises(ValueError, match="use double precision"):
        ftm.price(ftm.European(payoff(4.9787), 21.0), market)


def test_greeks_that_overflow_are_named():
    names = [field.name for field in dataclasses.fields(ftm.Greeks)]
    found = ftm.Greeks(**dict.fromkeys(names, 1.0) | {"gamma": np.inf, "volga": np.nan})
    with pytest.warns(ftm.AccuracyWarning, match="not finite: gamma, volga"):
        _warn_of_overflow(found)
