"""Payoffs: functions of the spot that know where they kink, and that add and scale."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._functions import as_pytree
from .._inputs import real
from ..bsde.kinks import declared
from ..sampling.cells import indicator, positive_part

_MOST_PAIRED_ASSETS = 3


class Payoff(eqx.Module):
    __array_ufunc__ = None  # so that a NumPy number times a payoff is a payoff

    @abc.abstractmethod
    def __call__(self, spot: Array) -> Array: ...

    @abc.abstractmethod
    def kinks(self, spot: Array) -> Float[Array, " levels"]:
        """Numbers that are 0 wherever the payoff kinks or jumps."""

    @abc.abstractmethod
    def _terms(self) -> list[tuple[Array, int]]:
        """The arrays that may carry a book's axes, each with how many other axes it has."""

    def _declares_all(self, assets: int) -> bool:
        return True

    def _cash_sign(self) -> Array | None:
        """The sign of payoff − spot · slope, if it is the same at every spot."""
        return None

    def __add__(self, other: Any) -> "Payoff":
        return Sum(self, as_payoff(other) if callable(other) else Cash(real("cash", other)))

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Payoff":
        return Scaled(real("a payoff's factor", factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Payoff":
        return self * (1 / real("a payoff's divisor", divisor))

    def __neg__(self) -> "Payoff":
        return self * -1

    def __sub__(self, other: Any) -> "Payoff":
        return self + -(as_payoff(other) if callable(other) else real("cash", other))

    def __rsub__(self, other: Any) -> "Payoff":
        return -self + other


def as_payoff(payoff: Any) -> Payoff:
    if isinstance(payoff, type):
        raise TypeError(f"payoff must be an instance, such as Call(100), got {payoff!r}")
    return payoff if isinstance(payoff, Payoff) else Custom(as_pytree("payoff", payoff))


def _alike(*arrays: Any) -> list[Array]:
    """In one shape and the precision of the first, so that a payoff can be called on anything."""
    first = jnp.asarray(arrays[0])
    dtype = first.dtype if jnp.issubdtype(first.dtype, jnp.floating) else jnp.result_type(float)
    shape = np.broadcast_shapes(*map(jnp.shape, arrays))
    return [jnp.broadcast_to(jnp.asarray(array, dtype), shape) for array in arrays]


class Struck(Payoff):
    strike: Array

    def __init__(self, strike: Any):
        self.strike = real("strike", strike)

    def _excess(self, spot: Array) -> Array:
        return jnp.subtract(*_alike(spot, self.strike))

    def kinks(self, spot: Array) -> Array:
        return self._excess(spot).ravel()

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.strike, 0)]


class Call(Struck):
    """max(spot − strike, 0)."""

    def __call__(self, spot: Array) -> Array:
        return positive_part(self._excess(spot))

    def _cash_sign(self) -> Array:
        return jnp.where(self.strike < 0, 1, -1).astype(self.strike.dtype)


class Put(Struck):
    """max(strike − spot, 0)."""

    def __call__(self, spot: Array) -> Array:
        return positive_part(-self._excess(spot))

    def _cash_sign(self) -> Array:
        return jnp.where(self.strike < 0, -1, 1).astype(self.strike.dtype)


class Straddle(Struck):
    """|spot − strike|."""

    def __call__(self, spot: Array) -> Array:
        excess = self._excess(spot)
        return 2 * positive_part(excess) - excess


class DigitalCall(Struck):
    """1 if spot > strike."""

    def __call__(self, spot: Array) -> Array:
        return indicator(self._excess(spot))


class DigitalPut(Struck):
    """1 if spot < strike."""

    def __call__(self, spot: Array) -> Array:
        return indicator(-self._excess(spot))


class Cash(Payoff):
    amount: Array

    def __call__(self, spot: Array) -> Array:
        return self.amount

    def kinks(self, spot: Array) -> Array:
        return jnp.zeros(0, self.amount.dtype)

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.amount, 0)]


class Custom(Payoff):
    """A user's function of the spot."""

    fn: Callable

    def __call__(self, spot: Array) -> Array:
        return _alike(jnp.zeros((), jnp.result_type(spot, 1.0)), self.fn(spot))[1]

    def kinks(self, spot: Array) -> Array:
        own = declared(self.fn)
        return jnp.zeros(0, spot.dtype) if own is None else own(spot)

    def _terms(self) -> list[tuple[Array, int]]:
        return []

    def _declares_all(self, assets: int) -> bool:
        return declared(self.fn) is not None


class Sum(Payoff):
    first: Payoff
    second: Payoff

    def __call__(self, spot: Array) -> Array:
        return jnp.add(*_alike(self.first(spot), self.second(spot)))

    def kinks(self, spot: Array) -> Array:
        return jnp.concatenate([self.first.kinks(spot), self.second.kinks(spot)])

    def _terms(self) -> list[tuple[Array, int]]:
        return self.first._terms() + self.second._terms()

    def _declares_all(self, assets: int) -> bool:
        return self.first._declares_all(assets) and self.second._declares_all(assets)


class Scaled(Payoff):
    factor: Array
    payoff: Payoff

    def __call__(self, spot: Array) -> Array:
        return jnp.multiply(*_alike(self.payoff(spot), self.factor))

    def kinks(self, spot: Array) -> Array:
        return self.payoff.kinks(spot)

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.factor, 0), *self.payoff._terms()]

    def _declares_all(self, assets: int) -> bool:
        return self.payoff._declares_all(assets)

    def _cash_sign(self) -> Array | None:
        sign = self.payoff._cash_sign()
        return None if sign is None else jnp.where(self.factor < 0, -sign, sign)


class OfIndex(Payoff):
    """A payoff of one number that is made from all the spots, and that scales with them."""

    payoff: Payoff

    def __init__(self, payoff: Any):
        self.payoff = as_payoff(payoff)

    @abc.abstractmethod
    def _index(self, spot: Float[Array, "*batch assets"]) -> Float[Array, "*batch"]: ...

    def __call__(self, spot: Array) -> Array:
        return self.payoff(self._index(jnp.atleast_1d(_alike(spot)[0])))

    def kinks(self, spot: Array) -> Array:
        return self.payoff.kinks(self._index(jnp.atleast_1d(spot)))

    def _terms(self) -> list[tuple[Array, int]]:
        return self.payoff._terms()

    def _declares_all(self, assets: int) -> bool:
        return self.payoff._declares_all(1)

    def _cash_sign(self) -> Array | None:
        return self.payoff._cash_sign()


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
                f"weights has {self.weights.shape[-1]} entries and the market has "
                f"{spot.shape[-1]} assets; give one weight for each"
            )
        return jnp.multiply(*_alike(spot, self.weights)).sum(axis=-1)

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.weights, 1), *self.payoff._terms()]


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


class BestOf(Extreme):
    """payoff(the highest spot)."""

    def _index(self, spot: Array) -> Array:
        return spot.max(axis=-1)


class WorstOf(Extreme):
    """payoff(the lowest spot)."""

    def _index(self, spot: Array) -> Array:
        return spot.min(axis=-1)
