"""Sensitivities of the price, by automatic differentiation through the solver."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._inputs import nan_unless
from ..solver.method import Method
from ..tracing.cautions import warn_caller
from ..tracing.compiling import is_transformed
from .contracts.base import Contract
from .equation import sign_of
from .markets.base import Market
from .netting.funded import is_netted, one_by_one, with_funding
from .netting.netted import Netted
from .portfolio import Portfolio
from .request import Request, Verdict, equation, evaluate
from .routing import price_book, price_one, shared, transposes


class Greeks(eqx.Module):
    """A price and its derivatives, per unit and per year, with a book's axes first.

    With several assets, `delta`, `vega`, `dividend_rho`, `vanna` and `volga` have one entry for
    each asset, and `gamma` is the full matrix.

    Attributes:
        theta: the passing of time, which brings every future date nearer, the market's too.
        vega: to a parallel shift of a curve or a local volatility. Under `Heston`, to √v0.
            Under `UncertainVol`, to both of its volatilities.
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

    @classmethod
    def among(cls, named: dict[str, Any]) -> "Greeks":
        return cls(**{field.name: named[field.name] for field in fields(cls)})

    def __str__(self) -> str:
        given = ((name, value) for name, value in vars(self).items() if value is not None)
        return "\n".join(f"{name}: {value}" for name, value in given)


