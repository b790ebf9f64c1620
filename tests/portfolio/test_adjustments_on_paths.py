"""Netting, adjustments and exposure on paths, beside the grid and an independent simulation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

import ftm_jax as ftm
from tests.portfolio.test_adjustments import ASSET, MARKET, TERMS, pair, payments
from tests.references import netting
from tests.references.closed_forms import black_scholes

ON_PATHS = ftm.Method(sampler=ftm.Sobol(2**14))
longest = lambda test: pytest.mark.slow(pytest.mark.longest(test))  # noqa: E731


def assert_covered(found, right, share=0.02):
    assert_allclose(found[2:5], right, rtol=share, atol=share * np.abs(right).max() / 10)
    assert np.abs(np.array(found[2:5]) - right).max() <= found.error
    assert found.error < 0.1 * np.abs(right).sum() + 5e-3 * abs(found.clean)


@pytest.mark.parametrize("threshold", [np.inf, 8.0])
def test_europeans_forced_on_to_paths(threshold):
    found = ftm.xva(pair(1, -1), MARKET, ftm.Credit(**TERMS, threshold=threshold), ON_PATHS)
    terms = netting.Terms(**TERMS, threshold=threshold)
    assert_covered(found, netting.xva(ASSET, payments(1, -1), terms, width=2.5), 0.01)


def test_an_exotic_that_pays_on_each_date_takes_two_rates():
    exotic = ftm.Exotic(lambda s: jnp.maximum(jnp.array([1.0, -1]) * (s - 100), 0), [1.0, 2.0])
    two_rates, clean = dataclasses.replace(MARKET, borrow_rate=0.06), ftm.price(exotic, MARKET)
    for side, sign in ("seller", 1), ("buyer", -1):
        right = netting.funding_cost(ASSET, payments(1, 1), 0.04, sign, width=2.5)
        assert ftm.price(exotic, two_rates, side=side) - clean == pytest.approx(right, rel=0.02)


def lost(hazard, end):
    """The share of a long option's price that default takes."""
    return 0.6 * -np.expm1(-hazard * end)


@pytest.mark.slow
@pytest.mark.parametrize("time", [0.5, 0.0])
def test_a_call_is_exercised_before_a_dividend(time):
    """It is so deep in the money that it is exercised for sure."""
    paying = ftm.BlackScholes(100, 0.1, 0.03, discrete_dividends=ftm.Dividends([time], 8))
    call = ftm.Portfolio([(1, ftm.American(ftm.Call(60), 1))])
    right = lost(0.05, time) * (100 - 60 * np.exp(-0.03 * time))
    assert ftm.xva(call, paying, ftm.Credit(0.05)).cva == pytest.approx(right, rel=5e-3, abs=1e-9)


@pytest.mark.slow
def test_a_short_position_counts_beside_many_long_ones():
    ends = np.append(1 / 12, np.linspace(0.3, 10, 59))
    sizes, forward = np.append(1e5, np.ones(59)), ftm.Call(100) - ftm.Put(100)
    own = ftm.Portfolio([(sizes, ftm.European(forward, ends))])
    found, right = (ftm.xva(own, MARKET, ftm.Credit(0.02), way) for way in (ON_PATHS, None))
    assert abs(found.cva - right.cva) < min(found.error, 0.01 * right.cva)


@pytest.mark.slow
def test_dividends_that_wipe_some_paths_out():
    paying = ftm.BlackScholes(100, 0.4, 0.03, discrete_dividends=ftm.Dividends([2, 3, 4], 8))
    butterfly = ftm.European(ftm.Call(90) - 2 * ftm.Call(100) + ftm.Call(110), 5)
    found = ftm.exposure(ftm.Portfolio([(1, butterfly)]), paying, [4.5, 5], ON_PATHS).positive
    assert_allclose(found, ftm.price(butterfly, paying) * np.exp([0.135, 0.15]), rtol=0.03)


@pytest.mark.slow
def test_todays_coupon_is_no_error():
    dates = ["2024-07-15", "2025-01-15", "2026-01-15"]
    coupons = ftm.Exotic(lambda path: jnp.maximum(path - 90, 0), dates, past=[95, 100])
    dated = dataclasses.replace(MARKET, date=dates[1])
    found = ftm.xva(ftm.Portfolio([(1, coupons)]), dated, ftm.Credit(0.02))
    right = lost(0.02, 1) * black_scholes("call", 100, 90, 0.25, 0.02, 1)
    assert abs(found.cva - right) < found.error < 0.02 * right


