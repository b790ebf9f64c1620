"""Contracts and markets drawn at random."""

import jax.numpy as jnp
import numpy as np

import ftm_jax as ftm
from tests.references import averages, barriers, closed_forms, one_factor, quantlib
from tests.references.diffusions import heston_put
from tests.references.finite_differences import two_rate_price

from .case import Case

PAYOFFS = {
    "call": ftm.Call,
    "put": ftm.Put,
    "straddle": ftm.Straddle,
    "digital_call": ftm.DigitalCall,
}


def priced(contract, market, truth, known_to=1e-14):
    return Case((contract, market), truth, known_to)


def vanilla(rng, kind="call", spread=(0.05, 0.8), moneyness=(-1.5, 2.5)):
    maturity, deviation, rate = rng.uniform(0.5, 4), rng.uniform(*spread), rng.uniform(0, 0.06)
    vol = deviation / maturity**0.5
    strike = 100 * np.exp(min(deviation, 1) * rng.uniform(*moneyness))
    truth = closed_forms.black_scholes(kind, 100, strike, vol, rate, maturity)
    market = ftm.BlackScholes(100, vol, rate, drift=rate + 0.2 * vol)
    return priced(ftm.European(PAYOFFS[kind](strike), maturity), market, truth)


def two_rates(rng, kind="straddle"):
    vol, strike, maturity, borrow = rng.uniform((0.1, 85, 0.3, 0.03), (0.4, 115, 2.5, 0.09))
    payoff = closed_forms.vanilla_payoff(kind, strike)
    truth = two_rate_price(payoff, 100, vol, 0.01, maturity, borrow, nodes=6000, steps=600)
    market = ftm.BlackScholes(100, vol, 0.01, borrow_rate=borrow, drift=0.05)
    return priced(ftm.European(PAYOFFS[kind](strike), maturity), market, truth, 2e-7)


def _terms(rng):
    """A vol, a strike within a deviation of the spot, a maturity and a rate."""
    vol, maturity, rate = rng.uniform((0.15, 0.25, 0.02), (0.45, 2.5, 0.08))
    return vol, 100 * np.exp(rng.uniform(-1, 0.7) * vol * maturity**0.5), maturity, rate


def american(rng):
    (vol, strike, maturity, rate), dividend = _terms(rng), rng.uniform(0, 0.04)
    truth = quantlib.american_price("put", 100, strike, vol, rate, maturity, dividend)
    market = ftm.BlackScholes(100, vol, rate, dividend=dividend)
    return priced(ftm.American(ftm.Put(strike), maturity), market, truth, 2e-7)


def american_book(rng):
    vol, _, longest, rate = _terms(rng)
    maturities = longest * rng.uniform(0.2, 1, 24)
    strikes = 100 * np.exp(rng.uniform(-1, 1.5, 24) * vol * maturities**0.5)
    pairs = zip(strikes, maturities, strict=True)
    truth = np.array([quantlib.american_price("put", 100, k, vol, rate, t) for k, t in pairs])
    book = ftm.American(ftm.Put(strikes), maturities)
    return priced(book, ftm.BlackScholes(100, vol, rate), truth, 2e-7)


def basket(rng, kind="call", least_weight=0.1):
    """On four assets with any correlation. A weight below 0 makes it a spread."""
    vols, maturity = rng.uniform(0.15, 0.5, 4), rng.uniform(0.25, 2.5)
    weights = np.append(rng.uniform(least_weight, 0.4, 3), 0.4)
    correlation = np.corrcoef(rng.normal(size=(4, 12)) + rng.uniform(0, 1) * rng.normal(size=12))
    strike = 100 * weights.sum() + rng.uniform(-10, 25) * maturity**0.5
    terms = [100] * 4, weights, strike, vols, correlation, 0.03, maturity
    contract = ftm.European(ftm.Basket(PAYOFFS[kind](strike), weights), maturity)
    market = ftm.BlackScholes([100] * 4, vols, 0.03, correlation=correlation)
    return priced(contract, market, closed_forms.basket_by_conditioning(kind, *terms), 1e-7)


