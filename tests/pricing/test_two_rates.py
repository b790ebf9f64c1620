"""Borrowing dearer than lending, against finite differences."""

import jax
import numpy as np
import pytest

import ftm_jax as ftm
from tests.pricing.cases import LEGS, QUARTERS, Legs, assert_close, assert_greeks, market
from tests.references.averages import two_rate_geometric_asian
from tests.references.closed_forms import (
    black_scholes,
    black_scholes_greeks,
    geometric_asian,
)
from tests.references.finite_differences import two_rate_greeks, two_rate_price
from tests.references.published import TWO_RATE, TWO_RATE_MARKET

pytestmark = pytest.mark.usefixtures("compile_quickly")

TOLERANCES, LOOSER = (1e-4, 2e-3, 1e-2), {"vanna": 3e-2, "volga": 3e-2}
sides = pytest.mark.parametrize("side", ["seller", "buyer"])


def two_rates(vol=0.2, dividend=0.0, **others):
    return market(100, vol, 0.01, dividend, borrow_rate=0.06, **others)


def reference(payoff, maturity, vol=0.2, dividend=0.0, **options):
    return two_rate_price(payoff, 100, vol, 0.01, maturity, 0.06, dividend, **options)


@pytest.mark.parametrize("name", TWO_RATE)
def test_tabulated_greeks(name):
    got = ftm.greeks(ftm.European(LEGS[name].payoff, TWO_RATE[name].maturity), two_rates())
    assert_greeks(got, TWO_RATE[name].greeks, TOLERANCES, **LOOSER)


@pytest.mark.parametrize("drift", [0, 0.05, 0.15])
@pytest.mark.parametrize("name", TWO_RATE)
def test_the_hedging_equation_for_any_drift(name, drift):
    contract = ftm.European(LEGS[name].payoff, TWO_RATE[name].maturity)
    drifting, expected = ftm.BlackScholes(**TWO_RATE_MARKET, drift=drift), TWO_RATE[name].greeks
    solution = ftm.solve(ftm.hedging_bsde(contract, drifting))
    assert_close(ftm.price(contract, drifting), expected["price"], 1e-4)
    assert_close(solution.y0, expected["price"], 1e-4)
    assert_close(solution.z0, 0.2 * 100 * expected["delta"], 2e-3)


@pytest.mark.parametrize(
    ("name", "vol", "maturity"),
    [("bull_spread", 0.25, 1), ("strangle", 0.4, 3), ("risk_reversal", 0.15, 0.5)],
)
def test_greeks_of_other_payoffs(name, vol, maturity):
    got = ftm.greeks(ftm.European(LEGS[name].payoff, maturity), two_rates(vol, 0.02))
    expected = two_rate_greeks(LEGS[name], 100, vol, 0.01, maturity, 0.06, 0.02)
    # Theta and rho of a spread can be near their zeros. A tenth of a call's size is then the unit.
    call = black_scholes_greeks("call", 100, 100, vol, 0.01, maturity, 0.02)
    floors = {greek: call[greek] / 10 for greek in ("theta", "rho")}
    assert_greeks(got, expected, TOLERANCES, floors, **LOOSER)


@sides
@pytest.mark.parametrize("name", LEGS)
def test_europeans(name, side):
    got = ftm.price(ftm.European(LEGS[name].payoff, 1), two_rates(dividend=0.02), side=side)
    assert_close(got, reference(LEGS[name], 1, dividend=0.02, side=side), 1e-4)


@pytest.mark.parametrize(
    ("kind", "side", "rate"),
    [
        ("call", "seller", 0.06),
        ("call", "buyer", 0.01),
        ("put", "seller", 0.01),
        ("put", "buyer", 0.06),
    ],
)
def test_a_call_or_a_put_is_funded_at_one_of_the_rates(kind, side, rate):
    payoff = {"call": ftm.Call, "put": ftm.Put}[kind](100)
    got = ftm.price(ftm.European(payoff, 2), two_rates(), side=side)
    assert_close(got, black_scholes(kind, 100, 100, 0.2, rate, 2), 1e-8)


