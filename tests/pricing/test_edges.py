"""Degenerate inputs on one asset: each gives the right limit, with finite derivatives."""

import jax
import numpy as np
import pytest
from numpy import exp

import ftm_jax as ftm
from tests.pricing.cases import (
    KINDS,
    LEGS,
    QUARTERS,
    Legs,
    assert_close,
    assert_greeks,
    assert_limit,
    market,
    vanilla,
)
from tests.references import barriers, quantlib
from tests.references.closed_forms import black_scholes, black_scholes_greeks, geometric_asian

pytestmark = pytest.mark.usefixtures("compile_quickly")

JIT_GREEKS, JIT_PRICE = jax.jit(ftm.greeks), jax.jit(ftm.price)
both_ways = pytest.mark.parametrize("greeks", [ftm.greeks, JIT_GREEKS], ids=["eager", "jit"])
FLAT = {"gamma": 0, "vega": 0, "vanna": 0, "volga": 0}
FORWARD_CALL = 100 * exp(-0.02) - 102 * exp(-0.05)


def limit(contract, market, tolerance=1e-9, **expected):
    """Checks the greeks eagerly, and the price under jit."""
    assert_limit(ftm.greeks(contract, market), tolerance, **expected)
    assert_close(JIT_PRICE(contract, market), expected["price"], tolerance, floor=1)


@both_ways
@pytest.mark.parametrize(
    ("kind", "spot", "strike", "price", "delta"),
    [
        ("call", 90, 100, 0, 0),
        ("call", 110, 100, 10, 1),
        ("put", 90, 100, 10, -1),
        ("digital_call", 1.02, 1, 1, 0),
        ("digital_put", 1.02, 1, 0, 0),
    ],
)
def test_maturity_zero(greeks, kind, spot, strike, price, delta):
    got = greeks(ftm.European(vanilla(kind, strike), 0), market(spot))
    assert_limit(got, price=price, delta=delta, rho=0, dividend_rho=0, **FLAT)


@both_ways
@pytest.mark.parametrize(("maturity", "vol"), [(0, 0.2), (1, 0), (0, 0)])
def test_a_certain_spot_on_the_strike_is_worth_nothing(greeks, maturity, vol):
    got = greeks(ftm.European(vanilla("straddle", 100), maturity), market(vol=vol, rate=0.02))
    assert_close(got.price, 0.0, 1e-12, floor=1)


@both_ways
def test_volatility_zero(greeks):
    got = greeks(ftm.European(vanilla("call", 102), 1), market(vol=0))
    assert abs(got.price - 0.99447) < 5e-6
    assert_limit(
        got,
        price=FORWARD_CALL,
        delta=exp(-0.02),
        theta=2 * exp(-0.02) - 5.1 * exp(-0.05),
        rho=102 * exp(-0.05),
        dividend_rho=-100 * exp(-0.02),
        **FLAT,
    )
    got = greeks(ftm.European(vanilla("digital_call", 102), 1), market(vol=0))
    assert_limit(got, price=exp(-0.05), delta=0, rho=-exp(-0.05), **FLAT)


@both_ways
@pytest.mark.parametrize(("maturity", "vol"), [(1e-12, 0.2), (1, 1e-9), (1, 1e-200)])
def test_next_to_the_degenerate_cases(greeks, maturity, vol):
    got = greeks(ftm.European(vanilla("call", 90), maturity), market(vol=vol))
    price = 100 * exp(-0.02 * maturity) - 90 * exp(-0.05 * maturity)
    assert_limit(got, 1e-6, price=price, delta=exp(-0.02 * maturity), gamma=0, vega=0)


@both_ways
def test_strike_zero(greeks):
    got = greeks(ftm.European(vanilla("call", 0), 1), market())
    assert_limit(got, 1e-7, price=100 * exp(-0.02), delta=exp(-0.02), rho=0, **FLAT)
    got = greeks(ftm.European(vanilla("put", 0), 1), market())
    assert_limit(got, price=0, delta=0, **FLAT)
    got = greeks(ftm.European(vanilla("digital_call", 0), 1), market())
    assert_limit(got, 1e-7, price=exp(-0.05), delta=0, **FLAT)


