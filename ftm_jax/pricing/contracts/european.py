"""Contracts that pay at their maturity."""

from math import inf
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .base import Maturing
from .clauses import Paid, Underlying


class European(Maturing):
    """Pays payoff(spot) at the maturity, which is a time in years or a date."""

    most_assets: ClassVar[float] = inf
    is_final: ClassVar[bool] = True
    scales: ClassVar[bool] = True
    keeps_convexity: ClassVar[bool] = True

    __init__ = Maturing.__init__  # or type checkers would demand an Array

    def terminal(self, underlying: Underlying) -> Paid:
        return underlying.paid(self.payoff)

    def events(self, underlying: Underlying) -> tuple[()]:
        return ()

    def floor(self, underlying: Underlying | None = None) -> Array | None:
        return jnp.zeros_like(self.maturity) if self.payoff._never_negative else None
