"""The error of a price."""

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._inputs import updated
from .._numerics import finite
from ..solver.error import Assessment, ErrorEstimate, Valued, from_sizes, of_solves, summed
from ..solver.footprint import footprint
from ..solver.method import Method, Plan
from ..solver.solution import Solution
from ..tracing.inlining import staged
from ..tracing.target import target
from . import books
from .contracts.base import Contract
from .equation import sign_of
from .markets.base import Market
from .netting.funded import is_netted, netted_price, one_by_one
from .request import Request, Verdict, equation, evaluate
from .routing import shared, solve_hedge


def price_error(
    contract: Contract,
    market: Market,
    method: Method | None = None,
    *,
    side: str = "seller",
    key: PRNGKeyArray | None = None,
) -> ErrorEstimate:
    """The error of what `price` gives for the same arguments. Each part has the book's shape.

    Where `price` raises a ValueError, so does this. Under jit it is then NaN.
    """
    request = Request(market, method, sign_of(side), key)
    if is_netted(contract, market):
        error = one_by_one(lambda one: netted_price(one, request, None)[1], contract, market)
        return ErrorEstimate(error, *[0 * error] * 3, error)  # type: ignore[call-arg]
    found = evaluate(assess_one, contract, request, None, together=assess_together, warns=False)
    return found[0].error


def assess_one(
    contract: Contract, mesh: Mesh | None, request: Request
) -> tuple[Assessment, Verdict]:
    """Each neighbour is a whole price, with whatever corrects it."""
    stated, plan = equation(contract, request)

    @staged
    def solved(other: Plan, key: PRNGKeyArray) -> Solution:
        given = request._replace(method=other.method(), graded=False, retry=0)
        return solve_hedge(contract, mesh, (request if other is plan else given)._replace(key=key))

    only = solve_hedge(contract, mesh, request) if plan.on_nested_grids(stated.problem) else None
    solver = solved if only is None else lambda *_: only
    found = of_solves(solver, stated.problem, plan, request.key)
    error, slack = found.error, stated.slack * jnp.abs(found.y0)
    error = updated(error, truncation=error.truncation + slack, total=error.total + slack)
    verdict = Verdict.of(found, found.grade, contract, request)
    return Assessment(found.y0, found.status, error), verdict


def assess_together(
    book: Contract, mesh: Mesh | None, request: Request
) -> tuple[Assessment, Verdict] | None:
    if (sweeps := shared(book, mesh, request)) is None:
        return None
    problem, plan, prices_by = sweeps
    prices, verdict = prices_by(plan)
    even = jnp.linspace(0, 1, plan.count + 1, dtype=prices.dtype)
    time, truncation = from_sizes(lambda p: Valued(prices_by(p)[0]), problem, plan, prices, even)
    if problem.remainder is not None:
        at_once = target().batch(16, footprint(problem, plan))
        slack = books.over_book(_slack, book, lambda: at_once, None, request)
        truncation += slack * jnp.abs(prices)
    size = jnp.abs(prices) + jnp.abs(finite(prices)).mean()
    rounding = jnp.finfo(prices.dtype).eps * plan.space.highest_order**2 * size
    return summed(prices, verdict.status, 0 * size, time, truncation, rounding), verdict


def _slack(contract: Contract, _: Mesh | None, request: Request) -> Array:
    return equation(contract, request)[0].slack
