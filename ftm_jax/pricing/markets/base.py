"""What pricing asks of a market."""

import abc
import datetime as dt
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import ShapeDtypeStruct as Like
from jax.tree import leaves
from jaxtyping import Array, Bool, Float

from ..._inputs import Module, concrete, updated
from ..._limits import check_assets
from ...equation.dated import Event
from ...equation.processes.base import Forward
from ...equation.stepwise import Stepwise
from ..contracts.base import Contract
from ..dates import counted_from
from .curves import Forwards, Level


class Dynamics(NamedTuple):
    """The market's part of the equation of a hedge.

    Attributes:
        forward: the spots, followed by any other state.
        driver: the cost of funding the hedge, and the price of risk on those paths.
        breaks: rising times at which coefficients jump. The grid holds those before the maturity.
        events: the market's own. At one time, they happen before the contract's.
        carry: the rate and the yield, if there is one constant of each.
        resolved: whether a price can be trusted. If not, `Market.refusal` says why.
        slack: a relative error of the price that no solve can see.
        rate: what cash earns, if that is also what it costs.
        vol: a typical one up to the maturity. By default, that at the start.
        equal_rates: if one constant rate may stand in for two, whether those are the same.
    """

    forward: Forward
    driver: Callable
    breaks: Array | None = None
    events: tuple[Event, ...] = ()
    carry: tuple[Array, Array] | None = None
    resolved: Bool[Array, ""] | bool = True
    slack: Float[Array, ""] | float = 0.0
    rate: Stepwise | None = None
    vol: Array | None = None
    equal_rates: Bool[Array, ""] | None = None


class Market(Module):
    spot: eqx.AbstractVar[Array]
    date: dt.date | None = eqx.field(static=True, default=None, kw_only=True)

    @abc.abstractmethod
    def dynamics(self, contract: Contract, sign: Array, any_drift: bool) -> Dynamics:
        """For the seller, of sign 1, or the buyer. With `any_drift`, only y0 will be used."""

    @abc.abstractmethod
    def shifts(self) -> dict[str, Array]:
        """For each first-order field of `Greeks` that it has, zeros; NaN where that has no meaning.

        "delta" and "vega" have the spot's shape. Theta comes from `aged`.
        """

    @abc.abstractmethod
    def shifted(self, shifts: dict[str, Array]) -> Self:
        """The market that each greek is the derivative towards."""

    def on_paths(self, contract: Contract, sign: Array) -> Dynamics:
        """With the drift of its rate, for paths that are taken a step at a time."""
        return self.dynamics(contract, sign, True)

    @property
    def has_two_rates(self) -> bool:
        return getattr(self, "borrow_rate", None) is not None

    @property
    def is_linear(self) -> bool:
        """Whether prices add up, and are the same for both sides."""
        return not self.has_two_rates

    @property
    def has_jumps(self) -> bool:
        return getattr(self, "jumps", None) is not None

    def lending(self) -> Self:
        """A linear market: the same, if borrowing cost no more than lending."""
        return updated(self, borrow_rate=None) if self.has_two_rates else self

    def _forwards(self, **others: Level) -> Forwards:
        """Its rates and some other levels, on the pieces between all their knots."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its state."""
        return self.spot.shape

    @property
    def transposes(self) -> bool:
        """Whether all its Europeans have one linear equation, which is solved on nodes."""
        return False

    @property
    def is_timeless(self) -> bool:
        """Whether it has one asset, whose returns are alike at every time and spot."""
        return False

    @property
    def moves_with_spot(self) -> bool:
        """Whether the shift "delta" changes more than the spot."""
        return False

    def _least_vol(self) -> Array:
        """The least of the volatilities that vega moves, as far as it knows."""
        return np.array(np.inf)  # type: ignore[return-value]

    def reach(self, horizon: Array) -> Array:
        """If so, how far from the log spot one sweep gives prices at all times. It may be 0."""
        raise NotImplementedError

    def aged(self, elapsed: Array) -> Self:
        """In the same state after some time has passed: its own dates come nearer."""
        return self

    def in_years(self) -> Self:
        """With the dates of its parts counted from its own, which no program then sees."""
        if self.date is None:
            return self
        parts = {name: counted_from(self.date, part) for name, part in vars(self).items()}
        return updated(self, **(parts | {"date": None}))

    def padded(self) -> Self:
        """The same market, with tables of a few lengths, so that tomorrow's has the same shapes."""
        parts = {name: x for name, x in vars(self).items() if hasattr(x, "_padded")}
        known = {n: x for n, x in parts.items() if all(concrete(a) is not None for a in leaves(x))}
        return updated(self, **{name: x._padded(name == "vol") for name, x in known.items()})

    def traced(self, t: Like) -> Self:
        """With users' functions traced for such a time."""
        return self

    def specialised(self, *books: Contract) -> Self:
        """With only those rare cases that these may meet, as far as its concrete numbers tell."""
        return self

    def check(self, contract: Contract) -> None:
        """Raises if it is not one market, or does not take this contract."""
        if self.spot.ndim > 1:
            raise ValueError(
                f"market is a batch, with spot of shape {self.spot.shape}; use jax.vmap"
            )
        check_assets(self.spot.size)

    def refusal(self, contract: Contract) -> str:
        return "this market cannot resolve the price of this contract"
