"""From the quotes of an option chain to a market."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from .._days import as_date
from .._inputs import updated
from ..pricing.dates import counted_from
from ..pricing.markets.curves import Curve
from ..pricing.markets.dividends import Dividends
from ..pricing.markets.funded import Funded
from ..quotes import Quotes
from ..solver.method import Method
from ..tracing.cautions import OF_PERCENT
from . import smile, smile_models, term_structure
from .chain_fit import FLAT, ChainFit
from .chain_notes import notes_on
from .chain_scores import flat_fit, score_model
from .layout import ByExpiry, Carry, Layout, group_by_expiry, split
from .pairs import pairs
from .parity import from_parity
from .robust import noise_of, regress
from .smile_models import Progress
from .targets import Targets
from .unpaired import of_volatilities, without_parity
from .vanilla import Column, Options, rounding

_FUNDING_ROUNDS = 8
_SLICE = 2048  # quotes between two reports of progress; fewer if they are slow to price


def calibrate_chain(
    quotes: Quotes,
    *,
    rate: float | Curve | None = None,
    dividend: float | Curve | None = None,
    american: bool | None = None,
    fit_borrow_rate: bool = False,
    method: Method | None = None,
    progress: Progress | None = None,
    model: str = FLAT,
    discrete_dividends: Dividends | None = None,
) -> ChainFit:
    """Fits each expiry's forward, discount factor and volatility, and a market to them all.

    Forwards and discount factors come from put-call parity, so the smile does not bias them. The
    flat volatility is a robust mean of the implied volatilities, weighted by (vega / spread)².
    Read the result's `notes`: they say what was assumed. This function cannot be traced.

    Args:
        rate, dividend: continuously compounded, as 0.04 for 4%, or a `Curve` of such values. None
            infers them from the quotes.
        american: whether to price early exercise. None follows `quotes.exercise`, else European.
        fit_borrow_rate: take the bid for the buyer's price and the ask for the seller's, and fit
            the borrowing rate that parts them. `rate` is then the lending rate.
        method: for the flat and the implied volatilities. By default, early exercise and
            dividends get a quicker one than in `price`.
        progress: called as progress(stage, done, total), with a few words and two counts.
        model: of the result's `market`. "black-scholes" has a curve of the volatilities at the
            money. "local-vol", "heston", "merton" and "bates" fit the smiles. The last two are a
            `BlackScholes` and a `Heston` with `NormalJumps`.
        discrete_dividends: those that are known. `dividend` is then the yield besides them.

    Example:
        >>> quotes = ftm.read_quotes("examples/synthetic_chain.csv")
        >>> fit = ftm.calibrate_chain(quotes, model="local-vol")
        >>> ftm.price(ftm.American(ftm.Put(100), 0.4), fit.market)
    """
    if model not in (FLAT, *smile_models.MODELS):
        known = ", ".join(map(repr, (FLAT, *smile_models.MODELS)))
        raise ValueError(f"model must be one of {known}, got {model!r}")
    if fit_borrow_rate and model != FLAT:
        raise ValueError(f"a borrowing rate is fitted with the model {FLAT!r} only, not {model!r}")
    given = {"rate": rate, "dividend": dividend, "discrete_dividends": discrete_dividends}
    date = getattr(quotes, "date", None)
    date = None if date is None else as_date("the quotes' date", date)
    parts: dict[str, Any] = {name: counted_from(date, part) for name, part in given.items()}
    rate, dividend, discrete_dividends = parts.values()
    layout = group_by_expiry(
        quotes, rate, dividend, american, method, discrete_dividends, model != FLAT
    )
    if fit_borrow_rate and not np.any(quotes.ask > quotes.bid):
        raise ValueError("a borrowing rate needs bids and asks, and these quotes have one price")
    if quotes.implied is not None and fit_borrow_rate:
        raise ValueError("a borrowing rate needs prices, and these quotes are volatilities")
    report = progress or (lambda stage, done, total: None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", OF_PERCENT)  # the notes tell of an absurd rate
        layout, carry, options, fit = _flat(layout, fit_borrow_rate, report)
        terms = term_structure.terms_of(layout, carry, fit)
        market: Funded
        if model == FLAT:
            market, notes = term_structure.at_the_money(terms, fit)
            response: Any = term_structure.AtTheMoney(options.moneyness)
        else:
            targets = Targets.of(options, layout.quotes.bid, layout.quotes.ask, fit)
            fitted = smile_models.fitted(model, targets, terms, options, fit, report)
            market, prices, notes, response = fitted
            fit, notes = score_model(fit, layout, options, market, prices), (*terms.notes, *notes)
    fit = dataclasses.replace(fit, market=market, model=model, _response=response)
    notes = (*carry.notes, *notes_on(fit, layout), *notes)

    def dated(market: Funded) -> Funded:
        own = {name: given[name] for name, x in parts.items() if getattr(market, name) is x}
        return updated(market, date=date, **own)

    market = dated(market)
    overall = updated(fit.overall, market=dated(fit.overall.market) if model == FLAT else market)
    return dataclasses.replace(fit, market=market, overall=overall, notes=notes)


def _flat(
    layout: Layout, fit_borrow_rate: bool, report: Progress
) -> tuple[Layout, Carry, Options, ChainFit]:
    """What all models start from: the forwards, the implied volatilities and the flat fit."""
    quotes = layout.quotes
    calls, puts = pairs(layout)
    gap, vol = np.zeros_like(layout.maturity), np.full(len(quotes), np.nan)
    for remaining in reversed(range(_FUNDING_ROUNDS)):
        report("forwards", 0, 1)
        if quotes.implied is not None:
            carry = of_volatilities(layout)
            layout, vol = _priced(layout, carry), np.mean(quotes.implied[:2], axis=0)
        elif calls.size:
            carry = from_parity(layout, calls, puts, gap)
        else:
            carry = without_parity(layout, gap)
        options, quotes = layout.options(carry, gap), layout.quotes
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
    fit = flat_fit(layout, carry, gap if fit_borrow_rate else None, vol, vega, reason, weight)
    report("model prices", 1, 1)
    return layout, carry, options, fit


def _priced(layout: Layout, carry: Carry) -> Layout:
    """With the prices that its quotes' volatilities stand for."""
    assert layout.quotes.implied is not None
    options = layout.options(carry, 0 * carry.rate)
    bid, ask = (options.mid(vol)[0] * (vol > 0) for vol in layout.quotes.implied[:2])
    return layout._replace(quotes=updated(layout.quotes, bid=bid, ask=np.maximum(bid, ask)))


def _implied(
    options: Options, mid: Column, start: Column, report: Progress
) -> tuple[Column, Column]:
    vol, vega = np.empty((2, len(mid)))
    size = _SLICE // 16 if options.american or options.dividends is not None else _SLICE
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
