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
from ..bsde.kinks import declared, jumps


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

    def _has_one_index(self, assets: int) -> bool:
        """Whether each leg depends on one weighted sum of the spots."""
        return assets == 1

    @property
    def jumps(self) -> bool:
        """Whether the payoff is known to jump at one of its kinks."""
        parts = jax.tree.leaves(self, is_leaf=lambda part: part is not self and callable(part))
        return any(jumps(part) for part in parts)

    def _cash(self) -> tuple[Array, Array]:
        """Whether payoff − spot · slope can be positive, and whether it can be negative."""
        return jnp.array(True), jnp.array(True)

    def _keeps_cash_sign(self) -> bool:
        """Whether `_cash` allows only one sign, whatever the numbers."""
        return False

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


def alike(*arrays: Any) -> list[Array]:
    """In one shape and the precision of the first, so that a payoff can be called on anything."""
    first = jnp.asarray(arrays[0])
    dtype = first.dtype if jnp.issubdtype(first.dtype, jnp.floating) else jnp.result_type(float)
    shape = np.broadcast_shapes(*map(jnp.shape, arrays))
    return [jnp.broadcast_to(jnp.asarray(array, dtype), shape) for array in arrays]


def _ramp(u: Array) -> Array:
    return jnp.where(u <= 0, 0, u)


def _step(u: Array) -> Array:
    return (u > 0).astype(u.dtype)


class Struck(Payoff):
    strike: Array

    def __init__(self, strike: Any):
        self.strike = real("strike", strike)

    def _excess(self, spot: Array) -> Array:
        return jnp.subtract(*alike(spot, self.strike))

    def kinks(self, spot: Array) -> Array:
        return self._excess(spot).ravel()

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.strike, 0)]


class Call(Struck):
    """max(spot − strike, 0)."""

    __init__ = Struck.__init__  # or type checkers would demand an Array

    def __call__(self, spot: Array) -> Array:
        return _ramp(self._excess(spot))

    def _cash(self) -> tuple[Array, Array]:
        return self.strike < 0, self.strike > 0

    def _keeps_cash_sign(self) -> bool:
        return True


class Put(Struck):
    """max(strike − spot, 0)."""

    __init__ = Struck.__init__

    def __call__(self, spot: Array) -> Array:
        return _ramp(-self._excess(spot))

    def _cash(self) -> tuple[Array, Array]:
        return self.strike > 0, self.strike < 0

    def _keeps_cash_sign(self) -> bool:
        return True


class Straddle(Struck):
    """|spot − strike|."""

    __init__ = Struck.__init__

    def __call__(self, spot: Array) -> Array:
        excess = self._excess(spot)
        return 2 * _ramp(excess) - excess


class Digital(Struck):
    @property
    def jumps(self) -> bool:
        return True


class DigitalCall(Digital):
    """1 if spot > strike."""

    __init__ = Struck.__init__

    def __call__(self, spot: Array) -> Array:
        return _step(self._excess(spot))


class DigitalPut(Digital):
    """1 if spot < strike."""

    __init__ = Struck.__init__

    def __call__(self, spot: Array) -> Array:
        return _step(-self._excess(spot))


class Cash(Payoff):
    amount: Array

    def __call__(self, spot: Array) -> Array:
        return self.amount

    def kinks(self, spot: Array) -> Array:
        return jnp.zeros(0, self.amount.dtype)

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.amount, 0)]

    def _has_one_index(self, assets: int) -> bool:
        return True


class Custom(Payoff):
    """A user's function of the spot."""

    fn: Callable

    def __call__(self, spot: Array) -> Array:
        return alike(jnp.zeros((), jnp.result_type(spot, 1.0)), self.fn(spot))[1]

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
        return jnp.add(*alike(self.first(spot), self.second(spot)))

    def kinks(self, spot: Array) -> Array:
        return jnp.concatenate([self.first.kinks(spot), self.second.kinks(spot)])

    def _terms(self) -> list[tuple[Array, int]]:
        return self.first._terms() + self.second._terms()

    def _declares_all(self, assets: int) -> bool:
        return self.first._declares_all(assets) and self.second._declares_all(assets)

    def _has_one_index(self, assets: int) -> bool:
        return self.first._has_one_index(assets) and self.second._has_one_index(assets)

    def _cash(self) -> tuple[Array, Array]:
        first, second = self.first._cash(), self.second._cash()
        return first[0] | second[0], first[1] | second[1]


class Scaled(Payoff):
    factor: Array
    payoff: Payoff

    def __call__(self, spot: Array) -> Array:
        return jnp.multiply(*alike(self.payoff(spot), self.factor))

    def kinks(self, spot: Array) -> Array:
        return self.payoff.kinks(spot)

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.factor, 0), *self.payoff._terms()]

    def _declares_all(self, assets: int) -> bool:
        return self.payoff._declares_all(assets)

    def _has_one_index(self, assets: int) -> bool:
        return self.payoff._has_one_index(assets)

    def _cash(self) -> tuple[Array, Array]:
        (lends, borrows), long, short = self.payoff._cash(), self.factor > 0, self.factor < 0
        return (long & lends) | (short & borrows), (long & borrows) | (short & lends)

    def _keeps_cash_sign(self) -> bool:
        return self.payoff._keeps_cash_sign()
