"""Any number of Europeans from the transposed sweep.

One set of nodes and steps serves the maturities that are within a factor of each other, so there
is a pass for each such band.
"""

from functools import partial
from math import prod
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from .._numerics import anywhere, frozen
from ..engines.grid.space import MarkovChaos
from ..engines.grid.transposed import StatePrices, state_prices
from ..equation.problem import Problem
from ..solver import defaults
from ..solver.method import Method
from ..tracing.compiling import compiled
from ..tracing.inlining import each, inlined, scan, staged
from ..tracing.target import target
from . import books
from .contracts.base import Contract
from .contracts.clauses import Paid
from .contracts.european import European
from .equation import build, floored, propagate_failure, reported, sign_of
from .markets.base import Market
from .payoffs import Cash

# The ratio of a band's maturities, by the number of states. The grid can draw its nodes together.
BANDS, _MOST_PASSES = {1: 64.0, 2: 8.0}, 7
_BATCH = 128  # of contracts that a CPU reads at once
_WIDTH = 2**14  # numbers to read one. XLA counts up to 7,000 with a gradient, at the default sizes


class Europeans(NamedTuple):
    market: Market
    problem: Problem
    resolved: Bool[Array, ""]
    passes: StatePrices

    def prices(self, book: Contract, mesh: Mesh | None = None) -> tuple[Array, ...]:
        """With their statuses and relative errors. The maturities must be among those swept."""
        return books.over_book(_read, book, lambda: target().batch(_BATCH, _WIDTH), mesh, self)


@inlined
def _read(contract: Contract, _: Mesh | None, swept: Europeans) -> tuple[Array, ...]:
    paid = Paid(contract.payoff, 1)
    value, status, share = swept.passes.value(swept.problem, paid, contract.maturity)
    value = floored(value, cast(European, contract).floor())
    value = propagate_failure(value, status, contract, swept.market)
    return value, reported(swept.resolved, status), share


@inlined
def swept(
    market: Market, maturities: Float[Array, " n"], method: Method | None = None
) -> Europeans:
    """A `method` is that of each pass. Its steps are besides those that the market's dates add."""

    def if_needed(band: Array) -> StatePrices:
        sweep = partial(one_pass, market, method, band)
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(sweep))
        return staged(jax.lax.cond)(anywhere(band[1] > 0), sweep, lambda: zeros)

    bands = _bands(frozen(maturities), BANDS[prod(market.shape)])
    passes = each(if_needed, bands)
    return Europeans(market, *equation(market, bands[0, 1]), passes)


@compiled
@inlined
def one_pass(
    market: Market, method: Method | None, band: Float[Array, " 2"], used: Array | None = None
) -> StatePrices:
    """For the maturities of one band. `used` is as for `state_prices`."""
    problem = equation(market, band[1])[0]
    plan = defaults.transposed_plan(problem, method)
    return state_prices(cast(MarkovChaos, plan.space), plan.job(problem), band[0], used)


@compiled
@inlined
def equation(market: Market, horizon: Array) -> tuple[Problem, Array]:
    bond = European(Cash(jnp.ones_like(horizon)), horizon)
    bsde, dynamics, _ = build(bond, market, sign_of("seller"))
    return Problem(bsde), jnp.asarray(dynamics.resolved)


def _bands(maturities: Float[Array, " n"], ratio: float) -> Float[Array, "passes 2"]:
    """The first and last maturity of each, from the longest down. Spare ones are 0."""
    dated = (maturities > 0) & (maturities < jnp.inf)
    maturities = jnp.where(dated.any(), jnp.where(dated, maturities, 0), 1)

    def band(left: Array, reach: Array) -> tuple[Array, Array]:
        last = left.max()
        taken = left > reach * last
        return jnp.where(taken, 0, left), jnp.stack([left.min(where=taken, initial=last), last])

    reaches = jnp.full(min(len(maturities), _MOST_PASSES), 1 / ratio, maturities.dtype)
    return scan(band, maturities, reaches.at[-1].set(0))[1]