@pytest.mark.parametrize(("strike", "vol", "borrow_rate"), [(105, 0.08, 0.06), (110, 0.2, 0.14)])
def test_straddles_that_the_rates_shift_by_a_deviation(strike, vol, borrow_rate):
    legs = Legs(call=(1, strike), put=(1, strike))
    got = ftm.price(
        ftm.European(legs.payoff, 2), market(100, vol, 0.01, 0, borrow_rate=borrow_rate)
    )
    assert_close(got, two_rate_price(legs, 100, vol, 0.01, 2, borrow_rate), 1e-4)


@pytest.mark.parametrize("strike", [90, 100, 115])
@pytest.mark.parametrize(("calls", "puts"), [(1, 0), (-1, 0), (0, 1), (0, -1)])
def test_digitals(calls, puts, strike):
    payoff = calls * ftm.DigitalCall(strike) + puts * ftm.DigitalPut(strike)
    expected = reference(lambda spot: calls * (spot > strike) + 1.0 * puts * (spot < strike), 1)
    assert_close(ftm.price(ftm.European(payoff, 1), two_rates()), expected, 1e-4)


@pytest.mark.slow
@sides
@pytest.mark.parametrize("name", ["put", "straddle", "bull_spread"])
def test_bermudans(name, side):
    got = ftm.price(ftm.Bermudan(LEGS[name].payoff, QUARTERS), two_rates(0.2, 0.02), side=side)
    expected = reference(LEGS[name], 1, dividend=0.02, side=side, exercise_dates=QUARTERS)
    assert_close(got, expected, 5e-4)


@pytest.mark.slow
@sides
@pytest.mark.parametrize("name", ["put", "straddle"])
def test_americans(name, side):
    got = ftm.price(ftm.American(LEGS[name].payoff, 1), two_rates(0.2, 0.02), side=side)
    assert_close(got, reference(LEGS[name], 1, dividend=0.02, side=side, american=True), 5e-4)


def test_the_buyer_of_an_american_put_borrows_and_keeps_the_right_to_exercise():
    got = ftm.price(ftm.American(ftm.Put(100), 1), two_rates(), side="buyer")
    assert_close(got, reference(LEGS["put"], 1, side="buyer", american=True), 5e-4)


