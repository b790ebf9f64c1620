"""Prices, as y0 of the hedging BSDE."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from ..solver.goal import checked_tolerance
from ..solver.method import Method
from .contracts.base import Contract
from .equation import check_market, sign_of
from .groups import Group, Grouped
from .markets.base import Market
from .netting.funded import as_one_contract, is_netted, netted_price, one_by_one
from .netting.netted import Netted
from .portfolio import Portfolio
from .request import Request
from .routing import priced
from .tolerance import meet_tolerance, search_method


def price(
    contract: Contract | Portfolio,
    market: Market,
    method: Method | None = None,
    *,
    side: str = "seller",
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
    tolerance: float | None = None,
) -> Array:
    """The price of a contract, or an array of prices with the shape of a book.

    A `Portfolio` has one price. With one rate that is the sum of its quantities times their prices.
    With two, its positions share their funding, and a `method` is for that part. Under
    `UncertainVol` they share their worst volatility.

    A price that cannot be trusted raises a ValueError, or is NaN under jit, vmap or grad. Unless
    you choose the method, the contracts of a book share sweeps where the market allows that.

    Args:
        method: how to solve the hedging BSDE. What is left out is picked for the contract.
        side: "seller" or "buyer", which differ when borrowing costs more than lending, and under
            `UncertainVol`.
        key: for random points. None is a fixed key.
        mesh: devices to split a book's contracts over, or one contract's points. The sweeps that
            a book shares are not split.
        tolerance: the absolute error that each price may have. The method is refined until its
            estimate is within that, or a `ToleranceError` is raised. Not under jit, vmap or grad;
            there, pass the result of `pick_method`.

    Example:
        >>> market = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06)
        >>> ftm.price(ftm.European(ftm.Straddle(100), 2), market, tolerance=1e-4)
    """
    request = Request(market, method, sign_of(side), key)
    if isinstance(contract, Portfolio):
        return _of_portfolio(contract, request, mesh, tolerance)
    if tolerance is None and is_netted(contract, market):
        return one_by_one(lambda held: netted_price(held, request, mesh)[0], contract, market)
    if tolerance is None:
        return priced(contract, request, mesh)
    found = search_method(contract, [request], tolerance, mesh)
    if found.assessment.status.any():  # which `priced` names the cause of
        return found.checked(priced(contract, request._replace(method=found.method), mesh))
    return found.checked(jax.device_put(found.assessment.y0))


def _of_portfolio(
    portfolio: Portfolio, request: Request, mesh: Mesh | None, tolerance: float | None
) -> Array:
    check_market(request.market)
    if not request.market.is_linear:
        netted = Netted.of(portfolio, request.market)
        if (whole := as_one_contract(netted)) is not None:
            Grouped.of(portfolio, request.market).warn_of_expired()
            side = "seller" if request.sign > 0 else "buyer"
            return price(whole, netted.market, request.method, side=side, tolerance=tolerance)
        if tolerance is not None:
            raise ValueError("a Portfolio with a borrow_rate takes no tolerance; give a method")
        return netted_price(portfolio, request, mesh)[0]
    grouped = Grouped.of(portfolio, request.market)
    grouped.warn_of_expired()
    request = request._replace(market=grouped.market)
    if tolerance is not None:  # which holds even if all the errors have one sign
        tolerance = checked_tolerance(tolerance, "pick_method")
        tolerance /= float(np.abs(portfolio.quantities).sum()) or 1

    def of_group(group: Group) -> Array:
        if tolerance is None:
            method = request.method or group.request(request.market).method
            return priced(group.contract, request._replace(method=method), mesh, group.names)
        terms: Any = {"key": request.key, "mesh": mesh, "tolerance": tolerance}
        return price(group.contract, request.market, request.method, **terms)

    return jax.device_put(grouped.by_position(of_group, 0.0).sum())


def pick_method(
    contract: Contract, market: Market, tolerance: float, *, side: str = "seller"
) -> Method:
    """The method that `price` finds for this tolerance, to reuse in `greeks` and under jit.

    It is for these numbers, and the error with others is only likely to be alike.
    """
    return meet_tolerance(contract, [Request(market, None, sign_of(side), None)], tolerance).method