@both_ways
@pytest.mark.parametrize("kind", KINDS)
def test_a_tiny_spot_and_strike(greeks, kind):
    got = greeks(ftm.European(vanilla(kind, 0.005), 1), market(0.005))
    expected = black_scholes_greeks(kind, 0.005, 0.005, 0.2, 0.05, 1, 0.02)
    assert_greeks(got, expected, (1e-8, 1e-6, 1e-5))


def test_integers_for_every_input():
    got = ftm.greeks(ftm.European(vanilla("call", 3), 2), ftm.BlackScholes(5, 1, 0, dividend=1))
    assert_greeks(got, black_scholes_greeks("call", 5, 3, 1, 0, 2, 1), (1e-8, 1e-6, 1e-5))

    @jax.jit
    def traced(spot, strike, vol, rate, borrow, dividend, drift, maturity):
        rates = {"borrow_rate": borrow, "dividend": dividend, "drift": drift}
        contract = ftm.European(ftm.Call(strike), maturity)
        return ftm.price(contract, ftm.BlackScholes(spot, vol, rate, **rates))

    assert_close(traced(5, 3, 1, 0, 1, 1, 2, 2), black_scholes("call", 5, 3, 1, 1, 2, 1), 1e-8)
    contract = ftm.KnockOut(ftm.Call(3), [1, 2, 3, 4], lower=1, upper=20)
    expected = barriers.knock_out_price("call", 5, 3, 1, 0, [1, 2, 3, 4], lower=1, upper=20)
    assert_close(ftm.price(contract, ftm.BlackScholes(5, 1, 0)), expected, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("payoff", [ftm.Call(102), Legs((1, 102)).payoff], ids=["call", "sum"])
def test_volatility_zero_with_two_rates(payoff):
    limit(
        ftm.European(payoff, 1),
        market(vol=0, rate=0.01, borrow_rate=0.05),
        price=FORWARD_CALL,
        delta=exp(-0.02),
        rho=0,
        borrow_rho=102 * exp(-0.05),
        **FLAT,
    )


@pytest.mark.slow
def test_volatility_zero_picks_a_rate_between_the_two():
    """A bull spread is worth most at the rate that takes the forward just to its upper strike."""
    contract = ftm.European(Legs((1, 95), (-1, 103)).payoff, 1)
    calm = market(vol=0, rate=0.01, dividend=0, borrow_rate=0.06)
    limit(contract, calm, 1e-7, price=800 / 103, delta=8 / 103, gamma=0, rho=0, borrow_rho=0)


@pytest.mark.parametrize("vol", [0, 0.2])
def test_maturity_zero_with_two_rates(vol):
    contract = ftm.European(LEGS["straddle"].payoff, 0)
    limit(contract, market(90, vol, borrow_rate=0.08), price=10, delta=-1, borrow_rho=0, **FLAT)


@pytest.mark.parametrize("dividend", [0, 0.03])
def test_an_american_put_at_rate_zero_is_european(dividend):
    got = ftm.greeks(ftm.American(ftm.Put(100), 1), market(95, rate=0, dividend=dividend))
    expected = black_scholes_greeks("put", 95, 100, 0.2, 0, 1, dividend)
    if dividend == 0:  # any positive rate or negative dividend makes early exercise pay
        del expected["rho"], expected["dividend_rho"]
    assert_limit(got)
    assert_greeks(got, expected, (1e-6, 5e-3, 3e-2))


@pytest.mark.parametrize(
    ("spot", "strike", "maturity", "vol", "price", "delta"),
    [
        (90, 100, 0, 0.2, 10, -1),
        (110, 100, 0, 0.2, 0, 0),
        (90, 100, 1, 0, 10, -1),
        (110, 100, 1, 0, 0, 0),
        (100, 0, 1, 0.2, 0, 0),
        (50, 100, 1, 0.2, 50, -1),
    ],
)
def test_degenerate_american_puts(spot, strike, maturity, vol, price, delta):
    contract = ftm.American(ftm.Put(strike), maturity)
    limit(contract, market(spot, vol), 1e-6, price=price, delta=delta, **FLAT)


def test_an_american_without_volatility_waits_for_its_best_moment():
    times = np.linspace(0, 20, 200_001)
    best = np.max(100 * exp(-0.05 * times) - 100 * exp(-0.1 * times))
    limit(ftm.American(ftm.Put(100), 20), market(vol=0, dividend=0.1), 5e-4, price=best)


def test_a_tiny_american():
    expected = quantlib.american_price("put", 1, 1, 0.2, 0.05, 1, 0.02) * 0.005
    assert_close(ftm.price(ftm.American(ftm.Put(0.005), 1), market(0.005)), expected, 5e-4)


@pytest.mark.slow
def test_degenerate_bermudans():
    from_now = ftm.Bermudan(ftm.Put(100), QUARTERS - 0.25)
    limit(from_now, market(60), 1e-6, price=40, delta=-1, theta=0, **FLAT)
    price = 100 * exp(-0.05 / 4) - 90 * exp(-0.02 / 4)
    later = ftm.Bermudan(ftm.Put(100), QUARTERS)
    limit(later, market(90, 0), 1e-6, price=price, delta=-exp(-0.02 / 4), **FLAT)


def knock_out(dates, strike=100, lower=90, upper=130):
    return ftm.KnockOut(ftm.Call(strike), dates, lower=lower, upper=upper)


@pytest.mark.slow
@pytest.mark.parametrize("spot", [80, 89.999, 90, 130, 130.001])
def test_a_spot_beyond_the_barrier_on_date_zero(spot):
    limit(knock_out(QUARTERS - 0.25), market(spot), price=0, delta=0, theta=0, **FLAT)


@pytest.mark.slow
def test_knock_outs_without_volatility():
    alive = knock_out(QUARTERS, 102)
    limit(alive, market(vol=0), price=FORWARD_CALL, delta=exp(-0.02), **FLAT)
    limit(knock_out(QUARTERS, lower=101), market(vol=0), price=0, delta=0, **FLAT)


def test_barriers_out_of_reach_leave_a_european():
    got = ftm.greeks(knock_out(QUARTERS, lower=0, upper=1e9), market())
    assert_greeks(got, black_scholes_greeks("call", 100, 100, 0.2, 0.05, 1, 0.02), (1e-6,) * 3)


@pytest.mark.parametrize("spot", [20, 50, 70, 100, 160, 250, 1000])
def test_no_knock_out_of_a_call_is_negative(spot):
    for strike, lower, upper in [(100, 90, 100.1), (100, 99.9, 100.1), (129, 90, 130), (0, 1, 60)]:
        assert ftm.price(knock_out(QUARTERS, strike, lower, upper), market(spot)) >= 0


@pytest.mark.slow
def test_degenerate_asians():
    def asian(strike, dates=QUARTERS):
        return ftm.Asian(ftm.Call(strike), dates, average="geometric")

    mean = exp(0.03 * QUARTERS.mean() - 0.05)
    limit(asian(90), market(vol=0), price=100 * mean - 90 * exp(-0.05), delta=mean, gamma=0)
    for strike, dates in [(0, QUARTERS), (100, QUARTERS - 0.25)]:
        price = geometric_asian("call", 100, strike, 0.2, 0.05, dates, 0.02)
        limit(asian(strike, dates), market(), 5e-4, price=price)


@pytest.mark.parametrize(
    "contract",
    [
        ftm.Bermudan(ftm.Call(100), [0]),
        ftm.Asian(ftm.Call(100), [0]),
        ftm.KnockOut(ftm.Call(100), 0, lower=90),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_the_only_date_is_now(contract):
    assert_close(ftm.price(contract, market(110)), 10.0, 1e-9)
