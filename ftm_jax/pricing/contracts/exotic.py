"""Contracts on any function of the spots on given dates."""

from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float

from ..._inputs import increasing
from ...equation.dated import PathDependent
from ...tracing.known import Known, Rough
from ..dates import schedule
from ..payoffs import Payoff, as_payoff
from .clauses import Underlying, spots_in
from .observing import Observing, past_spots


class Exotic(Observing):
    """Pays payoff(path), where path[i] is the spot, or the assets' spots, on dates[i].

    The payoff gives one number, which is paid on the last date. It may give an amount for each
    date instead, which is paid on that date.

    Args:
        past: the spots on the dates before the market's, with shape (fixed,) or (fixed, assets).
            They start the path, and the amounts of those dates have been paid.

    Example:
        >>> lookback = ftm.Exotic(lambda path: jnp.maximum(path.max() - 105, 0), [0.5, 1.0, 1.5])
    """

    def __init__(self, payoff: Any, dates: Any, *, past: Any = ()):
        self.payoff, self.dates = as_payoff(payoff), schedule("dates", dates, increasing)
        self.past = past_spots(past)

    def _read(self, spot: Like) -> Like:
        return Like((self._count + self.dates.shape[-1], *spot.shape), spot.dtype)

    def pays_on_each_date(self, spot: Like) -> bool:
        """Of one contract, and not of a book."""
        return jax.eval_shape(self.traced(spot).payoff, self._read(spot)).size > 1

    def terminal(self, underlying: Underlying) -> Known | PathDependent:
        path = self._read(Like(underlying.spot.shape, self.dates.dtype))
        shape, growth = jax.eval_shape(self.payoff, path).shape, None
        if prod(shape) != 1:
            if shape != path.shape[:1]:
                raise ValueError(
                    f"payoff must give one number, or one for each of the {path.shape[0]} dates, "
                    f"got shape {shape} for a path of shape {path.shape}"
                )
            if underlying.rate is None:
                raise ValueError(
                    "with a borrow_rate, an Exotic that pays on each date has no equation of its "
                    "own; use price, with no tolerance, or greeks"
                )
            earned = jax.vmap(underlying.rate.integral)(self.dates)
            due = jnp.pad(earned, (int(self._has_today), 0))
            growth = jnp.pad(jnp.exp(earned[-1] - due), (path.shape[0] - len(due), 0))
        past = None if self.past is None else self.past.reshape(-1, *underlying.spot.shape)
        value = OfPath(self.payoff, growth, past, path.shape)
        return value if len(self.dates) == 1 else PathDependent(value, self.dates)


class OfPath(Known):
    payoff: Payoff
    growth: Float[Array, " dates"] | None  # of each amount until the last date
    past: Float[Array, "fixed *shape"] | None
    read: tuple[int, ...] = eqx.field(static=True)  # the shape of the path of spots

    def _spots(self, states: Array) -> Array:
        count, shape = self.read[0] - (0 if self.past is None else len(self.past)), self.read[1:]
        spots = spots_in(states, count, prod(shape)).reshape(count, *shape)
        return spots if self.past is None else jnp.concatenate([self.past, spots])

    def amounts(self, states: Array) -> Array:
        return self.payoff(self._spots(states))

    def __call__(self, states: Array) -> Array:
        amounts = self.amounts(states)
        return amounts.reshape(()) if self.growth is None else amounts @ self.growth

    def kinks(self, states: Array) -> Array:
        return self.payoff.kinks(self._spots(states))

    @property
    def declares(self) -> bool:
        return self.payoff._declares_all(prod(self.read))

    @property
    def jumps(self) -> bool:
        return self.payoff.jumps

    @property
    def hidden(self) -> Rough:
        return self.payoff._hidden(prod(self.read))