def bermudan(rng):
    vol, strike, maturity, rate = _terms(rng)
    dates = np.linspace(0, maturity, 9)[1:]
    truth = barriers.bermudan_price("put", 100, strike, vol, rate, dates)
    contract = ftm.Bermudan(ftm.Put(strike), dates)
    return priced(contract, ftm.BlackScholes(100, vol, rate), truth, 1e-10)


def knock_out(rng, number=12):
    vol, strike, maturity, rate = _terms(rng)
    dates = np.linspace(0, maturity, number + 1)[1:]
    upper = max(strike, 100) * np.exp(rng.uniform(0.5, 1.5) * vol * maturity**0.5)
    truth = barriers.knock_out_price("call", 100, strike, vol, rate, dates, upper=upper)
    contract = ftm.KnockOut(ftm.Call(strike), dates, upper=upper)
    return priced(contract, ftm.BlackScholes(100, vol, rate), truth, 1e-10)


def barrier(rng, knock="out"):
    """A call that is struck above a lower barrier, by the method of images."""
    vol, strike, maturity, rate = _terms(rng)
    lower = min(strike, 100) * np.exp(-rng.uniform(0.1, 0.8) * vol * maturity**0.5)
    whole, image = (
        closed_forms.black_scholes("call", spot, strike, vol, rate, maturity)
        for spot in (100, lower**2 / 100)
    )
    image *= (lower / 100) ** (2 * rate / vol**2 - 1)
    contract = ftm.Barrier(ftm.Call(strike), maturity, lower=lower, knock=knock)
    truth = whole - image if knock == "out" else image
    return priced(contract, ftm.BlackScholes(100, vol, rate), truth, 1e-13)


def with_dividends(rng, kind=ftm.European):
    vol, strike, maturity, rate = _terms(rng)
    times, cash = np.sort(rng.uniform(0, maturity, 2)), rng.uniform(0.5, 3, 2)
    rates = (maturity / 2, maturity), (rate, rate + rng.uniform(-0.005, 0.01))
    drops = tuple((t, amount, 0) for t, amount in zip(times, cash, strict=True))
    model = one_factor.Model(100, vol, one_factor.Term(*rates), drops=drops)
    payoff, early = closed_forms.vanilla_payoff("put", strike), kind is ftm.American
    deal = one_factor.Deal(payoff, maturity, american=early)
    truth = one_factor.price(model, deal, density=160, steps=300)
    paid = ftm.Dividends(times, cash)
    market = ftm.BlackScholes(100, vol, ftm.Curve(*rates), discrete_dividends=paid)
    return priced(kind(ftm.Put(strike), maturity), market, truth, 2e-6 if early else 2e-7)


def local_vol(rng, strikes=()):
    (vol, strike, maturity, rate), beta = _terms(rng), rng.uniform(0.5, 0.9)
    strike = strike * np.exp(0.1 * np.array(strikes)) if strikes else strike
    market = ftm.LocalVol(
        100, lambda t, spot: vol * jnp.exp((beta - 1) * jnp.log(spot / 100)), rate
    )
    truth = closed_forms.cev_call(100, strike, vol * 100 ** (1 - beta), beta, rate, maturity)
    return priced(ftm.European(ftm.Call(strike), maturity), market, truth, 1e-11)


def heston(rng):
    vol, strike, maturity, rate = _terms(rng)
    terms = vol**2, *rng.uniform((0.5, 0.02, 0.2, -0.8), (3, 0.12, 0.8, 0))
    truth = heston_put(100, strike, maturity, rate, *terms)
    return priced(
        ftm.European(ftm.Put(strike), maturity), ftm.Heston(100, *terms, rate), truth, 1e-8
    )


