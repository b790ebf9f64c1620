"""Drawn cases of each kind, against finite differences and Lewis's integral."""

import jax
import numpy as np
import pytest

import ftm_jax as ftm
from tests.markets.cases import HESTON, call, dividends, put, straddle
from tests.pricing.cases import assert_close
from tests.references import heston, one_factor, quantlib
from tests.references.closed_forms import black_scholes
from tests.references.diffusions import heston_put
from tests.references.one_factor import Deal, Model

pytestmark = pytest.mark.slow
seeds = pytest.mark.parametrize("seed", range(5))


def drawn(seed):
    """The generator, and a strike, a maturity, a vol and a rate."""
    rng = np.random.default_rng([12, seed])
    vol, maturity = np.exp(rng.uniform(np.log([0.1, 0.05]), np.log([0.5, 4])))
    strike = 100 * np.exp(rng.uniform(-1, 1) * vol * maturity**0.5)
    return rng, strike, maturity, vol, rng.uniform(0, 0.08)


@seeds
@pytest.mark.parametrize("american", [False, True])
@pytest.mark.usefixtures("compile_quickly")
def test_puts_with_dividends(american, seed):
    rng, strike, maturity, vol, rate = drawn(seed)
    drops = tuple((t, rng.uniform(0, 4), 0.01) for t in np.sort(rng.uniform(0, maturity, 2)))
    market = ftm.BlackScholes(100, vol, rate, discrete_dividends=dividends(drops))
    got = ftm.price((ftm.American if american else ftm.European)(ftm.Put(strike), maturity), market)
    deal = Deal(put(strike), maturity, american=american)
    expected = one_factor.price(Model(100, vol, rate, drops=drops), deal, density=80)
    assert_close(got, expected, 2e-4 if american else 2e-5, floor=0 if american else 5)


@seeds
@pytest.mark.usefixtures("compile_quickly")
def test_barriers_at_a_vol_of_one_percent(seed):
    rng, _, maturity, _, rate = drawn(seed)
    forward, deviation = 100 * np.exp(rate * maturity), 0.01 * maturity**0.5
    terms = {"lower": 100 * np.exp(-deviation), "upper": forward * np.exp(deviation), "rebate": 1.0}
    strike = forward * np.exp(rng.uniform(-2, 0) * deviation)
    got = ftm.price(
        ftm.Barrier(ftm.Call(strike), maturity, **terms), ftm.BlackScholes(100, 0.01, rate)
    )
    deal = Deal(call(strike), maturity, **terms)
    assert_close(
        got, one_factor.price(Model(100, 0.01, rate), deal, density=160, steps=400), 2e-5, 5
    )


@seeds
@pytest.mark.usefixtures("compile_quickly")
def test_a_flat_curve_and_a_constant_surface(seed):
    _, strike, maturity, vol, rate = drawn(seed)
    contract = ftm.American(ftm.Put(strike), maturity)
    market = ftm.LocalVol(100, ftm.Surface([1], [100], [[vol]]), ftm.Curve([0.5, 2], [rate] * 2))
    expected = quantlib.american_price("put", 100, strike, vol, rate, maturity)
    assert_close(ftm.price(contract, market), expected, 2e-4)


@pytest.mark.parametrize("seed", range(16))
def test_heston_puts(seed):
    rng = np.random.default_rng([13, seed])
    maturity, v0, theta = np.exp(rng.uniform(np.log(0.01), np.log([15, 0.16, 0.16])))
    strike = 100 * np.exp(rng.uniform(-1, 1) * (min(v0, theta) * maturity) ** 0.5)
    terms = v0, rng.uniform(0.3, 4), theta, rng.uniform(0.3, 1.2), rng.choice([-0.9, -0.6, 0, 0.9])
    got = ftm.price(ftm.European(ftm.Put(strike), maturity), ftm.Heston(100, *terms, 0.03))
    tolerance = 2e-4 if maturity <= 5 else 1e-3
    assert_close(got, heston_put(100, strike, maturity, 0.03, *terms), tolerance, 2e-4 / tolerance)


