"""From a contract and a market to solves: of one contract, and over a book."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._inputs import concrete, updated
from .._numerics import frozen, variation
from ..equation import hazards
from ..equation.problem import Problem
from ..equation.processes.linear import Exponential
from ..sampling.points import check_mesh, chunk_size
from ..solver import defaults
from ..solver.method import Method, Plan
from ..solver.refinement import FINER_GRIDS, finer_grid
from ..solver.run import checked_key, run
from ..solver.schemes import SecondOrder
from ..solver.solution import Solution, Status
from ..spaces.markov.space import MarkovChaos
from ..tracing.cautions import cautioned
from ..tracing.compiling import compiled
from ..tracing.inlining import inlined
from . import books, europeans, ridge, scaled
from .contracts.base import Contract, book_shape
from .contracts.limits import Limited
from .equation import (
    UNRESOLVED,
    Priced,
    build,
    floored,
    prepared,
    prepared_method,
    propagate_failure,
    reported,
)
from .markets.base import Market
from .markets.funding import Spread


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


def solve_hedge(contract: Contract, mesh: Mesh | None, request: Request) -> Solution:
    """The solution, with the price as its y0."""
    market, (stated, plan) = request.market, equation(contract, request)
    missed = [] if plan.space.finds_kinks else hazards.of_declared(stated.problem)
    solution = run(cautioned(stated.problem, missed), plan, request.key, mesh, y0_only=True)
    value, status = _corrected(contract, stated, plan, (solution.y0, solution.status))
    wants_finer = solution._wants_finer
    if wants_finer is not None:  # unless a correction has replaced what the grid found
        wants_finer &= (value == solution.y0) | (status != 0)
    value = propagate_failure(floored(value, stated.floor), status, contract, market)
    return updated(
        solution, y0=value, status=reported(stated.resolved, status), _wants_finer=wants_finer
    )


def _corrected(contract: Contract, stated: Stated, plan: Plan, found: Priced) -> Priced:
    """With two rates, a second solve may know better than the first."""
    problem = stated.problem
    if not isinstance(problem.remainder, Spread):
        return found
    if plan.space.exact:
        log_normal = isinstance(problem.forward.process(), Exponential)
        return ridge.corrected(contract, problem, plan, found) if log_normal else found
    if stated.equal_rates is None:
        return found
    # Where one rate does alone, the price is a plain mean, which is exact at any volatility.
    linear, alone = (
        updated(problem, remainder=None),
        problem.remainder.gap.values[0] * problem.horizon == 0,
    )
    mean = run(linear, defaults.plan(linear, None, y0_only=True), None, None, y0_only=True)
    # With equal rates, only the sweep knows how the price moves as they part.
    parting = (
        stated.equal_rates & (found[1] == 0) & (problem.process().deviation(problem.horizon) > 0)
    )
    value = jnp.where(parting, frozen(mean.y0) + variation(found[0]), mean.y0)
    return jnp.where(alone, value, found[0]), jnp.where(alone, mean.status, found[1])


def price_one(contract: Contract, mesh: Mesh | None, request: Request) -> tuple[Array, Verdict]:
    solution = solve_hedge(contract, mesh, request)
    return solution.y0, Verdict.of(solution)


class Shared(NamedTuple):
    """The sweeps that a whole book is read from."""

    problem: Problem  # like that of each
    plan: Plan
    prices: Callable[[Plan], tuple[Array, Array]]  # by a plan like that, with their statuses


def may_share(method: Method | None) -> bool:
    """A method may serve a whole book if it spells out these three, as a picked one does."""
    if method is None:
        return True
    return (
        isinstance(method.space, MarkovChaos)
        and isinstance(method.steps, int)
        and isinstance(method.scheme, SecondOrder)
    )


def shared(book: Contract, mesh: Mesh | None, request: Request) -> Shared | None:
    market, method = request.market, request.method
    if prod(book_shape(book)) < 2 or not may_share(method):
        return None
    if europeans.serves(book, market):
        maturities = book.maturity.ravel()
        problem = europeans.equation(market, maturities.max())[0]

        def transposed(plan: Plan) -> tuple[Array, Array]:
            sizes = Method(plan.space, plan.count - problem.periods + 1)
            return europeans.swept(market, maturities, sizes).prices(book, mesh)

        return Shared(problem, defaults.transposed_plan(problem, method), transposed)
    # An American loses accuracy near its boundary, which only a search for a tolerance makes good.
    if not scaled.serves(book, market) or (method is None and not book.is_final):
        return None
    stated, plan = equation(books.first(book), request)

    def from_leaders(plan: Plan) -> tuple[Array, Array]:
        # Short contracts are read from the last steps of their leader, so those must be short too.
        plan = replace(plan, times=None, spacing=(plan.spacing[0], 0.0))
        sized = request._replace(method=plan.method())
        return scaled.prices(book, market, partial(solve_hedge, mesh=None, request=sized))

    return None if plan.space.exact else Shared(stated.problem, plan, from_leaders)


def price_book(book: Contract, mesh: Mesh | None, request: Request) -> tuple[Array, Verdict] | None:
    """If it can share sweeps."""
    if (sweeps := shared(book, mesh, request)) is None:
        return None
    prices, status = sweeps.prices(sweeps.plan)
    return prices, Verdict(status)


def priced(contract: Contract, request: Request, mesh: Mesh | None) -> Array:
    return evaluate(price_one, contract, request, mesh, together=price_book)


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
        if plan.on_grid(stated.problem):  # a gradient keeps every stage of every contract
            return chunk_size(64 * terms * plan.count)
        if not plan.space.exact:  # each contract has nodes of its own, and their matrices
            return chunk_size(16 * terms**2)
        return chunk_size(plan.sampler.points * (terms + 8) // 8) * 2

    return books.over_book(fn, book, batch_size, mesh, request)
