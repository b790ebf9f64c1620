"""The error of a price."""

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray

from ..bsde.equation import remainder
from ..bsde.error import ErrorEstimate, assess
from ..bsde.method import Method
from .contracts import Contract
from .funding import _TOLERANCE, Spread
from .market import BlackScholes
from .price import _UNRESOLVED, equation, evaluate


def price_error(
    contract: Contract,
    market: BlackScholes,
    method: Method | None = None,
    *,
    side: str = "seller",
    key: PRNGKeyArray | None = None,
) -> ErrorEstimate:
    """The error of what `price` gives for the same arguments. Each part has the book's shape.

    Where `price` raises a ValueError, or is NaN under jit, so does this.
    """
    return evaluate(_error_of_one, contract, market, method, side, key, None)


def _error_of_one(
    contract: Contract,
    market: BlackScholes,
    method: Method | None,
    side: str,
    key: PRNGKeyArray | None,
    mesh: Mesh | None,
) -> tuple[ErrorEstimate, Int[Array, ""]]:
    bsde, plan, resolved = equation(contract, market, method, side)
    price, status, error = assess(bsde, plan, key, mesh, y0_only=True)
    if isinstance(spread := remainder(bsde), Spread) and market.borrow_rate is not None:
        # At very low volatility one constant rate stands in for the two, which no solve can see.
        at_one_rate = (spread.gap == 0) & (market.borrow_rate > market.rate)
        at_one_rate &= jnp.all(jnp.array(contract.payoff._cash()))
        slack = jnp.where(at_one_rate, _TOLERANCE * jnp.abs(price), 0)
        error = eqx.tree_at(
            lambda e: (e.truncation, e.total),
            error,
            (error.truncation + slack, error.total + slack),
        )
    return error, jnp.where(resolved, status, _UNRESOLVED)
