"""Contracts: a payoff, and when and on what it is paid. Arrays of terms make a book."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs import concrete, increasing, nonnegative
from .payoffs import Payoff, as_payoff


class Contract(eqx.Module):
    payoff: Payoff

    if TYPE_CHECKING:  # a field of some contracts, and the last date of the others

        @property
        def maturity(self) -> Array: ...

    def __check_init__(self) -> None:
        book_shape(self)

    def _terms(self) -> list[tuple[Array, int]]:
        """The arrays that may carry a book's axes, each with how many other axes it has."""
        raise NotImplementedError


def book_shape(contract: Contract) -> tuple[int, ...]:
    shapes = [x.shape[: x.ndim - own] for x, own in contract._terms()]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            "the strikes, maturities and other terms of a book must broadcast together, got "
            f"shapes {', '.join(str(shape) for shape in shapes if shape)}"
        ) from None


class Maturing(Contract):
    maturity: Array

    def __init__(self, payoff: Any, maturity: Any):
        self.payoff, self.maturity = as_payoff(payoff), nonnegative("maturity", maturity)

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.maturity, 0), *self.payoff._terms()]


class European(Maturing):
    """Pays payoff(spot) at the maturity, in years."""

    __init__ = Maturing.__init__  # or type checkers would demand an Array


class American(Maturing):
    """The holder may take payoff(spot) at any time up to the maturity. One asset."""

    __init__ = Maturing.__init__


class Dated(Contract):
    """Has rising dates along the last axis of `dates`, and ends at the last."""

    dates: Array

    @property
    def maturity(self) -> Array:
        return self.dates[..., -1]

    def _terms(self) -> list[tuple[Array, int]]:
        return [(self.dates, 1), *self.payoff._terms()]


class Bermudan(Dated):
    """The holder may take payoff(spot) on any of the dates. One asset."""

    def __init__(self, payoff: Any, dates: Any):
        self.payoff, self.dates = as_payoff(payoff), increasing("dates", dates)


class Asian(Dated):
    """Pays payoff(the average of the spot over the fixings) at the last fixing."""

    average: str = eqx.field(static=True)

    def __init__(self, payoff: Any, fixings: Any, *, average: str = "arithmetic"):
        if average not in ("arithmetic", "geometric"):
            raise ValueError(f"average must be 'arithmetic' or 'geometric', got {average!r}")
        self.payoff, self.dates = as_payoff(payoff), increasing("fixings", fixings)
        self.average = average

    @property
    def fixings(self) -> Array:
        return self.dates


class KnockOut(Dated):
    """Pays payoff(spot) at the last date, if lower < spot < upper on every date. One asset."""

    lower: Array | None
    upper: Array | None

    def __init__(self, payoff: Any, dates: Any, *, lower: Any = None, upper: Any = None):
        if lower is None and upper is None:
            raise ValueError("a KnockOut needs a barrier; give lower, upper or both")
        self.payoff, self.dates = as_payoff(payoff), increasing("dates", dates)
        self.lower = None if lower is None else nonnegative("lower", lower)
        self.upper = None if upper is None else nonnegative("upper", upper)

    def __check_init__(self) -> None:
        book_shape(self)
        if self.lower is not None and self.upper is not None:
            low, high = concrete(self.lower), concrete(self.upper)
            if low is not None and high is not None and np.any(low >= high):
                raise ValueError(f"lower must be below upper, got {low} and {high}")

    def _terms(self) -> list[tuple[Array, int]]:
        barriers = [(barrier, 0) for barrier in (self.lower, self.upper) if barrier is not None]
        return super()._terms() + barriers


def aged(contract: Contract, elapsed: Array) -> Contract:
    """The contract after some time has passed: every future date comes nearer."""
    name = "dates" if isinstance(contract, Dated) else "maturity"
    times = getattr(contract, name)
    return eqx.tree_at(
        lambda c: getattr(c, name), contract, jnp.where(times > 0, times - elapsed, times)
    )
