"""Payoffs on several assets."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float

from .._inputs import real
from .._numerics import fold, frozen, ratio
from ..tracing.known import Rough
from .payoffs import Payoff, alike, as_payoff
from .struck import Call, Put

_MOST_PAIRED_ASSETS = 3
_SOFTNESS, _LEAST_SPREAD = 1.5, 1e-3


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

    def _legs(self) -> list[Payoff]:
        return [self]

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

    def _convex_in_spots(self) -> bool:
        return self.payoff._convex

    def _features(self, spot: Array, start: Array, spread: Array) -> Array:
        """Its value, on a scale that is straight near 0 and logarithmic far from there."""
        unit = frozen(jnp.abs(self.weights) @ start.ravel()) * (spread + _LEAST_SPREAD)
        return jnp.arcsinh(ratio(self._index(spot.ravel()), unit))[None]


class Extreme(OfIndex):
    """Also kinks where two assets are level. Those kinks are declared for a few assets only."""

    _side: eqx.AbstractClassVar[int]

    def _convex_in_spots(self) -> bool:
        return type(self.payoff) is (Call if self._side > 0 else Put)

    def _features(self, spot: Array, start: Array, spread: Array) -> Array:
        """Two soft extremes, in which a spot counts as far as it may yet take the lead.

        They weigh all the leading spots, and unlike those they have slopes that make a good hedge.
        """
        logs = self._side * jnp.log(spot).ravel() * (_SOFTNESS / (spread + _LEAST_SPREAD))
        top = frozen(logs).max()
        weights = jnp.exp(logs - top)
        return top + jnp.stack([jnp.log(weights.sum()), jnp.log(jnp.sum(weights**3)) / 3])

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

    _side: ClassVar[int] = 1
    __init__ = OfIndex.__init__  # or type checkers would demand an Array

    def _index(self, spot: Array) -> Array:
        return spot.max(axis=-1)


class WorstOf(Extreme):
    """payoff(the lowest spot)."""

    _side: ClassVar[int] = -1
    __init__ = OfIndex.__init__

    def _index(self, spot: Array) -> Array:
        return spot.min(axis=-1)


def distinct_legs(payoff: Payoff) -> list[Payoff]:
    """With one leg for all that are struck on the best, and one for those on the worst."""
    kinds = {
        type(leg) if isinstance(leg, Extreme) else n: leg for n, leg in enumerate(payoff._legs())
    }
    return list(kinds.values())
