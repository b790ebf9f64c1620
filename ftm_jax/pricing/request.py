"""A request for a price: its equation, and the checks and the retries around a book of them."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._inputs import concrete, nan_unless
from ..engines.status import Status
from ..equation.problem import Problem
from ..sampling.points import check_mesh, chunk_size
from ..solver import defaults
from ..solver.error import Assessment
from ..solver.footprint import footprint
from ..solver.grade import POOR, Grade, replaces, warning_text
from ..solver.method import Method, Plan
from ..solver.retries import SECONDS, successors, wants_successor
from ..solver.run import checked_key
from ..solver.solution import Solution
from ..tracing.cautions import warn_caller
from ..tracing.compiling import compiled, is_transformed
from ..tracing.inlining import inlined
from ..tracing.target import target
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
    graded: bool = False  # whether the quick estimate of its error is wanted
    shares: bool = False  # whether the greeks too of a book that scales come from shared sweeps
    tentative: bool = False  # whether Americans share sweeps first, and the doubtful go alone
    retry: int = 0  # how many successors of the default method it has come to


class Verdict(NamedTuple):
    """How the solve of each contract ended."""

    status: Int[Array, "*book"]
    share: Float[Array, "*book"]  # these two are as in a `Grade`
    refused: Bool[Array, "*book"]
    wants_retry: Bool[Array, "*book"]

    @classmethod
    def ungraded(cls, status: Array, like: Array) -> "Verdict":
        share, never = jnp.where(status == 0, 0, jnp.inf), jnp.zeros(status.shape, bool)
        return cls(status, share.astype(like.dtype), never, never)

    @classmethod
    def of(
        cls, found: Solution | Assessment, grade: Grade | None, contract: Contract, request: Request
    ) -> "Verdict":
        if grade is None:
            return cls.ungraded(found.status, found.y0)
        stated, plan = equation(contract, request._replace(retry=0))
        plans = [plan, *(successors(stated.problem, plan) if request.method is None else [])]
        wants = wants_successor(plans[request.retry], grade) & (found.status != UNRESOLVED)
        return cls(found.status, *grade[:2], wants & (request.retry + 1 < len(plans)))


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
    return stated, successors(stated.problem, plan)[request.retry - 1] if request.retry else plan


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
    warns: bool = True,
    names: Sequence[str] | None = None,
) -> tuple[Any, Verdict]:
    """Maps a function like `price_one` over a book, and raises on a failure that it can see.

    If it `warns`, a poor price is also NaN where that cannot be seen, unless it has a method.
    The `names` are those of the positions that the book's rows stand for.
    """
    contract, request = checked(contract, request, derivatives)
    by_default = request.method is None
    if is_transformed():
        request = request._replace(graded=by_default and warns)
        result, verdict = over_book(fn, contract, request, mesh, together)
        if concrete(verdict.status) is not None:  # as it may be under grad alone
            _raise_on_failure(verdict.status, contract, request.market, names)
        return _nan_where(result, verdict.refused) if request.graded else result, verdict
    many = not contract.is_final and books.scales(contract, request.market, books.MANY_AMERICANS)
    tentative = many and by_default and together is not None and not derivatives
    request = request._replace(graded=by_default or warns, tentative=tentative)
    result, verdict = _retried(fn, contract, request, mesh, together)
    _raise_on_failure(verdict.status, contract, request.market, names)
    if warns and (poor := verdict.share > POOR).any():
        place = np.unravel_index(verdict.share.argmax(), poor.shape)
        what = _called(place, names) or "the price"
        what += f", the worst of {poor.sum()} poor ones," * int(poor.sum() > 1 and names is None)
        warn_caller(warning_text(what, float(verdict.share[place]), "price_error", not by_default))
    return result, verdict


def _retried(
    fn: Valuer, book: Contract, request: Request, mesh: Mesh | None, together: Together | None
) -> tuple[Any, Verdict]:
    """Few contracts need a better method, so it is a second call, and not in every program."""
    result, verdict = over_book(fn, book, request, mesh, together)
    verdict, deadline = jax.device_get(verdict), time.monotonic() + SECONDS
    while (rows := verdict.wants_retry).any() and time.monotonic() <= deadline:
        request = request._replace(retry=request.retry + (not request.tentative), tentative=False)
        again, other = over_book(fn, books.chosen(book, rows), request, mesh, None)
        other = jax.tree.map(partial(_placed, rows), verdict, jax.device_get(other))
        better = rows & replaces(other.share, verdict.share)
        result = jax.tree.map(partial(_merged, rows, better), result, again)
        verdict = jax.tree.map(partial(np.where, better), other, verdict)
        verdict = verdict._replace(wants_retry=other.wants_retry)
    return result, verdict


def _placed(rows: np.ndarray, whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    whole = np.array(whole)
    whole[rows] = part[: rows.sum()] if rows.ndim else part
    return whole


def _merged(rows: np.ndarray, better: np.ndarray, whole: Array, part: Array) -> Array:
    if not rows.ndim:
        return part if better else whole
    return whole.at[better].set(part[np.flatnonzero(better[rows])])


def _called(place: tuple, names: Sequence[str] | None) -> str:
    if names is not None:
        return f"position {names[place[0] if place else 0]}"
    return f"contract {list(map(int, place))} of the book" if place else ""


def _raise_on_failure(
    statuses: Any, contract: Contract, market: Market, names: Sequence[str] | None
) -> None:
    if (known := np.asarray(statuses)).any():
        place = tuple(np.argwhere(known)[0].tolist())
        status = int(known[place])
        cause = market.refusal(contract) if status == UNRESOLVED else Status(status).message
        raise ValueError(": ".join(filter(None, (_called(place, names), cause))))


def _nan_where(result: Any, refused: Bool[Array, "*book"]) -> Any:
    def each(x: Array) -> Array:
        return nan_unless(~refused.reshape(refused.shape + (1,) * (x.ndim - refused.ndim)), x)

    return jax.tree.map(each, result)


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
        if not (device := target()).is_cpu:
            return device.fitting(footprint(stated.problem, plan))
        terms = plan.space.terms(stated.problem, plan.count)[0]
        if not plan.sampler.exact or request.market.spot.size > 1:
            return chunk_size(2**19) // 8
        if plan.on_nested_grids(stated.problem):  # a gradient keeps every stage of every contract
            return chunk_size(64 * terms * plan.count)
        if plan.on_nodes:  # each contract has nodes of its own, and their matrices
            return chunk_size(16 * terms**2)
        return chunk_size(plan.sampler.points * (terms + 8) // 8) * 2

    return books.over_book(fn, book, batch_size, mesh, request)
