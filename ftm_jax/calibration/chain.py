"""Black–Scholes parameters for each expiry of an option chain, and for all of them together."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import real
from ..pricing.markets.black_scholes import BlackScholes
from ..quotes import Quotes
from ..sampling.quadrature import Quadrature
from ..solver.method import Method
from ..spaces.state import StateChaos
from . import smile
from .chain_fit import ChainFit, OverallFit, QuoteFits
from .chain_notes import notes_on
from .parity import ByExpiry, Carry, Layout, Rows, average, from_parity, pairs, split
from .robust import noise_of, regress
from .unpaired import without_parity
from .vanilla import Column, Options, rounding

Progress = Callable[[str, int, int], None]

_FUNDING_ROUNDS = 8
_SLICE = 2048  # quotes between two reports of progress; fewer if they are American


def calibrate_chain(
    quotes: Quotes,
    *,
    rate: float | None = None,
    dividend: float | None = None,
    american: bool | None = None,
    fit_borrow_rate: bool = False,
    method: Method | None = None,
    progress: Progress | None = None,
) -> ChainFit:
    """Fits each expiry's forward, discount factor and volatility, and one market to them all.

    Forwards and discount factors come from put-call parity, so the smile does not bias them. The
    flat volatility is a robust mean of the implied volatilities, weighted by (vega / spread)².
    Read the result's `notes`: they say what was assumed. This function cannot be traced.

    Args:
        rate, dividend: continuously compounded, as 0.04 for 4%. None infers them from the quotes.
        american: whether to price early exercise. None follows `quotes.exercise`, else European.
        fit_borrow_rate: take the bid for the buyer's price and the ask for the seller's, and fit
            the borrowing rate that parts them. `rate` is then the lending rate.
        method: for the solver. By default, American options get a quicker one than in `price`.
        progress: called as progress(stage, done, total), with a few words and two counts.

    Example:
        >>> fit = ftm.calibrate_chain(ftm.read_quotes("examples/synthetic_chain.csv"))
        >>> fit.forward, fit.atm_vol, fit.overall.vol
    """
    layout = _laid_out(quotes, rate, dividend, american, method)
    if fit_borrow_rate and not np.any(quotes.ask > quotes.bid):
        raise ValueError("a borrowing rate needs bids and asks, and these quotes have one price")
    report = progress or (lambda stage, done, total: None)
    calls, puts = pairs(layout)
    gap, vol = np.zeros_like(layout.maturity), np.full(len(quotes), np.nan)
    for remaining in reversed(range(_FUNDING_ROUNDS)):
        report("forwards", 0, 1)
        carry = from_parity(layout, calls, puts, gap) if calls.size else without_parity(layout, gap)
        options = layout.options(carry, gap)
        report("forwards", 1, 1)
        vol, vega = _implied(options, quotes.mid, vol, report)
        reason, weight = _weighed(layout, options, vol, vega)
        if not fit_borrow_rate or not remaining:
            break
        better = _funding_gap(layout, options, vol, weight)
        if np.abs(better - gap).max() < (1e-4 if options.american else max(1e-6, 50 * rounding())):
            break
        gap = better

    report("model prices", 0, 1)
    fit = _fitted(layout, carry, gap if fit_borrow_rate else None, vol, vega, reason, weight)
    report("model prices", 1, 1)
    return dataclasses.replace(fit, notes=(*carry.notes, *notes_on(fit, layout)))


def _laid_out(
    quotes: Quotes, rate: Any, dividend: Any, american: bool | None, method: Method | None
) -> Layout:
    if not isinstance(quotes, Quotes):
        raise TypeError(f"quotes must be Quotes, as read_quotes returns, got {quotes!r}")
    if not np.any(quotes.bid > 0):
        raise ValueError(f"none of the {len(quotes)} quotes has a bid above 0")
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be a Method or None, got {method!r}")
    if american not in (None, True, False):
        raise TypeError(f"american must be True, False or None, got {american!r}")
    american = quotes.exercise == "american" if american is None else bool(american)
    if american and method is None:
        method = Method(StateChaos(64), 16, Quadrature(128), spacing=(0.0, 1.0))
    maturity, expiry = np.unique(quotes.maturity, return_inverse=True)
    zeros, spot = np.zeros(len(quotes)), quotes.spot or np.nan
    template = Options(
        quotes.is_call, quotes.strike, quotes.maturity, zeros, zeros, zeros, spot, american, method
    )
    given = _yield("rate", rate), _yield("dividend", dividend)
    return Layout(quotes, maturity, expiry, split(expiry, len(maturity)), template, *given)


def _yield(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if real(name, value).ndim or abs(value) > 1:
        raise ValueError(f"{name} must be one number from -1 to 1, as 0.04 for 4%, got {value}")
    return float(value)


def _implied(
    options: Options, mid: Column, start: Column, report: Progress
) -> tuple[Column, Column]:
    vol, vega = np.empty((2, len(mid)))
    size = _SLICE // 16 if options.american else _SLICE
    for rows in np.array_split(np.arange(len(mid)), max(1, len(mid) // size)):
        report("implied volatilities", int(rows[0]), len(mid))
        vol[rows], vega[rows] = smile.implied(options[rows], mid[rows], start[rows])
    report("implied volatilities", len(mid), len(mid))
    return vol, vega


def _weighed(
    layout: Layout, options: Options, vol: Column, vega: Column
) -> tuple[np.ndarray, Column]:
    """Why quotes are left out, and the inverse variance of each other's implied volatility."""
    bid, ask = layout.quotes.bid, layout.quotes.ask
    reason, weight = np.full(len(bid), "", "U14"), np.zeros_like(bid)
    for rows in layout.groups:
        reason[rows] = smile.screen(options[rows], bid[rows], ask[rows], vol[rows], vega[rows])
        rows = rows[reason[rows] == ""]
        weight[rows] = (vega[rows] / noise_of((ask[rows] - bid[rows]) / 2)) ** 2
    if not weight.any():
        raise ValueError(
            "no quote lies within the no-arbitrage bounds; check the spot, the rate, the type of "
            "the options and the units of prices and strikes"
        )
    return reason, weight


