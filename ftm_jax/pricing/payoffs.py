"""Payoffs: functions of the spot that know where they kink, and that add and scale."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float

from .._inputs import Module, real, updated
from ..tracing.callables import as_pytree
from ..tracing.functions import trace
from ..tracing.known import Rough
from ..tracing.levels import levels_of


class Payoff(Module):
    """Unless it says otherwise, what holds of all the payoffs among its fields holds of it."""

    __array_ufunc__ = None  # so that a NumPy number times a payoff is a payoff

    _convex: ClassVar[bool] = False
    _never_negative: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, spot: Array) -> Array: ...

    def _parts(self) -> dict[str, "Payoff"]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Payoff)}

    def kinks(self, spot: Array) -> Float[Array, " levels"]:
        """Numbers that are 0 wherever the payoff kinks or jumps."""
        levels = [part.kinks(spot) for part in self._parts().values()]
        return jnp.concatenate(levels) if levels else jnp.zeros(0, jnp.result_type(spot))

    @property
    def jumps(self) -> bool:
        """Whether the payoff is known to jump at one of its kinks."""
        return any(part.jumps for part in self._parts().values())

    def _terms(self) -> list[tuple[Array, int]]:
        """The arrays that may carry a book's axes, each with how many other axes it has."""
        return [term for part in self._parts().values() for term in part._terms()]

    def _traced(self, spot: Like) -> Self:
        return updated(self, **{name: traced(part, spot) for name, part in self._parts().items()})

    def _declares_all(self, assets: int) -> bool:
        return all(part._declares_all(assets) for part in self._parts().values())

    def _hidden(self, assets: int) -> Rough:
        """Once traced, the worst that it may do where `kinks` does not say."""
        return max((part._hidden(assets) for part in self._parts().values()), default=Rough.SMOOTH)

    def _has_one_index(self, assets: int) -> bool:
        """Whether each leg depends on one weighted sum of the spots."""
        return all(part._has_one_index(assets) for part in self._parts().values())

    def _convex_in_spots(self) -> bool:
        return self._convex

    def _legs(self) -> list["Payoff"]:
        """The payoffs of the spots that it adds up and scales."""
        parts = self._parts().values()
        return [leg for part in parts for leg in part._legs()] if parts else [self]

    def _features(self, spot: Array, start: Array, spread: Array) -> Float[Array, " features"]:
        """What a leg's price mostly depends on. Log spots may still move by `spread`."""
        return jnp.ravel(self(spot)) if spot.size > 1 else jnp.log(spot).ravel()

    def _curvatures(self, factor: Array) -> list[Array] | None:
        """For a multiple of a sum of calls and puts, the factor of each. None for any other."""
        legs = [part._curvatures(factor) for part in self._parts().values()]
        return None if None in legs else [each for leg in legs for each in leg or ()]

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


def traced(payoff: Payoff, spot: Like) -> Payoff:
    """With users' functions traced for such a spot.

    A user's subclass is such a function: it may read anything, and need not be what its parent says
    of itself. It is traced for one contract, and then gets the terms of its book back.
    """
    if type(payoff).__module__.startswith(f"{__package__}."):
        return payoff._traced(spot)
    terms = {id(x): (x, own) for x, own in payoff._terms()}
    firsts = {key: x[(0,) * (x.ndim - own)] for key, (x, own) in terms.items()}
    fn = trace("payoff", jax.tree.map(lambda x: firsts.get(id(x), x), payoff), spot, state=0)
    wholes = {id(firsts[key]): term for key, term in terms.items()}
    leaves, structure = jax.tree.flatten(fn)
    pairs = [wholes.get(id(x), (x, None)) for x in leaves]
    return Custom(jax.tree.unflatten(structure, [x for x, _ in pairs]), tuple(n for _, n in pairs))


def alike(*arrays: Any) -> list[Array]:
    """In one shape and the precision of the first, so that a payoff can be called on anything."""
    first = jnp.asarray(arrays[0])
    dtype = first.dtype if jnp.issubdtype(first.dtype, jnp.floating) else jnp.result_type(float)
    shape = np.broadcast_shapes(*map(jnp.shape, arrays))
    return [jnp.broadcast_to(jnp.asarray(array, dtype), shape) for array in arrays]


class Cash(Payoff):
    amount: Array

    def __call__(self, spot: Array) -> Array:
        return self.amount

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.amount, 0)]

    def _legs(self) -> list[Payoff]:
        return []


class Custom(Payoff):
    """A user's function of the spot."""

    fn: Any
    axes: tuple[int | None, ...] = eqx.field(static=True, default=())  # of each leaf that is a term

    def __call__(self, spot: Array) -> Array:
        return alike(jnp.zeros((), jnp.result_type(spot, 1.0)), self.fn(spot))[1]

    def kinks(self, spot: Array) -> Array:
        return jnp.ravel(getattr(self.fn, "kinks", super().kinks)(spot))

    @property
    def jumps(self) -> bool:
        return getattr(self.fn, "jumps", False) is True

    def _terms(self) -> list[tuple[Array, int]]:
        pairs = zip(jax.tree.leaves(self.fn), self.axes, strict=False)
        return [(x, own) for x, own in pairs if own is not None]

    def _traced(self, spot: Like) -> Self:
        return updated(self, fn=trace("payoff", self.fn, spot, state=0))

    def _declares_all(self, assets: int) -> bool:
        return getattr(self.fn, "declares", hasattr(self.fn, "kinks"))

    def _hidden(self, assets: int) -> Rough:
        return self.fn.hidden

    def _has_one_index(self, assets: int) -> bool:
        return assets == 1

    def _features(self, spot: Array, start: Array, spread: Array) -> Array:
        """If it tests the sign of just one number, that also tells apart where it pays nothing."""
        levels, constants = levels_of(lambda spot: (self(spot), self.kinks(spot)[:0]), spot)
        tested = levels(constants, spot)
        return tested if tested.size == 1 else super()._features(spot, start, spread)

    def _curvatures(self, factor: Array) -> None:
        return None


class Sum(Payoff):
    first: Payoff
    second: Payoff

    def __call__(self, spot: Array) -> Array:
        return jnp.add(*alike(self.first(spot), self.second(spot)))

    def _cash(self) -> tuple[Array, Array]:
        first, second = self.first._cash(), self.second._cash()
        return first[0] | second[0], first[1] | second[1]


class Scaled(Payoff):
    factor: Array
    payoff: Payoff

    def __call__(self, spot: Array) -> Array:
        return jnp.multiply(*alike(self.payoff(spot), self.factor))

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.factor, 0), *super()._terms()]

    def _curvatures(self, factor: Array) -> list[Array] | None:
        return super()._curvatures(factor * self.factor)

    def _cash(self) -> tuple[Array, Array]:
        (lends, borrows), long, short = self.payoff._cash(), self.factor > 0, self.factor < 0
        return (long & lends) | (short & borrows), (long & borrows) | (short & lends)

    def _keeps_cash_sign(self) -> bool:
        return self.payoff._keeps_cash_sign()
