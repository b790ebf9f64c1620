"""One asset and one rate, against the closed forms."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.pricing.cases import KINDS, assert_close, assert_greeks, market, vanilla
from tests.references import published
from tests.references.closed_forms import black_scholes, black_scholes_greeks, vanilla_payoff

pytestmark = pytest.mark.usefixtures("compile_quickly")

MARKETS = [(0.2, 0.05, 1, 0.02), (0.05, -0.01, 1 / 52, 0), (0.8, 0.1, 10, 0.04)]


def assert_vanilla(payoff, kind, tolerances):
    """Over strikes within two standard deviations. `payoff` makes one from a strike."""
    for (vol, rate, maturity, dividend), away in product(MARKETS, (-2, -0.7, 0, 0.4, 2)):
        strike, terms = 100 * np.exp(away * vol * maturity**0.5), (vol, rate, maturity, dividend)
        got = ftm.greeks(ftm.European(payoff(strike), maturity), market(100, vol, rate, dividend))
        expected = black_scholes_greeks(kind, 100, strike, *terms) | {"borrow_rho": 0.0}
        assert_greeks(got, expected, tolerances, black_scholes_greeks(kind, 100, 100, *terms))


@pytest.mark.parametrize("kind", KINDS)
def test_greeks_of_built_in_payoffs(kind):
    assert_vanilla(lambda strike: vanilla(kind, strike), kind, (1e-8, 1e-6, 1e-5))


def plain_payoff(n, strike, s):
    return (
        n["call"] * jnp.maximum(s - strike, 0)
        + n["put"] * jnp.maximum(strike - s, 0)
        + n["straddle"] * jnp.abs(s - strike)
        + jnp.where(s > strike, n["digital_call"], n["digital_put"])
    )


@pytest.mark.parametrize("kind", KINDS)
def test_greeks_of_plain_functions(kind):
    n = {name: jnp.asarray(float(name == kind)) for name in KINDS}
    assert_vanilla(
        lambda strike: jax.tree_util.Partial(plain_payoff, n, jnp.asarray(strike)),
        kind,
        (1e-3, 2e-3, 1e-2),
    )


@pytest.mark.parametrize("kind", ["call", "put", "digital_call", "digital_put"])
def test_extreme_markets(kind):
    grid = product(
        (1e-3, 1, 100, 1e6),
        (0.01, 0.2, 0.7, 1.5),
        (-0.03, 0, 0.1),
        (1 / 365, 0.5, 5, 30),
        (-5, -2, 0, 1, 5),
    )
    spot, vol, rate, maturity, away = np.transpose(list(grid))
    strike = spot * np.exp((rate - 0.01) * maturity + away * vol * maturity**0.5)
    markets = jax.vmap(lambda *terms: market(*terms, 0.01))(spot, vol, rate)
    contracts = jax.vmap(lambda k, t: ftm.European(vanilla(kind, k), t))(strike, maturity)
    got = jax.vmap(ftm.price)(contracts, markets)
    discount = np.exp(-rate * maturity)
    scale = discount if "digital" in kind else np.maximum(spot, strike * discount)
    assert_close(got, black_scholes(kind, spot, strike, vol, rate, maturity, 0.01), 1e-8, scale)


def test_a_published_gap_call():
    row = published.row("haug_gap_call")
    p = row["parameters"]
    contract = ftm.European(ftm.Call(p["K"]) - 7 * ftm.DigitalCall(p["K"]), p["T"])
    got = ftm.price(contract, market(p["S0"], p["sigma"], p["r"], p["q"]))
    assert abs(got - row["value"]) < 5e-5


def test_payoff_arithmetic():
    spots = np.array([50.0, 95, 100, 105, 200])
    call, put = ftm.Call(95), ftm.Put(105)
    c, p = vanilla_payoff("call", 95)(spots), vanilla_payoff("put", 105)(spots)
    for payoff, expected in [
        (call + put, c + p),
        (call - put, c - p),
        (-call, -c),
        (2 * call * 1.5, 3 * c),
        (np.float64(2) * call, 2 * c),
        (jnp.asarray(2.0) * call, 2 * c),
        (call / 4, c / 4),
        (call + 3, c + 3),
        (3 - call, 3 - c),
        (sum([call, put, call]), 2 * c + p),
        (call - jnp.sqrt, c - spots**0.5),
        (jnp.sqrt - call, spots**0.5 - c),
        (ftm.Straddle(100) - ftm.DigitalPut(99), abs(spots - 100) - (spots < 99)),
    ]:
        assert_allclose(payoff(spots), expected, atol=1e-13)


def test_payoffs_of_several_assets():
    spots = np.array([90.0, 120, 100])
    assert ftm.BestOf(ftm.Call(100))(spots) == 20
    assert ftm.WorstOf(ftm.Put(100))(spots) == 10
    assert (2 * ftm.Basket(ftm.Call(5), [-1, 1, 0]) - ftm.WorstOf(lambda s: s))(spots) == -40


def test_a_sum_of_built_in_payoffs_cash_and_a_function():
    payoff = ftm.Call(95) / 2 - (lambda s: jnp.where(s < 90, 10.0, 0)) + 3
    call = black_scholes_greeks("call", 100, 95, 0.2, 0.05, 1, 0.02)
    digital = black_scholes_greeks("digital_put", 100, 90, 0.2, 0.05, 1, 0.02)
    cash = 3 * np.exp(-0.05)
    cash = {"price": cash, "rho": -cash, "theta": 0.05 * cash}
    expected = {name: call[name] / 2 - 10 * digital[name] + cash.get(name, 0) for name in call}
    got = ftm.greeks(ftm.European(payoff, 1), market(), order=1)
    assert (got.gamma, got.vanna, got.volga, got.correlation) == (None,) * 4
    assert_greeks(got, expected, (1e-3, 2e-3), order=1)


def test_greeks_print_their_numbers():
    greeks = ftm.greeks(ftm.European(ftm.Call(100), 1), ftm.BlackScholes(100, 0.2, 0), order=1)
    assert "price: 7.9655" in str(greeks) and "gamma" not in str(greeks)
