"""A formula in the path, as a payoff that the cache of programs can name."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._inputs import real
from ..pricing.payoffs import Payoff
from .path_formula import PathFormula, Scope


class PathPayoff(Payoff):
    text: str = eqx.field(static=True)
    strike: Array | None

    def __init__(self, text: str, strike: Any):
        self.text, self.strike = text, None if strike is None else real("strike", strike)

    def __call__(self, path: Array) -> Array:
        try:
            with jax.numpy_rank_promotion("allow"):
                paid = PathFormula("payoff", self.text).evaluate(Scope(jnp, path, self.strike))
        except (TypeError, ValueError) as error:
            raise ValueError(f"payoff fails on a path of shape {path.shape}: {error}") from None
        return jnp.asarray(paid, path.dtype)

    def _declares_all(self, assets: int) -> bool:
        return False

    def _terms(self) -> list[tuple[Array, int]]:
        return [] if self.strike is None else [(self.strike, 0)]
