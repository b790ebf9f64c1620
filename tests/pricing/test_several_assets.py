"""Baskets, best-of and worst-of options and Asians, and degenerate correlations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm
from tests.pricing.cases import QUARTERS, assert_close, assert_greeks, assert_limit, market
from tests.references import closed_forms, published
from tests.references._differences import derivatives, one_asset_greeks
from tests.references.finite_differences import two_rate_price

pytestmark = pytest.mark.usefixtures("compile_quickly")

TOLERANCES = (5e-4, 5e-3, 2e-2)
PAIR = {"spots": [100, 95], "vols": [0.2, 0.3], "rate": 0.05, "dividends": [0.02, 0.01]}
EXCHANGE = ftm.European(ftm.Basket(ftm.Call(0), [1, -1]), 1)


def assets(spots, vols, rate, dividends, correlation, **others):
    vols, dividends = (np.broadcast_to(x, len(spots)) for x in (vols, dividends))
    return market(spots, vols, rate, dividends, correlation=correlation, **others)


def of_row(p):
    return assets(p["S0"], p["sigma"], p["r"], p["q"], p["rho"])


def assert_greeks_by_asset(got, expected, order=2):
    """An entry near its zero is judged against the largest entry of the same greek."""
    expected = expected | {name: np.diag(expected[name]) for name in ("vanna", "volga")}
    floors = {name: np.abs(value).max() for name, value in expected.items()}
    assert_greeks(got, expected, TOLERANCES, floors, order=order)


def assert_published(got, row, tolerance):
    noise = 3 * row["precision"].get("standard_error", 0)
    assert_close(got, row["value"], tolerance + noise / row["value"])


def rows(*families):
    chosen = [row for family in families for row in published.rows(family)]
    return pytest.mark.parametrize("row", chosen, ids=lambda row: row["id"])


@rows("basket", "spread")
def test_published_baskets_and_spreads(row):
    p = row["parameters"]
    contract = ftm.European(ftm.Basket(ftm.Call(p["K"]), p.get("weights", [1, -1])), p["T"])
    assert_published(ftm.price(contract, of_row(p)), row, 2e-4)


@rows("rainbow")
def test_published_rainbows(row):
    p = row["parameters"]
    extreme = ftm.WorstOf if "min" in row["id"] else ftm.BestOf
    contract = ftm.European(extreme(ftm.Call(p["K"])), p["T"])
    assert_published(ftm.price(contract, of_row(p)), row, 5e-4)


@pytest.mark.slow
@rows("asian_discrete")
def test_published_asians(row):
    p = row["parameters"]
    average = "geometric" if "geometric" in row["id"] else "arithmetic"
    contract = ftm.Asian(ftm.Call(p["K"]), p["dates"], average=average)
    got = ftm.price(contract, market(p["S0"], p["sigma"], p["r"], p["q"]))
    assert_published(got, row, 5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-0.7, 0, 0.5, 0.95])
def test_greeks_of_a_best_of(correlation):
    contract = ftm.European(ftm.BestOf(ftm.Call(105)), 1)
    price = partial(closed_forms.stulz, "max_call", strike=105)
    expected = closed_forms.bumped_greeks(price, correlation=correlation, maturity=1, **PAIR)
    assert_greeks_by_asset(ftm.greeks(contract, assets(correlation=correlation, **PAIR)), expected)


def test_greeks_of_a_worst_of_under_jit_with_no_correlation_given():
    contract = ftm.European(ftm.WorstOf(ftm.Put(90)), 1)
    price = partial(closed_forms.stulz, "min_put", strike=90)
    expected = closed_forms.bumped_greeks(price, correlation=0, maturity=1, **PAIR)
    got = jax.jit(partial(ftm.greeks, order=1))(contract, assets(correlation=None, **PAIR))
    assert_greeks_by_asset(got, expected, order=1)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_greeks_of_an_exchange_option(correlation):
    expected = closed_forms.bumped_greeks(
        closed_forms.margrabe, correlation=correlation, maturity=1, **PAIR
    )
    got = ftm.greeks(EXCHANGE, assets(correlation=correlation, **PAIR))
    assert abs(got.rho) < 1e-4
    del expected["rho"]
    assert_greeks_by_asset(got, expected)


@pytest.mark.slow
def test_greeks_of_a_plain_function_with_a_correlation_matrix():
    terms = {
        "spots": [100, 90, 110],
        "vols": [0.2, 0.3, 0.25],
        "rate": 0.05,
        "dividends": [0.02, 0, 0.01],
        "correlation": np.array([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]]),
    }
    contract = ftm.European(lambda s: jnp.maximum(jnp.exp(jnp.log(s).mean()) - 100, 0), 1)
    price = partial(closed_forms.geometric_basket, "call", strike=100)
    expected = closed_forms.bumped_greeks(price, maturity=1, **terms)
    assert_greeks_by_asset(ftm.greeks(contract, assets(**terms)), expected)


def asian_greeks(strike, dates):
    def profile(vol=0, rate=0, dividend=0, elapsed=0):
        def price(shift):
            fixings = np.where(dates > 0, dates - elapsed, 0)
            return closed_forms.geometric_asian(
                "call", 100 + shift, strike, 0.2 + vol, 0.05 + rate, fixings, 0.02 + dividend
            )

        return np.array([price(0), *derivatives(price, 0.1, 6, price(0))])

    steps = dict.fromkeys(("vol", "rate", "dividend", "elapsed"), 1e-3)
    return one_asset_greeks(profile, steps, 6)


@pytest.mark.slow
@pytest.mark.parametrize("strike", [85, 100, 115])
@pytest.mark.parametrize("dates", [QUARTERS, np.array([0, 0.1, 0.7, 1.5])], ids=["even", "uneven"])
def test_greeks_of_a_geometric_asian(strike, dates):
    got = ftm.greeks(ftm.Asian(ftm.Call(strike), dates, average="geometric"), market())
    assert_greeks(got, asian_greeks(strike, dates), TOLERANCES, asian_greeks(100, dates))


@pytest.mark.parametrize("correlation", [-1, 1])
def test_a_singular_correlation_prices_at_one_rate(correlation):
    singular = assets(correlation=correlation, **PAIR)
    expected = closed_forms.margrabe(correlation=correlation, maturity=1, **PAIR)
    got = ftm.greeks(EXCHANGE, singular)
    assert_close(got.price, expected, 5e-4)
    assert all(np.isfinite(x).all() for x in (got.delta, got.gamma, got.vega, got.theta))
    assert_close(jax.jit(ftm.price)(EXCHANGE, singular), expected, 5e-4)
    expected = closed_forms.stulz(
        "max_call", strike=105, correlation=correlation, maturity=1, **PAIR
    )
    assert_close(ftm.price(ftm.European(ftm.BestOf(ftm.Call(105)), 1), singular), expected, 5e-4)


def test_identical_assets_are_one_asset():
    twins = assets([100, 100], 0.2, 0.05, 0.02, 1)
    expected = closed_forms.black_scholes("call", 100, 105, 0.2, 0.05, 1, 0.02)
    assert_close(ftm.price(ftm.European(ftm.BestOf(ftm.Call(105)), 1), twins), expected, 5e-4)
    assert_close(ftm.price(EXCHANGE, twins), 0.0, 1e-9, floor=1)


@pytest.mark.parametrize("vols", [[0, 0.3], [0.2, 0]])
def test_one_asset_without_volatility(vols):
    terms = PAIR | {"vols": vols, "correlation": 0.5}
    expected = closed_forms.margrabe(maturity=1, **terms)
    assert_limit(ftm.greeks(EXCHANGE, assets(**terms)), 5e-4, price=expected)


def test_maturity_zero():
    contract = ftm.European(ftm.BestOf(ftm.Call(90)), 0)
    got = ftm.greeks(contract, assets(correlation=0.5, **PAIR))
    assert_limit(got, price=10, delta=[1, 0], gamma=np.zeros((2, 2)), vega=[0, 0], correlation=0)


def test_two_rates_with_an_idle_second_asset():
    contract = ftm.European(ftm.Basket(ftm.Straddle(100), [1, 0]), 1)
    expected = two_rate_price(lambda s: abs(s - 100), 100, 0.2, 0.05, 1, 0.09, 0.02)
    got = ftm.price(contract, assets(correlation=0.5, borrow_rate=0.09, **PAIR))
    assert_close(got, expected, 5e-4)


def test_a_singular_correlation_with_two_rates_is_refused():
    contract = ftm.European(ftm.Basket(ftm.Straddle(100), [0.5, 0.5]), 1)
    with pytest.raises(ValueError, match="singular"):
        ftm.price(contract, assets(correlation=1, borrow_rate=0.09, **PAIR))
