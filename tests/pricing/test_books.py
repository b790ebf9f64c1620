"""Books of contracts, batches of markets, and JAX's own transformations of `price`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm
from tests.pricing.cases import QUARTERS, assert_close, assert_greeks, market
from tests.references import barriers, closed_forms, quantlib
from tests.references.closed_forms import black_scholes, black_scholes_greeks
from tests.references.finite_differences import two_rate_price
from tests.references.published import TWO_RATE

pytestmark = pytest.mark.usefixtures("compile_quickly")

STRIKES = np.array([90.0, 100, 110])
SCHEDULES = np.array([QUARTERS, [0, 0.1, 0.7, 1.5], 2 * QUARTERS])


def test_strikes_and_maturities_broadcast_and_greeks_have_those_axes():
    maturities = np.array([[0.5], [2]])
    got = ftm.greeks(ftm.European(ftm.Call(STRIKES), maturities), market())
    expected = black_scholes_greeks("call", 100, STRIKES, 0.2, 0.05, maturities, 0.02)
    assert got.price.shape == got.borrow_rho.shape == (2, 3)
    assert_greeks(got, expected, (1e-8, 1e-6, 1e-5))


def test_a_large_book_with_expired_contracts_and_quantities():
    strikes, maturities = np.linspace(0, 200, 1009), np.arange(1009) % 7 / 2
    quantities = np.arange(1009) % 5 - 2
    got = ftm.price(ftm.European(quantities * ftm.Put(strikes), maturities), market())
    expected = quantities * black_scholes("put", 100, strikes, 0.2, 0.05, maturities, 0.02)
    assert_close(got, expected, 1e-8, floor=100)


def test_one_array_may_be_two_terms_and_a_book_of_one_keeps_its_axis():
    both = jnp.array([1.5])
    got = ftm.price(ftm.European(ftm.Call(both), both), market([1.4]))
    assert_close(got, black_scholes("call", 1.4, [1.5], 0.2, 0.05, 1.5, 0.02), 1e-8)


@pytest.mark.slow
def test_greeks_have_the_books_axes_and_then_the_assets():
    terms = {"spots": [100, 95], "vols": [0.2, 0.3], "correlation": 0.4, "rate": 0.05}
    sizes = np.array([1.0, 2, 3])
    book = ftm.European(ftm.Basket(ftm.Call(0), np.outer(sizes, [1, -1])), 1)
    got = ftm.greeks(book, ftm.BlackScholes([100, 95], [0.2, 0.3], 0.05, correlation=0.4))
    one = closed_forms.bumped_greeks(closed_forms.margrabe, maturity=1, **terms)
    names = ("price", "delta", "vega", "theta", "dividend_rho", "gamma", "correlation")
    expected = {name: np.multiply.outer(sizes, one[name]) for name in names}
    assert_greeks(got, expected, (5e-4, 5e-3, 2e-2))
    assert (got.gamma.shape, got.vanna.shape, got.rho.shape) == ((3, 2, 2), (3, 2), (3,))


def test_a_book_of_bermudans_with_their_own_dates():
    expected = [
        barriers.bermudan_price("put", 100, strike, 0.2, 0.05, dates, 0.02)
        for strike, dates in zip(STRIKES, SCHEDULES, strict=True)
    ]
    assert_close(ftm.price(ftm.Bermudan(ftm.Put(STRIKES), SCHEDULES), market()), expected, 5e-4)


def test_a_book_of_asians_with_their_own_dates():
    book = ftm.Asian(ftm.Put(STRIKES[:2, None]), SCHEDULES, average="geometric")
    expected = [
        closed_forms.geometric_asian("put", 100, STRIKES[:2], 0.2, 0.05, dates, 0.02)
        for dates in SCHEDULES
    ]
    assert_close(ftm.price(book, market()), np.transpose(expected), 5e-4)


def test_a_book_of_barriers():
    uppers = [105, 115, 125, 135]  # as many as there are dates, which must not pair up with them
    got = ftm.price(ftm.KnockOut(ftm.DigitalPut(100), QUARTERS, upper=uppers), market())
    expected = [
        barriers.knock_out_price("digital_put", 100, 100, 0.2, 0.05, QUARTERS, 0.02, upper=upper)
        for upper in uppers
    ]
    assert_close(got, expected, 1e-3)


def test_a_book_of_americans():
    got = ftm.price(ftm.American(ftm.Put(STRIKES), [2, 1, 0]), market())
    first = [
        quantlib.american_price("put", 100, k, 0.2, 0.05, t, 0.02) for k, t in [(90, 2), (100, 1)]
    ]
    assert_close(got, [*first, 10], 5e-4)


def test_a_batch_of_two_rate_markets_in_which_one_is_invalid():
    contract = ftm.European(ftm.Straddle(100), 2)

    def price(vol, borrow_rate):
        return ftm.price(contract, ftm.BlackScholes(100, vol, 0.01, borrow_rate=borrow_rate))

    got = jax.vmap(price)(np.array([0.2, 0.3, 0, 0.2]), np.array([0.06, 0.01, 0.06, 0]))
    expected = [
        two_rate_price(TWO_RATE["straddle"].payoff, 100, 0.2, 0.01, 2, 0.06),
        black_scholes("straddle", 100, 100, 0.3, 0.01, 2),
        100 - 100 * np.exp(-0.12),
    ]
    assert_close(got[:3], expected, 1e-4)
    assert np.isnan(got[3])


def test_a_book_in_a_batch_of_markets():
    spots = np.array([80.0, 120])
    got = jax.vmap(lambda s: ftm.price(ftm.European(ftm.Call(STRIKES), 1), market(s)))(spots)
    assert_close(got, black_scholes("call", spots[:, None], STRIKES, 0.2, 0.05, 1, 0.02), 1e-8)


def test_plain_derivatives_of_a_digital_in_both_modes():
    def price(x):
        spot, vol, rate, maturity, strike = x
        return ftm.price(ftm.European(ftm.DigitalCall(strike), maturity), market(spot, vol, rate))

    x = np.array([100, 0.2, 0.05, 1, 108])
    g = black_scholes_greeks("digital_call", 100, 108, 0.2, 0.05, 1, 0.02)
    first = [g["delta"], g["vega"], g["rho"], -g["theta"], -g["delta"] * 100 / 108]
    assert_close(jax.grad(price)(x), first, 1e-6)
    assert_close(jax.jacfwd(price)(x), first, 1e-6)
    second = [[g["gamma"], g["vanna"]], [g["vanna"], g["volga"]]]
    assert_close(jax.hessian(price)(x)[:2, :2], second, 1e-5)


@pytest.mark.slow
def test_a_plain_hessian_sees_the_kink_of_the_two_rate_driver():
    def price(spot):
        two_rates = ftm.BlackScholes(spot, 0.2, 0.01, borrow_rate=0.06)
        return ftm.price(ftm.European(ftm.Straddle(100), 2), two_rates)

    assert_close(jax.hessian(price)(100.0), TWO_RATE["straddle"].greeks["gamma"], 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("spot", [92.0, 105.0])
def test_a_plain_hessian_of_a_sampled_price(spot):
    def price(spot):
        return ftm.price(ftm.Asian(ftm.Call(100), QUARTERS, average="geometric"), market(spot))

    spots = spot + np.array([-0.01, 0, 0.01])
    values = closed_forms.geometric_asian("call", spots, 100, 0.2, 0.05, QUARTERS, 0.02)
    assert_close(jax.hessian(price)(spot), values @ [1, -2, 1] / 0.01**2, 2e-2)