def autocall(path):
    up = (path >= 100).astype(path.dtype)
    alive = jnp.concatenate([jnp.ones(1), jnp.cumprod(1 - up[:-1])])
    last = jnp.array([0, 0, 0, 1.0]) * jnp.where(path[-1] >= 75, 100, path[-1])
    return alive * (up * jnp.array([102.0, 104, 106, 108]) + (1 - up) * last)


def put(spots):
    return np.maximum(100 - spots, 0)


TIMES = np.linspace(0, 1, 481)
KINDS = {
    "american": (ftm.American(ftm.Put(105), 1), netting.american_put, 480, 105),
    "barrier": (
        ftm.Barrier(ftm.Put(100), 0.75, lower=85, knock="in"),
        *(netting.down_and_in, 360, put, 85),
    ),
    "asian": (ftm.Asian(ftm.Call(100), TIMES[40::40]), netting.asian_call, range(40, 481, 40), 100),
    "autocall": (
        ftm.Exotic(autocall, TIMES[120::120]),
        *(netting.autocallable, [120, 240, 360, 480], 100, [102, 104, 106, 108]),
        lambda s: np.where(s >= 75, 100, s),
    ),
    "put": (ftm.European(ftm.Put(100), 0.5), netting.european, 240, put),
    "bond": (ftm.European(0 * ftm.Call(0) + 100, 1), netting.european, 480, lambda s: 100 + 0 * s),
}
MIXED, NOTE = (
    {"american": 1, "barrier": -1.5, "asian": -1, "put": 0.5},
    {"autocall": 1, "bond": -0.5},
)
ONE_SPREAD = {"hazard": 0.03, "own_hazard": 0.01, "funding": (0.02, 0.02)}


def held(sizes):
    return ftm.Portfolio((n, KINDS[name][0]) for name, n in sizes.items())


def market(spot=100, vol=0.25, **more):
    return ftm.BlackScholes(spot, vol, 0.05, dividend=0.01, **more)


def simulated(of, sizes, *terms, spot=100, vol=0.25):
    asset = netting.Asset(spot, vol, 0.05, 0.01)
    own = [(n, KINDS[name][1](asset, TIMES, *KINDS[name][2:])) for name, n in sizes.items()]
    return of(asset, TIMES, own, *terms)


@pytest.mark.parametrize(
    "sizes",
    [
        pytest.param(NOTE, marks=pytest.mark.slow),
        pytest.param(MIXED, marks=[pytest.mark.slow, pytest.mark.longest]),
    ],
)
def test_positions_that_end_early_or_read_the_path(sizes):
    right, means = simulated(netting.simulated_xva, sizes, netting.Terms(**ONE_SPREAD))
    assert_covered(ftm.xva(held(sizes), market(), ftm.Credit(**ONE_SPREAD)), right)
    found = ftm.exposure(held(sizes), market(), TIMES[[0, 50, 200, 400]])
    assert_allclose(np.transpose(found[:2]), means[[0, 50, 200, 400]], rtol=0.02, atol=0.01)


@longest
@pytest.mark.parametrize("sizes", [MIXED, NOTE])
def test_their_funding(sizes):
    clean = ftm.price(held(sizes), market())
    for side, sign in ("seller", 1), ("buyer", -1):
        found = ftm.price(held(sizes), market(borrow_rate=0.08), side=side) - clean
        assert found == pytest.approx(
            simulated(netting.simulated_funding, sizes, 0.03, sign), rel=0.02
        )


@longest
@pytest.mark.parametrize("sizes", [MIXED, NOTE])
def test_their_derivatives_see_the_exercise_the_barrier_and_the_call(sizes):
    def parts(spot, vol):
        return jnp.stack(ftm.xva(held(sizes), market(spot, vol), ftm.Credit(**ONE_SPREAD))[2:5])

    def right(**moved):
        return simulated(netting.simulated_xva, sizes, netting.Terms(**ONE_SPREAD), **moved)[0]

    delta, vega = jax.jit(jax.jacfwd(parts, (0, 1)))(100.0, 0.25)
    for found, bumped in (
        (delta, (right(spot=101) - right(spot=99)) / 2),
        (vega, (right(vol=0.26) - right(vol=0.24)) / 0.02),
    ):
        assert_allclose(found, bumped, atol=0.03 * np.abs(bumped).max())  # fva is a difference
        assert_allclose(found[:2], bumped[:2], rtol=0.03)


