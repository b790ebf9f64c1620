"""Relations that hold in every market."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ftm_jax as ftm
from tests.pricing.cases import QUARTERS, Legs, assert_close, market, vanilla

pytestmark = pytest.mark.usefixtures("compile_quickly")

strikes, vols, maturities = st.floats(60, 160), st.floats(0.1, 0.6), st.floats(0.05, 3)
rates, dividends, gaps = st.floats(-0.02, 0.08), st.floats(0, 0.06), st.floats(0, 0.05)
leg = st.tuples(st.integers(-2, 2), strikes)
legs = st.builds(Legs, leg, leg, leg)
SLACK = 1e-4  # of a spot of 100


@given(strikes, st.floats(0, 1.5), rates, dividends, st.floats(0, 30))
def test_put_call_parity(strike, vol, rate, dividend, maturity):
    call, put = (
        ftm.price(ftm.European(vanilla(kind, strike), maturity), market(100, vol, rate, dividend))
        for kind in ("call", "put")
    )
    forward = 100 * np.exp(-dividend * maturity) - strike * np.exp(-rate * maturity)
    assert_close(call - put, forward, 1e-8, floor=100)


@given(legs, vols, rates, gaps, gaps, maturities)
def test_a_dearer_loan_moves_the_two_sides_apart(legs, vol, rate, gap, more, maturity):
    def price(side, gap):
        two_rates = market(100, vol, rate, borrow_rate=rate + gap)
        return ftm.price(ftm.European(legs.payoff, maturity), two_rates, side=side)

    ladder = [("buyer", gap + more), ("buyer", gap), ("seller", gap), ("seller", gap + more)]
    assert np.diff([price(*rung) for rung in ladder]).min() > -SLACK


@given(legs, vols, gaps, maturities, st.floats(-0.1, 0.2))
def test_the_drift_does_not_matter(legs, vol, gap, maturity, drift):
    """`price` leaves the drift out, and the hedging equation keeps it."""
    contract = ftm.European(legs.payoff, maturity)
    drifting = market(100, vol, 0.01, borrow_rate=0.01 + gap, drift=drift)
    expected = ftm.price(contract, market(100, vol, 0.01, borrow_rate=0.01 + gap))
    assert_close(ftm.price(contract, drifting), expected, 1e-12, floor=1)
    assert_close(ftm.solve(ftm.hedging_bsde(contract, drifting)).y0, expected, 1e-4, floor=10)


@given(strikes, vols, maturities, st.floats(-5, 4))
def test_scaling_spot_and_strike_scales_the_price(strike, vol, maturity, exponent):
    def prices(scale):
        one_rate, two_rates = market(100 * scale, vol), market(100 * scale, vol, borrow_rate=0.09)
        k, dates = strike * scale, maturity * QUARTERS
        priced = [
            (ftm.European(Legs((1, k), (0, k), (1, k)).payoff, maturity), two_rates),
            (ftm.American(ftm.Put(k), maturity), one_rate),
            (ftm.KnockOut(ftm.Call(k), dates, lower=80 * scale, upper=170 * scale), one_rate),
        ]
        return np.array([ftm.price(*pair) for pair in priced]) / scale

    assert_close(prices(10**exponent), prices(1), 1e-7, floor=1)


@given(strikes, vols, rates, dividends, maturities)
def test_more_dates_to_exercise_are_worth_more(strike, vol, rate, dividend, maturity):
    contracts = [
        ftm.European(vanilla("put", strike), maturity),
        ftm.Bermudan(ftm.Put(strike), maturity * QUARTERS),
        ftm.American(ftm.Put(strike), maturity),
    ]
    prices = [ftm.price(contract, market(100, vol, rate, dividend)) for contract in contracts]
    assert np.diff(prices).min() > -1e-6
    assert prices[-1] >= max(strike - 100, 0)
