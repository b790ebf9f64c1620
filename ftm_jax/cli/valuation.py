"""The numbers that `ftm price` shows, from three programs for each kind of contract."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..pricing.contracts.base import Contract, book_shape
from ..pricing.error import price_error
from ..pricing.greeks import Greeks, greeks
from ..pricing.markets.black_scholes import BlackScholes
from ..pricing.price import price
from .cache import Program

Columns = dict[str, np.ndarray]
_FIELDS = tuple(field.name for field in dataclasses.fields(Greeks))


def _seller(contract: Contract, market: BlackScholes, order: int) -> dict[str, Array]:
    if order == 0:
        return {"price": price(contract, market)}
    result = greeks(contract, market, order=order)
    named = {name: getattr(result, name) for name in _FIELDS}
    return {name: value for name, value in named.items() if value is not None}


def _buyer(contract: Contract, market: BlackScholes) -> dict[str, Array]:
    return {"buyer_price": price(contract, market, side="buyer")}


def _error(contract: Contract, market: BlackScholes) -> dict[str, Array]:
    return {"error": price_error(contract, market).total}


class Valuation:
    """Values books of contracts. Every result has one row for each contract, in their order."""

    def __init__(self, books: list[Contract], market: BlackScholes, order: int):
        self.books, self.market = books, market
        self._prices = [[Program(_seller, book, market, order=order)] for book in books]
        self._errors = [[Program(_error, book, market)] for book in books]
        if market.borrow_rate is not None:
            for programs, book in zip(self._prices, books, strict=True):
                programs.append(Program(_buyer, book, market))

    def _columns(self, programs: list[list[Program]], market: BlackScholes) -> Columns:
        parts: dict[str, list[np.ndarray]] = {}
        for own, book in zip(programs, self.books, strict=True):
            for program in own:
                for name, value in program(book, market).items():
                    parts.setdefault(name, []).append(value if book_shape(book) else value[None])
        return {name: np.concatenate(part) for name, part in parts.items()}

    def now(self) -> Columns:
        """Prices, greeks and errors. Raises if any seller's price cannot be trusted."""
        errors = self._columns(self._errors, self.market)  # ready while the greeks still load
        columns = self._columns(self._prices, self.market)
        if not np.isfinite(columns["price"]).all():
            for book in self.books:
                price(book, self.market)  # a program only gives NaN; this names the cause
            raise ValueError("the price is not finite; check the size of the terms")
        return {"buyer_price": columns["price"]} | columns | errors

    def against(self, spots: np.ndarray, progress: Callable[[int, int], None]) -> Columns:
        """Prices and greeks as the first asset's spot moves, which becomes the first axis."""
        rows = []
        for first in spots:
            spot = np.array(self.market.spot)
            spot.flat[0] = first
            moved = eqx.tree_at(lambda m: m.spot, self.market, jax.device_put(spot))
            rows.append(self._columns(self._prices, moved))
            progress(len(rows), len(spots))
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    def spots_to_draw(self) -> np.ndarray:
        """Two standard deviations either way; fewer points where each costs more."""
        spot, vol = (float(np.ravel(x)[0]) for x in (self.market.spot, self.market.vol))
        longest = max(float(np.max(np.asarray(book.maturity))) for book in self.books)
        reach = np.clip(2 * vol * longest**0.5, 0.02, 1.2)
        return spot * np.exp(np.linspace(-reach, reach, 81 if self.market.spot.size == 1 else 21))
