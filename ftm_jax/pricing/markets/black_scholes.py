"""The Black–Scholes market, with different rates for lending and borrowing."""

from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import common_shape, concrete, nan_unless, nonnegative, positive, real, updated
from ...equation.driver import AffineDriver
from ...equation.problem import Problem
from ...equation.processes import correlation as correlations
from ...equation.processes.geometric import GeometricBrownian
from ...solver.method import Plan
from ..contracts.base import Contract
from . import ridge
from .base import Dynamics, Market
from .funding import funding, most_shift

_GREEKS = {"delta": "spot", "vega": "vol", "dividend_rho": "dividend"}
_GREEKS |= {"rho": "rate", "borrow_rho": "borrow_rate", "correlation": "correlation"}


class BlackScholes(Market):
    """Log-normal assets. Rates are continuously compounded, and everything is per year.

    Axes always mean assets; batch markets with `jax.vmap`.

    Args:
        spot, vol, dividend: a number, or one for each asset. The dividend is a yield.
        rate: what cash earns.
        borrow_rate: what borrowed cash costs, at least `rate`. None means the one rate.
        drift: of the price itself, by default rate − dividend. It moves paths, not prices.
        correlation: one number for all pairs, or a matrix. None means independent assets.
    """

    spot: Array
    vol: Array
    rate: Array
    borrow_rate: Array | None
    dividend: Array
    drift: Array | None
    correlation: Array | None

    def __init__(
        self,
        spot: Any,
        vol: Any,
        rate: Any,
        *,
        borrow_rate: Any = None,
        dividend: Any = 0.0,
        drift: Any = None,
        correlation: Any = None,
    ):
        spot, self.vol = positive("spot", spot), nonnegative("vol", vol)
        self.rate, self.dividend = real("rate", rate), real("dividend", dividend)
        self.borrow_rate = None if borrow_rate is None else real("borrow_rate", borrow_rate)
        self.drift = None if drift is None else real("drift", drift)
        shape = common_shape(spot=spot, vol=self.vol, dividend=self.dividend, drift=self.drift)
        if len(shape) > 1 or spot.shape != shape:
            raise ValueError(
                f"spot must have one entry for each asset, but has shape {spot.shape} where vol, "
                f"dividend and drift make {shape}. To batch markets, use jax.vmap"
            )
        self.spot = spot
        for name, value in (("rate", self.rate), ("borrow_rate", self.borrow_rate)):
            if value is not None and value.ndim:
                raise ValueError(
                    f"{name} must be one number, got shape {value.shape}; to batch markets, use "
                    "jax.vmap"
                )
        lend, borrow = concrete(self.rate), concrete(self.borrow_rate)
        if (
            self.borrow_rate is not None
            and lend is not None
            and borrow is not None
            and borrow < lend
        ):
            raise ValueError(
                f"borrow_rate must be at least rate, got {borrow} and {lend}: borrowing to lend "
                "would be an arbitrage"
            )
        self.correlation = correlations.checked(correlation, shape)

    def check(self) -> None:
        if self.rate.ndim:
            raise ValueError(
                f"market is a batch, with rate of shape {self.rate.shape}; use jax.vmap"
            )
        super().check()

    def dynamics(self, contract: Contract, sign: Array, any_drift: bool) -> Dynamics:
        paths = GeometricBrownian(self.spot, self.dividend, self.vol, self.correlation)
        process = paths.process()
        rate, spread, resolved, slack = funding(contract, self, process, sign)
        neutral = jnp.broadcast_to(rate - self.dividend, self.spot.shape)
        drift, risk_price = neutral, None
        if not any_drift:
            drift = self.rate - self.dividend if self.drift is None else self.drift
            # Without a full set of noises, any other drift would be an arbitrage.
            drift = jnp.where(jnp.all(process.pivots > 0), drift, neutral)
            risk_price = process.unload((drift - neutral).ravel()).reshape(self.spot.shape)
        spot = self.spot
        if self.borrow_rate is not None:
            spot = nan_unless(resolved & (self.borrow_rate >= self.rate), spot)
        return Dynamics(
            updated(paths, x0=spot, drift=drift),
            updated(AffineDriver(rate, rate, spread), b=risk_price),
            carry=(rate, self.dividend) if spread is None else None,
            resolved=resolved,
            slack=slack,
        )

    def refusal(self, contract: Contract) -> str:
        limit = most_shift(contract, self.spot.size)
        return (
            "vol is too low, or correlation too near singular, for this contract with two rates: "
            f"(borrow_rate − rate) · √maturity / vol is past {limit:g}, where the price cannot be "
            "resolved. Pricing at each rate alone gives bounds"
        )

    def correction(self, contract: Contract, problem: Problem, plan: Plan) -> tuple | None:
        return ridge.correction(contract, problem, plan)

    def shifts(self) -> dict[str, Array]:
        zero = jnp.zeros_like(self.rate)
        shifts = dict.fromkeys(("delta", "vega", "dividend_rho"), jnp.zeros_like(self.spot))
        shifts |= dict.fromkeys(
            ("rho",) if self.borrow_rate is None else ("rho", "borrow_rho"), zero
        )
        if self.spot.size > 1:
            given = zero if self.correlation is None else self.correlation
            pivots = GeometricBrownian(self.spot, zero, zero + 1, given).process().pivots
            shifts["correlation"] = nan_unless(jnp.all(pivots > 0), jnp.zeros_like(given))
        return shifts

    def shifted(self, shifts: dict[str, Array]) -> Self:
        def moved(field: str, shift: Array) -> Array:
            value = getattr(self, field)
            shift = shift + shift.T if shift.ndim == 2 else shift
            return shift if value is None else jnp.broadcast_to(value, shift.shape) + shift

        return updated(self, **{_GREEKS[n]: moved(_GREEKS[n], x) for n, x in shifts.items()})
