"""A portfolio as books of a few sizes, so that tomorrow's positions use today's programs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like

from .._inputs import concrete, updated
from ..engines.grid.space import MarkovChaos
from ..engines.stepwise.schemes import SecondOrder
from ..solver.method import Method
from ..tracing.cautions import warn_caller
from ..tracing.compiling import is_transformed
from ..tracing.functions import precision_of
from .books import MANY_AMERICANS
from .contracts.base import Contract, Dated
from .contracts.early import American
from .equation import check_market, sign_of
from .markets.base import Market
from .portfolio import Portfolio
from .request import Request
from .struck import Call, CallOrPut, Put

# Of a book of Europeans on one asset, or of many Americans in a flat market, which share sweeps.
# Any other contract costs as much in a book as alone.
_SIZES = (32, 256, 2048)
# It gives those Americans to 5e-5, and their first greeks to 1e-3 away from the boundary.
_FOR_AMERICANS = Method(MarkovChaos(192), 96, scheme=SecondOrder())
_DATES = 4  # a schedule is padded to a multiple of this
_SIGNS: dict[type, float] = {Call: 1.0, Put: -1.0}

Progress = Callable[[int, int], None]


class Group(NamedTuple):
    """One contract, or a book whose first rows are positions, and whose others repeat them."""

    contract: Contract
    places: np.ndarray  # among the positions
    names: list[str]  # one for each row
    is_book: bool

    def request(self, market: Market) -> Request:
        """At the lending rate, where prices add up."""
        shares = self.is_book and isinstance(self.contract, American) and not is_transformed()
        method = _FOR_AMERICANS if shares else None
        return Request(market.lending(), method, sign_of("seller"), None, shares=shares)


class Grouped(NamedTuple):
    """With times in years, and users' functions traced."""

    portfolio: Portfolio
    given: Market  # with its date
    market: Market
    groups: list[Group]
    notes: tuple[str, ...]  # of the positions that have expired, and are in no group

    @classmethod
    def of(cls, portfolio: Portfolio, market: Market, stacked: bool = False) -> "Grouped":
        """If `stacked`, all that can make books do, unpadded. They do under a transformation too,
        where a loop would be unrolled.
        """
        if not isinstance(portfolio, Portfolio):
            raise TypeError(f"portfolio must be a Portfolio, got {type(portfolio).__name__}")
        check_market(market)
        stacked = stacked or is_transformed()
        spot, kinds, notes = Like(market.spot.shape, precision_of(market)), {}, []  # type: ignore[var-annotated]
        for place, contract in enumerate(portfolio.contracts):
            with _naming(portfolio.names[place]):
                if contract.expired(market.date):
                    name, end = portfolio.names[place], contract.maturity.flat[0]  # type: ignore[attr-defined]
                    notes.append(f"Position {name} expired on {end}, so it is worth 0.")
                    continue
                contract = _standard(contract.for_spot(spot).counted_from(market.date).traced(spot))
            kind = _kind(contract) if stacked or _may_share(contract, market, spot.size) else None
            kinds.setdefault(kind or place, []).append((place, contract))
        given, market = market, market.in_years().traced(Like((), spot.dtype)).padded()
        groups = [
            group for rows in kinds.values() for group in _books(rows, portfolio, market, stacked)
        ]
        return cls(portfolio, given, market, groups, tuple(notes))

    def warn_of_expired(self) -> None:
        if self.notes:
            more = f" So have {len(self.notes) - 1} more." * (len(self.notes) > 1)
            warn_caller(self.notes[0] + more, UserWarning)

    @property
    def horizon(self) -> Any:
        """The latest maturity, or a day if that is sooner."""
        ends = [1 / 365, *(group.contract.maturity for group in self.groups)]
        xp: Any = jnp if is_transformed() else np
        return xp.max(xp.concatenate([xp.asarray(x, self.market.spot.dtype).ravel() for x in ends]))

    def each(self, fn: Callable[[Group], Any], progress: Progress | None = None) -> Iterator[Any]:
        for done, group in enumerate(self.groups):
            if progress is not None:
                progress(done, len(self.groups))
            with _naming(group.names[0]):
                result = fn(group)
            yield result

    def by_position(
        self, fn: Callable[[Group], Any], nothing: Any, progress: Progress | None = None
    ) -> Any:
        """What fn gives for each, times its quantity. `nothing` is that of one that has expired."""
        xp: Any = jnp if is_transformed() else np  # which compiles nothing for a new count
        places = np.concatenate([np.zeros(0, int), *(group.places for group in self.groups)])
        order = np.full(len(self.portfolio), len(places))
        order[places] = np.arange(len(places))
        quantities = xp.asarray(self.portfolio.quantities)

        def joined(nothing: Any, *parts: Any) -> Any:
            rows = [
                xp.asarray(x)[: len(group.places)] if group.is_book else xp.asarray(x)[None]
                for x, group in zip(parts, self.groups, strict=True)
            ]
            last = xp.asarray(nothing, rows[0].dtype if rows else None)[None]
            values = xp.concatenate([*rows, last])[order]
            return values * quantities.astype(values.dtype).reshape(-1, *(1,) * (values.ndim - 1))

        return jax.tree.map(joined, nothing, *self.each(fn, progress))


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Says which position an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) in (TypeError, ValueError) and not str(error).startswith("position "):
            error.args = (f"position {name}: {error}",)
        raise


