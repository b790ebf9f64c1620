"""The BSDE of a hedge: y is the value of the portfolio, and z its exposure to each noise."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Int

from .._inputs import concrete, real, updated
from .._numerics import safe_sqrt, variation
from ..equation import hazards
from ..equation.bsde import BSDE
from ..equation.dated import Event
from ..equation.exit import Exit
from ..equation.problem import Problem
from ..solver import defaults
from ..solver.method import Method
from ..tracing.cautions import cautioned, warn_caller
from ..tracing.compiling import compiled
from ..tracing.functions import precision_of, traced_in
from .contracts.base import Contract, book_shape
from .contracts.clauses import Underlying
from .contracts.european import European
from .delivery import solve_delivery
from .markets.base import Dynamics, Market
from .payoffs import Cash

Priced = tuple[Array, Int[Array, ""]]  # a price and its status
SomeMarket = TypeVar("SomeMarket", bound=Market)

UNRESOLVED = -1  # the status of a price that its market refuses
_SIGNS = {"seller": 1, "buyer": -1}


def hedging_bsde(contract: Contract, market: Market, *, side: str = "seller") -> BSDE:
    """The BSDE whose y0 is the price of one contract.

    x is the spot, and z = Σ_i (value held in asset i) · vol_i · L_i, for the Cholesky factor L of
    the correlation. With one asset, z = vol · spot · delta. Under `Heston`, x is (spot, variance),
    and the first noise is that of the variance. A user's function is read now, and the equation
    keeps it as it is.

    Args:
        side: with two rates, "seller" for the cost of replicating the contract, or "buyer" for the
            most that can be paid for it and hedged away.
    """
    check_contract(contract)
    check_market(market)
    if contract.expired(market.date).any():
        raise ValueError(f"the contract has expired by {market.date}, so there is nothing to hedge")
    contract, market = prepared(contract, market)
    if shape := book_shape(contract):
        raise ValueError(
            f"hedging_bsde takes one contract, got a book of shape {shape}; use jax.vmap"
        )
    bsde, resolved = _for_the_hedge(contract, market, sign_of(side))
    if concrete(resolved) is not None and not resolved:
        raise ValueError(market.refusal(contract))
    return bsde


def sign_of(side: str) -> Any:
    """An array, so that the two sides share their programs."""
    if side not in _SIGNS:
        raise ValueError(f"side must be 'seller' or 'buyer', got {side!r}")
    return np.array(_SIGNS[side], "int8")


def check_market(market: Any) -> None:
    if not isinstance(market, Market):
        kinds = "BlackScholes, LocalVol, Heston, UncertainVol or Joint"
        raise TypeError(f"market must be a {kinds}, got {market!r}")


def check_contract(contract: Any) -> None:
    if not isinstance(contract, Contract):
        remedy = "; use risk for a Portfolio" * hasattr(contract, "quantities")
        raise TypeError(
            "contract must be a European, American, Bermudan, Barrier, KnockOut, Asian or Exotic, "
            f"got {type(contract).__name__ if remedy else repr(contract)}{remedy}"
        )


def in_years(contract: Contract, market: Market) -> Contract:
    """With its dates counted from the market's, and a warning if it has expired."""
    check_contract(contract)
    check_market(market)
    if (expired := contract.expired(market.date)).any():
        what = f"{expired.sum()} of the book's maturities" if expired.ndim else "the maturity"
        warn_caller(
            f"the market's date {market.date} is after {what}: that is worth 0", UserWarning
        )
    if expired.all():
        nothing = np.zeros(book_shape(contract))
        return European(Cash(real("cash", nothing)), nothing)
    return contract.for_spot(Like(market.spot.shape, float)).counted_from(market.date)


