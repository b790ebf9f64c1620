"""The numbers that `ftm price` shows, from three programs for each kind of contract."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from math import prod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..pricing import books
from ..pricing.books import scales
from ..pricing.contracts.base import Contract, book_shape
from ..pricing.contracts.european import European
from ..pricing.equation import in_years, prepared, sign_of
from ..pricing.error import assess_one, assess_together, price_error
from ..pricing.greeks import Greeks, greeks
from ..pricing.markets.base import Dynamics
from ..pricing.markets.funded import Funded
from ..pricing.netting.funded import is_netted
from ..pricing.price import price
from ..pricing.request import Request, checked, equation, over_book
from ..pricing.routing import priced
from ..pricing.struck import Call
from ..pricing.tolerance import meet_tolerance
from ..solver.goal import Found
from ..solver.method import Method
from ..solver.tolerance import Progress
from ..tracing.cautions import AccuracyWarning
from ..tracing.compiling import compiled
from .cache import Program

Columns = dict[str, np.ndarray]
_FIELDS = tuple(field.name for field in dataclasses.fields(Greeks))
_BRIEF = 1e7  # of `Plan.work`; a price then takes milliseconds


def _price(
    contract: Contract, method: Method | None, market: Funded, sign: Array
) -> dict[str, Array]:
    return {"price": priced(contract, Request(market, method, sign, None), None)}


def _greeks(
    contract: Contract, method: Method | None, market: Funded, order: int
) -> dict[str, Array]:
    result = greeks(contract, market, method, order=order)
    named = {name: getattr(result, name) for name in _FIELDS}
    return {name: value for name, value in named.items() if value is not None}


def _error(contract: Contract, method: Method | None, market: Funded) -> dict[str, Array]:
    request = Request(market, method, sign_of("seller"), None, graded=True)
    found, verdict = over_book(assess_one, *checked(contract, request), None, assess_together)
    return {"error": found.error.total, "doubtful": verdict.wants_retry | verdict.refused}


def within(tolerance: float, books: list[Contract], market: Funded, tell: Progress) -> list[Found]:
    """For each book, a method that meets the tolerance on both sides."""
    sides = ("seller",) if market.is_linear else ("seller", "buyer")
    requests = [Request(market, None, sign_of(side), None) for side in sides]
    return [meet_tolerance(book, requests, tolerance, tell) for book in books]


@compiled
def _dynamics(contract: Contract, market: Funded) -> Dynamics:
    return market.dynamics(contract, jnp.ones_like(contract.maturity), True)


def _first(market: Funded) -> Funded:
    """That which holds the first asset's spot."""
    return getattr(market, "markets", [market])[0]


def _is_brief(book: Contract, market: Funded) -> bool:
    def work(book: Contract, market: Funded) -> np.ndarray:
        stated, plan = equation(books.first(book), Request(market, None, sign_of("seller"), None))
        each = plan.work(stated.problem) * prod(book_shape(book))
        return np.zeros(int(plan.sampler.exact and each <= _BRIEF))

    return market.spot.size == 1 and bool(jax.eval_shape(work, book, market).size)


