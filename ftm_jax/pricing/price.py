"""Prices, as y0 of the hedging BSDE."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray

from .._functions import compiled
from .._inputs import concrete
from .._numerics import variation
from ..bsde import defaults
from ..bsde.equation import BSDE
from ..bsde.method import Method, Plan
from ..bsde.schemes import SecondOrder
from ..bsde.solution import Status
from ..bsde.solve import checked_key, run
from ..sampling.points import chunk_size
from ..sampling.samplers import Quadrature
from . import books, clauses, ridge
from .contracts import American, Contract, KnockOut
from .equation import build, check, unresolved
from .market import BlackScholes

_UNRESOLVED = -1


def price(
    contract: Contract,
    market: BlackScholes,
    method: Method | None = None,
    *,
    side: str = "seller",
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Array:
    """The price of a contract, or an array of prices with the shape of a book.

    A price that cannot be trusted raises a ValueError, or is NaN under jit, vmap or grad.

    Args:
        method: how to solve the hedging BSDE. What is left out is picked for the contract.
        side: "seller" or "buyer", which differ when borrowing costs more than lending.
        key: for random points. None is a fixed key.
        mesh: devices to split a book's contracts over, or one contract's points.

    Example:
        >>> market = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06)
        >>> ftm.price(ftm.European(ftm.Straddle(100), 2), market)
    """
    return evaluate(price_one, contract, market, method, side, key, mesh)


def equation(
    contract: Contract, market: BlackScholes, method: Method | None, side: str
) -> tuple[BSDE, Plan, Array]:
    """The BSDE and the method that price one contract, and whether its funding is resolved."""
    scheme = getattr(method, "scheme", None)
    exact_in_drift = scheme is None or isinstance(scheme, SecondOrder)
    bsde, resolved = build(contract, market, side, any_drift=exact_in_drift)
    return bsde, defaults.plan(bsde, method, y0_only=True), resolved


def price_one(
    contract: Contract,
    market: BlackScholes,
    method: Method | None,
    side: str,
    key: PRNGKeyArray | None,
    mesh: Mesh | None,
) -> tuple[Array, Int[Array, ""]]:
    bsde, plan, resolved = equation(contract, market, method, side)
    solution = run(bsde, plan, key, mesh, y0_only=True)
    value, status = solution.y0, solution.status
    if ridge.applies(contract, bsde, method, plan):
        missed, its_status = ridge.correction(contract, bsde, plan)
        value, status = value + missed, jnp.where(status == 0, its_status, status)
    # Truncation and extrapolation must not take a price below what is certain.
    if isinstance(contract, KnockOut):
        value = jnp.where((value < 0) & clauses.never_negative(contract, market), 0, value)
    if isinstance(contract, American):
        now = clauses.Paid(contract.payoff)(market.spot)
        value = jnp.where(value < now, now, value)
    # A failure must reach every derivative, also those whose path a selection has cut.
    inputs = jnp.stack(
        [x.sum() for x, _ in contract._terms()] + [x.sum() for x in jax.tree.leaves(market)]
    ).sum()
    value += jnp.where(status == 0, 0, jnp.nan).astype(value.dtype) * variation(inputs)
    return value, jnp.where(resolved, status, _UNRESOLVED)


def evaluate(
    fn: Callable[..., tuple[Any, Array]],
    contract: Contract,
    market: BlackScholes,
    method: Method | None,
    side: str,
    key: PRNGKeyArray | None,
    mesh: Mesh | None,
) -> Any:
    """Maps a function like `price_one` over a book, and raises on a failure that it can see."""
    check(contract, market, side)
    defaults.check_end(method, contract.maturity)
    result, statuses = _over_book(fn, contract, market, method, side, checked_key(key), mesh)
    known = concrete(statuses)
    if known is not None and known.any():
        place = tuple(np.argwhere(known)[0].tolist())
        status = int(known[place])
        cause = unresolved(contract, market) if status == _UNRESOLVED else Status(status).message
        raise ValueError(f"contract {list(place)} of the book: {cause}" if place else cause)
    return result


@compiled
def _over_book(
    fn: Callable[..., tuple[Any, Array]],
    book: Contract,
    market: BlackScholes,
    method: Method | None,
    side: str,
    key: PRNGKeyArray | None,
    mesh: Mesh | None,
) -> tuple[Any, Array]:
    def batch_size() -> int:
        plan = equation(books.first(book), market, method, side)[1]
        on_a_line = isinstance(plan.sampler, Quadrature) and market.spot.size == 1
        if not on_a_line:
            return chunk_size(2**19) // 8
        return chunk_size(plan.sampler.points * (plan.space.order + 8) // 8) * 2

    def one(contract: Contract, mesh: Mesh | None, *shared: Any) -> tuple[Any, Array]:
        return fn(contract, *shared, mesh)

    return books.over_book(one, book, batch_size, mesh, market, method, side, key)