@pytest.mark.slow
@sides
@pytest.mark.parametrize(("lower", "upper"), [(90, 1000), (1, 130), (85, 125)])
def test_knock_outs(lower, upper, side):
    contract = ftm.KnockOut(ftm.Call(100), QUARTERS, lower=lower, upper=upper)
    expected = reference(
        LEGS["call"], 1, side=side, knock_out_dates=QUARTERS, lower=lower, upper=upper
    )
    assert_close(ftm.price(contract, two_rates(), side=side), expected, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("fixings", [QUARTERS, [0, 0.2, 0.7, 1]], ids=["even", "from_today"])
@pytest.mark.parametrize("name", ["call", "straddle", "short_straddle", "bull_spread"])
def test_geometric_asians(name, fixings):
    got = ftm.price(ftm.Asian(LEGS[name].payoff, fixings, average="geometric"), two_rates())
    assert_close(got, two_rate_geometric_asian(LEGS[name], 100, 0.2, 0.01, 0.06, fixings), 5e-4)


@pytest.mark.slow
def test_an_asian_at_equal_rates():
    contract = ftm.Asian(LEGS["call"].payoff, QUARTERS, average="geometric")
    expected = geometric_asian("call", 100, 100, 0.2, 0.06, QUARTERS)
    assert_close(
        two_rate_geometric_asian(LEGS["call"], 100, 0.2, 0.06, 0.06, QUARTERS), expected, 5e-5
    )
    assert_close(ftm.price(contract, market(100, 0.2, 0.06, 0, borrow_rate=0.06)), expected, 5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["straddle", "short_straddle", "bull_spread"])
def test_a_basket_that_holds_one_of_five_correlated_assets(name):
    five = market(
        np.full(5, 100), [0.3, 0.1, 0.4, 0.25, 0.2], 0.01, 0, borrow_rate=0.06, correlation=0.5
    )
    got = ftm.price(ftm.European(ftm.Basket(LEGS[name].payoff, [0, 0, 0, 0, 1]), 1), five)
    assert_close(got, reference(LEGS[name], 1), 5e-4)


def test_an_asian_with_one_fixing_is_a_european():
    got = ftm.price(ftm.Asian(ftm.Straddle(100), [2]), two_rates())
    assert_close(got, TWO_RATE["straddle"].greeks["price"], 5e-4)


LOW = {
    "call": LEGS["call"],
    "straddle": LEGS["straddle"],
    "straddle_between_the_forwards": Legs((1, 107), put=(1, 107)),
    "short_straddle": Legs((-1, 107), put=(-1, 107)),
    "call_spread": LEGS["call_spread"],
    "bull_spread": LEGS["bull_spread"],
}


@pytest.mark.parametrize("vol", [0.05, 0.02, 0.01, 0.005, 0.001])
@pytest.mark.parametrize("name", LOW)
def test_low_volatility_is_right_or_refused(name, vol):
    contract = ftm.European(LOW[name].payoff, 2)
    try:
        got = ftm.price(contract, two_rates(vol))
    except ValueError as refusal:
        print("refused")
        assert "vol is too low" in str(refusal)
        assert vol < 0.005 and name != "call"
        return
    expected = reference(LOW[name], 2, vol, **({"steps": 300} if vol < 0.005 else {}))
    # The lowest but one is at the limit of the nodes. Past it, one constant rate stands in.
    assert_close(got, expected, {0.005: 2e-4, 0.001: 5e-4}.get(vol, 1e-4), floor=3.0)


def test_what_is_refused_is_nan_under_jit():
    contract, calm = ftm.KnockOut(ftm.Call(100), QUARTERS, lower=1, upper=104), two_rates(0.002)
    with pytest.raises(ValueError, match="vol is too low"):
        ftm.price(contract, calm)
    with pytest.raises(ValueError, match="vol is too low"):
        ftm.hedging_bsde(contract, calm)
    assert np.isnan(jax.jit(ftm.price)(contract, calm))


def test_a_series_is_refused_where_only_the_nodes_can_follow():
    contract = ftm.European(LEGS["straddle"].payoff, 2)
    with pytest.raises(ValueError, match="with two rates leave the space out"):
        ftm.price(contract, two_rates(0.01), ftm.Method(ftm.StateChaos(64)))


@pytest.mark.parametrize("vol", [1.2, 2.0, 3.0])
def test_a_wild_digital_whose_spot_reaches_the_lowest_node(vol):
    contract = ftm.European(1.0 * ftm.DigitalCall(100) + 0.0 * ftm.DigitalPut(100), 10)
    expected = reference(lambda spot: 1.0 * (spot > 100), 10, vol)
    # At the highest vol it is worth a millionth of what it may pay, too little to ask for a retry.
    assert ftm.price(contract, two_rates(vol)) == pytest.approx(expected, rel=2e-4, abs=3e-9)
    finer = ftm.Method(ftm.MarkovChaos(288), 72)
    assert ftm.price(contract, two_rates(vol), finer) == pytest.approx(expected, rel=2e-4)


def test_at_equal_rates_the_borrow_rho_is_that_of_rates_about_to_part():
    def price(borrow_rate):
        market = ftm.BlackScholes(100, 0.3, 0.02, borrow_rate=borrow_rate)
        return ftm.price(ftm.European(ftm.Straddle(100), 1), market)

    near, far = (
        two_rate_price(lambda s: abs(s - 100), 100, 0.3, 0.02, 1, 0.02 + h) for h in (1e-4, 3e-4)
    )
    assert jax.jvp(price, (0.02,), (1.0,))[1] == pytest.approx((far - near) / 2e-4, rel=3e-3)
