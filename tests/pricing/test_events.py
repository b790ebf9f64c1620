"""Knock-outs and early exercise at one rate."""

import numpy as np
import pytest

import ftm_jax as ftm
from tests.pricing.cases import KINDS, QUARTERS, assert_close, assert_greeks, market
from tests.references import barriers, published, quantlib

pytestmark = pytest.mark.usefixtures("compile_quickly")

KNOCK_OUT, EXERCISE = (1e-3, 5e-3, 3e-2), (5e-4, 5e-3, 3e-2)
UNEVEN = np.array([0, 0.1, 0.7, 1.5])
# kind, spot, vol, rate, maturity, dividend. The strike is 100.
EXERCISED = [
    ("put", 100, 0.2, 0.05, 1, 0.02),
    ("put", 90, 0.3, 0.06, 2, 0),
    ("put", 115, 0.25, 0.03, 0.5, 0),
    ("call", 100, 0.25, 0.02, 1, 0.07),
    ("call", 110, 0.4, 0.04, 3, 0.05),
]


def rows(family):
    return pytest.mark.parametrize("row", published.rows(family), ids=lambda row: row["id"])


def of_row(p):
    return market(p["S0"], p["sigma"], p["r"], p["q"])


@rows("barrier_discrete")
def test_published_knock_outs(row):
    p = row["parameters"]
    contract = ftm.KnockOut(ftm.Call(p["K"]), p["dates"], lower=p["B"])
    assert_close(ftm.price(contract, of_row(p)), row["value"], 1e-3)


@pytest.mark.parametrize("dates", [QUARTERS, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize(
    ("spot", "lower", "upper"), [(100, 90, 1e4), (100, 1, 130), (91, 90, 130), (128, 90, 130)]
)
def test_greeks_of_knock_outs(spot, lower, upper, dates):
    expected, at_the_money = (
        barriers.knock_out_greeks("call", s, 100, 0.2, 0.05, dates, 0.02, lower=lower, upper=upper)
        for s in (spot, 100)
    )
    got = ftm.greeks(ftm.KnockOut(ftm.Call(100), dates, lower=lower, upper=upper), market(spot))
    assert_greeks(got, expected, KNOCK_OUT, at_the_money)


def test_a_spot_beyond_the_barrier_may_come_back_before_the_first_date():
    expected = barriers.knock_out_price(
        "call", 85, 100, 0.2, 0.05, QUARTERS, 0.02, lower=90, upper=130
    )
    contract = ftm.KnockOut(ftm.Call(100), QUARTERS, lower=90, upper=130)
    assert_close(ftm.price(contract, market(85)), expected, 1e-3)


@rows("bermudan_put")
def test_published_bermudans(row):
    p = row["parameters"]
    got = ftm.price(ftm.Bermudan(ftm.Put(p["K"]), p["dates"]), of_row(p))
    assert abs(got - row["value"]) < row["precision"]["source_test_tolerance"]
    expected = quantlib.bermudan_price("put", p["S0"], p["K"], p["sigma"], p["r"], p["dates"])
    assert_close(got, expected, 5e-4)


@rows("american_put")
def test_published_americans(row):
    p = row["parameters"]
    assert_close(ftm.price(ftm.American(ftm.Put(p["K"]), p["T"]), of_row(p)), row["value"], 5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "spot", "vol", "rate", "maturity", "dividend"), EXERCISED)
def test_greeks_of_bermudans(kind, spot, vol, rate, maturity, dividend):
    dates = maturity * QUARTERS
    contract = ftm.Bermudan(KINDS[kind](100), dates)
    order = 2 if kind == "put" else 1
    got = ftm.greeks(contract, market(spot, vol, rate, dividend), order=order)
    expected, at_the_money = (
        barriers.bermudan_greeks(kind, s, 100, vol, rate, dates, dividend) for s in (spot, 100)
    )
    assert_greeks(got, expected, EXERCISE, at_the_money, order=order)
    assert_close(
        got.price, quantlib.bermudan_price(kind, spot, 100, vol, rate, dates, dividend), 5e-4
    )


@pytest.mark.parametrize(("kind", "spot", "vol", "rate", "maturity", "dividend"), EXERCISED)
def test_greeks_of_americans(kind, spot, vol, rate, maturity, dividend):
    contract = ftm.American(KINDS[kind](100), maturity)
    order = 2 if kind == "put" else 1
    got = ftm.greeks(contract, market(spot, vol, rate, dividend), order=order)
    expected, floors = (
        quantlib.american_greeks(kind, s, 100, vol, rate, maturity, dividend) for s in (spot, 100)
    )
    # A known limit: vanna and volga are near their zeros at the money too, so they are judged
    # against a European's size a standard deviation away, where the normal density is 0.24.
    floors |= {"vanna": 0.24 / vol, "volga": 0.24 * 100 * maturity**0.5 / vol}
    assert_greeks(got, expected, EXERCISE, floors, order=order)


@pytest.mark.parametrize(
    ("spot", "vol", "rate", "maturity", "dividend"),
    [
        (83, 0.2, 0.05, 1, 0),
        (100, 0.1, 0.1, 5, 0),
        (100, 0.8, 0.05, 10, 0),
        (100, 0.2, 0.05, 1 / 365, 0),
        (130, 0.2, 0.05, 1, 0),
        (90, 0.2, -0.01, 1, 0),
    ],
    ids=["near_exercise", "high_carry", "long_and_wild", "one_day", "far_out", "negative_rate"],
)
def test_hard_american_puts(spot, vol, rate, maturity, dividend):
    got = ftm.price(ftm.American(ftm.Put(100), maturity), market(spot, vol, rate, dividend))
    assert_close(
        got, quantlib.american_price("put", spot, 100, vol, rate, maturity, dividend), 5e-4
    )


@pytest.mark.parametrize(
    ("dates", "vol", "lower", "upper"),
    [
        (np.arange(1, 253) / 252, 0.2, 1, 110),
        ([0.5, 363 / 365, 364 / 365, 1], 0.2, 1, 110),
        ([0.5, 0.99, 0.995, 1], 0.6, 90, 120),
    ],
    ids=["daily", "last_three_days", "close_and_wild"],
)
def test_knock_outs_with_close_dates(dates, vol, lower, upper):
    limits = {"lower": lower, "upper": upper}
    expected = barriers.knock_out_price("call", 100, 100, vol, 0.05, dates, 0.02, **limits)
    got = ftm.price(ftm.KnockOut(ftm.Call(100), dates, **limits), market(vol=vol))
    assert_close(got, expected, 1e-3)


def test_a_wild_american_call_is_right_or_refused():
    wild = market(100, 1.5, 0.03, 0.08)
    expected = quantlib.american_price("call", 100, 100, 1.5, 0.03, 6, 0.08)
    assert_close(ftm.price(ftm.American(ftm.Call(100), 6), wild), expected, 5e-4)
    with pytest.raises(ValueError, match="vol · √time"):
        ftm.price(ftm.American(ftm.Call(100), 10), wild)
