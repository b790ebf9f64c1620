"""Merton's and Bates's models, fitted to chains."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.calibration import chains
from tests.quotes.test_whole_files import needs_real, read_real
from tests.references import jumps, quantlib
from tests.references.closed_forms import black_scholes_greeks

pytestmark, longest = pytest.mark.slow, pytest.mark.longest
LAW, TIMES = ("normal", 0.4, -0.15, 0.12), np.array([0.08, 0.25, 0.6, 1.5])
STRIKE, MATURITY = chains.grid(TIMES, 13)
VOLS = {"merton": 0.16, "bates": tuple(chains.HESTON.values())}


def puts(vol, law):
    strikes = STRIKE.reshape(len(TIMES), -1)
    each = zip(strikes, TIMES, strict=True)
    return np.concatenate([jumps.european(-1, 100, k, t, 0.03, 0, vol, law) for k, t in each])


def fitted(model, prices):
    growth = np.exp(0.03 * MATURITY)
    quotes = chains.quotes_of(STRIKE, MATURITY, prices, 100 * growth, 1 / growth)
    return ftm.calibrate_chain(quotes, model=model, rate=0.03, dividend=0.0)


def numbers(market):
    vol = market.vol if hasattr(market, "vol") else [getattr(market, n) for n in chains.HESTON]
    law = market.jumps.intensity, market.jumps.mean, market.jumps.std
    return np.asarray(vol).tolist(), ("normal", *map(float, law))


@pytest.mark.parametrize("model", ["merton", pytest.param("bates", marks=longest)])
def test_a_chain_by_fourier_inversion_is_fitted_to_a_fiftieth_of_a_vol_point(model):
    fit = fitted(model, prices := puts(VOLS[model], LAW))
    vols = fit.by_quote.implied_vol.reshape(2, -1)[(STRIKE < 100).astype(int), range(len(STRIKE))]
    vegas = black_scholes_greeks("put", 100, STRIKE, vols, 0.03, MATURITY)["vega"]
    assert_allclose((puts(*numbers(fit.market)) - prices) / vegas, 0, atol=2e-4)


@longest
def test_the_risk_to_the_quotes_is_the_change_of_a_refit():
    """The quotes move along the model, so a refit follows them exactly."""
    moved = puts(0.161, ("normal", 0.41, -0.15, 0.125))
    before, after = fitted("merton", puts(0.16, LAW)), fitted("merton", moved)
    held = ftm.Portfolio([(1, ftm.American(ftm.Put(95), 0.5))])
    shifts = np.where(before.by_quote.used, after.by_quote.implied_vol, 0)
    shifts -= np.where(before.by_quote.used, before.by_quote.implied_vol, 0)
    change = ftm.price(held, after.market) - ftm.price(held, before.market)
    assert_allclose(before.quote_risk(held) @ shifts, change, rtol=2e-2)


@needs_real
@longest
def test_bates_fits_a_real_chain_better_than_heston_and_as_well_as_quantlib():
    quotes = read_real("optionmetrics")
    fit, heston = (ftm.calibrate_chain(quotes, model=model) for model in ("bates", "heston"))
    own = fit.by_quote
    strike = quotes.strike / fit.forward[own.expiry_index]
    terms = strike, fit.maturity[own.expiry_index], own.implied_vol, own.weight
    start = 0.04, 2, 0.04, 0.5, -0.5, 0.3, -0.1, 0.15
    theirs, error = quantlib.heston_fit(*(x[own.used][::5] for x in terms), start)
    vol, (_, *law) = numbers(fit.market)
    assert error([*vol, *law]) < 1.05 * error(theirs)
    assert fit.overall.vol_error < heston.overall.vol_error
