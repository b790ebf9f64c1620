"""The flat volatilities of a chain, and how well a fit reprices its quotes."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..pricing.markets.black_scholes import BlackScholes
from ..pricing.markets.funded import Funded
from ..quotes import Quotes
from . import smile
from .chain_fit import ChainFit, OverallFit, QuoteFits
from .layout import ByExpiry, Carry, Layout, Rows, average
from .robust import regress
from .vanilla import Column, Options, rounding

_LEAST_TIME_VALUE = 1e-8  # of the forward: the nodes cannot tell a smaller one from 0


def _errors(
    quotes: Quotes, rows: Rows, price: Column, vol_miss: Column
) -> tuple[float, float, float]:
    """The errors in price and in volatility, and the share inside the spread."""
    if not rows.size:
        return np.nan, np.nan, np.nan
    miss, slack = np.abs(price - quotes.mid)[rows], (quotes.ask - quotes.bid)[rows] / 2
    inside = np.mean((miss <= slack)[slack > 0]) if slack.any() else np.nan
    vol_miss = vol_miss[np.isfinite(vol_miss)]  # a price with no time value has no volatility
    in_vol = np.mean(vol_miss**2) ** 0.5 if vol_miss.size else np.nan
    return float(np.mean(miss**2) ** 0.5), float(in_vol), float(inside)


def _model_vol(options: Options, price: Column, start: Column) -> Column:
    """A price beyond a no-arbitrage bound counts as the least or the greatest volatility."""
    vol = smile.implied(options, price, start)[0]
    most = smile.MOST_DEVIATION[options.american] / np.sqrt(options.maturity)
    beyond = np.where(price > np.mean(options.bounds(), axis=0), most, 0)
    return np.where(np.isnan(vol), beyond, vol)


def flat_fit(
    layout: Layout,
    carry: Carry,
    fitted_gap: ByExpiry | None,
    implied: Column,
    vega: Column,
    reason: np.ndarray,
    weight: Column,
) -> ChainFit:
    quotes, maturity, used = layout.quotes, layout.maturity, weight > 0
    gap = np.zeros_like(maturity) if fitted_gap is None else fitted_gap
    options, slack = layout.options(carry, gap), (quotes.ask - quotes.bid) / 2 / vega

    def flat(rows: Rows) -> np.ndarray:
        found = regress(np.ones((len(rows), 1)), implied[rows], weight[rows], slack[rows])
        return np.ravel(found) if rows.size else np.full(2, np.nan)

    def prices(options: Options, vol: Column) -> Column:
        result, known = np.full(len(vol), np.nan), np.isfinite(vol)
        result[known] = options[known].mid(vol[known])[0]
        return result

    groups = [rows[used[rows]] for rows in layout.groups]
    vol, vol_stderr = np.transpose([flat(rows) for rows in groups])
    model = prices(options, vol[layout.expiry])
    errors = [
        _errors(quotes, g, model, one - implied[g]) for g, one in zip(groups, vol, strict=True)
    ]
    fitted, everything = np.isfinite(vol), np.flatnonzero(used)

    one_vol, one_stderr = map(float, flat(everything))
    telling = fitted & carry.paired if np.any(fitted & carry.paired) else fitted
    rate, dividend, one_gap = (
        average(x[telling], maturity[telling]) for x in (carry.rate, carry.dividend, gap)
    )
    ones = np.ones_like(maturity)
    level = layout.options(
        carry._replace(rate=rate * ones, dividend=dividend * ones), one_gap * ones
    )
    overall_price = prices(level, one := np.full(len(quotes), one_vol))
    vol_miss = _model_vol(options[used], overall_price[used], one[used]) - implied[used]
    borrow_rate = None if fitted_gap is None else rate + one_gap
    overall = OverallFit(
        BlackScholes(
            carry.spot,
            one_vol,
            rate,
            borrow_rate=borrow_rate,
            dividend=dividend,
            discrete_dividends=options.dividends,
        ),
        one_vol,
        one_stderr,
        rate,
        dividend,
        np.nan if borrow_rate is None else borrow_rate,
        *_errors(quotes, everything, overall_price, vol_miss),
        len(everything),
    )

    share = weight / np.where(fitted, np.bincount(layout.expiry, weight), 1)[layout.expiry]
    price_error, vol_error, inside_spread = np.transpose(errors)
    growth = carry.rate - carry.dividend
    return ChainFit(
        maturity=maturity,
        expiry=None if quotes.expiry is None else quotes.expiry[[g[0] for g in layout.groups]],
        forward=options.payouts.carried(carry.spot, growth, maturity) * np.exp(growth * maturity),
        discount=np.exp(-carry.rate * maturity),
        rate=carry.rate,
        rate_stderr=carry.rate_stderr,
        dividend=np.nan * ones if quotes.spot is None else carry.dividend,
        borrow_rate=np.where(fitted & (fitted_gap is not None), carry.rate + gap, np.nan),
        vol=vol,
        vol_stderr=vol_stderr,
        atm_vol=np.array(
            [smile.at_the_money(options[g], implied[g], weight[g], used[g]) for g in layout.groups]
        ),
        price_error=price_error,
        vol_error=vol_error,
        inside_spread=inside_spread,
        count=np.bincount(layout.expiry),
        used=np.array([len(rows) for rows in groups]),
        overall=overall,
        by_quote=QuoteFits(
            *(layout.expiry, implied, model, overall_price, share, used, reason),
            *(vol[layout.expiry], quotes.bid, quotes.ask),
        ),
        american=options.american,
        notes=(),
        market=overall.market,
    )


def score_model(
    fit: ChainFit, layout: Layout, options: Options, market: Funded, prices: Column
) -> ChainFit:
    """With another model's prices and errors. The flat volatilities stay."""
    each, quotes = fit.by_quote, layout.quotes
    vol = np.full(len(quotes), np.nan)
    used = options[each.used]
    least = used.bounds()[0] + max(_LEAST_TIME_VALUE, 20 * rounding()) * used.prepaid
    vol[each.used] = _model_vol(
        used, np.maximum(prices[each.used], least), each.implied_vol[each.used]
    )
    groups = [*(rows[each.used[rows]] for rows in layout.groups), np.flatnonzero(each.used)]
    vol[each.used] = np.where(prices[each.used] > least, vol[each.used], np.nan)
    errors = [_errors(quotes, rows, prices, (vol - each.implied_vol)[rows]) for rows in groups]
    names = ("price_error", "vol_error", "inside_spread")
    overall: dict[str, Any] = dict(zip(names, errors[-1], strict=True))
    return dataclasses.replace(
        fit,
        **dict(zip(names, np.transpose(errors[:-1]), strict=True)),
        overall=dataclasses.replace(fit.overall, market=market, **overall),
        by_quote=dataclasses.replace(each, model_price=prices, overall_price=prices, model_vol=vol),
    )


def quoted_vols(quotes: Quotes, fit: ChainFit) -> Float[np.ndarray, "2 quotes"]:
    """Of the bids and asks used. An American stands for the European of its volatility."""
    each, vols = fit.by_quote, np.full((2, len(quotes)), np.nan)
    expiry, vol = each.expiry_index[each.used], each.implied_vol[each.used]
    options = Options.unit(quotes.strike[each.used] / fit.forward[expiry], fit.maturity[expiry])
    slack = (each.ask - each.bid)[each.used] / 2 / (fit.discount * fit.forward)[expiry]
    mid = options.mid(vol)[0]
    bid, ask = (smile.implied(options, mid + side * slack, vol)[0] for side in (-1, 1))
    vols[:, each.used] = np.nan_to_num(bid), np.fmax(ask, vol)
    return vols
