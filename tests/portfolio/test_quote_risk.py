"""Risk to the quotes, against Black's vegas and against fits to moved quotes."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.calibration.own_quotes import _expiries
from tests.calibration import chains
from tests.references.closed_forms import black_scholes_greeks

TIMES = np.array([0.25, 0.5, 0.9, 1.0])
STRIKE, MATURITY = chains.grid(TIMES, 21, 0.55)


def smile(strike, maturity):
    logs = np.log(strike / 100) / np.sqrt(maturity)
    return 0.2 - 0.1 * logs + 0.05 * logs**2


def fitted(model, moved=0.0):
    quotes = chains.black(STRIKE, MATURITY, smile(STRIKE, MATURITY) + moved, slack=0.002)
    return ftm.calibrate_chain(quotes, model=model, rate=0.03, dividend=0.01)


def by_expiry(fit, held):
    return np.bincount(fit.by_quote.expiry_index, fit.quote_risk(held))


def refitted(model, held, size=2e-3):
    def value(time, side):
        return ftm.price(held, fitted(model, side * size * np.equal(MATURITY, time)).market)

    return np.array([(value(time, 1) - value(time, -1)) / (2 * size) for time in TIMES])


def calls(strikes, times, sizes=1):
    return ftm.Portfolio([(sizes, ftm.European(ftm.Call(strikes), times))])


def test_europeans_have_blacks_vegas_at_their_own_strikes():
    fit, strikes = pickle.loads(pickle.dumps(fitted("local-vol"))), np.array([90.0, 100, 115, 80])
    sizes = np.array([3, -2, 1, 5])
    terms = 100, strikes, smile(strikes, TIMES), 0.03, TIMES, 0.01
    right = sizes * black_scholes_greeks("call", *terms)["vega"]
    assert_allclose(by_expiry(fit, held := calls(strikes, TIMES, sizes)), right, rtol=2e-2)
    risk, expiry = fit.quote_risk(held), fit.by_quote.expiry_index
    centres = np.bincount(expiry, risk * np.tile(STRIKE, 2)) / np.bincount(expiry, risk)
    assert_allclose(centres, strikes, rtol=2e-2)
    assert not risk[~fit.by_quote.used].any()


@pytest.mark.parametrize("model", ["black-scholes", "local-vol"])
def test_between_and_past_the_expiries(model):
    held = calls([100.0, 95], [0.4, 1.6])
    right = refitted(model, held)
    assert_allclose(by_expiry(fitted(model), held), right, atol=0.02 * np.abs(right).max())


def autocallable(path):
    return jnp.where(path[0] > 100, 104.0, jnp.where(path[1] > 80, 100.0, path[1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        ftm.American(ftm.Put(105), 0.8),
        ftm.Barrier(ftm.Put(100), 1.0, lower=80, knock="in"),
        ftm.Exotic(autocallable, [0.5, 1.0]),
    ],
    ids=["american", "barrier", "autocallable"],
)
def test_other_kinds_against_a_new_fit(contract):
    held = ftm.Portfolio([(2, contract)])
    right = refitted("local-vol", held, 4e-3)
    assert_allclose(by_expiry(fitted("local-vol"), held), right, atol=0.05 * np.abs(right).max())


@pytest.mark.slow
def test_under_hestons_model_the_risk_foretells_another_chain():
    strike, maturity = chains.grid(np.array([0.25, 0.6, 1.5]), 9)
    held, other = calls([90.0, 110], [0.4, 1.0], [1, -3]), {"theta": 0.036, "rho": -0.66}
    first, second = (
        ftm.calibrate_chain(chains.heston(strike, maturity, chains.HESTON | own), model=model)
        for own, model in (({}, "heston"), (other, "black-scholes"))
    )
    moved = np.nan_to_num(second.by_quote.implied_vol - first.by_quote.implied_vol)
    values = [
        ftm.price(held, ftm.Heston(100, **chains.HESTON | own, rate=0.03)) for own in ({}, other)
    ]
    assert first.quote_risk(held) @ moved == pytest.approx(float(values[1] - values[0]), rel=0.05)


def test_shares_add_no_expiry_to_a_markets_own_quotes():
    flat = ftm.BlackScholes(100, 0.2, 0.03)
    assert _expiries(flat, np.array([0.0, 0.5])).tolist() == [0.5]
    assert _expiries(flat, np.array([0.0])).size == 1