def _funding_gap(layout: Layout, options: Options, vol: Column, weight: Column) -> ByExpiry:
    """A Newton step towards the borrow_rate − rate that parts buyer and seller by the spread."""
    rows = np.flatnonzero(weight)
    used, spread = options[rows], (layout.quotes.ask - layout.quotes.bid)[rows]
    lending = used.funded_at(used.rate, vol[rows])[0]
    borrowing, rho = used.funded_at(used.rate + used.gap, vol[rows], "rate")
    target = spread - np.abs(borrowing - lending) + np.abs(rho) * used.gap
    gap = np.zeros_like(layout.maturity)
    for i, own in enumerate(split(layout.expiry[rows], len(gap))):
        slack = spread[own] / 2
        found, _ = regress(np.abs(rho[own, None]), target[own], noise_of(slack) ** -2, 0 * slack)
        gap[i] = found[0]
    return np.maximum(np.nan_to_num(gap), 0)


def _errors(
    quotes: Quotes, rows: Rows, price: Column, vol_miss: Column
) -> tuple[float, float, float]:
    """The errors in price and in volatility, and the share inside the spread."""
    if not rows.size:
        return np.nan, np.nan, np.nan
    miss, slack = np.abs(price - quotes.mid)[rows], (quotes.ask - quotes.bid)[rows] / 2
    inside = np.mean((miss <= slack)[slack > 0]) if slack.any() else np.nan
    return float(np.mean(miss**2) ** 0.5), float(np.mean(vol_miss**2) ** 0.5), float(inside)


def _vol_miss(options: Options, price: Column, implied: Column, start: float) -> Column:
    """How far from the quotes' volatilities are those of prices made with other forwards.

    A price beyond a no-arbitrage bound counts as the least or the greatest volatility.
    """
    vol = smile.implied(options, price, np.full(len(price), start))[0]
    most = smile.MOST_DEVIATION[options.american] / np.sqrt(options.maturity)
    beyond = np.where(price > np.mean(options.bounds(), axis=0), most, 0)
    return np.where(np.isnan(vol), beyond, vol) - implied


def _fitted(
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
    overall_price = prices(level, np.full(len(quotes), one_vol))
    vol_miss = _vol_miss(options[used], overall_price[used], implied[used], one_vol)
    borrow_rate = None if fitted_gap is None else rate + one_gap
    overall = OverallFit(
        BlackScholes(carry.spot, one_vol, rate, borrow_rate=borrow_rate, dividend=dividend),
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
    return ChainFit(
        maturity=maturity,
        expiry=None if quotes.expiry is None else quotes.expiry[[g[0] for g in layout.groups]],
        forward=carry.spot * np.exp((carry.rate - carry.dividend) * maturity),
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
        by_quote=QuoteFits(layout.expiry, implied, model, overall_price, share, used, reason),
        american=options.american,
        notes=(),
    )
