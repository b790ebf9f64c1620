"""Local volatility and Heston's model, fitted to chains."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.calibration import repricing
from tests.calibration import chains
from tests.calibration.chains import HESTON, said
from tests.quotes.test_whole_files import needs_real, read_real
from tests.references import quantlib
from tests.references.closed_forms import black_scholes_greeks
from tests.references.diffusions import heston_put

TIMES = np.array([7 / 365, 0.1, 0.4, 1.0])
STRIKE, MATURITY = chains.grid(TIMES)
SPX = ["optionmetrics", "cboe_new", "cboe_quotedata"]


def each(*values):
    return np.repeat(values, len(STRIKE) // len(TIMES))


def assert_vols_within(fit, quotes, bound):
    """To first order, by Black's vega."""
    used, vol = fit.by_quote.used, fit.by_quote.implied_vol
    assert used.mean() > 0.9
    terms = (100, quotes.strike[used], vol[used], 0.03, quotes.maturity[used])
    vega = black_scholes_greeks("call", *terms)["vega"]
    assert_allclose((fit.by_quote.model_price - quotes.mid)[used] / vega, 0, atol=bound)


def test_local_volatility_reprices_a_chain_of_heston():
    quotes = chains.heston(STRIKE, MATURITY, slack=0.002)
    fit, flat = ftm.calibrate_chain(quotes, model="local-vol"), ftm.calibrate_chain(quotes)
    assert_vols_within(fit, quotes, 1e-3)
    assert isinstance(fit.market, ftm.LocalVol) and fit.overall.market is fit.market
    assert fit.overall.inside_spread == 1 and fit.overall.vol_error < 1e-3 < flat.overall.vol_error
    assert_allclose([*fit.vol, fit.overall.vol], [*flat.vol, flat.overall.vol])


def test_a_flat_chain_gives_a_flat_surface_from_one_day_on():
    times = np.array([1 / 365, 2 / 365, 0.3, 2.0])
    quotes = chains.black(*chains.grid(times), 0.25, slack=0.001)
    assert_allclose(ftm.calibrate_chain(quotes, model="local-vol").market.vol.values, 0.25, 5e-3)


def test_quotes_with_arbitrage_give_prices_without():
    vol = each(0.2, 0.35, 0.15, 0.2) + 0.004 * (-1) ** np.arange(len(STRIKE))
    strike = np.tile(STRIKE[15:30], 4)
    fit = ftm.calibrate_chain(chains.black(strike, MATURITY, vol, 0.0, 0.0), model="local-vol")
    calls = fit.by_quote.model_price[: len(STRIKE)].reshape(4, -1)
    assert np.diff(calls, axis=0).min() > -1e-6
    assert np.diff(np.diff(calls) / np.diff(strike.reshape(4, -1))).min() > -1e-6
    assert 0.02 < fit.market.vol.values.min() < fit.market.vol.values.max() < 1.5
    assert said(fit, "At 1 of 4 expiries the at-the-money total variance is below")


def test_curves_that_strain_to_match_the_expiries_are_noted():
    strike, maturity = chains.grid(np.array([0.05, 0.1, 0.4, 1.0]))

    def fit(**terms):
        return ftm.calibrate_chain(chains.black(strike, maturity, 0.2, **terms), model="local-vol")

    rates = each(0.09, 0.01, 0.03, 0.03)
    assert said(fit(rate=rates), "so they are smoothed")
    quotes = chains.black(strike, maturity, 0.2, rate=rates)
    held = ftm.calibrate_chain(quotes, model="local-vol", dividend=0.01)
    assert said(held, "runs from -7.0% to 9.0%")
    assert said(fit(spot=101), "a spot 1.0% below the market's")
    assert not any("market's" in note for note in fit().notes)


