"""A volatility of which only a range is known, as in the model of Avellaneda, Levy and Parás."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import concrete, nonnegative, positive, updated
from ..._numerics import frozen
from ...equation.driver import HessianDriver
from ...equation.stepwise import Stepwise
from ...sampling.cells import positive_part
from ...tracing.known import Known
from ..contracts.base import Contract
from .base import Dynamics
from .black_scholes import BlackScholes, warn_of_percent
from .curves import Level
from .dividends import Dividends
from .funded import OneAsset
from .local_vol import Local


class UncertainVol(OneAsset):
    """One asset, whose volatility may be anything from `low` to `high` at any time.

    The seller has the upper price, and the buyer the lower. It takes every contract but an `Asian`
    or an `Exotic`, and nets a portfolio of Europeans. Its vega raises both volatilities.

    Args:
        rate, borrow_rate, dividend, discrete_dividends, date: as for `BlackScholes`.

    Example:
        >>> butterfly = ftm.European(ftm.Call(90) - 2 * ftm.Call(100) + ftm.Call(110), 0.25)
        >>> ftm.price(butterfly, ftm.UncertainVol(100, 0.15, 0.25, 0.1), side="buyer")
    """

    spot: Array
    low: Array
    high: Array
    rate: Level
    borrow_rate: Level | None
    dividend: Level
    discrete_dividends: Dividends | None

    jumps: ClassVar[None] = None  # type: ignore[misc]

    def __init__(
        self,
        spot: Any,
        low: Any,
        high: Any,
        rate: Any,
        *,
        borrow_rate: Any = None,
        dividend: Any = 0.0,
        discrete_dividends: Dividends | None = None,
        date: Any = None,
    ):
        self._set_asset(spot, rate, borrow_rate, dividend, discrete_dividends, date)
        self.low, self.high = nonnegative("low", low), positive("high", high)
        self._require_numbers("low", "high")
        if (known := concrete((self.low, self.high))) is not None and known[0] > known[1]:
            raise ValueError(f"low must be at most high, got {known[0]:g} and {known[1]:g}")
        warn_of_percent(vol=self.high, rate=self.rate)

    @property
    def is_linear(self) -> bool:
        return False

    def lending(self) -> BlackScholes:  # type: ignore[override]
        """At the middle volatility too."""
        shared = ("spot", "rate", "dividend", "discrete_dividends", "date", "_age")
        unused = dict.fromkeys(("borrow_rate", "drift", "correlation", "jumps"))
        terms = {name: getattr(self, name) for name in shared} | unused
        vol = (self.low + self.high) / 2
        return updated(object.__new__(BlackScholes), vol=vol, _needs_both_rates=False, **terms)

    def check(self, contract: Contract) -> None:
        if contract.reads_path:
            raise ValueError(
                f"UncertainVol is solved on a grid, so it takes no {type(contract).__name__} "
                "contracts"
            )
        super().check(contract)

    def shifted(self, shifts: dict[str, Array]) -> Self:
        vols = {name: getattr(self, name) + shifts["vega"] for name in ("low", "high")}
        return updated(super().shifted(shifts), **vols)

    def _least_vol(self) -> Array:
        return self.low

    def _paths(self, growth_rate: Stepwise) -> Local:
        zero, vol = jnp.zeros_like(self.spot), Stepwise(self.high[None][:0], self.high[None])
        valid = (self.spot > 0) & (self.low >= 0) & (self.low <= self.high)
        return Local(
            x0=self.spot, valid=valid, growth_rate=growth_rate, vol=vol, age=zero, lift=zero
        )

    def _typical_vol(self, maturity: Array) -> Array:
        return frozen(self.high)

    def dynamics(self, contract: Contract, sign: Array, any_drift: bool) -> Dynamics:
        dynamics = super().dynamics(contract, sign, any_drift)
        driver: Any = dynamics.driver
        worst = WorstCase((self.high**2 - self.low**2) / 2, sign, driver.remainder)
        return dynamics._replace(driver=updated(driver, remainder=HessianDriver(worst)))


class WorstCase(Known):
    """What the low volatility adds, where it is worse for this side than the forward's high one."""

    gap: Array  # half that of the variances
    sign: Array  # 1 for the seller
    spread: Known | None  # of two rates

    @property
    def is_sharp(self) -> bool:
        return True

    def reads(self, *places: int) -> bool:
        return self.spread is not None or not set(places) <= {0, 2, 3}

    def pull(self, t: Array, x: Array) -> Array | None:
        return None if self.spread is None else self.spread.pull(t, x)

    def __call__(self, t: Array, x: Array, y: Array, z: Array, hessian: Array) -> Array:
        own = -self.sign * self.gap * positive_part(-self.sign * x**2 * hessian)
        return own if self.spread is None else own + self.spread(t, x, y, z)