@longest
def test_a_position_and_its_opposite_cancel():
    both = ftm.Portfolio((n, own[0]) for own in KINDS.values() for n in (2, -2))
    assert_allclose(ftm.xva(both, market(), ftm.Credit(**ONE_SPREAD))[:5], 0, atol=1e-9)


@pytest.mark.parametrize("correlation", [0.0, 0.4])
@longest
def test_a_forward_on_fifty_assets(correlation):
    vols, weights = np.linspace(0.15, 0.4, 50), np.full(50, 1 / 50)
    basket = ftm.BlackScholes(np.full(50, 100.0), vols, 0.02, correlation=correlation)
    forward = ftm.European(ftm.Basket(ftm.Call(102) - ftm.Put(102), weights), 1)
    found = ftm.xva(ftm.Portfolio([(1, forward)]), basket, ftm.Credit(0.03))
    matrix = correlation + (1 - correlation) * np.eye(50)
    normals = qmc.MultivariateNormalQMC(np.zeros(50), matrix, seed=0).random(2**17)
    roots, shares = np.polynomial.legendre.leggauss(12)
    right = 0
    for root, share in zip((roots + 1) / 2, shares, strict=True):
        spots = 100 * np.exp(vols * root * normals - (vols * root) ** 2 / 2) @ weights
        owed = np.maximum(spots - 102 * np.exp(-0.02), 0).mean()
        right += share * root * 0.6 * 0.03 * np.exp(-0.03 * root**2) * owed
    assert found.cva == pytest.approx(right, rel=0.01) and abs(found.cva - right) < found.error


@pytest.mark.slow
def test_a_joint_with_two_rates():
    names = [ftm.BlackScholes(100, vol, 0.02, borrow_rate=0.06) for vol in (0.25, 0.4)]
    call = ftm.European(lambda spots: jnp.maximum(spots[0] - 100, 0), 1)
    found = ftm.price(ftm.Portfolio([(1, call)]), ftm.Joint(names, 0.5))
    lent, borrowed = black_scholes("call", 100, 100, 0.25, np.array([0.02, 0.06]), 1)
    assert found - lent == pytest.approx(borrowed - lent, rel=0.02)


@longest
def test_heston_on_the_grid_and_on_paths():
    """A call is owed in full until it ends, and its seller always borrows."""
    heston = ftm.Heston(100, 0.04, 1.5, 0.05, 0.5, -0.7, 0.02)
    call = ftm.European(ftm.Call(100), 1)
    clean, dear = (ftm.price(call, dataclasses.replace(heston, rate=r)) for r in (0.02, 0.06))
    two_rates = dataclasses.replace(heston, borrow_rate=0.06)
    as_asian = ftm.Portfolio([(1, ftm.Exotic(lambda s: jnp.maximum(s[1] - 100, 0), [0.5, 1]))])
    for own, method, share in (
        (pair(1, 0), None, 1e-3),
        (pair(1, 0), ON_PATHS, 0.02),
        (as_asian, None, 0.02),
    ):
        cva = ftm.xva(own, heston, ftm.Credit(0.05), method).cva
        assert cva == pytest.approx(0.6 * -np.expm1(-0.05) * float(clean), rel=share)
        assert ftm.price(own, two_rates, method) - clean == pytest.approx(
            float(dear - clean), rel=share
        )


@longest
def test_exercise_and_barriers_on_several_assets_are_those_on_the_one_that_is_read():
    first, both = market(), market(np.array([100.0, 90]), np.array([0.25, 0.4]), correlation=0.3)
    dates, credit = TIMES[60::60], ftm.Credit(0.05, own_hazard=0.05)

    def of(payoff):
        knock_out = ftm.KnockOut(payoff(ftm.Call(90)), dates, upper=130)
        return ftm.Portfolio([(1, ftm.Bermudan(payoff(ftm.Put(110)), dates)), (-1, knock_out)])

    right = ftm.xva(of(lambda own: own), first, credit)
    found = ftm.xva(of(lambda own: ftm.Basket(own, [1, 0])), both, credit)
    assert_covered(found, np.array(right[2:5]), 0.03)
