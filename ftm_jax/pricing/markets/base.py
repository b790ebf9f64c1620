"""What pricing asks of a market."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ..._inputs import Module
from ...equation.dated import Event
from ...equation.problem import Problem
from ...equation.processes.base import Forward
from ...solver.method import Plan
from ..contracts.base import Contract


class Dynamics(NamedTuple):
    """The market's part of the equation of a hedge.

    Attributes:
        forward: the spot.
        driver: the cost of funding the hedge, and the price of risk on those paths.
        breaks: rising times at which coefficients jump. The grid holds those before the maturity.
        events: the market's own. At one time, they happen before the contract's.
        carry: the rate and the yield, if there is one constant of each.
        resolved: whether a price can be trusted. If not, `Market.refusal` says why.
        slack: a relative error of the price that no solve can see.
    """

    forward: Forward
    driver: Callable
    breaks: Array | None = None
    events: tuple[Event, ...] = ()
    carry: tuple[Array, Array] | None = None
    resolved: Bool[Array, ""] | bool = True
    slack: Float[Array, ""] | float = 0.0


class Market(Module):
    spot: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def dynamics(self, contract: Contract, sign: Array, any_drift: bool) -> Dynamics:
        """For the seller, of sign 1, or the buyer. With `any_drift`, only y0 will be used."""

    @abc.abstractmethod
    def shifts(self) -> dict[str, Array]:
        """For each first-order field of `Greeks` that it has, zeros; NaN where that has no meaning.

        "delta" and "vega" have the spot's shape. Theta is the contract's.
        """

    @abc.abstractmethod
    def shifted(self, shifts: dict[str, Array]) -> Self:
        """The market that each greek is the derivative towards."""

    def check(self) -> None:
        """Raises if it is not one market."""
        if self.spot.ndim > 1:
            raise ValueError(
                f"market is a batch, with spot of shape {self.spot.shape}; use jax.vmap"
            )

    def refusal(self, contract: Contract) -> str:
        return "this market cannot resolve the price of this contract"

    def correction(
        self, contract: Contract, problem: Problem, plan: Plan
    ) -> tuple[Array, Int[Array, ""]] | None:
        """What to add to y0 in the default space, and the status of finding it."""
        return None
