"""Contracts on an average."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import increasing
from ..._numerics import fold
from ...equation.dated import PathDependent
from ...tracing.functions import Known, Rough
from ..payoffs import as_payoff
from .base import Dated
from .clauses import Paid, Underlying


class Averaged(Known):
    paid: Paid
    located: Array | None  # the averages at which a payoff that declares no kinks has them
    geometric: bool = eqx.field(static=True)

    def _average(self, path: Array) -> Array:
        mean = fold(jnp.add, jnp.sum, jnp.log(path) if self.geometric else path) / len(path)
        return jnp.exp(mean) if self.geometric else mean

    def __call__(self, path: Array) -> Array:
        return self.paid(self._average(path))

    def kinks(self, path: Array) -> Array:
        average = self._average(path)
        own = self.paid.kinks(average)
        if self.located is None:
            return own
        return jnp.concatenate([own, average.reshape(()) - self.located])

    @property
    def declares(self) -> bool:
        return self.paid.declares or self.located is not None

    @property
    def hidden(self) -> Rough:
        return Rough.SMOOTH if self.declares else self.paid.hidden


class Asian(Dated):
    """Pays payoff(the average of the spot over the fixings) at the last fixing."""

    average: str = eqx.field(static=True)

    takes_several_assets: ClassVar[bool] = True
    reads_path: ClassVar[bool] = True
    keeps_convexity: ClassVar[bool] = True

    def __init__(self, payoff: Any, fixings: Any, *, average: str = "arithmetic"):
        if average not in ("arithmetic", "geometric"):
            raise ValueError(f"average must be 'arithmetic' or 'geometric', got {average!r}")
        self.payoff, self.dates = as_payoff(payoff), increasing("fixings", fixings)
        self.average = average

    @property
    def fixings(self) -> Array:
        return self.dates

    def terminal(self, underlying: Underlying) -> Paid | PathDependent:
        paid = underlying.paid(self.payoff)
        if len(self.dates) == 1:
            return paid
        sought = not paid.declares and paid.assets == 1
        located = underlying.breaks(self.payoff, self.maturity) if sought else None
        return PathDependent(Averaged(paid, located, self.average == "geometric"), self.dates)

    def events(self, underlying: Underlying) -> tuple[()]:
        return ()

    def floor(self, underlying: Underlying) -> None:
        return None
