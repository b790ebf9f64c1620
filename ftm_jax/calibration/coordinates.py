"""Named parameters of a market as one vector, every value of which is a valid market.

Coordinates are scaled so that a change of 1 is large for each of them.
"""

from collections.abc import Iterable
from math import prod
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import require
from ..equation.processes.correlation import as_matrix, cholesky
from ..pricing.markets.black_scholes import BlackScholes
from ..pricing.markets.curves import Curve

Point = Float[Array, " coordinates"]

NAMES = ("vol", "rate", "borrow_rate", "dividend", "correlation", "drift")
_YIELD = 0.1
_MARGIN = 1e-4  # from a singular correlation, where prices have no derivative
_RESTART_VOLS = (0.3, 1.0, 4.0, 0.05)
_RESTART_GAP = 0.02


def checked_names(parameters: str | Iterable[str], market: BlackScholes) -> tuple[str, ...]:
    names = (parameters,) if isinstance(parameters, str) else tuple(parameters)
    if not names or any(name not in NAMES for name in names):
        raise ValueError(f"parameters must name some of {', '.join(NAMES)}; got {parameters!r}")
    if len(set(names)) < len(names):
        raise ValueError(f"parameters names one twice: {names}")
    if "correlation" in names and market.spot.size < 2:
        raise ValueError("a correlation needs several assets, and the market has one")
    if not isinstance(market, BlackScholes):
        raise TypeError(f"calibrate fits a BlackScholes market, got {type(market).__name__}")
    rates = ("rate", "borrow_rate")  # of which one is fitted by its gap from the other
    for name in (*names, *(rates if set(names) & set(rates) else ())):
        if isinstance(getattr(market, name), Curve):
            raise ValueError(f"calibrate fits numbers, and the market's {name} is a Curve")
    if "vol" in names:
        require("the vol that a fit starts from", market.vol, lambda x: x > 0, "positive")
    return tuple(name for name in NAMES if name in names)


class Chart(eqx.Module):
    """The coordinates of `names`. The market gives their shapes, and all the other parameters.

    vol is exp(u). Of two rates, the one that moves is the other plus or minus a gap of u ≥ 0. A
    correlation matrix is L·Lᵀ, where L has rows (u, 1, 0) scaled to length 1. The drift has a
    coordinate that does nothing, as it moves no price.
    """

    market: BlackScholes
    names: tuple[str, ...] = eqx.field(static=True)

    def _shape(self, name: str) -> tuple[int, ...]:
        shape = jnp.shape(self._given(name))
        return (shape[0] * (shape[0] - 1) // 2,) if len(shape) == 2 else shape

    def _given(self, name: str) -> Array:
        value = getattr(self.market, name)
        default = (
            self.market.rate if name == "borrow_rate" else jnp.zeros((), self.market.spot.dtype)
        )
        return cast(Array, default if value is None else value)

    def _is_gap(self, name: str) -> bool:
        if "borrow_rate" in self.names:
            return name == "borrow_rate"
        return name == "rate" and self.market.borrow_rate is not None

    def start(self) -> Point:
        def encode(name: str) -> Array:
            value = self._given(name)
            if name == "vol":
                return jnp.log(value)
            if self._is_gap(name):
                return (self._given("borrow_rate") - self._given("rate")) / _YIELD
            if name != "correlation":
                return value / _YIELD
            if value.ndim == 0:
                return value
            lower = cholesky(as_matrix(value * (1 - _MARGIN), len(value)))
            return (lower / jnp.diag(lower)[:, None])[np.tril_indices(len(value), -1)]

        return jnp.clip(jnp.concatenate([encode(n).ravel() for n in self.names]), *self.limits())

    def restarts(self) -> Float[Array, "restarts coordinates"]:
        """Ordinary markets, for a fit that is stuck where the prices do not respond."""

        def of(name: str, vol: float) -> np.ndarray:
            u = np.log(vol) if name == "vol" else self._is_gap(name) * _RESTART_GAP / _YIELD
            return np.full(prod(self._shape(name)), u)

        vols = _RESTART_VOLS if "vol" in self.names else _RESTART_VOLS[:1]
        points = [np.concatenate([of(name, vol) for name in self.names]) for vol in vols]
        return jnp.asarray(np.stack(points), self.market.spot.dtype)

    @property
    def effective(self) -> int:
        """How many coordinates can move a price."""
        return sum(prod(self._shape(name)) for name in self.names if name != "drift")

    def limits(self) -> tuple[Point, Point]:
        def of(name: str) -> np.ndarray:
            limits = (0.0 if self._is_gap(name) else -np.inf, np.inf)
            if name == "correlation" and not self._shape(name):
                limits = (_MARGIN - 1 / (self.market.spot.size - 1), 1 - _MARGIN)
            return np.tile(limits, (prod(self._shape(name)), 1))

        table = jnp.asarray(np.concatenate([of(n) for n in self.names]), self.market.spot.dtype)
        return table[:, 0], table[:, 1]

    def values(self, point: Point) -> dict[str, Array]:
        ends = np.cumsum([prod(self._shape(name)) for name in self.names])
        values: dict[str, Array] = {}
        for name, part in zip(self.names, jnp.split(point, ends[:-1]), strict=True):
            u = part.reshape(self._shape(name))
            if name == "vol":
                values[name] = jnp.exp(u)
            elif name == "correlation":
                values[name] = self._matrix(u) if u.ndim else u
            elif not self._is_gap(name):
                values[name] = _YIELD * u
            elif name == "rate":
                values[name] = self._given("borrow_rate") - _YIELD * u
            else:
                values[name] = values.get("rate", self._given("rate")) + _YIELD * u
        return values

    def _matrix(self, u: Array) -> Array:
        size = self.market.spot.size
        lower = jnp.eye(size, dtype=u.dtype).at[np.tril_indices(size, -1)].set(u)
        lower /= jnp.linalg.norm(lower, axis=1, keepdims=True)
        return as_matrix(lower @ lower.T, size)

    def market_at(self, point: Point) -> BlackScholes:
        """A point a little outside the limits, as a line search may try, is put on them."""
        low, high = self.limits()
        # Not clip, whose derivative on a limit is a half.
        point = jnp.where(point < low, low, jnp.where(point > high, high, point))
        values = {name: value for name, value in self.values(point).items() if name != "drift"}
        return eqx.tree_at(
            lambda market: [getattr(market, name) for name in values],
            self.market,
            list(values.values()),
            is_leaf=lambda x: x is None,
        )
