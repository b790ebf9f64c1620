"""Sensitivities of the price, by automatic differentiation through the solver."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._inputs import nan_unless
from ..bsde.forward import GeometricBrownian
from ..bsde.method import Method
from .contracts import Asian, Contract, aged
from .equation import check
from .market import BlackScholes
from .price import evaluate, price_one


class Greeks(eqx.Module):
    """A price and its derivatives, per unit and per year, with a book's axes first.

    With several assets, `delta`, `vega`, `dividend_rho`, `vanna` and `volga` have one entry for
    each asset, and `gamma` is the full matrix.

    Attributes:
        theta: the passing of time, which brings every future date nearer.
        rho: to the lending rate, or to the one rate if there is no `borrow_rate`.
        borrow_rho: to the borrowing rate, and 0 if there is none.
        correlation: None for one asset. For one correlation, a number. For a matrix, entry [i, j]
            moves [i, j] and [j, i] together. NaN where the matrix is singular.
        gamma, vanna, volga: None at order 1.
    """

    price: Array
    delta: Array
    vega: Array
    theta: Array
    rho: Array
    borrow_rho: Array
    dividend_rho: Array
    correlation: Array | None
    gamma: Array | None
    vanna: Array | None
    volga: Array | None


def greeks(
    contract: Contract,
    market: BlackScholes,
    method: Method | None = None,
    *,
    side: str = "seller",
    order: int = 2,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Greeks:
    """The price and its derivatives up to `order`, 1 or 2. The rest is as for `price`."""
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, got {order!r}")
    check(contract, market, side)
    assets = market.spot.size
    if isinstance(contract, Asian) and assets > 1 and not contract.payoff._declares_all(assets):
        raise ValueError(
            "greeks of an Asian on several assets need a payoff that declares all its kinks: a "
            "Basket, a BestOf or WorstOf of up to three assets, or a function with a `kinks` method"
        )
    return evaluate(_BY_ORDER[order], contract, market, method, side, key, mesh)


def _greeks_of_one(
    order: int,
    contract: Contract,
    market: BlackScholes,
    method: Method | None,
    side: str,
    key: PRNGKeyArray | None,
    mesh: Mesh | None,
) -> tuple[Greeks, Array]:
    shape, zero = market.spot.shape, jnp.zeros_like(market.rate)
    several = market.spot.size > 1
    correlation = zero if several and market.correlation is None else market.correlation
    market = eqx.tree_at(
        lambda m: (m.vol, m.dividend, m.correlation),
        market,
        (
            jnp.broadcast_to(market.vol, shape),
            jnp.broadcast_to(market.dividend, shape),
            correlation,
        ),
        is_leaf=lambda x: x is None,
    )

    def first_order(
        spot: Array, vol: Array
    ) -> tuple[tuple[Array, Array], tuple[BlackScholes, Array]]:
        def value(market: BlackScholes, elapsed: Array) -> tuple[Array, Array]:
            return price_one(aged(contract, elapsed), market, method, side, key, mesh)

        moved = eqx.tree_at(lambda m: (m.spot, m.vol), market, (spot, vol))
        return jax.value_and_grad(value, (0, 1), has_aux=True)(moved, zero)

    gamma = vanna = volga = None
    if order == 1:
        (value, status), (slopes, theta) = first_order(market.spot, market.vol)
    else:

        def along(direction: Array) -> tuple[tuple, Array, Array]:
            first, second = jax.jvp(first_order, (market.spot, market.vol), tuple(direction))
            return first, second[1][0].spot, second[1][0].vol

        assets = market.spot.size
        directions = jnp.eye(2 * assets, dtype=zero.dtype).reshape(-1, 2, *shape)
        first, deltas, vegas = jax.lax.map(along, directions, batch_size=2)
        (value, status), (slopes, theta) = jax.tree.map(lambda x: x[0], first)
        deltas, vegas = deltas.reshape(2, assets, assets), vegas.reshape(2, assets, assets)
        gamma = ((deltas[0] + deltas[0].T) / 2).reshape(shape + shape)
        vanna, volga = (jnp.diagonal(x[1]).reshape(shape) for x in (deltas, vegas))

    by_correlation = None
    if several and slopes.correlation is not None:
        pivots = GeometricBrownian(market.spot, zero, zero + 1, correlation).process().pivots
        by_correlation = slopes.correlation * (2 if slopes.correlation.ndim else 1)
        by_correlation = nan_unless(jnp.all(pivots > 0), by_correlation)
    borrow_rho = zero if slopes.borrow_rate is None else slopes.borrow_rate
    result = Greeks(
        value,
        slopes.spot,
        slopes.vol,
        theta,
        slopes.rate,
        borrow_rho,
        slopes.dividend,
        by_correlation,
        gamma,
        vanna,
        volga,
    )
    return nan_unless(status == 0, result), status


_BY_ORDER = {order: partial(_greeks_of_one, order) for order in (1, 2)}
