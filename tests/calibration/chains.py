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


def inside(quotes, prices, among=True):
    """Of the quotes out of the money that the flat fit uses, the share that hold these prices."""
    flat = ftm.calibrate_chain(quotes)
    out = quotes.is_call == (quotes.strike > flat.forward[flat.by_quote.expiry_index])
    return np.mean(
        (quotes.bid <= prices) & (prices <= quotes.ask), where=out & flat.by_quote.used & among
    )


def unseen_inside(quotes, whole):
    """That share for the strikes that a fit to every other one of each expiry has not seen."""
    seen = np.zeros(len(quotes), bool)
    for rows in (whole.by_quote.expiry_index == i for i in range(len(whole.maturity))):
        seen[rows] = np.isin(quotes.strike[rows], np.unique(quotes.strike[rows])[::2])
    columns = quotes.strike, quotes.maturity, quotes.is_call, quotes.bid, quotes.ask
    root = None if quotes.root is None else quotes.root[seen]
    half = ftm.Quotes(*(x[seen] for x in columns), quotes.spot, root=root)
    market = ftm.calibrate_chain(half, model="local-vol").market
    dated = ftm.Quotes(quotes.strike, whole.maturity[whole.by_quote.expiry_index], *columns[2:])
    return inside(quotes, repriced(dated, market), ~seen)


def random_heston(rng):
    """Parameters, and a chain of three to six expiries with strikes that suit them."""
    low, high = np.log([0.01, 0.5, 0.015, 0.2]), np.log([0.25, 8.0, 0.2, 1.5])
    values = *np.exp(rng.uniform(low, high)), rng.uniform(-0.9, 0.3)
    parameters = dict(zip(HESTON, values, strict=True))
    times = np.geomspace(rng.uniform(0.02, 0.15), rng.uniform(0.7, 3), rng.integers(3, 7))
    reach = (values[0] + values[2]) ** 0.5 * rng.uniform(0.8, 1.4)
    return parameters, heston(*grid(times, rng.integers(7, 14), reach), parameters)
