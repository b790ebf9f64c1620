"""Named parameters of a market as one vector, every value of which is a valid market."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import require, updated
from ..pricing.markets.base import Market
from ..pricing.markets.curves import Curve
from ..pricing.markets.heston import VOLATILITY
from ..pricing.markets.surface import Surface
from .parameters import OF_JUMPS, Parameter, holding, numbers, parameter

Point = Float[Array, " coordinates"]

NAMES = ("vol", *VOLATILITY, *OF_JUMPS, "rate", "borrow_rate", "dividend", "correlation", "drift")
_RESTART_VOLS = (0.3, 1.0, 4.0, 0.05)


def checked_names(parameters: str | Iterable[str], market: Market) -> tuple[str, ...]:
    """In a market without a `vol`, that name stands for all of Heston's parameters.

    "jumps" stands for all those of their law.
    """
    names = (parameters,) if isinstance(parameters, str) else tuple(parameters)
    law = getattr(market, "jumps", None)
    known = [name for name in NAMES if hasattr(law if name in OF_JUMPS else market, name)]
    if "jumps" in names and law is not None:
        names = (*(name for name in names if name != "jumps"), *vars(law))
    if "vol" in names and "vol" not in known and set(VOLATILITY) <= set(known):
        names = (*(name for name in names if name != "vol"), *VOLATILITY)
    if not names or any(name not in known for name in names):
        raise ValueError(
            f"parameters must name some of {', '.join(known)}, which {type(market).__name__} has; "
            f"got {parameters!r}"
        )
    if len(set(names)) < len(names):
        raise ValueError(f"parameters names one twice: {names}")
    if "correlation" in names and market.spot.size < 2:
        raise ValueError("a correlation needs several assets, and the market has one")
    for name in {"vol", *VOLATILITY[:4]} & set(names):
        given = getattr(market, name)
        if callable(given) and not isinstance(given, Curve | Surface):
            raise TypeError("calibrate fits a vol that is a Surface, and this one is a function")
        require(f"the {name} that a fit starts from", numbers(given), lambda x: x > 0, "positive")
    for name in set(OF_JUMPS) & set(names) - {"mean", "sizes"}:
        most = 1 if name == "up" else np.inf
        inside = "positive" + " and below 1" * (name == "up")
        start = getattr(law, name)
        require(f"the {name} that a fit starts from", start, partial(_between, most), inside)
    return tuple(name for name in NAMES if name in names)


def _between(most: float, x: np.ndarray) -> np.ndarray:
    return (x > 0) & (x < most)


class Chart(eqx.Module):
    """The coordinates of `names`. The market gives their shapes, and all the other parameters.

    The drift has a coordinate that does nothing, as it moves no price.
    """

    market: Market
    names: tuple[str, ...] = eqx.field(static=True)

    def _parts(self) -> list[Parameter]:
        return [parameter(self.market, name, self.names) for name in self.names]

    def _spread(self, each: list[Any]) -> Array:
        """From the same for all of a parameter's coordinates, on the first axis."""
        sizes = [part.start.size for part in self._parts()]
        return jnp.asarray(np.repeat(each, sizes, axis=0).T, self.market.spot.dtype)

    def start(self) -> Point:
        return jnp.clip(jnp.concatenate([x.start.ravel() for x in self._parts()]), *self.limits())

    def restarts(self) -> Float[Array, "restarts coordinates"]:
        """Ordinary markets, for a fit that is stuck where the prices do not respond."""
        vols = _RESTART_VOLS if {"vol", "v0", "theta"} & set(self.names) else _RESTART_VOLS[:1]
        return self._spread([[part.ordinary(vol) for vol in vols] for part in self._parts()])

    @property
    def effective(self) -> int:
        """How many coordinates can move a price."""
        pairs = zip(self.names, self._parts(), strict=True)
        return sum(part.start.size for name, part in pairs if name != "drift")

    def limits(self) -> tuple[Point, Point]:
        low, high = self._spread([part.limits for part in self._parts()])
        return low, high

    def _decoded(self, point: Point) -> tuple[dict[str, Array], Market]:
        values, market, parts = {}, self.market, self._parts()
        pieces = jnp.split(point, np.cumsum([part.start.size for part in parts])[:-1])
        for name, part, u in zip(self.names, parts, pieces, strict=True):
            values[name] = part.decode(u.reshape(part.start.shape), market)
            if name in OF_JUMPS:
                law = updated(market.jumps, **{name: values[name]})  # type: ignore[attr-defined]
                market = updated(market, jumps=law)
            elif name != "drift":
                market = updated(market, **{name: holding(part.given, values[name])})
        return values, market

    def values(self, point: Point) -> dict[str, Array]:
        return self._decoded(point)[0]

    def market_at(self, point: Point) -> Market:
        """A point a little outside the limits, as a line search may try, is put on them."""
        low, high = self.limits()
        # Not clip, whose derivative on a limit is a half.
        return self._decoded(jnp.where(point < low, low, jnp.where(point > high, high, point)))[1]
