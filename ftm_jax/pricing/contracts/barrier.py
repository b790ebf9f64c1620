"""Contracts that end, or begin, when the spot first touches a barrier."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import real, updated
from ...equation.exit import Exit
from ...tracing.known import Known
from ..payoffs import Cash, alike
from .base import Maturing, Terms
from .clauses import Paid, Underlying
from .limits import Limited


class Barrier(Limited, Maturing):
    """A European that is knocked out, or in, when the spot touches a barrier at any time.

    One asset. A spot that is already on or past a barrier has touched it.

    Args:
        lower, upper: one barrier, or both.
        knock: "out" or "in". One that is knocked in becomes the European, for the same side.
        rebate: an "out" pays it at the touch. An "in" that is never touched pays it at maturity.

    Example:
        >>> ftm.Barrier(ftm.Call(100), 1.0, upper=130, rebate=2.0)
    """

    knock: str = eqx.field(static=True)
    rebate: Array

    def __init__(
        self,
        payoff: Any,
        maturity: Any,
        *,
        lower: Any = None,
        upper: Any = None,
        knock: str = "out",
        rebate: Any = 0.0,
    ):
        if knock not in ("out", "in"):
            raise ValueError(f"knock must be 'out' or 'in', got {knock!r}")
        Maturing.__init__(self, payoff, maturity)
        self._set_barriers(lower, upper)
        self.knock, self.rebate = knock, real("rebate", rebate)

    def terminal(self, underlying: Underlying) -> Paid:
        return underlying.paid(self.payoff if self.knock == "out" else Cash(self.rebate))

    def events(self, underlying: Underlying) -> tuple[()]:
        return ()

    def delivers(self, underlying: Underlying) -> Paid | None:
        return underlying.paid(self.payoff) if self.knock == "in" else None

    def exit(self, underlying: Underlying) -> Exit:
        lower, upper = (
            underlying.on_the_spot(barrier, far)
            for barrier, far in ((self.lower, -jnp.inf), (self.upper, jnp.inf))
        )
        return Exit(Rebate(self.rebate), lower=lower, upper=upper)

    def floor(self, underlying: Underlying) -> Array:
        never_negative = underlying.never_negative(self.payoff, self.maturity) & (self.rebate >= 0)
        return jnp.where(never_negative, 0, -jnp.inf).astype(self.rebate.dtype)

    def _paying(self, live: Any) -> Self:
        return updated(super()._paying(live), rebate=jnp.multiply(*alike(self.rebate, live)))

    def _terms(self) -> Terms:
        return [*super()._terms(), (self.rebate, 0)]


class Rebate(Known):
    amount: Array

    def reads(self, *places: int) -> bool:
        return False

    def __call__(self, t: Array, x: Array) -> Array:
        return self.amount