def two_rate_asian(rng):
    vol, strike, maturity, rate = _terms(rng)
    dates, borrow = np.linspace(0, maturity, 5)[1:], rate + rng.uniform(0.01, 0.05)
    payoff = closed_forms.vanilla_payoff("straddle", strike)
    truth = averages.two_rate_geometric_asian(payoff, 100, vol, rate, borrow, dates)
    contract = ftm.Asian(ftm.Straddle(strike), dates, average="geometric")
    return priced(contract, ftm.BlackScholes(100, vol, rate, borrow_rate=borrow), truth, 1e-5)


def exotic(rng):
    """A digital on the first date, and a put on the last."""
    vol, strike, maturity, rate = _terms(rng)
    level, dates = rng.uniform(90, 110), maturity * np.array([0.4, 1])
    digital = closed_forms.black_scholes("digital_call", 100, level, vol, rate, dates[0])
    truth = 10 * digital * np.exp(-rate * np.diff(dates)[0])
    truth += closed_forms.black_scholes("put", 100, strike, vol, rate, maturity)
    contract = ftm.Exotic(lambda s: jnp.where(s[0] > level, 10, 0.0) + ftm.Put(strike)(s[1]), dates)
    return priced(contract, ftm.BlackScholes(100, vol, rate), truth)


def on_the_mean(rng, assets, kind):
    """A put on the geometric mean, which is itself a log-normal asset."""
    (vol, _, maturity, rate), correlation = _terms(rng), rng.uniform(0, 0.9)
    one = vol * ((1 + (assets - 1) * correlation) / assets) ** 0.5
    strike = 100 * np.exp(rng.uniform(-0.5, 0.5) * one * maturity**0.5)
    dates, dividend = np.linspace(0, maturity, 7)[1:], (vol**2 - one**2) / 2
    times, reference = {
        ftm.American: (maturity, quantlib.american_price),
        ftm.Bermudan: (dates, barriers.bermudan_price),
    }[kind]
    contract = kind(lambda s: jnp.maximum(strike - jnp.exp(jnp.log(s).mean()), 0), times)
    market = ftm.BlackScholes([100] * assets, vol, rate, correlation=correlation)
    return priced(contract, market, reference("put", 100, strike, one, rate, times, dividend), 2e-7)


def knock_out_of_several(rng):
    """On a basket that holds one of three assets."""
    vol, strike, maturity, rate = _terms(rng)
    dates = np.linspace(0, maturity, 5)[1:]
    lower = min(strike, 100) * np.exp(-rng.uniform(0.7, 1.5) * vol * maturity**0.5)
    truth = barriers.knock_out_price("put", 100, strike, vol, rate, dates, lower=lower)
    contract = ftm.KnockOut(ftm.Basket(ftm.Put(strike), [0, 1, 0]), dates, lower=lower)
    return priced(contract, ftm.BlackScholes([100] * 3, vol, rate, correlation=0.5), truth, 1e-10)


def asian(rng):
    vol, strike = rng.uniform((0.1, 80), (0.8, 130))
    dates = np.sort(rng.uniform(0.1, 2, 6))
    truth = closed_forms.geometric_asian("call", 100, strike, vol, 0.03, dates)
    contract = ftm.Asian(ftm.Call(strike), dates, average="geometric")
    return priced(contract, ftm.BlackScholes(100, vol, 0.03), truth)


def best_of(rng, vols=(0.1, 0.5)):
    vols, strike, correlation = rng.uniform(*vols, 2), rng.uniform(80, 130), rng.uniform(-0.7, 0.9)
    truth = closed_forms.stulz("max_call", [100, 105], strike, vols, correlation, 0.03, 1.0)
    market = ftm.BlackScholes([100, 105], vols, 0.03, correlation=correlation)
    return priced(ftm.European(ftm.BestOf(ftm.Call(strike)), 1.0), market, truth, 1e-12)
