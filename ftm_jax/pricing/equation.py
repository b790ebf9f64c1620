"""The BSDE of a hedge: y is the value of the portfolio, and z its exposure to each noise."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._functions import compiled
from .._inputs import concrete, nan_unless
from ..bsde.equation import BSDE, AffineDriver
from ..bsde.forward import GeometricBrownian
from . import clauses
from .contracts import American, Bermudan, Contract, KnockOut, book_shape
from .funding import funding, most_shift
from .market import BlackScholes, rates_in_order

_SIGNS = {"seller": 1.0, "buyer": -1.0}


def hedging_bsde(contract: Contract, market: BlackScholes, *, side: str = "seller") -> BSDE:
    """The BSDE whose y0 is the price of one contract.

    x is the spot, and z = Σ_i (value held in asset i) · vol_i · L_i, for the Cholesky factor L of
    the correlation. With one asset, z = vol · spot · delta.

    Args:
        side: with two rates, "seller" for the cost of replicating the contract, or "buyer" for the
            most that can be paid for it and hedged away.
    """
    check(contract, market, side)
    if shape := book_shape(contract):
        raise ValueError(
            f"hedging_bsde takes one contract, got a book of shape {shape}; use jax.vmap"
        )
    bsde, resolved = _compiled_build(contract, market, side)
    if concrete(resolved) is not None and not resolved:
        raise ValueError(unresolved(contract, market))
    return bsde


def check(contract: Contract, market: BlackScholes, side: str) -> None:
    if not isinstance(contract, Contract):
        raise TypeError(
            f"contract must be a European, American, Bermudan, Asian or KnockOut, got {contract!r}"
        )
    if not isinstance(market, BlackScholes):
        raise TypeError(f"market must be a BlackScholes, got {market!r}")
    if side not in _SIGNS:
        raise ValueError(f"side must be 'seller' or 'buyer', got {side!r}")
    if market.spot.ndim > 1 or market.rate.ndim:
        raise ValueError(f"market is a batch, with spot of shape {market.spot.shape}; use jax.vmap")
    if isinstance(contract, American | Bermudan | KnockOut) and market.spot.size > 1:
        raise ValueError(
            f"{type(contract).__name__} contracts are priced on one asset, and the market has "
            f"{market.spot.size} assets; only European and Asian contracts take several"
        )


def unresolved(contract: Contract, market: BlackScholes) -> str:
    return (
        "vol is too low, or correlation too near singular, for this contract with two rates: "
        f"(borrow_rate − rate) · √maturity / vol is past {most_shift(contract, market):g}, where "
        "the price cannot be resolved. Pricing at each rate alone gives bounds"
    )


def build(
    contract: Contract, market: BlackScholes, side: str, *, any_drift: bool = False
) -> tuple[BSDE, Bool[Array, ""]]:
    """The equation, and whether its funding is resolved. If it is not, the spot is NaN.

    With `any_drift`, the paths drift at the funding rate, and the market's drift is not used.
    """
    paths = GeometricBrownian(market.spot, market.dividend, market.vol, market.correlation)
    process = paths.process()
    rate, spread, resolved = funding(contract, market, process, _SIGNS[side])
    neutral = jnp.broadcast_to(rate - market.dividend, market.spot.shape)
    drift, risk_price = neutral, jnp.zeros((), rate.dtype)
    if not any_drift:
        drift = market.rate - market.dividend if market.drift is None else market.drift
        # Without a full set of noises, any other drift would be an arbitrage.
        drift = jnp.where(jnp.all(process.pivots > 0), drift, neutral)
        risk_price = process.unload((drift - neutral).ravel()).reshape(market.spot.shape)
    spot = nan_unless(resolved & rates_in_order(market), market.spot)
    bsde = BSDE(
        eqx.tree_at(lambda f: (f.x0, f.drift), paths, (spot, drift)),
        AffineDriver(rate, risk_price, spread),
        clauses.terminal(contract, market),
        contract.maturity,
        events=clauses.events(contract, market, rate if spread is None else None),
    )
    return bsde, resolved


_compiled_build = compiled(build)
