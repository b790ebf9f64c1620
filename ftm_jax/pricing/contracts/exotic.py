"""Contracts on any function of the spots on given dates."""

from math import inf, prod
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float

from ..._inputs import increasing
from ...equation.dated import PathDependent
from ...tracing.known import Known, Rough
from ..payoffs import Payoff, as_payoff
from .base import Dated
from .clauses import Underlying, spots_in


class Exotic(Dated):
    """Pays payoff(path), where path[i] is the spot, or the assets' spots, on dates[i].

    The payoff gives one number, which is paid on the last date. With one rate it may give an
    amount for each date instead, which is paid on that date.

    Example:
        >>> lookback = ftm.Exotic(lambda path: jnp.maximum(path.max() - 105, 0), [0.5, 1.0, 1.5])
    """

    most_assets: ClassVar[float] = inf
    reads_path: ClassVar[bool] = True

    def __init__(self, payoff: Any, dates: Any):
        self.payoff, self.dates = as_payoff(payoff), increasing("dates", dates)

    def traced(self, spot: Like) -> Self:
        return super().traced(Like((self.dates.shape[-1], *spot.shape), spot.dtype))

    def terminal(self, underlying: Underlying) -> Known | PathDependent:
        path = Like((len(self.dates), *underlying.spot.shape), self.dates.dtype)
        shape, growth = jax.eval_shape(self.payoff, path).shape, None
        if prod(shape) != 1:
            if shape != self.dates.shape:
                raise ValueError(
                    f"payoff must give one number, or one for each of the {len(self.dates)} dates, "
                    f"got shape {shape} for a path of shape {path.shape}"
                )
            if underlying.rate is None:
                raise ValueError(
                    "an Exotic that pays on each date needs one rate, and the market has a "
                    "borrow_rate; let the payoff give one number, paid on the last date"
                )
            earned = jax.vmap(underlying.rate.integral)(self.dates)
            growth = jnp.exp(earned[-1] - earned)
        value = OfPath(self.payoff, growth, path.shape)
        return value if len(self.dates) == 1 else PathDependent(value, self.dates)

    def events(self, underlying: Underlying) -> tuple[()]:
        return ()

    def floor(self, underlying: Underlying) -> None:
        return None


class OfPath(Known):
    payoff: Payoff
    growth: Float[Array, " dates"] | None  # of each amount until the last date
    read: tuple[int, ...] = eqx.field(static=True)  # the shape of the path of spots

    def _spots(self, states: Array) -> Array:
        return spots_in(states, self.read[0], prod(self.read[1:])).reshape(self.read)

    def __call__(self, states: Array) -> Array:
        amounts = self.payoff(self._spots(states))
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
