"""The way to each price: a solve of its own, a sweep that a book shares, or a correction."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from .._inputs import updated
from .._numerics import finite, frozen, variation
from ..engines.grid.space import MarkovChaos
from ..engines.series.space import HermiteSpace
from ..engines.space import Errors
from ..engines.stepwise.schemes import SecondOrder
from ..equation import hazards
from ..equation.problem import Problem
from ..equation.processes.linear import Exponential
from ..solver import defaults
from ..solver.error import UNCORRECTED
from ..solver.grade import POOR, Grade
from ..solver.method import Method, Plan
from ..solver.run import run
from ..solver.solution import Solution
from ..tracing.cautions import cautioned
from . import books, europeans, ridge, scaled
from .contracts.base import Contract, book_shape
from .delivery import Delivery
from .equation import (
    Priced,
    floored,
    propagate_failure,
    reported,
)
from .markets.base import Market
from .markets.funding import Spread
from .request import Request, Stated, Verdict, equation, evaluate


def solve_hedge(contract: Contract, mesh: Mesh | None, request: Request) -> Solution:
    """The solution, with the price as its y0."""
    market, (stated, plan) = request.market, equation(contract, request)
    missed = [] if plan.space.finds_kinks else hazards.of_declared(stated.problem)
    problem, key = cautioned(stated.problem, missed), request.key
    # A mean across the known kinks of one variable is exact, and the commonest price of all.
    in_pieces = problem.terminal.declares and problem.gaussian and problem.noises == 1
    is_exact = in_pieces and problem.is_linear and request.method is None
    checked = request.graded and not (is_exact and plan.sampler.exact)
    solution = run(problem, plan, key, mesh, y0_only=True, checked=checked)
    value, status = _corrected(contract, stated, plan, (solution.y0, solution.status))
    if solution._errors is not None:
        solution = _regraded(solution, stated, plan, value, status)
    value = propagate_failure(floored(value, stated.floor), status, contract, market)
    return updated(solution, y0=value, status=reported(stated.resolved, status))


def _regraded(
    solution: Solution, stated: Stated, plan: Plan, value: Array, status: Array
) -> Solution:
    """With the errors of what a knock-in becomes, and without those that a correction took out."""
    errors, exit = cast(Errors, solution._errors), stated.problem.exit
    if exit is not None and isinstance(exit.value, Delivery) and exit.value.errors is not None:
        errors = jax.tree.map(jnp.add, errors, exit.value.errors)
    corrected = (value != solution.y0) & (status == 0)
    if plan.on_nodes:
        errors = jax.tree.map(lambda part: jnp.where(corrected, 0, part), errors)
    else:
        errors = errors._replace(
            truncation=jnp.where(corrected, UNCORRECTED, 1) * errors.truncation
        )
    nested = plan.on_nested_grids(stated.problem)
    grade = Grade.of(
        value, status, errors, solution._grade.wants_better & ~corrected if nested else None
    )
    return updated(solution, _errors=errors, _grade=grade)


def _corrected(contract: Contract, stated: Stated, plan: Plan, found: Priced) -> Priced:
    """With two rates, a second solve may know better than the first."""
    problem = stated.problem
    if not isinstance(problem.remainder, Spread):
        return found
    if isinstance(plan.space, HermiteSpace):
        log_normal = isinstance(problem.forward.process(), Exponential)
        return ridge.corrected(contract, problem, plan, found) if log_normal else found
    if not plan.on_nodes or stated.equal_rates is None:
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
    return solution.y0, Verdict.of(solution, solution._grade, contract, request)


class Shared(NamedTuple):
    """The sweeps that a whole book is read from."""

    problem: Problem  # like that of each
    plan: Plan
    prices: Callable[[Plan], tuple[Array, Verdict]]  # by a plan like that


def may_share(method: Method | None) -> bool:
    """A method may serve a whole book if it spells out these three, as a picked one does."""
    if method is None:
        return True
    return (
        isinstance(method.space, MarkovChaos)
        and isinstance(method.steps, int)
        and isinstance(method.scheme, SecondOrder)
    )


def transposes(contract: Contract, market: Market) -> bool:
    return contract.is_final and market.transposes


def shared(book: Contract, mesh: Mesh | None, request: Request) -> Shared | None:
    market, method = request.market, request.method
    if prod(book_shape(book)) < 2 or not may_share(method):
        return None
    if transposes(book, market):
        maturities = book.maturity.ravel()
        problem = europeans.equation(market, maturities.max())[0]

        def transposed(plan: Plan) -> tuple[Array, Verdict]:
            sizes = Method(plan.space, plan.count - problem.periods + 1)
            prices, status, share = europeans.swept(market, maturities, sizes).prices(book, mesh)
            # A poor one is priced again alone, by a successor of its own default method.
            poor = (status == 0) & (share > POOR) & (method is None)
            verdict = Verdict.ungraded(status, prices)
            return prices, verdict._replace(share=verdict.share + finite(share), wants_retry=poor)

        return Shared(problem, defaults.transposed_plan(problem, method), transposed)
    # An American's derivatives are poor beside its boundary, where its price needs a second look.
    if not books.scales(book, market) or not (method or book.is_final or request.tentative):
        return None
    stated, plan = equation(books.first(book), request)
    if request.tentative:  # alone it takes a series, which has no y to read
        plan = defaults.plan(stated.problem, Method(MarkovChaos.default(stated.problem, 1, None)))

    def from_leaders(plan: Plan) -> tuple[Array, Verdict]:
        # Short contracts are read from the last steps of their leader, so those must be short too.
        plan = replace(plan, times=None, spacing=(plan.spacing[0], 0.0))
        sized = request._replace(method=plan.method())

        def solved(leader: Contract) -> tuple[Solution, Verdict]:
            solution = solve_hedge(leader, None, sized)
            return solution, Verdict.of(solution, solution._grade, leader, request)

        return scaled.prices(book, market, solved, request.tentative)

    return Shared(stated.problem, plan, from_leaders) if plan.on_nodes else None


def price_book(book: Contract, mesh: Mesh | None, request: Request) -> tuple[Array, Verdict] | None:
    """If it can share sweeps."""
    sweeps = shared(book, mesh, request)
    return None if sweeps is None else sweeps.prices(sweeps.plan)


def priced(
    contract: Contract, request: Request, mesh: Mesh | None, names: Sequence[str] | None = None
) -> Array:
    return evaluate(price_one, contract, request, mesh, together=price_book, names=names)[0]
