"""Contracts on an average."""

from math import inf
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float

from ..._inputs import increasing, positive, updated
from ..._numerics import fold
from ...equation.dated import PathDependent
from ...tracing.known import Known, Rough
from ..payoffs import as_payoff
from .base import Dated, Terms
from .clauses import Paid, Underlying, spots_in


class Averaged(Known):
    paid: Paid
    located: Array | None  # the averages at which a payoff that declares no kinks has them
    past: Float[Array, "fixed assets"] | None
    fixings: int = eqx.field(static=True)
    spot: tuple[int, ...] = eqx.field(static=True)  # its shape
    geometric: bool = eqx.field(static=True)

    def _average(self, states: Array) -> Array:
        def total(spots: Array) -> Array:
            return fold(jnp.add, jnp.sum, jnp.log(spots) if self.geometric else spots)

        parts = [spots_in(states, self.fixings, self.paid.assets)]
        parts += [] if self.past is None else [self.past]
        mean = (sum(map(total, parts[1:]), total(parts[0])) / sum(map(len, parts))).reshape(
            self.spot
        )
        return jnp.exp(mean) if self.geometric else mean

    def __call__(self, states: Array) -> Array:
        return self.paid(self._average(states))

    def kinks(self, states: Array) -> Array:
        average = self._average(states)
        own = self.paid.kinks(average)
        if self.located is None:
            return own
        return jnp.concatenate([own, average.reshape(()) - self.located])

    @property
    def declares(self) -> bool:
        return self.paid.declares or self.located is not None

    @property
    def has_one_index(self) -> bool:
        return self.paid.has_one_index

    @property
    def jumps(self) -> bool:
        return self.paid.jumps

    @property
    def hidden(self) -> Rough:
        return Rough.SMOOTH if self.declares else self.paid.hidden


class Asian(Dated):
    """Pays payoff(the average of the spot over the fixings) at the last fixing.

    Args:
        fixings: the times of those that are still to come.
        average: "arithmetic" or "geometric".
        past: the spots that are already fixed, with shape (fixed,) or (fixed, assets).
    """

    average: str = eqx.field(static=True)
    past: Array | None = None
    _past_axes: int = eqx.field(static=True, default=0, init=False, repr=False)  # not a book's

    most_assets: ClassVar[float] = inf
    reads_path: ClassVar[bool] = True

    def __init__(self, payoff: Any, fixings: Any, *, average: str = "arithmetic", past: Any = ()):
        if average not in ("arithmetic", "geometric"):
            raise ValueError(f"average must be 'arithmetic' or 'geometric', got {average!r}")
        self.payoff, self.dates = as_payoff(payoff), increasing("fixings", fixings)
        self.average = average
        listed = isinstance(past, list | tuple) or jnp.ndim(past) > 0
        if past is not None and not (listed and len(past) == 0):
            self.past = positive("past", past if listed else [past])

    @property
    def fixings(self) -> Array:
        return self.dates

    @property
    def keeps_convexity(self) -> bool:  # type: ignore[override]
        return self.average == "arithmetic"

    def traced(self, spot: Like) -> Self:
        """Only the market tells whether the last axis of `past` is for assets."""
        if self.past is None:
            return super().traced(spot)
        if spot.size > 1 and (self.past.ndim < 2 or self.past.shape[-1] != spot.size):
            raise ValueError(
                f"past must have shape (fixed, {spot.size}), with the spots of all the assets for "
                f"each past fixing, got {self.past.shape}"
            )
        return updated(super().traced(spot), _past_axes=min(1 + spot.ndim, self.past.ndim))

    def terminal(self, underlying: Underlying) -> Known | PathDependent:
        paid, fixings = underlying.paid(self.payoff), len(self.dates)
        if fixings == 1 and self.past is None:
            return paid
        sought = not paid.declares and paid.assets == 1
        located = underlying.breaks(self.payoff, self.maturity) if sought else None
        past = None if self.past is None else self.past.reshape(-1, paid.assets)
        geometric = self.average == "geometric"
        value = Averaged(paid, located, past, fixings, underlying.spot.shape, geometric)
        return value if fixings == 1 else PathDependent(value, self.dates)

    def events(self, underlying: Underlying) -> tuple[()]:
        return ()

    def floor(self, underlying: Underlying) -> None:
        return None

    def _terms(self) -> Terms:
        past = [] if self.past is None else [(self.past, self._past_axes or self.past.ndim)]
        return super()._terms() + past