def _standard(contract: Contract) -> Contract:
    """In the form that the most others have too."""
    payoff: Any = contract.payoff
    if (sign := _SIGNS.get(type(payoff))) is not None:
        signed = object.__new__(CallOrPut)
        vars(signed).update(strike=payoff.strike, sign=np.array(sign, payoff.strike.dtype))
        contract = updated(contract, payoff=signed)
    if isinstance(contract, Dated) and not contract.reads_path:
        dates = concrete(contract.dates)
        if dates is not None:
            return updated(contract, dates=np.pad(dates, (-len(dates) % _DATES, 0), mode="edge"))
    return contract


def _may_share(contract: Contract, market: Market, assets: int) -> bool:
    scales = (
        type(contract) is American and type(contract.payoff) is CallOrPut and market.is_timeless
    )
    return scales or (contract.is_final and assets == 1)


def _kind(contract: Contract) -> Any:
    """What those of one book have in common, or None if it stays alone."""
    leaves, structure = jax.tree.flatten(contract)
    terms = {id(x) for x, _ in contract._terms()}
    if any(id(leaf) not in terms for leaf in leaves):
        return None
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _share_sweeps(americans: list[tuple[int, Contract]], market: Market) -> bool:
    longest = np.max([contract.maturity for _, contract in americans])
    return len(americans) >= MANY_AMERICANS and bool(market.lending().reach(longest) > 0)


def _books(
    rows: list[tuple[int, Contract]], portfolio: Portfolio, market: Market, stacked: bool
) -> Iterator[Group]:
    names = portfolio.names
    if len(rows) == 1 or not (rows[0][1].is_final or stacked or _share_sweeps(rows, market)):
        yield from (Group(own, np.array([place]), [names[place]], False) for place, own in rows)
        return
    for start in range(0, len(rows), _SIZES[-1]):
        places, contracts = zip(*rows[start : start + _SIZES[-1]], strict=True)
        size = len(places) if stacked else next(n for n in _SIZES if n >= len(places))
        slots = np.arange(size) % len(places)

        def joined(*leaves: Any, slots: np.ndarray = slots) -> Any:
            known = concrete(leaves)
            return jnp.stack(leaves) if known is None else known[slots]

        book = jax.tree.map(joined, *contracts)
        yield Group(book, np.array(places), [names[places[n]] for n in slots], True)
