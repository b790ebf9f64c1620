"""Contracts on an average."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._inputs import increasing
from ..._numerics import fold
from ...equation.dated import PathDependent
from ...tracing.known import Known, Rough
from ..dates import schedule
from ..payoffs import as_payoff
from .clauses import Paid, Underlying, spots_in
from .observing import Observing, past_spots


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


class Asian(Observing):
    """Pays payoff(the average of the spot over the fixings) at the last fixing.

    Args:
        fixings: the times of those that are still to come, or dates, which may have begun.
        average: "arithmetic" or "geometric".
        past: the spots that are already fixed, with shape (fixed,) or (fixed, assets).
    """

    average: str = eqx.field(static=True)

    smooth_across_dates: ClassVar[bool] = True

    def __init__(self, payoff: Any, fixings: Any, *, average: str = "arithmetic", past: Any = ()):
        if average not in ("arithmetic", "geometric"):
            raise ValueError(f"average must be 'arithmetic' or 'geometric', got {average!r}")
        self.payoff, self.dates = as_payoff(payoff), schedule("fixings", fixings, increasing)
        self.average, self.past = average, past_spots(past)

    @property
    def fixings(self) -> Array:
        return self.dates

    @property
    def keeps_convexity(self) -> bool:  # type: ignore[override]
        return self.average == "arithmetic"

    def _fixed(self, passed: int, today: bool) -> int:
        """Its dates may also be only those to come, whatever is past."""
        if today and not passed and self._count == 1:
            raise ValueError(
                "the first fixing is on the market's date, so past could be today's spot or an "
                "earlier one; leave out today's, or add the earlier date to the fixings"
            )
        return self._count if passed else 0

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
