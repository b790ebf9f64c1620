"""Chains of calls and puts, from formulas that owe nothing to the solver."""

import numpy as np

import ftm_jax as ftm
from tests.references.closed_forms import black_scholes
from tests.references.diffusions import heston_put

HESTON = {"v0": 0.05, "kappa": 2.0, "theta": 0.035, "sigma": 0.6, "rho": -0.65}


def grid(times, count=15, reach=0.4):
    """Strikes and maturities. Each expiry has strikes of its own."""
    logs = reach * np.sqrt(times)[:, None] * np.linspace(-1.2, 0.8, count)
    return 100 * np.exp(logs).ravel(), np.repeat(times, count)


def quotes_of(strike, maturity, put, forward, discount, slack=0.005, spot=100, **more):
    mid = np.concatenate([put + discount * (forward - strike), put])
    terms = np.tile(strike, 2), np.tile(maturity, 2), np.repeat([True, False], len(strike))
    more = {name: np.tile(value, 2) for name, value in more.items()}
    return ftm.Quotes(*terms, np.maximum(mid - slack, 0), mid + slack, spot, **more)


def black(strike, maturity, vol, rate=0.03, dividend=0.01, **more):
    """The volatility, the rate and the yield may differ from quote to quote."""
    put = black_scholes("put", 100, strike, vol, rate, maturity, dividend)
    forward = 100 * np.exp((rate - dividend) * maturity)
    return quotes_of(strike, maturity, put, forward, np.exp(-rate * maturity), **more)


def heston(strike, maturity, parameters=HESTON, **more):
    put = np.vectorize(heston_put)(100, strike, maturity, 0.03, **parameters)
    growth = np.exp(0.03 * maturity)
    return quotes_of(strike, maturity, put, 100 * growth, 1 / growth, **more)


def repriced(quotes, market):
    """The prices of calls and of puts in a market, by the public names alone."""
    call, put = (
        ftm.price(ftm.European(kind(quotes.strike), quotes.maturity), market)
        for kind in (ftm.Call, ftm.Put)
    )
    return np.where(quotes.is_call, call, put)


def said(fit, words):
    return any(words in note for note in fit.notes)
