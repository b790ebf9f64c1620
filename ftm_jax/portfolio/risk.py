"""A portfolio's greeks."""

from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..pricing.equation import sign_of
from ..pricing.greeks import Greeks, derivatives, like_derivatives
from ..pricing.groups import Group, Grouped, Progress
from ..pricing.markets.base import Market
from ..pricing.markets.uncertain import UncertainVol
from ..pricing.netting.funded import as_one_contract, netting, with_funding
from ..pricing.portfolio import Portfolio
from ..pricing.request import Request
from ..tracing.compiling import is_transformed
from . import sticky as sticking

Columns = dict[str, Any]
_AT_ONE_RATE = (
    "Each position is at the lending rate. The net also has the cost of borrowing, which the "
    "positions share."
)
_AT_ONE_VOL = (
    "Each position is at the lending rate and the middle volatility. The net is that of all of "
    "them together, at their worst volatility."
)
_EXERCISED, _NEAR_EXERCISE = 1e-9, 2e-4  # time values over the spot; the second is about 2% away


class Risk(eqx.Module):
    """The holder's value and greeks.

    Attributes:
        net: of the whole portfolio.
        by_position: with a first axis for the positions, and their quantities included.
        sticky: "model" or "strike": what stays as it is in `delta`, `gamma` and `vanna`.
        notes: of positions that have expired, or whose greeks are not all known.
    """

    net: Greeks
    by_position: Greeks
    quantities: Float[Array, " positions"]
    names: tuple[str, ...] = eqx.field(static=True)
    sticky: str = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)

    def to_dict(self) -> Columns:
        """Columns for a data frame. With several assets they have names such as gamma[1,2]."""
        named = {"name": list(self.names), "quantity": np.asarray(self.quantities)}
        return named | flat_columns(vars(self.by_position))


def flat_columns(columns: Columns) -> Columns:
    """With one for each asset or pair, counted from 1."""
    flat = {}
    for name, values in columns.items():
        for place in () if values is None else np.ndindex(values.shape[1:]):
            if len(place) < 2 or place[0] + (name == "correlation") <= place[1]:
                assets = f"[{','.join(str(i + 1) for i in place)}]" * bool(place)
                flat[name + assets] = np.asarray(values)[(slice(None), *place)]
    return flat


def risk(
    portfolio: Portfolio,
    market: Market,
    *,
    order: int = 2,
    sticky: str = "model",
    side: str = "seller",
) -> Risk:
    """The value and the greeks up to `order`, by position and net.

    Args:
        sticky: what stays as it is while the spot moves. With "model" that is the market's local
            volatility or its parameters, as in `greeks`. With "strike" it is the implied
            volatility of each strike and expiry, so that a European has Black's delta and gamma.
        side: as for `price`. With two rates the net is that of the netted price, and each position
            is at the lending rate.

    Example:
        >>> put, call = ftm.American(ftm.Put(95), 0.5), ftm.European(ftm.Call(110), 1.0)
        >>> found = ftm.risk(ftm.Portfolio([(10, put), (-5, call)]), ftm.BlackScholes(100, 0.2, 0))
        >>> found.net.delta, found.by_position.vega
    """
    if sticky not in ("model", "strike"):
        raise ValueError(f"sticky must be 'model' or 'strike', got {sticky!r}")
    sign, grouped = sign_of(side), Grouped.of(portfolio, market)
    market = grouped.market
    if sticky == "strike":
        if not sticking.can_stick(market):
            raise ValueError(
                f"sticky='strike' needs a market whose implied volatilities can all be held, and "
                f"the parameters of {type(market).__name__}{' with jumps' * market.has_jumps} "
                "cannot do that; fit a local volatility"
            )
        market = sticking.sticky(market, grouped.horizon, sticks=True)
    columns = greeks_by_position(grouped, market, order)
    net = net_greeks(columns, grouped, market, sign)
    net, each = (jax.device_put(Greeks.among(x)) for x in (net, columns))
    notes = grouped.notes + (() if is_transformed() else notes_on(columns, portfolio, market))
    return Risk(net, each, portfolio.quantities, portfolio.names, sticky, notes)


def greeks_by_position(
    grouped: Grouped, market: Market, order: int, progress: Progress | None = None
) -> Columns:
    """In this market, which is the grouped one, or that made `sticky`."""

    def of_group(group: Group) -> Columns:
        request = group.request(market)
        found = derivatives(group.contract, request, order, None, group.names)
        return _near_exercise_alone(found, group, market, order) if request.shares else found

    columns = grouped.by_position(of_group, like_derivatives(market, order), progress)
    return columns | {"error": abs(columns["error"])}


def net_greeks(columns: Columns, grouped: Grouped, market: Market, sign: Array) -> Columns:
    net = jax.tree.map(lambda x: x.sum(axis=0), columns)
    if market.is_linear:
        return net
    if (whole := as_one_contract(netted := netting(grouped, market))) is None:
        return with_funding(net, netted, sign)
    order = 1 if net["gamma"] is None else 2
    return net | derivatives(whole, Request(netted.market, None, sign, None), order, None)


def _near_exercise_alone(found: Columns, group: Group, market: Market, order: int) -> Columns:
    """A sweep that Americans share is too coarse for their greeks beside the boundary."""
    book: Any = group.contract
    found, spot = jax.tree.map(np.array, found), np.ravel(market.spot)[0]
    paid = book.payoff.sign * (spot - book.payoff.strike)
    time_value = (found["price"] - paid) / spot
    near = (paid > 0) & (time_value > _EXERCISED) & (time_value < _NEAR_EXERCISE)
    for row in np.flatnonzero(near[: len(group.places)]):
        contract, request = (
            jax.tree.map(itemgetter((row, ...)), book),
            group._replace(is_book=False).request(market),
        )
        for name, value in derivatives(contract, request, order, None, [group.names[row]]).items():
            if value is not None:
                found[name][row] = value
    return found


def notes_on(columns: Columns, portfolio: Portfolio, market: Market) -> tuple[str, ...]:
    known = {name: x for name, x in columns.items() if x is not None and name != "correlation"}
    lost = {name: np.isnan(x).reshape(len(x), -1).any(axis=1) for name, x in known.items()}
    apart = _AT_ONE_VOL if isinstance(market, UncertainVol) else _AT_ONE_RATE
    return (apart,) * (not market.is_linear) + tuple(
        f"Position {portfolio.names[place]} has no "
        f"{', '.join(name for name, rows in lost.items() if rows[place])}, so the net has none. If "
        "it observes the spot today, give that spot in its past."
        for place in np.flatnonzero(np.any(list(lost.values()), axis=0))
    )
