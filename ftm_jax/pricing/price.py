"""Prices, as y0 of the hedging BSDE."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray

from .._inputs import concrete
from ..equation import hazards
from ..equation.problem import Problem
from ..sampling.points import chunk_size
from ..solver import defaults
from ..solver.method import Method, Plan
from ..solver.solution import Status
from ..solver.solve import checked_key, run
from ..tracing.cautions import cautioned
from ..tracing.compiling import compiled
from ..tracing.inlining import inlined
from . import books, europeans
from .contracts.base import Contract, book_shape
from .equation import (
    UNRESOLVED,
    build,
    floored,
    prepared,
    prepared_method,
    reported,
    sign_of,
    spoiled,
)
from .markets.base import Market


class Request(NamedTuple):
    """All that a price depends on, but the contract."""

    market: Market
    method: Method | None
    sign: Array
    key: PRNGKeyArray | None
    in_book: bool = False


class Stated(NamedTuple):
    """The equation of one contract's price, and what else is known of that."""

    problem: Problem
    floor: Array | None
    resolved: Any
    slack: Any


def price(
    contract: Contract,
    market: Market,
    method: Method | None = None,
    *,
    side: str = "seller",
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Array:
    """The price of a contract, or an array of prices with the shape of a book.

    A price that cannot be trusted raises a ValueError, or is NaN under jit, vmap or grad. Under
    `LocalVol` or `Heston` with one rate, and without a method, a book of Europeans shares a sweep.

    Args:
        method: how to solve the hedging BSDE. What is left out is picked for the contract.
        side: "seller" or "buyer", which differ when borrowing costs more than lending.
        key: for random points. None is a fixed key.
        mesh: devices to split a book's contracts over, or one contract's points.

    Example:
        >>> market = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06)
        >>> ftm.price(ftm.European(ftm.Straddle(100), 2), market)
    """
    return evaluate(price_one, contract, Request(market, method, sign_of(side), key), mesh)


@compiled
@inlined
def _stated(contract: Contract, market: Market, sign: Array, any_drift: bool) -> Stated:
    bsde, dynamics, underlying = build(contract, market, sign, any_drift)
    return Stated(Problem(bsde), contract.floor(underlying), dynamics.resolved, dynamics.slack)


def equation(contract: Contract, request: Request) -> tuple[Stated, Plan]:
    market, method, sign, *_ = request
    scheme = None if method is None else method.scheme
    stated = _stated(contract, market, sign, scheme is None or scheme.absorbs_b)
    return stated, defaults.plan(stated.problem, method, y0_only=True)


def price_one(
    contract: Contract, mesh: Mesh | None, request: Request
) -> tuple[Array, Int[Array, ""]]:
    market, method, _, key, _ = request
    stated, plan = equation(contract, request)
    missed = [] if plan.space.finds_kinks else hazards.of_declared(stated.problem)
    solution = run(cautioned(stated.problem, missed), plan, key, mesh, y0_only=True)
    value, status = solution.y0, solution.status
    if method is None or method.space is None:  # a space that was chosen is left as it is
        value, status = market.corrected(contract, stated.problem, plan, (value, status))
    value = floored(value, stated.floor)
    return spoiled(value, status, contract, market), reported(stated.resolved, status)


def evaluate(
    fn: Callable[..., tuple[Any, Array]],
    contract: Contract,
    request: Request,
    mesh: Mesh | None,
    derivatives: int = 0,
) -> Any:
    """Maps a function like `price_one` over a book, and raises on a failure that it can see."""
    contract, market = prepared(contract, request.market, request.method, derivatives)
    method = prepared_method(request.method, contract, market)
    key, in_book = checked_key(request.key), bool(book_shape(contract))
    request = request._replace(market=market, method=method, key=key, in_book=in_book)
    result, statuses = _over_book(fn, contract, request, mesh)
    known = concrete(statuses)
    if known is not None and known.any():
        place = tuple(np.argwhere(known)[0].tolist())
        status = int(known[place])
        cause = market.refusal(contract) if status == UNRESOLVED else Status(status).message
        raise ValueError(f"contract {list(place)} of the book: {cause}" if place else cause)
    return result


@compiled
def _over_book(
    fn: Callable[..., tuple[Any, Array]], book: Contract, request: Request, mesh: Mesh | None
) -> tuple[Any, Array]:
    market, size = request.market, prod(book_shape(book))
    if fn is price_one and size > 1 and europeans.serves(book, market, request.method):
        return europeans.swept(market, book.maturity.ravel()).prices(book, mesh)

    def batch_size() -> int:
        stated, plan = equation(books.first(book), request)
        terms = plan.space.terms(stated.problem, plan.count)[0]
        if not plan.sampler.exact or request.market.spot.size > 1:
            return chunk_size(2**19) // 8
        return chunk_size(plan.sampler.points * (terms + 8) // 8) * 2

    return books.over_book(fn, book, batch_size, mesh, request)
