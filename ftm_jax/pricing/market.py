"""The Black–Scholes market, with different rates for lending and borrowing."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._inputs import common_shape, concrete, nonnegative, positive, real
from ..bsde import correlation as correlations


class BlackScholes(eqx.Module):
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


def rates_in_order(market: BlackScholes) -> Bool[Array, ""]:
    return jnp.array(True) if market.borrow_rate is None else market.borrow_rate >= market.rate
