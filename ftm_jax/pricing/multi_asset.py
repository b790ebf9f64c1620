"""Payoffs on several assets."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float

from .._inputs import real
from .._numerics import fold
from ..tracing.functions import Rough
from .payoffs import Payoff, alike, as_payoff

_MOST_PAIRED_ASSETS = 3


class OfIndex(Payoff):
    """A payoff of one number that is made from all the spots, and that scales with them."""

    payoff: Payoff

    def __init__(self, payoff: Any):
        self.payoff = as_payoff(payoff)

    @abc.abstractmethod
    def _index(self, spot: Float[Array, "*batch assets"]) -> Float[Array, "*batch"]: ...

    def __call__(self, spot: Array) -> Array:
        return self.payoff(self._index(jnp.atleast_1d(alike(spot)[0])))

    def kinks(self, spot: Array) -> Array:
        return self.payoff.kinks(self._index(jnp.atleast_1d(spot)))

    def _traced(self, spot: Like) -> Self:
        return super()._traced(Like((), spot.dtype))

    def _hidden(self, assets: int) -> Rough:
        return self.payoff._hidden(1)

    def _declares_all(self, assets: int) -> bool:
        return self.payoff._declares_all(1)

    def _cash(self) -> tuple[Array, Array]:
        return self.payoff._cash()

    def _keeps_cash_sign(self) -> bool:
        return self.payoff._keeps_cash_sign()


class Basket(OfIndex):
    """payoff(Σ weights · spots). Weights may be negative, as in a spread."""

    weights: Array

    def __init__(self, payoff: Any, weights: Any):
        self.payoff, self.weights = as_payoff(payoff), real("weights", weights)
        if self.weights.ndim == 0:
            raise ValueError(f"weights must have one entry for each asset, got {weights!r}")

    def _index(self, spot: Array) -> Array:
        if self.weights.shape[-1] != spot.shape[-1]:
            raise ValueError(
                f"weights has {self.weights.shape[-1]} entries and the market's spot has "
                f"{spot.shape[-1]}; give one weight for each asset"
            )
        return fold(jnp.add, jnp.sum, jnp.moveaxis(jnp.multiply(*alike(spot, self.weights)), -1, 0))

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.weights, 1), *self.payoff._terms()]

    def _has_one_index(self, assets: int) -> bool:
        return True


class Extreme(OfIndex):
    """Also kinks where two assets are level. Those kinks are declared for a few assets only."""

    def kinks(self, spot: Array) -> Array:
        spot = jnp.atleast_1d(spot)
        if len(spot) > _MOST_PAIRED_ASSETS:
            return super().kinks(spot)
        first, second = np.triu_indices(len(spot), 1)
        each = jax.vmap(self.payoff.kinks)(spot).ravel()
        return jnp.concatenate([each, spot[first] - spot[second]])

    def _declares_all(self, assets: int) -> bool:
        return assets <= _MOST_PAIRED_ASSETS and super()._declares_all(assets)

    def _hidden(self, assets: int) -> Rough:
        level = Rough.JUMP if self.jumps else Rough.KINK
        return max(super()._hidden(assets), level if assets > _MOST_PAIRED_ASSETS else Rough.SMOOTH)

    def _has_one_index(self, assets: int) -> bool:
        return assets == 1

    def _curvatures(self, factor: Array) -> None:
        return None


class BestOf(Extreme):
    """payoff(the highest spot)."""

    __init__ = OfIndex.__init__  # or type checkers would demand an Array

    def _index(self, spot: Array) -> Array:
        return spot.max(axis=-1)


class WorstOf(Extreme):
    """payoff(the lowest spot)."""

    __init__ = OfIndex.__init__

    def _index(self, spot: Array) -> Array:
        return spot.min(axis=-1)
