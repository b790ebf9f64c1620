"""The search for a method that prices a book within a tolerance."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from ..equation.problem import Problem
from ..solver import defaults
from ..solver.error import Assessment, least_error
from ..solver.footprint import footprint
from ..solver.goal import Found, Goal, checked_tolerance
from ..solver.method import Plan
from ..solver.tolerance import Progress, search
from ..tracing.compiling import compiled
from ..tracing.target import target
from . import books
from .contracts.base import Contract
from .error import assess_one, assess_together
from .request import Request, checked, equation, over_book
from .routing import priced


def search_method(
    contract: Contract,
    requests: list[Request],
    tolerance: float,
    mesh: Mesh | None,
    tell: Progress | None = None,
) -> Found:
    """One method for requests that differ in their side. With several, each has a row."""
    tolerance = checked_tolerance(tolerance, "pick_method")
    contract, request = checked(contract, requests[0])

    def assess(plan: Plan) -> Assessment:
        each = (request._replace(method=plan.method(), sign=other.sign) for other in requests)
        found = [over_book(assess_one, contract, r, mesh, assess_together)[0] for r in each]
        return found[0] if len(found) == 1 else _stacked(found)

    problem, plans, least = _outset(contract, request)
    return search(Goal(problem, plans, request.method, tolerance, least), assess, tell)


def meet_tolerance(
    contract: Contract, requests: list[Request], tolerance: float, tell: Progress | None = None
) -> Found:
    """As `search_method`, but it raises unless the tolerance is met."""
    found = search_method(contract, requests, tolerance, None, tell)
    if found.shortfall is not None or found.assessment.status.any():
        prices = [priced(contract, r._replace(method=found.method), None) for r in requests]
        found.checked(prices[0])
    return found


@compiled
def _stacked(found: list[Assessment]) -> Assessment:
    return jax.tree.map(lambda *each: jnp.stack(each), *found)


@compiled
def _outset(book: Contract, request: Request) -> tuple[Problem, list[Plan], Array]:
    """The first contract's equation and plans, which are like all the others'."""
    problem = equation(books.first(book), request)[0].problem
    plans = defaults.candidates(problem, request.method, y0_only=True)

    def least(contract: Contract, *_: object) -> Array:
        return least_error(equation(contract, request)[0].problem, plans[0])

    at_once = target().batch(16, footprint(problem, plans[0]))
    return problem, plans, books.over_book(least, book, lambda: at_once, None)