class Valuation:
    """Values books of contracts. Every result has one row for each contract, in their order."""

    def __init__(
        self,
        books: list[Contract],
        market: Funded,
        order: int,
        *,
        found: list[Found] | None = None,
        repeated: bool = False,
        preview: Callable[[np.ndarray], None] | None = None,
    ):
        """`preview` gets the seller's prices as soon as there are any, while the rest compiles.

        The methods that were `found` take the place of the default ones.
        """
        books, market = [in_years(book, market) for book in books], market.in_years()
        market = market.specialised(*books)
        self.books, self.market, self._found = books, market, found
        self._methods = [None] * len(books) if found is None else [each.method for each in found]
        self._order, self._netted = order, any(is_netted(book, market) for book in books)
        if self._netted:
            return
        briefs = [
            None
            if repeated or found
            else functools.cache(functools.partial(_is_brief, book, market))
            for book in books
        ]

        def programs(fn: Callable, *more: np.ndarray, **static: int) -> list[Program]:
            return [
                Program(fn, book, method, market, *more, brief=brief, **static)
                for book, method, brief in zip(books, self._methods, briefs, strict=True)
            ]

        # Greeks solve each contract alone, but the error is that of the sweep that a book shares.
        shares = market.transposes and any(prod(book_shape(book)) > 1 for book in books)
        if found or market.borrow_rate is not None:
            shares |= any(scales(book, market) for book in books)
        self._priced_apart = shares or not order
        needs_prices = self._priced_apart or preview or not market.is_linear
        self._prices = programs(_price, sign_of("seller")) if needs_prices else []
        if preview is not None:
            self._prices[-1].when_ready(lambda: preview(self._side("seller", market)))
        self._errors = [] if found else programs(_error)
        self._greeks = programs(_greeks, order=order) if order else []

    def _columns(self, programs: list[Program], *arguments: object) -> Columns:
        parts: dict[str, list[np.ndarray]] = {}
        for program, book, method in zip(programs, self.books, self._methods, strict=True):
            for name, value in program(book, method, *arguments).items():
                parts.setdefault(name, []).append(value if book_shape(book) else value[None])
        return {name: np.concatenate(part) for name, part in parts.items()}

    def _side(self, side: str, market: Funded) -> np.ndarray:
        return self._columns(self._prices, market, sign_of(side))["price"]

    def _at(self, market: Funded) -> Columns:
        if self._netted:
            return self._refined(market)
        buyer = None if market.is_linear else self._side("buyer", market)
        seller = self._columns(self._greeks, market) if self._greeks else {}
        if self._priced_apart:
            seller["price"] = self._side("seller", market)
        return seller if buyer is None else seller | {"buyer_price": buyer}

    def _estimates(self) -> Columns:
        if self._found is None:
            return self._columns(self._errors, self.market)
        rows = zip(self._found, self.books, strict=True)
        sellers = [np.ravel(x.assessment.error.total)[: prod(book_shape(book))] for x, book in rows]
        return {"error": np.concatenate(sellers)}

    def now(self) -> Columns:
        """Prices, greeks and errors. Raises if any seller's price cannot be trusted."""
        errors = {} if self._netted else self._estimates()  # ready while the greeks still load
        if np.any(errors.pop("doubtful", self._netted)):
            with warnings.catch_warnings():  # the command tells of a large error itself
                warnings.simplefilter("ignore", AccuracyWarning)
                return self._refined(self.market)
        columns = self._at(self.market)
        if not np.isfinite(columns["price"]).all():
            for book in self.books:
                price(book, self.market)  # a program only gives NaN; this names the cause
            raise ValueError("the price is not finite; check the size of the terms")
        return {"buyer_price": columns["price"]} | columns | errors

    def _refined(self, market: Funded) -> Columns:
        """By the library's own calls, which unlike a program can try a better method."""
        parts = []
        for book in self.books:
            found = _greeks(book, None, market, self._order) if self._order else {}
            found |= {"price": price(book, market), "error": price_error(book, market).total}
            found["buyer_price"] = price(book, market, side="buyer")
            parts.append({name: x if book_shape(book) else x[None] for name, x in found.items()})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def against(self, spots: np.ndarray, progress: Callable[[int, int], None]) -> Columns:
        """Prices and greeks as the first asset's spot moves, which becomes the first axis."""
        rows = []
        for first in spots:
            spot = np.array(_first(self.market).spot)
            spot.flat[0] = first
            moved = eqx.tree_at(lambda m: _first(m).spot, self.market, jax.device_put(spot))
            rows.append(self._at(moved))
            progress(len(rows), len(spots))
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    def spots_to_draw(self) -> np.ndarray:
        """Two standard deviations either way; fewer points where each costs more."""
        longest = max(float(np.max(np.asarray(book.maturity))) for book in self.books)
        dynamics = _dynamics(*prepared(European(Call(0), longest), self.market.lending()))
        spot, vol = (float(np.ravel(np.asarray(x))[0]) for x in (self.market.spot, dynamics.vol))
        quick = dynamics.forward.x0.size == 1
        reach = np.clip(2 * vol * longest**0.5, 0.02, 1.2)
        return spot * np.exp(np.linspace(-reach, reach, 81 if quick else 21))