def test_series_of_the_morning_and_the_close_are_two_expiries():
    hours = 6.5 / 24 / 365
    days = np.array([2 / 365, 2 / 365, 0.1, 0.4])
    strike, maturity = chains.grid(days - [hours, 0, 0, 0])
    true = chains.black(
        strike, maturity, 0.2, slack=0.002, root=each("SPX", "SPXW", "SPXW", "SPXW")
    )
    terms = true.strike, np.tile(each(*days), 2), true.is_call, true.bid, true.ask
    quotes = ftm.Quotes(*terms, 100, root=true.root)
    fit = ftm.calibrate_chain(quotes, model="local-vol")
    assert_allclose(fit.maturity, days - [hours, 0, 0, 0])
    assert_allclose(fit.market.vol.values, 0.2, rtol=0.01)
    assert_allclose(ftm.calibrate_chain(quotes).maturity, days[1:])


@pytest.mark.slow
def test_an_expiry_with_two_quotes_and_the_prices_of_the_market():
    keep = (MATURITY != 0.1) | (np.arange(len(STRIKE)) == 23)
    quotes = chains.heston(STRIKE[keep], MATURITY[keep])
    fit = ftm.calibrate_chain(quotes, model="local-vol")
    assert fit.count[1] == 2
    assert_vols_within(fit, quotes, 2e-3)
    assert_allclose(chains.repriced(quotes, fit.market), fit.by_quote.model_price, atol=1e-4)
    between = ftm.price(ftm.European(ftm.Put(97), 0.7), fit.market)
    assert_allclose(between, heston_put(100, 97, 0.7, 0.03, **HESTON), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth", [HESTON, {"v0": 0.02, "kappa": 0.8, "theta": 0.09, "sigma": 0.35, "rho": 0.3}]
)
def test_hestons_parameters_come_back(truth, optimised):
    quotes = chains.heston(STRIKE, MATURITY, truth, slack=0.002)
    fit = ftm.calibrate_chain(quotes, model="heston")
    assert_allclose([getattr(fit.market, name) for name in truth], list(truth.values()), 0.01)
    assert_vols_within(fit, quotes, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_hestons_parameters_come_back_from_random_chains(seed, optimised):
    truth, quotes = chains.random_heston(np.random.default_rng(seed))
    market = ftm.calibrate_chain(quotes, model="heston").market
    assert_allclose([getattr(market, name) for name in truth], list(truth.values()), 0.01, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("refused", [(0.45, np.inf), (0.0, 0.3)])
def test_a_trial_point_that_the_solver_refuses_does_not_end_the_fit(
    refused, monkeypatch, optimised
):
    def choosy(model, values, *terms):
        return priced(model, values, *terms) * (
            np.nan if refused[0] < values[3] < refused[1] else 1
        )

    priced, truth = repricing.unit_values, HESTON | {"sigma": 0.4}
    monkeypatch.setattr(repricing, "unit_values", choosy)
    fit = ftm.calibrate_chain(chains.heston(STRIKE, MATURITY, truth), model="heston")
    assert_allclose([fit.market.sigma, fit.market.kappa], [0.4, 2.0], rtol=0.01)


@pytest.mark.parametrize("model", ["local-vol", pytest.param("heston", marks=pytest.mark.slow)])
def test_tomorrows_chain_compiles_nothing(model, compilations):
    ftm.calibrate_chain(chains.heston(STRIKE, MATURITY), model=model)
    compilations.clear()
    tomorrow = chains.heston(*chains.grid(np.geomspace(0.3, 0.9, 7), 21))
    assert ftm.calibrate_chain(tomorrow, model=model).overall.vol_error < 1e-3
    assert not compilations


def test_the_error_in_volatility_is_that_of_the_quotes_with_time_value():
    quotes = chains.black(STRIKE, MATURITY, 0.2, slack=0.002)
    deep = 50.0, TIMES[0], True, 50.015, 50.025  # worth 50.0096, all of it intrinsic
    columns = quotes.strike, quotes.maturity, quotes.is_call, quotes.bid, quotes.ask
    quotes = ftm.Quotes(*map(np.append, columns, deep), 100)
    fit = ftm.calibrate_chain(quotes, model="local-vol")
    misses = fit.by_quote.model_vol - fit.by_quote.implied_vol
    assert fit.overall.vol_error == pytest.approx(np.nanmean(misses**2) ** 0.5)
    first = misses[fit.by_quote.expiry_index == 0]
    assert fit.vol_error[0] == pytest.approx(np.nanmean(first**2) ** 0.5)


@pytest.mark.slow
def test_american_prices_are_those_of_the_fitted_market(optimised):
    strike, maturity = chains.grid(np.array([0.3, 1.0]), 20)
    terms = [
        (side, k, t) for side in ("call", "put") for k, t in zip(strike, maturity, strict=True)
    ]
    mid = np.array(
        [
            quantlib.american_price(c, 100, k, 0.25 - (k - 100) / 800, 0.05, t, 0.03)
            for c, k, t in terms
        ]
    )
    quotes = ftm.Quotes(
        np.tile(strike, 2), np.tile(maturity, 2), np.arange(80) < 40, mid - 0.02, mid + 0.02, 100
    )
    fit = ftm.calibrate_chain(quotes, rate=0.05, american=True, model="local-vol")
    puts = ftm.price(ftm.American(ftm.Put(strike[::3]), maturity[::3]), fit.market)
    assert_allclose(fit.by_quote.model_price[40::3], puts, atol=0.02)


@cache
def real(name, model="local-vol"):
    quotes = read_real(name)
    return quotes, ftm.calibrate_chain(quotes, model=model)


@needs_real
@pytest.mark.slow
@pytest.mark.parametrize("name", SPX)
def test_real_smiles_are_inside_their_spreads(name, optimised):
    quotes, fit = real(name)
    assert chains.inside(quotes, fit.by_quote.model_price) > 0.9
    assert said(fit, "1.1% above what their forwards imply") == (name == "cboe_quotedata")


@needs_real
@pytest.mark.slow
@pytest.mark.parametrize("name", SPX)
def test_so_are_the_strikes_that_the_fit_did_not_see(name, optimised):
    quotes, whole = real(name)
    assert chains.unseen_inside(quotes, whole) > 0.8


@needs_real
@pytest.mark.slow
@pytest.mark.parametrize("name", SPX)
def test_the_gamma_of_a_call_at_the_money_has_one_peak(name, optimised):
    _, fit = real(name)
    last = np.flatnonzero(np.isfinite(fit.atm_vol))[-1]
    strike, maturity = fit.forward[last], fit.maturity[last]
    spots = strike * np.exp(fit.atm_vol[last] * maturity**0.5 * np.linspace(-2, 2, 41))

    def call(spot):
        market = ftm.LocalVol(spot, fit.market.vol, fit.market.rate, dividend=fit.market.dividend)
        return ftm.price(ftm.European(ftm.Call(strike), maturity), market)

    second = jax.jit(jax.jacfwd(jax.jacfwd(call)))
    gamma = np.array([second(spot) for spot in spots])
    hull = np.minimum(np.maximum.accumulate(gamma), np.maximum.accumulate(gamma[::-1])[::-1])
    assert gamma.min() > 0 and (hull - gamma).max() < 0.02 * gamma.max()


@needs_real
@pytest.mark.slow
@pytest.mark.parametrize("name", ["cboe_new"])
def test_heston_fits_a_real_chain_as_well_as_quantlib(name, optimised):
    quotes, fit = real(name, "heston")
    own = fit.by_quote
    strike = quotes.strike / fit.forward[own.expiry_index]
    terms = strike, fit.maturity[own.expiry_index], own.implied_vol, own.weight
    theirs, error = quantlib.heston_fit(*(x[own.used] for x in terms))
    assert error([float(getattr(fit.market, name)) for name in HESTON]) < 1.05 * error(theirs)


@needs_real
@pytest.mark.slow
def test_a_price_with_no_time_value_to_speak_of_has_no_model_vol(optimised):
    """No implied volatility is above the greatest local one. Stale calls lie far in the money."""
    _, fit = real("yfinance")
    first = fit.by_quote.model_vol[fit.by_quote.used & (fit.by_quote.expiry_index == 0)]
    assert np.isnan(first).any() and np.nanmax(first) < fit.market.vol.values[0].max()
