"""A book of calls, puts or straddles in a flat market, from a few sweeps.

There a price scales with the spot and the strike together, and depends on time only through what
is left of it. So the solution y for one contract, a leader, holds the prices of those near it:

    price(spot, strike, maturity) = scale · y(leader's maturity − maturity, spot / scale)

where the scale is the strike over the leader's.
"""

from collections.abc import Callable
from functools import partial
from math import ceil, prod
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs import updated
from .._numerics import anywhere, frozen, ratio
from ..engines.grid.nested.history import History
from ..solver.grade import POOR
from ..solver.solution import Solution
from ..tracing.inlining import inlined, scan, staged
from . import books
from .contracts.base import Contract, book_shape
from .equation import floored, propagate_failure
from .markets.base import Market
from .request import Verdict
from .struck import Struck

_BAND = 4.0  # a leader's maturity is at most so many times a follower's
_SMALL_TIME_VALUE = 3e-5  # of the spot: twice the largest error seen beside the boundary

Prices = tuple[Float[Array, " n"], Verdict]


@inlined
def prices(
    book: Contract,
    market: Market,
    solved: Callable[[Contract], tuple[Solution, Verdict]],
    tentative: bool,
) -> Prices:
    """`solved` gives a solution on nodes, with the price as its y0. Followers share its verdict.

    If it is `tentative`, the Americans whose prices are in doubt ask for solves of their own.
    """
    rows, shape = books.flattened(book), book_shape(book)
    groups, size = _grouped(frozen(rows), frozen(market)), prod(shape)
    zeros = jnp.zeros(size, market.spot.dtype)

    def add(number: Array, found: Prices) -> Prices:
        follows, leader = groups.followed == number, _row(groups.leaders, number)
        alone = follows.sum(dtype="int32") == 1
        solution, verdict = solved(_either(alone, _row(rows, jnp.argmax(follows)), leader))
        # The others read the leader's own price, so that no NaN reaches their derivatives.
        near = _either(follows & ~alone, rows, leader)
        read = jax.vmap(partial(_read, solution, leader, market))
        values = staged(jax.lax.cond)(anywhere(~alone), read, lambda _: zeros, near)
        values = jnp.where(alone, solution.y0, values)
        # A leader is followed only where y is gentle, and is not worth a solve for each follower.
        retries, share = verdict.wants_retry & (alone | (verdict.share > POOR)), verdict.share
        if tentative:
            doubtful = _in_doubt(rows, market, values, solution)
            retries, share = retries | doubtful, jnp.where(doubtful, jnp.fmax(share, POOR), share)
        more = values, verdict._replace(share=share, wants_retry=retries)
        return jax.tree.map(partial(jnp.where, follows), more, found)

    nothing = zeros, Verdict.ungraded(jnp.zeros(size, "int32"), zeros)
    return jax.tree.map(lambda x: x.reshape(shape), _up_to(groups.number, size, add, nothing))


def _in_doubt(rows: Contract, market: Market, values: Array, leader: Solution) -> Array:
    """Whether the grid's error could pass for a time value, or for a premium for early exercise."""
    spot, exercise = market.spot.reshape(()), cast(Any, leader._reader).problem.obstacle
    paid = jax.vmap(lambda contract: contract.payoff(spot).reshape(()))(rows)
    excess = (values - paid) / spot
    beside = (paid > 0) & (excess > 100 * jnp.finfo(spot.dtype).eps) & (excess < _SMALL_TIME_VALUE)
    spots = spot * np.geomspace(1e-3, 1e3, 64, dtype=spot.dtype)
    return beside | ~jax.vmap(partial(exercise.offer, 0 * spot))(spots)[1].any()


def _row(rows: Contract, place: Array) -> Contract:
    return jax.tree.map(lambda x: x[place], rows)


def _either(condition: Array, first: Contract, second: Contract) -> Contract:
    return jax.tree.map(partial(jnp.where, condition), first, second)


def _strike(contract: Contract) -> Array:
    return cast(Struck, contract.payoff).strike


def _read(solution: Solution, leader: Contract, market: Market, contract: Contract) -> Array:
    scale, history = ratio(_strike(contract), _strike(leader), 1), cast(History, solution._reader)
    t = leader.maturity - contract.maturity
    value = scale * history(t, market.spot / scale)[0]
    floor = jnp.zeros_like(value) if contract.is_final else contract.payoff(market.spot).reshape(())
    return propagate_failure(floored(value, floor), solution.status, contract, market)


class _Groups(NamedTuple):
    leaders: Contract  # in rows, of which only the first `number` are set
    followed: Int[Array, " n"]  # the row of each contract's leader
    number: Int[Array, ""]


def _grouped(rows: Contract, market: Market) -> _Groups:
    """Each leader has the longest maturity that is left, and is at the money if that will do."""
    maturities, strikes, spot = rows.maturity, _strike(rows), market.spot.reshape(())
    reaches, remoteness = jax.vmap(market.reach)(maturities), jnp.abs(jnp.log(strikes / spot))
    other_terms = jax.tree.leaves(updated(rows.payoff, strike=None))
    leads = (reaches > 0) & jnp.isfinite(remoteness)

    def lead(groups: _Groups) -> _Groups:
        leaders, followed, count = groups
        left = leads & (followed < 0)
        longest = left & (maturities == maturities.max(where=left, initial=0))
        best = jnp.argmin(jnp.where(longest, remoteness, jnp.inf))
        best = jnp.where(left.any(), best, jnp.argmin(followed))
        strike = jnp.where(remoteness[best] < reaches[best], spot, strikes[best])
        leader = _row(rows, best)
        leader = updated(leader, payoff=updated(leader.payoff, strike=strike))

        near = left & (jnp.abs(jnp.log(strikes / strike)) <= reaches[best])
        # The nodes lie about the spot, and are too few at a remote strike to serve nearer ones.
        near &= (strike == spot) | (remoteness >= remoteness[best])
        near &= _BAND * maturities >= leader.maturity
        for term in other_terms:
            near &= term == term[best]
        leaders = jax.tree.map(lambda rows, row: rows.at[count].set(row), leaders, leader)
        return _Groups(leaders, jnp.where(near.at[best].set(True), count, followed), count + 1)

    start = _Groups(rows, jnp.full(len(strikes), -1, "int32"), jnp.zeros((), "int32"))
    return staged(jax.lax.while_loop)(lambda groups: groups.followed.min() < 0, lead, start)


def _up_to(
    count: Array, most: int, step: Callable[[Array, Prices], Prices], found: Prices
) -> Prices:
    """step(n, found) for each n below a traced count. Unlike a `while_loop`, it has a gradient."""
    within = jnp.arange(ceil(most**0.5), dtype="int32")

    def over(numbers: Array, body: Callable[[Array, Prices], Prices], found: Prices) -> Prices:
        @partial(jax.checkpoint, prevent_cse=False)
        def if_needed(found: Prices, n: Array) -> tuple[Prices, None]:
            return staged(jax.lax.cond)(anywhere(n < count), body, lambda _, x: x, n, found), None

        return scan(if_needed, found, numbers)[0]

    # In blocks, so that few steps are spent on skipping.
    return over(len(within) * within, lambda first, x: over(first + within, step, x), found)
