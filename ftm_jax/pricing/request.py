"""A request for a price: its equation, and the checks and the retries around a book of them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._inputs import concrete
from ..engines.status import Status
from ..equation.problem import Problem
from ..sampling.points import check_mesh, chunk_size
from ..solver import defaults
from ..solver.method import Method, Plan
from ..solver.refinement import FINER_GRIDS, finer_grid
from ..solver.run import checked_key
from ..solver.solution import Solution
from ..tracing.compiling import compiled
from ..tracing.inlining import inlined
from . import books
from .contracts.base import Contract, book_shape
from .contracts.limits import Limited
from .equation import (
    UNRESOLVED,
    build,
    prepared,
    prepared_method,
)
from .markets.base import Market


class Request(NamedTuple):
    """All that a price depends on, but the contract."""

    market: Market
    method: Method | None
    sign: Array
    key: PRNGKeyArray | None
    in_book: bool = False
    finer: int = 1  # times the cells and the steps of a default method on the grid


class Verdict(NamedTuple):
    """How the solve of each contract ended."""

    status: Int[Array, "*book"]
    wants_finer: Bool[Array, "*book"] | None = None  # if it was alone on the grid

    @classmethod
    def of(cls, solution: Solution) -> "Verdict":
        return cls(solution.status, solution._wants_finer)


Valuer = Callable[[Contract, Mesh | None, Request], tuple[Any, Verdict]]  # with its status
Together = Callable[[Contract, Mesh | None, Request], tuple[Any, Verdict] | None]  # if it can


class Stated(NamedTuple):
    """The equation of one contract's price, and what else is known of that."""

    problem: Problem
    floor: Array | None
    resolved: Any
    slack: Any
    equal_rates: Array | None


@compiled
@inlined
def _stated(
    contract: Contract, market: Market, sign: Array, any_drift: bool, nodes: Method | None
) -> Stated:
    bsde, dynamics, underlying = build(contract, market, sign, any_drift, nodes)
    known = dynamics.resolved, dynamics.slack, dynamics.equal_rates
    return Stated(Problem(bsde), contract.floor(underlying), *known)


def equation(contract: Contract, request: Request) -> tuple[Stated, Plan]:
    market, method, sign, *_ = request
    any_drift = method is None or method.scheme is None or method.scheme.absorbs_b
    stated = _stated(
        contract, market, sign, any_drift, method if isinstance(contract, Limited) else None
    )
    plan = defaults.plan(stated.problem, method, y0_only=True)
    return stated, plan if request.finer == 1 else finer_grid(stated.problem, plan, request.finer)


def checked(contract: Contract, request: Request, derivatives: int = 0) -> tuple[Contract, Request]:
    """Both, with users' functions traced."""
    contract, market = prepared(contract, request.market, request.method, derivatives)
    method = prepared_method(request.method, contract, market)
    key, in_book = checked_key(request.key), bool(book_shape(contract))
    return contract, request._replace(market=market, method=method, key=key, in_book=in_book)


def evaluate(
    fn: Valuer,
    contract: Contract,
    request: Request,
    mesh: Mesh | None,
    derivatives: int = 0,
    together: Together | None = None,
) -> Any:
    """Maps a function like `price_one` over a book, and raises on a failure that it can see."""
    contract, request = checked(contract, request, derivatives)
    result, (statuses, wanting) = over_book(fn, contract, request, mesh, together)
    # Few contracts need a finer grid, so it is a second call and not a part of every program.
    for factor in FINER_GRIDS if request.method is None and wanting is not None else ():
        if (rows := concrete(wanting)) is None or not rows.any():
            break
        again = over_book(
            fn, books.chosen(contract, rows), request._replace(finer=factor), mesh, None
        )
        merge = partial(_merged, rows)
        result, (statuses, wanting) = jax.tree.map(
            merge, (result, Verdict(statuses, wanting)), again
        )
    known = concrete(statuses)
    if known is not None and known.any():
        place = tuple(np.argwhere(known)[0].tolist())
        status, market = int(known[place]), request.market
        cause = market.refusal(contract) if status == UNRESOLVED else Status(status).message
        raise ValueError(f"contract {list(place)} of the book: {cause}" if place else cause)
    return result


def _merged(rows: np.ndarray, whole: Array, part: Array) -> Array:
    return whole.at[rows].set(part[: rows.sum()]) if rows.ndim else part


@compiled
def over_book(
    fn: Valuer, book: Contract, request: Request, mesh: Mesh | None, together: Together | None
) -> tuple[Any, Verdict]:
    """`together` takes the place of fn for a whole book that can share sweeps."""
    check_mesh(mesh)
    if together is not None and (found := together(book, mesh, request)):
        return found

    def batch_size() -> int:
        stated, plan = equation(books.first(book), request)
        terms = plan.space.terms(stated.problem, plan.count)[0]
        if not plan.sampler.exact or request.market.spot.size > 1:
            return chunk_size(2**19) // 8
        if plan.on_nested_grids(stated.problem):  # a gradient keeps every stage of every contract
            return chunk_size(64 * terms * plan.count)
        if plan.on_nodes:  # each contract has nodes of its own, and their matrices
            return chunk_size(16 * terms**2)
        return chunk_size(plan.sampler.points * (terms + 8) // 8) * 2

    return books.over_book(fn, book, batch_size, mesh, request)
