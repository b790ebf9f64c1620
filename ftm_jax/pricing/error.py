"""The error of a price."""

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray

from .._inputs import updated
from ..solver.error import ErrorEstimate, assess
from ..solver.method import Method
from .contracts.base import Contract
from .equation import reported, sign_of
from .markets.base import Market
from .price import Request, equation, evaluate


def price_error(
    contract: Contract,
    market: Market,
    method: Method | None = None,
    *,
    side: str = "seller",
    key: PRNGKeyArray | None = None,
) -> ErrorEstimate:
    """The error of what `price` gives for the same arguments. Each part has the book's shape.

    Where `price` raises a ValueError, or is NaN under jit, so does this.
    """
    return evaluate(_error_of_one, contract, Request(market, method, sign_of(side), key), None)


def _error_of_one(
    contract: Contract, mesh: Mesh | None, request: Request
) -> tuple[ErrorEstimate, Int[Array, ""]]:
    stated, plan = equation(contract, request)
    price, status, error = assess(stated.problem, plan, request.key, mesh, y0_only=True)
    slack = stated.slack * jnp.abs(price)
    error = updated(error, truncation=error.truncation + slack, total=error.total + slack)
    return error, reported(stated.resolved, status)
