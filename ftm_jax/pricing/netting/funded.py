"""A portfolio's price and greeks with two rates: those at the lending rate, and its funding."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jax.sharding import Mesh
from jaxtyping import Array

from ..._inputs import concrete, nan_unless
from ..._numerics import frozen
from ...solver.grade import POOR
from ...tracing.cautions import warn_caller
from ...tracing.compiling import compiled
from ..contracts.base import Contract, book_shape
from ..contracts.exotic import Exotic
from ..equation import check_contract, check_market, in_years
from ..groups import Grouped
from ..markets.base import Market
from ..markets.funded import Funded
from ..markets.uncertain import UncertainVol
from ..portfolio import Portfolio
from ..request import Request
from ..routing import priced
from .adjustment import FundingCost
from .netted import Netted, clean_value
from .one_contract import AllPayments

# Second derivatives are differences of first ones: in the spot, relatively, and in the volatility.
# Paths and single precision take the larger ones, as their first derivatives are noisy.
_BUMPS = {True: (1e-3, 1e-3), False: (1e-2, 1e-2)}

Shifts = dict[str, Array]


def as_one_contract(netted: Netted) -> Contract | None:
    """If there is no clean value to adjust."""
    return AllPayments.of(netted.positions) if isinstance(netted.market, UncertainVol) else None


def funding_cost(netted: Netted, sign: Array, clean: Array) -> tuple[Array, Array]:
    """What two rates add to the clean price, with its error. It is negative for the buyer."""
    if (whole := as_one_contract(netted)) is not None:
        value = priced(whole, Request(netted.market, netted.method, sign, None), None)
        return value - clean, 0 * value
    found = netted.solve_adjustments(
        FundingCost.of, sign, jnp.asarray(clean, netted.market.spot.dtype)
    )
    cost, error = found.parts[0], found.errors[0]
    if concrete((cost, error, clean)) is not None and error > POOR * (abs(clean) + 10 * abs(cost)):
        warn_caller(
            f"the cost of funding is {cost:.6g}, and may be off by {error:.2g}; give a method with "
            "more steps and points"
        )
    return cost, error


def netting(grouped: Grouped, market: Market) -> Netted:
    """In this market, which is the grouped one after it has been moved or made sticky."""
    return Netted.of(grouped.portfolio, grouped.given).in_market(market)


@compiled
def aged(netted: Netted, years: Any) -> Netted:
    """Its positions alone."""
    return netted._replace(positions=netted.positions.aged(years))


def netted_price(portfolio: Portfolio, request: Request, mesh: Mesh | None) -> tuple[Array, Array]:
    """With its error."""
    netted = Netted.of(portfolio, request.market, request.method, request.key, mesh)
    grouped = Grouped.of(portfolio, request.market)
    grouped.warn_of_expired()
    clean, doubt = clean_value(grouped, netted.key, mesh)
    cost, error = funding_cost(netted, request.sign, clean)
    return clean + cost, frozen(doubt + error)


@compiled
def _slopes(netted: Netted, sign: Array, clean: Array, shifts: Shifts) -> Shifts:
    def cost(shifts: Shifts) -> Array:
        own = {name: x for name, x in shifts.items() if name != "theta"}
        market = netted.market.shifted(own).aged(shifts["theta"])
        moved = netted._replace(positions=netted.positions.aged(shifts["theta"]), market=market)
        return moved.solve_adjustments(FundingCost.of, sign, clean).parts[0]

    return jax.grad(cost)(shifts)


def with_funding(greeks: dict[str, Any], netted: Netted, sign: Array) -> dict[str, Any]:
    """The greeks at the lending rate, to the same order, with those of the funding added."""
    clean, spot = jnp.asarray(greeks["price"], netted.market.spot.dtype), netted.market.spot
    origin = jax.tree.map(jnp.zeros_like, netted.market.shifts()) | {"theta": jnp.zeros_like(clean)}
    found: dict[str, Any] = dict(
        zip(("price", "error"), funding_cost(netted, sign, clean), strict=True)
    )
    if not netted.positions.holdings:
        return greeks
    found |= _slopes(netted, sign, clean, origin)

    def bends(name: str, bumps: Array) -> Shifts:
        """The derivatives of the delta and the vega, with the asset that moves first."""
        rows = []
        for bump, way in zip(bumps.ravel(), np.eye(spot.size, dtype=clean.dtype), strict=True):
            shifts = (origin | {name: side * bump * way.reshape(spot.shape)} for side in (1, -1))
            up, down = (_slopes(netted, sign, clean, each) for each in shifts)
            rows.append({n: (up[n] - down[n]).ravel() / (2 * bump) for n in ("delta", "vega")})
        return jax.tree.map(lambda *x: jnp.stack(x), *rows)

    if greeks["gamma"] is not None:
        of_spot, of_vol = _BUMPS[netted.on_grid() and clean.dtype == np.float64]
        by_spot, by_vol = bends("delta", of_spot * spot), bends("vega", jnp.full_like(spot, of_vol))
        found["gamma"] = ((by_spot["delta"] + by_spot["delta"].T) / 2).reshape(2 * spot.shape)
        found["vanna"], found["volga"] = (
            jnp.diagonal(x["vega"]).reshape(spot.shape) for x in (by_spot, by_vol)
        )
    total = {name: x if x is None else x + found.get(name, 0) for name, x in greeks.items()}
    return nan_unless(jnp.isfinite(found["price"]), total)


def is_netted(contract: Contract, market: Market) -> bool:
    """Whether one contract has no equation of its own, and is priced as a portfolio."""
    check_contract(contract)
    check_market(market)
    if not market.has_two_rates or contract.expired(market.date).all():
        return False
    if not isinstance(market, Funded):
        return True
    if market.funds_paths and isinstance(contract, Exotic):
        spot = Like(market.spot.shape, market.spot.dtype)
        first: Any = Portfolio([(1, contract)]).contracts[-1].for_spot(spot)
        return not first.expired(market.date) and first.counted_from(market.date).pays_on_each_date(
            spot
        )
    return contract.reads_path and not market.funds_paths


def one_by_one(fn: Callable[[Portfolio], Any], contract: Contract, market: Market) -> Any:
    """What fn gives for a portfolio of each contract of a book, with the book's axes first."""
    shape = book_shape(in_years(contract, market))
    rows = [fn(Portfolio([(1, own)])) for own in Portfolio([(1, contract)]).contracts]
    return jax.tree.map(lambda *x: jnp.stack(x).reshape(shape + jnp.shape(x[0])), *rows)
