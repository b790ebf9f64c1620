"""The numbers that `ftm risk` shows."""

import datetime as dt
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._days import YEAR
from ..calibration import own_quotes
from ..calibration.chain_fit import ChainFit
from ..portfolio import sticky
from ..portfolio.risk import Columns, greeks_by_position, net_greeks, notes_on
from ..portfolio.scenarios import changes, checked_moves
from ..pricing.equation import sign_of
from ..pricing.groups import Grouped
from ..pricing.markets.base import Market
from ..pricing.netting.funded import funding_cost, netting
from ..pricing.portfolio import Portfolio
from ..quotes import Quotes
from .chain_report import expiry_names

EDGES = (0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2)  # of the bands of strikes, over the spot
_VOL_MOVES = [-0.02, 0.0, 0.02]
_STALE = 0.01  # a volatility point, between a saved market and its chain at the money

Advance = Callable[..., None]


class Buckets(NamedTuple):
    expiries: list[str]
    vega: Float[np.ndarray, "expiries bands"]
    of_chain: bool  # or else of the market's own prices


class RiskReport(NamedTuple):
    portfolio: Portfolio
    market: Market
    columns: Columns  # by position; "strike_delta" is None where strikes cannot stick
    net: Columns  # with "buyer_price"
    moves: list[list[float]]
    ladder: Float[np.ndarray, "spots vols"]
    buckets: Buckets | None
    notes: tuple[str, ...]


def of(
    portfolio: Portfolio,
    market: Market,
    quotes: Quotes | None,
    american: bool | None,
    order: int,
    ladder: tuple[list[float], list[float] | None, float],
    advance: Advance,
) -> RiskReport:
    def stage(task: str) -> Callable[[int, int], None]:
        return lambda done, total: advance(done, total, task)

    grouped = Grouped.of(portfolio, market)
    held = sticky.sticky(grouped.market, grouped.horizon)
    moves = checked_moves(ladder[0], ladder[1] or _usual_vol_moves(held), ladder[2])
    columns = greeks_by_position(grouped, held, order, stage("Greeks (a new kind compiles first)"))
    columns.setdefault("strike_delta", columns["delta"] if sticky.can_stick(market) else None)
    if not market.is_linear:
        advance(0, None, "Netting")
    net = jax.device_get(net_greeks(columns, grouped, held, sign_of("seller")))
    net["strike_delta"] = (
        net["delta"] if columns["strike_delta"] is columns["delta"] else net["strike_delta"]
    )
    net["buyer_price"] = net["price"]
    if not market.is_linear:
        clean = columns["price"].sum()
        net["buyer_price"] = np.asarray(
            clean + funding_cost(netting(grouped, held), sign_of("buyer"), clean)[0]
        )
    notes = [*portfolio.notes, *grouped.notes, *notes_on(columns, portfolio, market)]
    values = changes(grouped, held, moves, stage("Scenarios"))[..., 0]
    buckets = None
    try:
        buckets = _buckets(grouped, market, quotes, american, notes, advance)
    except ValueError as error:
        if quotes is not None:
            raise
        notes.append(f"Vega is not split by expiry and strike, as {error}.")
    return RiskReport(portfolio, market, columns, net, moves, values, buckets, tuple(notes))


def _usual_vol_moves(market: Market) -> list[float]:
    """A very low volatility can only rise."""
    try:
        sticky.in_scenario(market, 0, _VOL_MOVES[0], 0)
    except ValueError:
        return _VOL_MOVES[1:]
    return _VOL_MOVES


def _buckets(
    grouped: Grouped,
    market: Any,
    quotes: Quotes | None,
    american: bool | None,
    notes: list[str],
    advance: Advance,
) -> Buckets:
    def fitting(stage: str, done: int, total: int) -> None:
        advance(done, total, f"Fitting {stage}")

    if market.spot.size > 1 or hasattr(market, "markets"):
        raise ValueError("the market has several assets")
    if not grouped.groups:
        raise ValueError("every position has expired")
    model, in_years = own_quotes.model_of(market), market.lending().in_years()
    of_chain = quotes is not None
    if quotes is None:
        ends = np.concatenate([np.ravel(group.contract.maturity) for group in grouped.groups])
        quotes, fit = own_quotes.own_fit(in_years, ends.astype(float), fitting)
    else:
        fit = own_quotes.refit(quotes, in_years, model, american=american, progress=fitting)
        notes += _staleness(in_years, fit)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Position .* expired")  # which the notes say
        vegas = fit._risk(grouped.portfolio, market.date, lambda n, of: advance(n, of, "Vega"))
    table = np.zeros((len(fit.maturity), len(EDGES) + 1))
    bands = np.searchsorted(EDGES, quotes.strike / float(np.ravel(market.spot)[0]), "right")
    np.add.at(table, (fit.by_quote.expiry_index, bands), vegas)
    names = expiry_names(fit)
    if fit.expiry is None and market.date is not None:
        names = [str(_day(market.date, years)) for years in fit.maturity]
    return Buckets(names, table, of_chain)


def _day(start: dt.date, years: float) -> dt.date:
    return dt.date.fromordinal(start.toordinal() + round(years * YEAR.days))


def _staleness(market: Any, fit: ChainFit) -> list[str]:
    """The vegas are those of a new fit, so it should be the market that was saved."""
    saved, fitted = (own_quotes.typical_vols(x, fit.maturity) for x in (market, fit.market))
    if (gap := np.abs(saved - fitted).max()) < _STALE:
        return []
    return [
        f"A fit to the chain differs from the market by up to {100 * gap:.2g} volatility points at "
        "the money. Vega by expiry and strike is that of the fit, and all else that of the market."
    ]
