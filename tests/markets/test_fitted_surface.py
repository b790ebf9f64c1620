"""Positions in a surface that was fitted to real quotes, whose knots fall on their dates."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.markets.positions import EUROPEANS, MARKET_FILE, book, quantities
from tests.pricing.cases import assert_greeks
from tests.references.closed_forms import black_scholes_greeks

# By three finite-difference solvers, QuantLib's among them.
AMERICAN_PUT, EUROPEAN_TOTAL = 519.979, -165_481


@pytest.fixture(scope="module")
def market():
    return ftm.read_market(MARKET_FILE)


def test_an_american_put(market):
    found = ftm.price(ftm.American(ftm.Put(7000), 189 / 365), market)
    assert found == pytest.approx(AMERICAN_PUT, abs=0.01)


@pytest.mark.slow
def test_a_book_of_europeans(market):
    prices = ftm.price(book(ftm.European, EUROPEANS), market)
    assert quantities(EUROPEANS) @ prices == pytest.approx(EUROPEAN_TOTAL, abs=2)


@pytest.mark.slow
def test_the_same_as_payments_in_an_equation_that_is_made_from_a_hedge(market):
    def payment(position):
        sign = 1 if position.kind == "call" else -1
        return lambda x: position.quantity * jnp.maximum(sign * (x - position.strike), 0)

    def due(maturity):
        paid = [payment(each) for each in EUROPEANS if each.maturity == maturity]
        return ftm.Event(lambda t, x, y: y + sum(fn(x) for fn in paid), [maturity])

    maturities = sorted({position.maturity for position in EUROPEANS})
    hedge = ftm.hedging_bsde(ftm.European(0 * ftm.Call(1), maturities[-1]), market)
    parts = hedge.forward, hedge.driver, hedge.terminal, hedge.horizon
    bsde = ftm.BSDE(*parts, events=map(due, maturities))
    assert ftm.solve(bsde).y0 == pytest.approx(EUROPEAN_TOTAL, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_the_greeks_of_a_book_come_from_its_shared_sweep(order):
    strikes, maturities = np.array([90.0, 100, 115]), np.array([[0.05], [0.5], [3.0]])
    flat = ftm.LocalVol(100, ftm.Surface([0.5, 3], [90, 110], np.full((2, 2), 0.25)), 0.03)
    found = ftm.greeks(ftm.European(ftm.Call(strikes), maturities), flat, order=order)
    expected = black_scholes_greeks("call", 100, strikes, 0.25, 0.03, maturities)
    typical = black_scholes_greeks("call", 100, 110, 0.25, 0.03, 0.5)
    assert_allclose(found.price, expected.pop("price"), rtol=2e-5, atol=1e-4)
    assert_greeks(found, expected, (0, 1e-3, 1e-2), typical, order=order)