@pytest.mark.parametrize(("v0", "kappa"), [(0.04, 2.0), (0.04, 0.0), (0.0, 3.0)])
def test_heston_without_noise_in_the_variance(v0, kappa):
    got = ftm.price(ftm.European(ftm.Put(100), 1), ftm.Heston(100, v0, kappa, 0.04, 0, -0.5, 0.03))
    variance = 0.04 + (v0 - 0.04) * (1 - np.exp(-kappa)) / (kappa or 1)
    assert_close(got, black_scholes("put", 100, 100, variance**0.5, 0.03, 1), 2e-5)


@pytest.mark.parametrize(("side", "rho"), [("seller", -0.6), ("buyer", -0.6), ("seller", -1)])
def test_heston_with_two_rates(side, rho):
    terms, sign = (0.04, 2.0, 0.05, 0.4, rho), 1 if side == "seller" else -1
    market = ftm.Heston(100, *terms, 0.01, borrow_rate=0.06)
    expected = sign * heston.sellers_price(
        lambda s: sign * straddle(100)(s), 100, 1, 0.01, 0.06, *terms
    )
    got = ftm.price(ftm.European(ftm.Straddle(100), 1), market, side=side)
    assert_close(got, expected, 2e-4 if rho > -1 else 1e-3)


def test_heston_paths_without_fellers_condition():
    """A put on the last date and a digital on the first, whose value is a put's slope in strike."""
    contract = ftm.Exotic(
        lambda p: (
            jax.numpy.array([10, 0.0]) * (p[0] < 98).astype(float)
            + np.array([0, 1.0]) * ftm.Put(95)(p[1])
        ),
        [0.5, 1],
    )

    def expected(spot, vol):
        terms = (HESTON | {"v0": vol**2}).values()
        below, above = (heston_put(spot, 98 + h, 0.5, 0.03, *terms) for h in (-0.05, 0.05))
        return heston_put(spot, 95, 1, 0.03, *terms) + 10 * (above - below) / 0.1

    got = ftm.greeks(contract, ftm.Heston(100, **HESTON, rate=0.03), order=1)
    assert_close(got.price, expected(100, 0.2), 3e-3)
    assert_close(got.delta, (expected(100.1, 0.2) - expected(99.9, 0.2)) / 0.2, 1e-2)
    assert_close(got.vega, (expected(100, 0.201) - expected(100, 0.199)) / 0.002, 2e-2)


@pytest.mark.parametrize(
    "terms",
    [
        (0, 1e-5, 0.04, 0.5, -0.7),
        (1e-6, 1, 1e-6, 0.5, -0.7),
        (1e-3, 0, 0.04, 0.5, -0.7),
        (0.04, 0.2, 0.02, 1, -0.5),
    ],
)
def test_heston_whose_variance_rests_at_zero(terms):
    got = ftm.price(ftm.European(ftm.Put(103), 1), ftm.Heston(100, *terms, 0.03))
    assert_close(got, quantlib.heston_put(100, 103, 0.03, *terms), 2e-4, floor=5)


@pytest.mark.parametrize(
    ("levels", "vols", "maturity"),
    [
        ([95, 100, 105, 110], [0.1, 0.6, 0.1, 0.6], 1),
        ([90, 100, 105, 115], [0.35, 0.18, 0.11, 0.2], 3),
    ],
)
@pytest.mark.usefixtures("compile_quickly")
def test_a_jagged_surface(levels, vols, maturity):
    market = ftm.LocalVol(100, ftm.Surface([1], levels, [vols]), 0.03)
    model = Model(100, lambda t, spot: np.interp(np.log(spot), np.log(levels), vols), 0.03)
    expected = one_factor.price(model, Deal(call(100), maturity), density=1500, steps=50)
    assert_close(ftm.price(ftm.European(ftm.Call(100), maturity), market), expected, 2e-5)


@pytest.mark.parametrize("time", [0.5, 0.5 - 1e-5, 0.497])
@pytest.mark.usefixtures("compile_quickly")
def test_a_knock_out_with_a_dividend_on_its_date_or_just_before(time):
    dates, drops = (0.25, 0.5, 1), ((time, 3, 0),)
    market = ftm.BlackScholes(100, 0.25, 0.05, discrete_dividends=dividends(drops))
    deal = Deal(put(100), 1, dates=dates, on_date=lambda t, spot, value: value * (spot > 85))
    expected = one_factor.price(Model(100, 0.25, 0.05, drops=drops), deal, density=200)
    assert_close(ftm.price(ftm.KnockOut(ftm.Put(100), dates, lower=85), market), expected, 2e-5)
