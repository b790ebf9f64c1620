"""Spots past a barrier, dividends at odd times or of odd sizes, and averages that are decided."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import exp
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm

import ftm_jax as ftm
from ftm_jax.pricing.hedge import simulate
from tests.markets import cases
from tests.markets.cases import AUTOCALL, dividends, put
from tests.pricing.cases import QUARTERS, assert_close
from tests.references import one_factor
from tests.references.closed_forms import black_scholes
from tests.references.one_factor import Deal, Model

pytestmark = pytest.mark.usefixtures("compile_quickly")


def paying(time, cash=0.0, share=0.0, spot=100, vol=0.2):
    return ftm.BlackScholes(spot, vol, 0.05, discrete_dividends=dividends([(time, cash, share)]))


def plain_put(spot=100, strike=100):
    return black_scholes("put", spot, strike, 0.2, 0.05, 1)


@pytest.mark.parametrize(
    ("market", "expected"),
    [
        (paying(0, 5), plain_put(95)),
        (paying(1, 5), plain_put(strike=105)),
        (paying(1.001, 5), plain_put()),
        (paying(0.5, share=0.1), plain_put(90)),
        (paying(0.5, 1000), 100 * exp(-0.05)),
        (paying(0, 150), 100 * exp(-0.05)),
        (paying(0.5, share=1), 100 * exp(-0.05)),
        (paying(0.5, 10, vol=0), 100 * exp(-0.05) - 100 + 10 * exp(-0.025)),
    ],
    ids=["now", "at_maturity", "later", "share", "too_large", "too_large_now", "all", "no_vol"],
)
def test_dividends(market, expected):
    assert_close(ftm.price(ftm.European(ftm.Put(100), 1), market), expected, 2e-5)


@pytest.mark.parametrize(("cash", "vol"), [(80, 0.2), (100, 0.2), (120, 0.2), (30, 0.9)])
def test_a_dividend_that_may_take_the_whole_spot(cash, vol):
    centre, deviation = np.log(100) + (0.05 - vol**2 / 2) / 2, vol * 0.5**0.5

    def after(z):
        left = max(exp(centre + deviation * z) - cash, 1e-12)
        return black_scholes("put", left, 30, vol, 0.05, 0.5) * norm.pdf(z)

    expected = exp(-0.025) * quad(after, -12, 12, points=[(np.log(cash) - centre) / deviation])[0]
    assert_close(
        ftm.price(ftm.European(ftm.Put(30), 1), paying(0.5, cash, vol=vol)), expected, 2e-5
    )


@pytest.mark.slow
def test_an_american_call_is_exercised_before_a_dividend_now_or_at_maturity():
    contract = ftm.American(ftm.Call(80), 1)
    assert_close(ftm.price(contract, paying(0, 30)), 20.0, 1e-9)
    assert_close(
        ftm.price(contract, paying(1, 30)), black_scholes("call", 100, 80, 0.2, 0.05, 1), 2e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "knocked_in"),
    [
        (paying(2, 5, spot=85), plain_put(85)),
        (paying(2, 5, spot=90), plain_put(90)),
        (paying(0, 5, spot=85), plain_put(80)),
        (paying(0, 15), plain_put(85)),
        (paying(0.001, share=0.5), plain_put(50)),
    ],
    ids=["past", "on", "past_and_dropping", "dropping_now", "dropping_soon"],
)
def test_a_barrier_that_is_touched_at_once(market, knocked_in):
    out, into = (ftm.Barrier(ftm.Put(100), 1, lower=90, knock=k, rebate=3) for k in ("out", "in"))
    assert_close(ftm.price(out, market), 3.0, 1e-4)
    assert_close(ftm.price(into, market), knocked_in, 2e-5)


def test_an_asian_that_its_past_decides():
    past = [[300.0, 400.0], [1.0, 2.0]]
    book = ftm.Asian(ftm.Call([100, 1]) + ftm.Put([100, 0.5]), QUARTERS, past=past)
    mean = (np.sum(past, axis=1) + 100 * exp(0.05 * QUARTERS).sum()) / 6
    got = ftm.price(book, ftm.BlackScholes(100, 0.2, 0.05))
    assert_close(got, exp(-0.05) * (mean - [100, 1]), 2e-5)


def test_an_asian_with_one_fixing_left():
    market = ftm.BlackScholes(100, 0.2, 0.05)
    got = ftm.price(ftm.Asian(ftm.Put(100), [1], past=[90, 105]), market)
    assert_close(got, plain_put(strike=105) / 3, 1e-8)
    got = ftm.price(ftm.Asian(lambda mean: mean**2, [1], average="geometric", past=90), market)
    assert_close(got, 9000.0, 1e-8)


def test_a_cliquet_may_start_today():
    contract = ftm.Exotic(lambda path: jnp.maximum(path[1:] / path[:-1] - 1, 0).sum(), [0, 0.5, 1])
    each = black_scholes("call", 1, 1, 0.2, 0.05, 0.5) * exp(-0.025)
    assert_close(ftm.price(contract, ftm.BlackScholes(100, 0.2, 0.05)), 2 * each, 1e-4)


@pytest.mark.slow
def test_a_spot_whose_noise_does_not_vanish_at_zero_stops_there():
    """dS = 60 dW, and a reflection would add value to the call."""
    market = ftm.LocalVol(100, lambda t, spot: 60 / spot, 0.0)
    gaps = np.array([50.0, -150.0]) / 60
    free, image = 60 * (gaps * ndtr(gaps) + exp(-(gaps**2) / 2) / (2 * np.pi) ** 0.5)
    assert_close(ftm.price(ftm.European(ftm.Call(50), 1), market), free - image, 2e-4)


def test_a_surface_is_a_function():
    surface = ftm.Surface([1, 2], [[50, 200], [100, 400]], [[0.4, 0.2], [0.3, 0.1]])
    times, spots = np.array([0, 1, 1, 1.5, 9, 9]), np.array([10, 100, 900, 200, 100, 1e4])
    assert_close(surface(times, spots), np.array([0.4, 0.3, 0.2, 0.2, 0.3, 0.1]), 1e-12)


def test_implied_vols_on_curves():
    market = ftm.BlackScholes(100, ftm.Curve([1, 2], [0.5, 0.4]), ftm.Curve([1, 2], [0.01, 0.03]))
    prices = black_scholes(
        "call", 100, 110, np.array([0.15, 0.3]), np.array([0.01, 0.03]), np.array([1, 2])
    )
    got = ftm.implied_vol(prices, ftm.European(ftm.Call(110), [1, 2]), market)
    assert_close(got, np.array([0.15, 0.3]), 1e-7)


@pytest.mark.slow
def test_an_implied_vol_with_cash_dividends():
    model = Model(100, 0.27, 0.05, drops=((0.5, 4, 0),))
    quoted = one_factor.price(model, Deal(put(105), 1, american=True), density=80)
    assert_close(ftm.implied_vol(quoted, ftm.American(ftm.Put(105), 1), paying(0.5, 4)), 0.27, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "make", "share"),
    [
        (ftm.American(ftm.Call(90), 1), partial(cases.local, drops=((0.5, 4, 0), (1, 8, 0))), 0.1),
        (ftm.Barrier(ftm.Put(100), 1, upper=110, knock="in"), cases.flat, 0.15),
        (AUTOCALL[0], cases.curves, 0.7),
    ],
    ids=["american", "in", "autocallable"],
)
def test_hedges(contract, make, share):
    hedge = simulate(
        contract, make(two_rates=False)[0], steps=200 if share < 0.5 else None, paths=8000
    )
    assert abs(hedge.hedged.mean()) < 4 * hedge.hedged.std() / 8000**0.5
    assert hedge.hedged.std() < share * hedge.unhedged.std()


@pytest.mark.slow
def test_the_hedge_under_heston_is_in_both_noises():
    market = ftm.Heston(100, **cases.HESTON, rate=0.03)
    solution = ftm.solve(ftm.hedging_bsde(ftm.European(ftm.Put(95), 1), market))
    in_spot, in_variance = 100 * -0.173377686, 38.3987057  # by Lewis's integral
    expected = 0.2 * np.array([-0.7 * in_spot + 0.8 * in_variance, 0.51**0.5 * in_spot])
    assert_close(solution.z0, expected, 5e-4)
    assert_close(solution.at(0, [100, 0.04])[0], 3.8787803, 5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("make", [cases.curves, cases.local, cases.calm_heston])
def test_single_precision(make):
    market, model = make(two_rates=True)
    market = jax.tree.map(lambda x: x.astype("float32"), market)
    got = ftm.price(ftm.Barrier(ftm.Put(100), 0.9, upper=130), market)
    assert got.dtype == "float32"
    assert_close(got, one_factor.price(model, Deal(put(100), 0.9, upper=130)), 5e-4)


def test_rounding_does_not_move_the_nodes_of_hestons_model():
    book = ftm.European(ftm.Call([1.0, 1.5]), [0.36349, 2.63482])
    terms = np.array([0.15934, 2.50516, 0.11931, 0.68325, -0.31179])
    method = ftm.Method(ftm.MarkovChaos((32, 16)), 8, scheme=ftm.SecondOrder())
    prices = [ftm.price(book, ftm.Heston(1, *terms * (1 + n * 1e-9), 0), method) for n in range(12)]
    assert np.ptp(prices, axis=0).max() < 1e-8


def test_the_driver_of_a_hedge_can_be_called():
    market = ftm.LocalVol(100, lambda t, spot: 20 / spot, 0.03)
    driver = ftm.hedging_bsde(ftm.European(ftm.Call(100), 1), market).driver
    assert driver(0.5, 100.0, 10.0, 2.0) == pytest.approx(0.03 * 10)
