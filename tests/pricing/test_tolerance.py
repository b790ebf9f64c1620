"""`price_error`, `price(..., tolerance=)` and `pick_method`."""

import jax
import numpy as np
import pytest

import ftm_jax as ftm
from tests.references import quantlib
from tests.references.closed_forms import black_scholes, stulz
from tests.references.finite_differences import two_rate_price

MARKET = ftm.BlackScholes(100, 0.2, 0.03)
PAIR = ftm.BlackScholes([100, 105], [0.2, 0.3], 0.03, correlation=0.4)
STRIKES = np.array([90.0, 120])
BEST = ftm.European(ftm.BestOf(ftm.Call(STRIKES)), 1.0)


def best_of_two():
    return [stulz("max_call", [100, 105], k, [0.2, 0.3], 0.4, 0.03, 1.0) for k in STRIKES]


def test_each_price_of_a_book_is_within_its_error_and_the_tolerance():
    errors = np.abs(ftm.price(BEST, PAIR) - np.array(best_of_two()))
    assert np.all(errors <= ftm.price_error(BEST, PAIR).total)
    np.testing.assert_allclose(ftm.price(BEST, PAIR, tolerance=2e-4), best_of_two(), 0, 2e-4)


def test_the_picked_method_gives_the_same_price_under_jit():
    call = ftm.European(ftm.Call(105), 2.0)
    method = ftm.pick_method(call, MARKET, 1e-8)
    value = jax.jit(lambda market: ftm.price(call, market, method))(MARKET)
    assert value == pytest.approx(float(ftm.price(call, MARKET, tolerance=1e-8)), rel=1e-13)
    assert value == pytest.approx(black_scholes("call", 100, 105, 0.2, 0.03, 2), abs=1e-8)
    with pytest.raises(ValueError, match="outside, with pick_method"):
        jax.jit(lambda market: ftm.price(call, market, tolerance=1e-3))(MARKET)


@pytest.mark.slow
def test_an_american_to_five_digits_and_its_delta_by_the_same_method():
    put = ftm.American(ftm.Put(110), 1.0)
    below, truth, above = (
        quantlib.american_price("put", spot, 110, 0.2, 0.03, 1.0) for spot in (99.9, 100, 100.1)
    )
    greeks = ftm.greeks(put, MARKET, ftm.pick_method(put, MARKET, 1e-4), order=1)
    assert greeks.price == pytest.approx(truth, abs=1e-4)
    assert greeks.delta == pytest.approx((above - below) / 0.2, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("vol", "strike"), [(2.0, 2e6), (2.6, 7e6), (3.2, 4e5), (3.8, 6e6)])
def test_a_strike_beyond_the_nodes_shows_in_the_error(vol, strike):
    call = ftm.European(ftm.Call(strike), 1.0)
    market = ftm.LocalVol(100, ftm.Surface([1.0], [80, 120], [[vol, vol]]), 0.02)
    error = abs(ftm.price(call, market) - black_scholes("call", 100, strike, vol, 0.02, 1))
    assert error <= ftm.price_error(call, market).total


def test_a_book_with_its_users_sampler_does_not_share_a_sweep():
    market, method = ftm.LocalVol(100, lambda t, s: 0.2, 0.03), ftm.Method(sampler=ftm.Sobol(2**12))
    prices = ftm.price(ftm.European(ftm.Call(STRIKES), 1.0), market, method, tolerance=0.2)
    np.testing.assert_allclose(prices, black_scholes("call", 100, STRIKES, 0.2, 0.03, 1), 0, 0.2)


@pytest.mark.slow
def test_fewer_nodes_round_less_in_single_precision():
    with jax.enable_x64(False):
        market = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06)
        value = float(ftm.price(ftm.European(ftm.Straddle(100), 2.0), market, tolerance=0.02))
    truth = two_rate_price(lambda s: abs(s - 100), 100, 0.2, 0.01, 2.0, 0.06)
    assert value == pytest.approx(truth, abs=0.02)


def test_a_method_that_is_copied_from_its_printout_prices_alike(compilations):
    straddle = ftm.European(ftm.Straddle(100), 2.0)
    market = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06)
    picked = ftm.pick_method(straddle, market, 1e-3)
    compilations.clear()
    found = ftm.price(straddle, market, tolerance=1e-3)
    assert not compilations
    assert found == pytest.approx(24.84146, abs=1e-3)  # by Crank–Nicolson on 8,001 nodes
    parts = picked.space, picked.steps, picked.sampler, picked.scheme
    assert jax.tree.structure(ftm.Method(*parts, spacing=picked.spacing)) == jax.tree.structure(
        picked
    )