def greeks(
    contract: Contract,
    market: Market,
    method: Method | None = None,
    *,
    side: str = "seller",
    order: int = 2,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Greeks:
    """The price and its derivatives up to `order`, 1 or 2. The rest is as for `price`."""
    request = Request(market, method, sign_of(side), key)
    if is_netted(contract, market):
        named = one_by_one(partial(_of_netted, request, order, mesh), contract, market)
    else:
        named = derivatives(contract, request, order, mesh)
    found = Greeks.among(named)
    if found.price.dtype == np.float32 and not is_transformed():
        _warn_of_overflow(found)
    return found


def _of_netted(request: Request, order: int, mesh: Mesh | None, one: Portfolio) -> dict[str, Any]:
    market, method, sign, key, *_ = request
    clean = derivatives(one.contracts[0], Request(market.lending(), None, sign, key), order, mesh)
    return with_funding(clean, Netted.of(one, market, method, key, mesh), sign)


def _check_order(order: int) -> None:
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, got {order!r}")


def derivatives(
    contract: Contract,
    request: Request,
    order: int,
    mesh: Mesh | None,
    names: Sequence[str] | None = None,
) -> dict[str, Any]:
    """The fields of `Greeks`, any other shifts of the market, and the solve's own "error"."""
    _check_order(order)
    return evaluate(_OF_ONE[order], contract, request, mesh, order, _OF_BOOK[order], names=names)[0]


def like_derivatives(market: Market, order: int) -> dict[str, Any]:
    """Those of a contract that is worth nothing."""
    _check_order(order)
    shapes = {
        name: x.shape for name, x in eqx.filter_eval_shape(type(market).shifts, market).items()
    }
    each = shapes["delta"]
    shapes |= {"gamma": 2 * each, "vanna": each, "volga": each} if order == 2 else {}
    zeros = {name: np.zeros(shape) for name, shape in (shapes | {"theta": (), "error": ()}).items()}
    return _completed(np.zeros(()), zeros)


def _completed(price: Any, found: dict[str, Any]) -> dict[str, Any]:
    lacking = dict.fromkeys(("rho", "borrow_rho"), 0 * price) | {"dividend_rho": 0 * found["delta"]}
    nothing = dict.fromkeys(("correlation", "gamma", "vanna", "volga"))
    return {"price": price} | nothing | lacking | found


def _warn_of_overflow(found: Greeks) -> None:
    """A price can be right where the larger numbers in its derivatives overflow."""
    given = {name: x for name, x in vars(found).items() if x is not None and name != "correlation"}
    if lost := [name for name, x in given.items() if not np.isfinite(x).all()]:
        warn_caller(
            f"some greeks are not finite: {', '.join(lost)}. Single precision overflows at a high "
            "volatility, where double precision does not"
        )


Shifts = dict[str, Array]
Value = Callable[[Shifts], tuple[Array, Verdict]]


def _of_one(
    order: int, contract: Contract, mesh: Mesh | None, request: Request
) -> tuple[Shifts, Verdict]:
    # Forward mode compiles sooner, and runs as fast only while the sweep is small.
    stated, plan = equation(contract, request)
    small = contract.is_final or not stated.problem.forward.takes_nodes
    small &= request.market.spot.size == 1 and not request.in_book
    second = _forward if small else _forward_over_reverse
    if plan.on_nested_grids(stated.problem):
        second = _forward if request.market.moves_with_spot else _forward_on_nodes
    mode = _reverse if order == 1 else second
    return _greeks(
        mode, lambda contract, request: price_one(contract, mesh, request), contract, request
    )


def _of_book(
    order: int, book: Contract, mesh: Mesh | None, request: Request
) -> tuple[Shifts, Verdict] | None:
    """Europeans on the grid differentiate the sweep that they share, in forward mode."""
    if not request.shares and (request.market.shape or not transposes(book, request.market)):
        return None
    if shared(book, mesh, request) is None:
        return None
    mode = _first_order if order == 1 else _forward
    return _greeks(mode, lambda book, request: price_book(book, mesh, request), book, request)


def _greeks(
    mode: Callable, priced: Callable, contract: Contract, request: Request
) -> tuple[Shifts, Verdict]:
    market = request.market
    meant, zero = market.shifts(), jnp.zeros((), market.spot.dtype)

    def value(shifts: Shifts) -> tuple[Array, Verdict]:
        moved = market.shifted({name: shifts[name] for name in meant}).aged(shifts["theta"])
        return priced(contract.aged(shifts["theta"]), request._replace(market=moved))

    price, verdict, found = mode(value, jax.tree.map(jnp.zeros_like, meant) | {"theta": zero})
    found |= {
        name: found[name] + jnp.broadcast_to(nan, found[name].shape) for name, nan in meant.items()
    }
    found["error"] = verdict.share * jnp.abs(price)
    return nan_unless(verdict.status == 0, _completed(price, found)), verdict


def _reverse(value: Value, origin: Shifts) -> tuple[Array, Verdict, Shifts]:
    (price, verdict), slopes = jax.value_and_grad(value, has_aux=True)(origin)
    return price, verdict, slopes


def _directions(origin: Shifts, names: Sequence[str]) -> dict:
    """For one asset, a row for each name."""
    chosen = {name: np.equal(names, name) for name in origin}
    return {n: chosen[n].astype(x.dtype).reshape(-1, *x.shape) for n, x in origin.items()}


def _first_row(verdict: Verdict) -> Verdict:
    return jax.tree.map(lambda x: x[0], verdict)


def _first_order(value: Value, origin: Shifts) -> tuple[Array, Verdict, Shifts]:
    price, slopes, verdict = jax.vmap(lambda way: jax.jvp(value, (origin,), (way,), has_aux=True))(
        _directions(origin, list(origin))
    )
    return price[0], _first_row(verdict), dict(zip(origin, slopes, strict=True))


def _in_pairs(
    value: Value, origin: Shifts, pairs: list[tuple[str, str]]
) -> tuple[Array, Verdict, Shifts, Array]:
    """For one asset. Each pair of directions gives two first derivatives and a second one.

    The second ones of the given `pairs` come first. The rest of the `origin` is paired off.
    """
    rest = [name for name in origin if not any(name in pair for pair in pairs)]
    inner, outer = zip(*pairs, *zip(rest[::2], [*rest[1::2], rest[-1]], strict=False), strict=True)

    def along(inner: Shifts, outer: Shifts) -> tuple:
        def slope(shifts: Shifts) -> tuple:
            price, slope, verdict = jax.jvp(value, (shifts,), (inner,), has_aux=True)
            return (price, slope), verdict

        return jax.jvp(slope, (origin,), (outer,), has_aux=True)

    ways = _directions(origin, inner), _directions(origin, outer)
    (price, slopes), (others, bends), verdict = jax.vmap(along)(*ways)
    found = dict(zip(inner + outer, jnp.concatenate([slopes, others]), strict=True))
    return price[0], _first_row(verdict), found, bends


def _with_asset_axes(found: Shifts, origin: Shifts) -> Shifts:
    """One asset may have been given as a vector."""
    shape = origin["delta"].shape
    shapes = {n: x.shape for n, x in origin.items()}
    shapes |= {"gamma": 2 * shape, "vanna": shape, "volga": shape}
    return {n: x.reshape(x.shape + shapes[n]) for n, x in found.items()}


def _forward(value: Value, origin: Shifts) -> tuple[Array, Verdict, Shifts]:
    pairs = [("delta", "delta"), ("delta", "vega"), ("vega", "vega")]
    price, verdict, found, bends = _in_pairs(value, origin, pairs)
    found |= {"gamma": bends[0], "vanna": bends[1], "volga": bends[2]}
    return price, verdict, _with_asset_axes(found, origin)


def _forward_on_nodes(value: Value, origin: Shifts) -> tuple[Array, Verdict, Shifts]:
    """The spot moves only the point that is read, so its derivatives add nothing to the sweep."""
    spot, others = origin["delta"], {n: x for n, x in origin.items() if n != "delta"}
    way = jnp.ones_like(spot)

    def read(shifts: Shifts) -> tuple[Array, Verdict]:
        def slope(spot: Array) -> tuple:
            at = lambda spot: value(shifts | {"delta": spot})  # noqa: E731
            price, delta, verdict = jax.jvp(at, (spot,), (way,), has_aux=True)
            return delta, (price, verdict)

        delta, gamma, (price, verdict) = jax.jvp(slope, (spot,), (way,), has_aux=True)
        return jnp.stack([price, delta, gamma]), verdict

    (price, delta, gamma), verdict, slopes, bends = _in_pairs(read, others, [("vega", "vega")])
    found = {name: x[0] for name, x in slopes.items()}
    found |= {"delta": delta, "gamma": gamma, "vanna": slopes["vega"][1], "volga": bends[0, 0]}
    return price, verdict, _with_asset_axes(found, origin)


def _forward_over_reverse(value: Value, origin: Shifts) -> tuple[Array, Verdict, Shifts]:
    shape, assets = origin["delta"].shape, origin["delta"].size

    def first_order(spot: Array, vol: Array) -> tuple[tuple[Array, Verdict], Shifts]:
        return jax.value_and_grad(value, has_aux=True)(origin | {"delta": spot, "vega": vol})

    def along(direction: Array) -> tuple[tuple, Array, Array]:
        first, second = jax.jvp(first_order, (origin["delta"], origin["vega"]), tuple(direction))
        return first, second[1]["delta"], second[1]["vega"]

    directions = jnp.eye(2 * assets, dtype=origin["delta"].dtype).reshape(-1, 2, *shape)
    first, deltas, vegas = jax.lax.map(along, directions, batch_size=2)
    (price, verdict), slopes = jax.tree.map(lambda x: x[0], first)
    deltas, vegas = deltas.reshape(2, assets, assets), vegas.reshape(2, assets, assets)
    vanna, volga = (jnp.diagonal(x[1]).reshape(shape) for x in (deltas, vegas))
    gamma = ((deltas[0] + deltas[0].T) / 2).reshape(shape + shape)
    return price, verdict, slopes | {"gamma": gamma, "vanna": vanna, "volga": volga}


_OF_ONE = {order: partial(_of_one, order) for order in (1, 2)}
_OF_BOOK = {order: partial(_of_book, order) for order in (1, 2)}
