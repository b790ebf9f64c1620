"""A portfolio revalued in moved markets."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._days import YEAR
from .._inputs import concrete, real, require
from ..pricing.equation import sign_of
from ..pricing.groups import Group, Grouped, Progress
from ..pricing.markets.base import Market
from ..pricing.netting.funded import aged, funding_cost, netting
from ..pricing.portfolio import Portfolio
from ..pricing.routing import priced
from ..tracing.compiling import compiled, is_transformed
from .sticky import in_scenario, sticky, with_finer_curve


def scenarios(
    portfolio: Portfolio, market: Market, *, spot: Any = (0,), vol: Any = (0,), days: Any = (0,)
) -> Float[Array, "spots vols days"]:
    """The change of the holder's value, with every position solved again in every scenario.

    Each strike and expiry keeps its implied volatility, but for what is added. Under `Heston`,
    jumps or `UncertainVol` the parameters stay, and `vol` moves what vega does. With two rates or
    two volatilities the value is the netted seller's price.

    Args:
        spot: relative changes of every spot, as −0.1 for a fall of 10%.
        vol: what is added to the implied volatilities, as 0.01 for one point.
        days: how many pass. What is fixed or paid meanwhile is so at the scenario's spot, which is
            that after any dividends of those days.

    Example:
        >>> held = ftm.Portfolio([(10, ftm.European(ftm.Put(95), 0.5))])
        >>> ftm.scenarios(held, ftm.BlackScholes(100, 0.2, 0.03), spot=(-0.1, 0, 0.1), days=(0, 7))
    """
    moves = checked_moves(spot, vol, days)
    grouped = Grouped.of(portfolio, market)
    grouped.warn_of_expired()
    return jax.device_put(changes(grouped, sticky(grouped.market, grouped.horizon), moves))


def checked_moves(spot: Any, vol: Any, days: Any) -> list[list[float]]:
    moves = []
    for name, value in (("spot", spot), ("vol", vol), ("days", days)):
        known = concrete(real(name, list(value) if isinstance(value, range) else value))
        if known is None or known.ndim > 1:
            raise ValueError(f"{name} must be a list of plain numbers, got {value!r}")
        moves.append(known.ravel().tolist())
    require("spot", moves[0], lambda x: x > -1, "relative and above -1, as -0.1 for a fall of 10%")
    require("days", moves[2], lambda x: x >= 0, "zero or positive")
    return moves


@compiled
def _aged(contract: Any, years: Any) -> Any:
    return contract.aged(years)


def changes(
    grouped: Grouped, market: Market, moves: list[list[float]], progress: Progress | None = None
) -> Any:
    """From the value in this `sticky` market."""
    cells = list(itertools.product(*moves))
    if any(moves[1] + moves[2]):
        market = with_finer_curve(market, grouped.horizon)
    markets = {
        cell: in_scenario(market, cell[0], cell[1], cell[2] / YEAR.days)
        for cell in [(0.0, 0.0, 0.0), *cells]
    }

    netted = netting(grouped, market) if not market.is_linear else None

    def value(market: Market, days: float) -> Array:
        years = np.asarray(days / YEAR.days, market.spot.dtype)

        def of_group(group: Group) -> Array:
            contract = _aged(group.contract, years) if days else group.contract
            return priced(contract, group.request(market), None, group.names)

        clean = grouped.by_position(of_group, 0.0).sum()
        if netted is None:
            return clean
        moved = aged(netted.in_market(market), years)
        return clean + funding_cost(moved, sign_of("seller"), clean)[0]

    values = {}
    for done, (cell, moved) in enumerate(markets.items()):
        if progress is not None:
            progress(done, len(markets))
        values[cell] = value(moved, cell[2])
    xp: Any = jnp if is_transformed() else np
    found = xp.stack([values[cell] - values[0, 0, 0] for cell in cells])
    return found.reshape([len(each) for each in moves])
