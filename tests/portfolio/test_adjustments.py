"""Netting, adjustments and exposure of Europeans on the grid."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import ftm_jax as ftm
from tests.markets import positions
from tests.references import netting
from tests.references.closed_forms import black_scholes

MARKET, ASSET = ftm.BlackScholes(100, 0.25, 0.02), netting.Asset(100, 0.25, 0.02)
TERMS = {"hazard": 0.05, "own_hazard": 0.02, "own_recovery": 0.3, "funding": (0.03, 0.01)}


def pair(call, put, strikes=(100, 100), ends=(1.0, 2.0)):
    """All portfolios of this shape share their programs."""
    legs = zip((call, put), (ftm.Call, ftm.Put), strikes, ends, strict=True)
    return ftm.Portfolio((n, ftm.European(kind(k), end)) for n, kind, k, end in legs)


def payments(call, put):
    return [
        (1.0, lambda s: call * np.maximum(s - 100, 0)),
        (2.0, lambda s: put * np.maximum(100 - s, 0)),
    ]


@pytest.mark.parametrize("threshold", [np.inf, 8.0])
def test_adjustments_against_differences(threshold):
    found = ftm.xva(pair(1, -1), MARKET, ftm.Credit(**TERMS, threshold=threshold))
    terms = netting.Terms(**TERMS, threshold=threshold)
    right = netting.xva(ASSET, payments(1, -1), terms, width=2.5)
    assert_allclose(found[2:5], right, atol=1e-4 * right[0])
    assert found.value == pytest.approx(float(found.clean) - right @ [1, -1, 1], abs=1e-4)
    assert 0 < found.error < 1e-3 * right[0]


def test_a_long_option_has_its_adjustments_in_closed_form():
    found = ftm.xva(pair(0, 3), MARKET, ftm.Credit(0.04, 0.25))
    clean = 3 * black_scholes("put", 100, 100, 0.25, 0.02, 2)
    right = 0.75 * clean * -np.expm1(-0.08)
    assert_allclose(found[:5], [clean - right, clean, right, 0, 0], rtol=1e-6, atol=1e-6)
    assert abs(found.cva - right) <= found.error


@pytest.mark.parametrize(("spread", "right"), [(0.02, 0.0392092539), (0.06, 0.1153139496)])
def test_the_published_fva_of_a_forward(spread, right):
    """From Gnoatto, Picarelli and Reisinger, "Deep xVA solver"."""
    found = ftm.xva(pair(1, -1, ends=(1.0, 1.0)), MARKET, ftm.Credit(funding=spread))
    assert found.fva == pytest.approx(right, rel=1e-5)


def test_collateral_and_opposites_leave_nothing():
    assert_allclose(
        ftm.xva(pair(1, -1), MARKET, ftm.Credit(**TERMS, threshold=0))[2:5], 0, atol=1e-9
    )
    both = ftm.Portfolio((n, ftm.European(ftm.Call(90), 1.0)) for n in (5, -5))
    assert_allclose(ftm.xva(both, MARKET, ftm.Credit(**TERMS))[:5], 0, atol=1e-9)


def forward_exposure(kind, t):
    """It is an option that ends at t, and is struck at what the strike is then worth."""
    return np.exp(0.02 * t) * black_scholes(kind, 100, 100 * np.exp(-0.02 * (1 - t)), 0.25, 0.02, t)


def test_the_exposure_of_a_forward():
    times = np.array([0, 0.01, 0.4, 1, 1.5])
    found = ftm.exposure(pair(1, -1, ends=(1.0, 1.0)), MARKET, times, quantile=0.9)
    t, now = times[1:4], 100 * -np.expm1(-0.02)
    spot = 100 * np.exp((0.02 - 0.25**2 / 2) * t + 0.25 * t**0.5 * norm.ppf(0.9))
    assert_allclose(found.positive, [now, *forward_exposure("call", t), 0], rtol=1e-4)
    assert_allclose(found.negative, [0, *forward_exposure("put", t), 0], rtol=1e-4)
    assert_allclose(found.peak, [now, *(spot - 100 * np.exp(-0.02 * (1 - t))), 0], rtol=5e-4)


@pytest.mark.slow
def test_a_curve_of_hazards_on_dates_and_the_gradient():
    def cva(spot, means):
        market = ftm.BlackScholes(spot, 0.25, 0.02, date="2026-01-01")
        credit = ftm.Credit(ftm.Curve(["2026-05-27", "2027-01-01"], means))
        return ftm.xva(pair(1, -1, ends=(1.0, 1.0)), market, credit).cva

    def right(spot, first, second):
        later = (second - 0.4 * first) / 0.6

        def lost(t):
            hazard, total = (first, first * t) if t < 0.4 else (later, second - later * (1 - t))
            owed = black_scholes("call", spot, 100 * np.exp(-0.02 * (1 - t)), 0.25, 0.02, t)
            return 0.6 * hazard * np.exp(-total) * owed

        return quad(lost, 0, 1, points=[0.4])[0]

    point = np.array([100, 0.0, 0.03])
    value, slopes = jax.value_and_grad(cva, (0, 1))(100.0, jnp.array(point[1:]))
    bumped = [(right(*(point + h)) - right(*(point - h))) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_allclose([value, slopes[0], *slopes[1]], [right(*point), *bumped], rtol=1e-3)


TWO_RATES = dataclasses.replace(MARKET, borrow_rate=0.06)


@pytest.mark.parametrize(("side", "sign"), [("seller", 1), ("buyer", -1)])
def test_funding_is_netted(side, sign):
    def cost(held):
        return float(ftm.price(held, TWO_RATES, side=side) - ftm.price(held, MARKET))

    right = netting.funding_cost(ASSET, payments(1, 1), 0.04, sign, width=2.5)
    assert cost(pair(1, 1)) == pytest.approx(right, rel=2e-4)
    assert sign * cost(pair(1, 1)) < 0.8 * sign * (cost(pair(1, 0)) + cost(pair(0, 1)))


def test_a_call_alone_is_funded_at_the_borrowing_rate():
    right = black_scholes("call", 100, 100, 0.25, 0.06, 1)
    assert ftm.price(pair(1, 0), TWO_RATES) == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
def test_risk_and_scenarios_are_of_the_netted_value():
    def right(spot=100, vol=0.25, rate=0.06, days=0):
        return black_scholes("call", spot, 100, vol, rate, 1 - days / 365)

    def slope(fn, h):
        return (fn(h) - fn(-h)) / (2 * h)

    found = ftm.risk(pair(1, 0), TWO_RATES)
    slopes = {
        "delta": slope(lambda h: right(100 + h), 1e-2),
        "gamma": slope(lambda h: slope(lambda k: right(100 + h + k), 0.1), 0.1),
        "vanna": slope(lambda h: slope(lambda k: right(100 + h, 0.25 + k), 1e-3), 0.1),
        "volga": slope(lambda h: slope(lambda k: right(vol=0.25 + h + k), 1e-3), 1e-3),
        "vega": slope(lambda h: right(vol=0.25 + h), 1e-4),
        "theta": slope(lambda h: right(days=365 * h), 1e-4),
        "borrow_rho": slope(lambda h: right(rate=0.06 + h), 1e-4),
    }
    assert_allclose([getattr(found.net, n) for n in slopes], [*slopes.values()], rtol=2e-3)
    assert abs(found.net.rho) < 1e-3 and "lending rate" in found.notes[0]
    assert found.by_position.price[0] == pytest.approx(right(rate=0.02))
    change = ftm.scenarios(pair(1, 0), TWO_RATES, spot=0.1, vol=0.05, days=30)
    assert change.item() == pytest.approx(right(110, 0.3, days=30) - right(), rel=1e-4)


@pytest.mark.slow
def test_the_desks_europeans_in_a_fitted_surface():
    market = dataclasses.replace(ftm.read_market(positions.MARKET_FILE), date=positions.TODAY)
    held = positions.portfolio(positions.EUROPEANS)
    asset = netting.Asset(float(market.spot), jax.jit(market.vol.__call__), 0.037, 0.012)
    paid = [(each.maturity, each.payment) for each in positions.EUROPEANS]
    right = netting.funding_cost(asset, paid, 0.02, cells=4000, breaks=market.vol.times.tolist())
    found = ftm.price(held, dataclasses.replace(market, borrow_rate=0.057))
    assert found - ftm.price(held, market) == pytest.approx(right, rel=3e-4)


def test_what_has_expired_has_no_adjustments():
    held = ftm.Portfolio([(1, ftm.European(ftm.Call(90), "2026-01-01"))])
    market = dataclasses.replace(MARKET, date="2026-02-01")
    with pytest.warns(UserWarning, match="worth 0"):
        found = *ftm.xva(held, market, ftm.Credit(0.1)), *ftm.exposure(held, market, 0.5)
    assert not any(found)


def test_a_borrow_rate_is_not_taken_for_the_funding():
    with pytest.warns(UserWarning, match="does not use its borrow_rate"):
        assert ftm.xva(pair(1, -1), TWO_RATES, ftm.Credit(0.05)).fva == pytest.approx(0, abs=1e-12)


HELD, DATED = pair(1, -1), dataclasses.replace(MARKET, date="2026-02-01")
ASIAN = ftm.Portfolio([(1, ftm.Asian(ftm.Call(100), [0.5, 1]))])


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: ftm.Credit(-0.01), "hazard must be zero or positive"),
        (
            lambda: ftm.Credit(own_hazard=ftm.Curve([1, 2], [0.05, 0.01])),
            "between the times 1 and 2",
        ),
        (lambda: ftm.Credit(0.01, 40), "recovery must be between 0 and 1"),
        (lambda: ftm.Credit(own_recovery=-0.1), "own_recovery must be between 0 and 1"),
        (lambda: ftm.Credit([0.01, 0.02]), "hazard must be one number"),
        (lambda: ftm.Credit(funding=(1, 2, 3)), "a pair"),
        (lambda: ftm.Credit(threshold=-1), "threshold must be zero or positive"),
        (lambda: ftm.Credit(threshold=np.nan), "threshold must be a number"),
        (lambda: ftm.xva(HELD, MARKET, 0.02), "must be a Credit"),
        (lambda: ftm.xva(HELD.contracts[0], MARKET, ftm.Credit()), "must be a Portfolio"),
        (lambda: ftm.xva(HELD, MARKET, ftm.Credit(ftm.Curve(["2027-01-01"], [0.1]))), "a date"),
        (lambda: ftm.exposure(HELD, MARKET, [-1]), "times must be zero or positive"),
        (lambda: ftm.exposure(HELD, DATED, ["2026-01-01"]), "on or after the market's"),
        (lambda: ftm.exposure(HELD, MARKET, 1, quantile=95), "quantile must be between"),
        (lambda: ftm.exposure(ASIAN, MARKET, 1, ftm.Method(ftm.MarkovChaos(8))), "only Europeans"),
        (lambda: ftm.exposure(ASIAN, MARKET, 1, ftm.Method(sampler=ftm.Sobol(8))), "256 or more"),
        (lambda: ftm.price(HELD, TWO_RATES, tolerance=1e-3), "takes no tolerance"),
        (lambda: ftm.price(HELD, dataclasses.replace(TWO_RATES, vol=1e-3)), "vol is too low"),
    ],
)
def test_mistakes(attempt, words):
    with pytest.raises((TypeError, ValueError), match=words):
        attempt()