def prepared(
    contract: Contract, market: SomeMarket, beside: Any = None, derivatives: int = 0
) -> tuple[Contract, SomeMarket]:
    """Both, checked, with dates in years and users' functions traced.

    The arrays `beside` them have a say in the precision, and `derivatives` will be taken of them.
    """
    contract, market = in_years(contract, market), market.in_years()
    market.check(contract)
    contract.check(market.spot.size)
    dtype = precision_of((contract, market, beside))
    contract, market = (
        contract.traced(Like(market.spot.shape, dtype)),
        market.traced(Like((), dtype)).specialised(contract),
    )
    known = [each for fn in traced_in(contract) for each in hazards.of_terminal(fn, "payoff")]
    return cautioned((contract, market), known, derivatives)


def prepared_method(method: Method | None, contract: Contract, market: Market) -> Method | None:
    """Checked, and with its user's function traced."""
    defaults.check_end(method, contract.maturity)
    if method is not None and (method.directions is not None or method.slope is not None):
        raise ValueError(
            "a method with directions or a slope is for solve; leave them out to price"
        )
    if method is None or method.space is None:
        return method
    dtype = precision_of((contract, market, method))
    return updated(method, space=method.space.traced(Like((), dtype), Like(market.shape, dtype)))


def build(
    contract: Contract,
    market: Market,
    sign: Array,
    any_drift: bool = False,
    method: Method | None = None,
) -> tuple[BSDE, Dynamics, Underlying]:
    """The equation, the market's part of it, and what the contract sees of that."""
    maturity = contract.maturity
    dynamics = market.dynamics(contract, jnp.asarray(sign, maturity.dtype), any_drift)
    # The breaks go with the process, so that they reach any equation that a user makes of it.
    forward = updated(dynamics.forward, _breaks=dynamics.breaks)

    def equation(terminal: Any, events: tuple[Event, ...] = (), exit: Exit | None = None) -> BSDE:
        # What may happen at any time may also happen just before the market's own events.
        before = [
            updated(own, times=other.times)
            for other in dynamics.events
            for own in events
            if own.times is None
        ]
        events = (*events, *dynamics.events, *before)
        return BSDE(forward, dynamics.driver, terminal, maturity, events=events, exit=exit)

    underlying = underlying_of(dynamics, market.spot, maturity)
    exit = contract.exit(underlying)
    if (delivered := contract.delivers(underlying)) is not None:
        exit = updated(exit, value=solve_delivery(Problem(equation(delivered)), method or Method()))
    bsde = equation(contract.terminal(underlying), contract.events(underlying), exit)
    return bsde, dynamics, underlying


def underlying_of(dynamics: Dynamics, like: Array, maturity: Array) -> Underlying:
    state = dynamics.forward.x0
    drift, loads = dynamics.forward.process().generator(jnp.zeros((), state.dtype), state)
    spot, drift, spread = (
        x.ravel()[: like.size].reshape(like.shape)
        for x in (state, drift, safe_sqrt(jnp.sum(loads**2, axis=1)))
    )
    vol = spread / spot if dynamics.vol is None else dynamics.vol
    return Underlying(spot, drift / spot, vol, dynamics.carry, dynamics.rate, state, maturity)


def reported(resolved: Any, status: Array) -> Int[Array, ""]:
    return jnp.where(resolved, status, UNRESOLVED)


def floored(value: Array, floor: Array | None) -> Array:
    return value if floor is None else jnp.where(value < floor, floor, value)


def propagate_failure(value: Array, status: Array, contract: Contract, market: Market) -> Array:
    """A failure must reach every derivative, also those whose path a selection has cut."""
    arrays = [x for x, _ in contract._terms()] + jax.tree.leaves(market)
    inputs = sum(x.sum() for x in arrays if eqx.is_inexact_array(x))
    return value + jnp.where(status == 0, 0, jnp.nan).astype(value.dtype) * variation(inputs)


@compiled
def _for_the_hedge(contract: Contract, market: Market, sign: Array) -> tuple[BSDE, Any]:
    bsde, dynamics, _ = build(contract, market, sign)
    return bsde, dynamics.resolved
