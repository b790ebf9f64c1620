"""A portfolio as one program takes it: books of like contracts, and the dates that matter."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._inputs import concrete
from ...tracing.inlining import scan
from ...tracing.target import target
from ..contracts.base import Contract, Dated, nearer
from ..contracts.european import European
from ..groups import Grouped
from ..markets.base import Market
from ..markets.funded import Funded
from ..payoffs import Cash
from ..portfolio import Portfolio

_MOST_MARKS = 48  # past so many, a date across which no value jumps ends no cell of time
_DAY = 1 / 365


class Holding(NamedTuple):
    """One position, or a book of them along the first axis."""

    contract: Contract
    quantity: Array

    def total(self, fn: Callable[[Contract, Array], Any], width: int) -> Any:
        """The sum of fn(contract, quantity), which needs `width` numbers with its gradient.

        A CPU holds one position at a time, and an accelerator as many as it has room for.
        """
        if not self.quantity.ndim:
            return fn(*self)
        if (most := target().batch(1, width)) == 1:
            return self._in_turn(fn)

        def of_batch(*rows: Any) -> Any:
            return jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), jax.vmap(fn)(*rows))

        return self._batched(most)._in_turn(of_batch)

    def _batched(self, most: int) -> "Holding":
        """In equal batches, the last of which is filled with positions of no quantity."""
        size = len(self.quantity)
        rounds = -(-size // most)
        slots = np.arange(rounds * -(-size // rounds), dtype="int32").reshape(rounds, -1)
        contract, quantity = jax.tree.map(lambda x: x[slots % size], self)
        return Holding(contract, jnp.where(slots < size, quantity, 0))

    def _in_turn(self, fn: Callable[[Contract, Array], Any]) -> Any:
        own = jax.checkpoint(fn)

        def add(total: Any, row: Holding) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, own(*row)), None

        like = jax.eval_shape(own, *jax.tree.map(lambda x: x[0], self))
        return scan(add, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like), self)[0]


class Positions(NamedTuple):
    holdings: list[Holding]
    horizon: Array
    payments: Float[Array, " payments"]  # the maturities of the Europeans
    marks: Float[Array, " marks"]  # the dates on which the cells of time end
    others: Float[Array, " others"]  # any further dates that the paths must hold

    @classmethod
    def of(cls, portfolio: Portfolio, market: Market) -> tuple["Positions", Market]:
        """With the market in years. Those that have expired are left out."""
        grouped = Grouped.of(portfolio, market, stacked=True)
        market, known = grouped.market, concrete(portfolio.quantities)
        quantities = portfolio.quantities if known is None else known
        holdings = [
            Holding(own, jnp.asarray(quantities[places if is_book else places[0]]))
            for own, places, _, is_book in grouped.groups
        ]
        contracts = [holding.contract for holding in holdings]
        for contract in contracts:
            market.lending().check(contract)
            contract.check(market.spot.size)

        def distinct(parts: Sequence[Any]) -> Any:
            return _distinct(parts, market.spot.dtype)

        ends = distinct([_ends(own) for own in contracts])
        marks, others = distinct([_dates(own) for own in contracts]), distinct([])
        if len(marks) > _MOST_MARKS:
            marks = distinct([_ends(x) if x.smooth_across_dates else _dates(x) for x in contracts])
            others = distinct([_dates(x) for x in contracts if x.smooth_across_dates])
        horizon = distinct([ends, np.array(_DAY)])[-1]
        paid = getattr(market, "discrete_dividends", None)
        if paid is not None and any(own.exercises_any_time for own in contracts):
            times = concrete(paid.times) if concrete(horizon) is not None else None
            due = jnp.minimum(paid.times, horizon) if times is None else times[times < horizon]
            marks = distinct([marks, due])  # as many paths end there
        payments = distinct([own.maturity for own in contracts if own.is_final])
        market = market.specialised(spanning(horizon))
        return cls(holdings, horizon, payments, marks, others), market

    def aged(self, elapsed: Array) -> "Positions":
        holdings = [Holding(own.aged(elapsed), quantity) for own, quantity in self.holdings]
        horizon, *dates = (nearer(x, elapsed) for x in self[1:])
        return Positions(holdings, jnp.maximum(horizon, _DAY / 2), *dates)


def is_followed(contract: Contract, market: Market) -> bool:
    """Whether its value along paths is read from a grid, and not found by regression."""
    return isinstance(market, Funded) and market.spot.size == 1 and not contract.reads_path


class _Spanning(European):
    is_final: ClassVar[bool] = False
    scales: ClassVar[bool] = False

    __init__ = European.__init__


def spanning(horizon: Array) -> Contract:
    """A contract for which a market takes no short cut, as if it might pay at any time."""
    return _Spanning(Cash(jnp.ones((), horizon.dtype)), horizon)


def _dates(contract: Contract) -> Any:
    times = contract.dates if isinstance(contract, Dated) else contract.maturity
    return times if (known := concrete(times)) is None else known


def _ends(contract: Contract) -> Any:
    return _dates(contract)[..., -1] if isinstance(contract, Dated) else _dates(contract)


def _distinct(parts: Sequence[Any], dtype: np.dtype) -> Any:
    """In rising order. Times that are traced keep their repeats."""
    known = [concrete(part) for part in parts]
    if any(part is None for part in known):
        return jnp.sort(jnp.concatenate([jnp.ravel(part).astype(dtype) for part in parts]))
    return np.unique(np.concatenate([np.zeros(0), *map(np.ravel, known)]).astype(dtype))  # type: ignore[arg-type]
