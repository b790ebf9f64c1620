"""A market that has no quotes, fitted to its own prices, so that it has a risk to those."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array

from ..pricing.contracts.european import European
from ..pricing.markets.black_scholes import BlackScholes
from ..pricing.markets.curves import Curve
from ..pricing.markets.uncertain import UncertainVol
from ..pricing.price import price
from ..pricing.struck import CallOrPut
from ..quotes import Quotes
from ..tracing.compiling import compiled
from . import parametric
from .chain import calibrate_chain
from .chain_fit import FLAT, ChainFit
from .repricing import as_floats, european_prices, forwards
from .smile_models import Progress
from .vanilla import Column, Options

_DEVIATIONS = np.linspace(-4, 3, 29)  # of the strikes. A skew makes the lower wing the wider
_MOST_EXPIRIES = 24
_APART = 0.5 / 365  # the morning's and the evening's series of a day are one


def refit(quotes: Quotes, market: Any, model: str, **options: Any) -> ChainFit:
    """With the rate, the yield and the dividends of this market, which is in years."""
    rate, dividend = (
        x if isinstance(x, Curve) else float(np.ravel(x)[0]) for x in (market.rate, market.dividend)
    )
    paid = market.discrete_dividends
    return calibrate_chain(
        quotes, rate=rate, dividend=dividend, discrete_dividends=paid, model=model, **options
    )


def model_of(market: Any) -> str:
    """That which `calibrate_chain` would have fitted."""
    model = parametric.model_of(market)
    if isinstance(market, UncertainVol) or (market.has_jumps and model is None):
        raise ValueError("no fit to a chain gives a market of this kind")
    return model or (FLAT if isinstance(market, BlackScholes) else "local-vol")


def own_fit(market: Any, maturities: Column, progress: Progress) -> tuple[Quotes, ChainFit]:
    """At these expiries and its own. A flat market gets a surface, which tells strikes apart."""
    times = _expiries(market, maturities)
    deviations = np.outer(typical_vols(market, times) * np.sqrt(times), _DEVIATIONS)
    strike = (forwards(market, times)[:, None] * np.exp(deviations)).ravel()
    maturity, is_call = np.repeat(times, len(_DEVIATIONS)), deviations.ravel() > 0
    options = dataclasses.replace(Options.unit(strike, maturity), is_call=is_call)
    if isinstance(market, BlackScholes):
        prices = np.asarray(price(European(CallOrPut(strike, options.sign), maturity), market))
    else:
        prices = european_prices(options, market)
    spot = float(np.ravel(market.spot)[0])
    quotes = Quotes(strike, maturity, is_call, np.nan_to_num(prices), spot=spot)
    model = parametric.model_of(market) or "local-vol"
    return quotes, refit(quotes, market, model, progress=progress)


def typical_vols(market: Any, times: Column) -> Column:
    """About the implied ones at the money."""
    market = market.padded()
    return np.array([_typical_vol(market, as_floats(time)) for time in times], float)


@compiled
def _typical_vol(market: Any, time: Array) -> Array:
    return market._typical_vol(time)


def _expiries(market: Any, maturities: Column) -> Column:
    own = np.asarray(getattr(getattr(market, "vol", None), "times", []), float)
    times = np.concatenate([maturities, own[own < maturities.max()]])
    times = times[times > 0] if times.any() else times  # shares are due now, and have no vega
    times = np.unique(times.clip(_APART))
    times = times[np.diff(times, append=np.inf) > _APART]
    if len(times) <= _MOST_EXPIRIES:
        return times
    even = np.linspace(times[0] ** 0.5, times[-1] ** 0.5, _MOST_EXPIRIES) ** 2
    return np.unique(times[np.abs(times - even[:, None]).argmin(axis=1)])
