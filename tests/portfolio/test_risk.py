"""Values, greeks and scenarios of portfolios."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import ftm_jax as ftm
from tests.markets import positions
from tests.references.closed_forms import black_scholes, black_scholes_greeks
from tests.references.quantlib import american_greeks

FLAT = ftm.BlackScholes(100, 0.2, 0.03, dividend=0.01, date="2026-03-13")
LEGS = {"a": (10, "call", 105, 0.5), "b": (-4, "put", 90, 1.0), "c": (3, "digital_call", 99, 0.02)}
PAYOFFS = {"call": ftm.Call, "put": ftm.Put, "digital_call": ftm.DigitalCall}
HELD = ftm.Portfolio({k: (n, ftm.European(PAYOFFS[p](x), t)) for k, (n, p, x, t) in LEGS.items()})


def flat_value(spot=100, vol=0.2, days=0):
    return sum(
        n * black_scholes(kind, spot, strike, vol, 0.03, max(t - days / 365, 0), 0.01)
        for n, kind, strike, t in LEGS.values()
    )


def test_value_and_greeks_by_position():
    found = ftm.risk(HELD, FLAT)
    right = [black_scholes_greeks(k, 100, x, 0.2, 0.03, t, 0.01) for _, k, x, t in LEGS.values()]
    for name in ("price", "delta", "gamma", "vega", "theta", "rho", "vanna", "volga"):
        own = np.array([10, -4, 3]) * [each[name] for each in right]
        assert_allclose(getattr(found.by_position, name), own, rtol=1e-5)
        assert getattr(found.net, name) == pytest.approx(own.sum(), rel=1e-5)
    assert pd.DataFrame(found.to_dict()).set_index("name").loc["b", "quantity"] == -4
    assert ftm.price(HELD, FLAT) == pytest.approx(flat_value(), rel=1e-8)
    assert ftm.risk(HELD, FLAT, sticky="strike").net.delta == found.net.delta


@pytest.mark.parametrize("maturity", [0.05, 0.7, 3.0])
def test_vega_shifts_only_the_knots_that_a_curve_was_given(maturity):
    times, vols = np.array([0.1, 0.2, 0.3, 0.5, 1]), np.array([0.4, 0.35, 0.3, 0.27, 0.22])

    def value(shift):
        totals = np.append(0, (vols + shift) ** 2 * times)
        beyond = max(maturity - 1, 0) * (totals[-1] - totals[-2]) / 0.5
        total = np.interp(maturity, np.append(0, times), totals) + beyond
        return black_scholes("call", 100, 100, (total / maturity) ** 0.5, 0.02, maturity)

    held = ftm.Portfolio([(1, ftm.European(ftm.Call(100), maturity))])
    found = ftm.risk(held, ftm.BlackScholes(100, ftm.Curve(times, vols), 0.02), order=1).net
    assert found.price == pytest.approx(value(0), rel=1e-8)
    assert found.vega == pytest.approx((value(1e-5) - value(-1e-5)) / 2e-5, rel=1e-6)


def test_the_price_is_differentiable():
    slopes, of_market = jax.jit(jax.grad(ftm.price, (0, 1)))(HELD, FLAT)
    assert of_market.spot == pytest.approx((flat_value(100.01) - flat_value(99.99)) / 0.02, 1e-5)
    assert slopes.quantities[0] == pytest.approx(
        black_scholes("call", 100, 105, 0.2, 0.03, 0.5, 0.01)
    )


def test_tomorrows_positions_compile_nothing(compilations):
    def held(count):
        return ftm.Portfolio([(2, ftm.European(ftm.Put(np.arange(90, 90 + count)), "2026-09-18"))])

    ftm.risk(held(5), FLAT)
    compilations.clear()
    found = ftm.risk(held(23), dataclasses.replace(FLAT, date="2026-03-16"))
    right = 2 * black_scholes("put", 100, np.arange(90, 113), 0.2, 0.03, 186 / 365, 0.01)
    assert not compilations and found.names[-1] == "1[22]"
    assert_allclose(found.by_position.price, right, rtol=1e-8)


def test_a_position_that_has_expired():
    gone = ftm.Portfolio({"old": (5, ftm.American(ftm.Put(200), "2026-03-12"))})
    found = ftm.risk(gone, FLAT)
    assert found.net.price == found.net.gamma == 0
    assert found.notes == ("Position old expired on 2026-03-12, so it is worth 0.",)
    with pytest.warns(UserWarning, match="old expired"):
        assert ftm.price(gone, FLAT) == 0


def test_flat_scenarios_also_past_a_maturity():
    moves = {"spot": (-0.1, 0, 0.05), "vol": (0, 0.03), "days": (0, 10)}
    spot, vol, days = np.meshgrid(*moves.values(), indexing="ij")
    right = np.vectorize(flat_value)(100 * (1 + spot), 0.2 + vol, days) - flat_value()
    assert_allclose(ftm.scenarios(HELD, FLAT, **moves), right, atol=1e-6)


def test_a_curve_keeps_the_volatility_of_each_expiry():
    market = ftm.BlackScholes(100, ftm.Curve([0.01, 0.5, 1], [0.4, 0.25, 0.2]), 0.0)
    found = ftm.scenarios(
        ftm.Portfolio([(1, ftm.European(ftm.Call(100), 1))]), market, vol=0.01, days=73
    )
    right = black_scholes("call", 100, 100, np.array([0.21, 0.2]), 0, np.array([0.8, 1]))
    assert found.item() == pytest.approx(right[0] - right[1], rel=1e-6)


@pytest.mark.parametrize("maturity", [0.15, 0.4, 3.0])
def test_a_curve_keeps_it_between_and_beyond_its_knots(maturity):
    market = ftm.BlackScholes(100, ftm.Curve([0.1, 1], [0.5, 0.2]), 0.0)
    held = ftm.Portfolio([(1, ftm.European(ftm.Call(100), maturity))])
    vol = np.sqrt((0.025 + 0.015 * (maturity - 0.1) / 0.9) / maturity)
    vols, times = np.array([vol - 0.02, vol]), maturity - np.array([20 / 365, 0])
    right = black_scholes("call", 100, 100, vols, 0, times) @ [1, -1]
    assert ftm.scenarios(held, market, vol=-0.02, days=20).item() == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize(
    "market", [ftm.BlackScholes, pytest.param(ftm.LocalVol, marks=pytest.mark.slow)]
)
def test_dividends_of_the_days_that_pass_are_gone(market):
    paid = ftm.Dividends(np.array([5, 10]) / 365, proportion=0.03)
    vol = 0.2 if market is ftm.BlackScholes else lambda t, s: 0.2 * (s / 100) ** -1.0
    market, call = market(100, vol, 0.0, discrete_dividends=paid), ftm.European(ftm.Call(98), 0.5)
    price = float(ftm.price(call, market))
    implied = brentq(lambda v: black_scholes("call", 94.09, 98, v, 0, 0.5) - price, 0.01, 2)
    right = black_scholes("call", 97, 98, implied, 0, 0.5 - 10 / 365) - price
    found = ftm.scenarios(ftm.Portfolio([(1, call)]), market, days=10)
    assert found.item() == pytest.approx(right, rel=3e-3)


def test_fixings_that_pass_are_at_the_scenarios_spot():
    asian = ftm.Portfolio([(1, ftm.Asian(ftm.Call(0), [0.01, 0.02, 1.1]))])
    found = ftm.scenarios(asian, ftm.BlackScholes(100, 0.2, 0.0, dividend=0.1), spot=0.1, days=36.5)
    right = 110 * (2 + np.exp(-0.1)) / 3 - 100 * np.exp(-0.1 * np.array([0.01, 0.02, 1.1])).mean()
    assert found.item() == pytest.approx(right, rel=1e-4)


SURFACE = dataclasses.replace(ftm.read_market(positions.MARKET_FILE), date=positions.TODAY)
SPOT, SIZES = float(SURFACE.spot), positions.quantities(positions.EUROPEANS)
DESK = positions.portfolio(positions.EUROPEANS)


def black(each, vol, spot=SPOT, days=0, of=black_scholes):
    return of(each.kind, spot, each.strike, vol, 0.037, each.maturity - days / 365, 0.012)


@pytest.fixture(scope="module")
def sticky():
    found = ftm.risk(DESK, SURFACE, sticky="strike")
    prices = zip(positions.EUROPEANS, np.asarray(found.by_position.price) / SIZES, strict=True)
    return found, [brentq(lambda v, x=x, p=p: black(x, v) - p, 0.01, 2) for x, p in prices]


def test_sticky_strikes_give_blacks_delta_and_gamma(sticky):
    found, vols = sticky
    right = [
        black(*pair, of=black_scholes_greeks)
        for pair in zip(positions.EUROPEANS, vols, strict=True)
    ]
    delta, gamma = (SIZES * [each[name] for each in right] for name in ("delta", "gamma"))
    assert_allclose(found.by_position.delta, delta, rtol=2e-3)
    assert_allclose(found.by_position.gamma, gamma, rtol=1e-2)
    assert found.net.delta == pytest.approx(delta.sum(), rel=1e-2)
    assert found.net.price == pytest.approx(-165_481, abs=3)


def test_scenarios_in_a_surface_hold_the_implied_volatilities(sticky):
    def value(spot, vol, days):
        pairs = zip(positions.EUROPEANS, sticky[1], strict=True)
        return SIZES @ [black(each, own + vol, SPOT * (1 + spot), days) for each, own in pairs]

    moves = {"spot": (-0.1, 0, 0.05), "vol": (-0.02, 0, 0.05), "days": (0, 3)}
    right = np.vectorize(value)(*np.meshgrid(*moves.values(), indexing="ij")) - value(0, 0, 0)
    assert_allclose(ftm.scenarios(DESK, SURFACE, **moves), right, rtol=5e-3, atol=30)


@pytest.mark.slow
def test_sticky_strikes_under_a_function_with_dividends():
    paid = ftm.Dividends([0.3, 0.8], proportion=0.02)
    market = ftm.LocalVol(
        50, lambda t, s: (0.3 + 0.1 * t) * (s / 50) ** -0.7, 0.05, discrete_dividends=paid
    )
    strikes, times = np.array([35.0, 50, 70]), np.array([0.5, 0.1, 3.0])
    held = ftm.Portfolio([(1, ftm.European(ftm.Call(strikes), times))])
    found, kept = (
        ftm.risk(held, market, order=1, sticky="strike").by_position,
        0.98 ** np.array([1, 0, 2]),
    )
    for price, delta, k, t, share in zip(
        found.price, found.delta, strikes, times, kept, strict=True
    ):
        vol = brentq(
            lambda v, a=(50 * share, k), t=t, p=price: black_scholes("call", *a, v, 0.05, t) - p,
            0.01,
            2,
        )
        right = share * black_scholes_greeks("call", 50 * share, k, vol, 0.05, t)["delta"]
        assert delta == pytest.approx(right, rel=2e-3)


@pytest.mark.slow
@pytest.mark.longest
def test_every_kind_is_worth_what_it_is_alone():
    held = ftm.read_positions(positions.MARKET_FILE.with_name("positions.csv"))
    alone = np.array([ftm.price(contract, SURFACE) for contract in held.contracts])
    assert ftm.price(held, SURFACE) == pytest.approx(alone @ np.asarray(held.quantities), rel=2e-5)


@pytest.mark.slow
def test_many_americans_share_their_sweeps():
    strikes, times = np.linspace(80, 130, 70), np.resize([0.16, 0.55, 1.5], 70)
    market = ftm.BlackScholes(100, 0.25, 0.05, dividend=0.02)
    found = ftm.risk(ftm.Portfolio([(1, ftm.American(ftm.Put(strikes), times))]), market, order=1)
    rows = np.arange(0, 70, 3)
    right = [american_greeks("put", 100, strikes[i], 0.25, 0.05, times[i], 0.02) for i in rows]
    for name in ("price", "delta", "vega", "theta", "rho"):
        own, share = np.array([each[name] for each in right]), 5e-4 if name == "price" else 5e-3
        assert_allclose(
            getattr(found.by_position, name)[rows], own, share, share * np.abs(own).mean()
        )


CALL = ftm.European(ftm.Call(100), 1)
HESTON = ftm.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: ftm.Portfolio([]), "empty"),
        (lambda: ftm.Portfolio(CALL), "pairs"),
        (lambda: ftm.Portfolio([(CALL, 1)]), "position 1: .*quantity first"),
        (lambda: ftm.Portfolio({"x": (np.nan, CALL)}), "position x: quantity must be finite"),
        (lambda: ftm.Portfolio([(1, ftm.Call(1))]), "position 1: contract must be"),
        (lambda: ftm.Portfolio([([1, 2], CALL)]), "shape"),
        (lambda: ftm.greeks(HELD, FLAT), "use risk"),
        (lambda: ftm.risk(CALL, FLAT), "must be a Portfolio"),
        (lambda: ftm.risk(HELD, FLAT, sticky="delta"), "sticky"),
        (lambda: ftm.risk(HELD, FLAT, order=3), "order"),
        (lambda: ftm.risk(HELD, HESTON, sticky="strike"), "Heston"),
        (lambda: ftm.risk(DESK, HESTON), "position 1: .*market a date"),
        (lambda: ftm.scenarios(HELD, FLAT, spot=-10), "relative"),
        (lambda: ftm.scenarios(HELD, FLAT, vol=-5), "0.01 is one point"),
        (lambda: ftm.scenarios(HELD, FLAT, days=-1), "days"),
    ],
)
def test_mistakes(attempt, words):
    with pytest.raises((TypeError, ValueError), match=words):
        attempt()
