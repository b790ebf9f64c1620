"""The coordinates of each kind of parameter. A change of 1 is large for all of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import expit, logit
from jaxtyping import Array

from .._inputs import updated
from ..equation.laws import LAWS
from ..equation.processes.correlation import as_matrix, cholesky
from ..pricing.markets.curves import Curve, lifted_root, slopes
from ..pricing.markets.surface import Surface

_YIELD = 0.1  # the unit of rates and yields
_MARGIN = 1e-4  # from a singular correlation, where prices have no derivative
_RESTART_GAP = 0.02
_OPEN = (-np.inf, np.inf)
_USUAL_JUMP = 0.2  # a usual size of a jump
OF_JUMPS = tuple(dict.fromkeys(name for law in LAWS for name in law._parameters()))


class Parameter(NamedTuple):
    given: Any  # an array, or the curve or surface that holds its numbers
    start: Array
    decode: Callable[[Array, Any], Array]  # from coordinates, and the market with those before
    ordinary: Callable[[float], float]  # a coordinate for a market with this volatility
    limits: tuple[float, float] = _OPEN


def numbers(given: Any) -> Array:
    return given.values if isinstance(given, Curve | Surface) else given


def holding(given: Any, values: Array) -> Any:
    return updated(given, values=values) if isinstance(given, Curve | Surface) else values


def parameter(market: Any, name: str, names: tuple[str, ...]) -> Parameter:
    """One of the `names` that are fitted."""
    if name in OF_JUMPS:
        return _of_jumps(name, getattr(market.jumps, name))
    given = getattr(market, name)
    if name == "borrow_rate":
        return _beside("rate", 1, market.rate if given is None else given, market)
    if name == "rate" and market.borrow_rate is not None and "borrow_rate" not in names:
        return _beside("borrow_rate", -1, given, market)
    given = jnp.zeros((), market.spot.dtype) if given is None else given
    if name in ("rate", "dividend", "drift"):
        return Parameter(given, numbers(given) / _YIELD, lambda u, _: _YIELD * u, lambda _: 0.0)
    if name in ("correlation", "rho"):
        return _correlation(given, max(market.spot.size, 2))
    if isinstance(given, Curve):  # the forward volatilities, so that total variance always rises
        start = jnp.log(lifted_root(slopes(given.times, given.values**2)))
        return Parameter(given, start, lambda u, _: jnp.sqrt(_means(given, jnp.exp(2 * u))), np.log)
    power = {"v0": 2, "theta": 2, "kappa": 0}.get(name, 1)  # of the volatility, in its units
    return Parameter(
        given, jnp.log(numbers(given)), lambda u, _: jnp.exp(u), lambda x: power * np.log(x)
    )


def _of_jumps(name: str, given: Array) -> Parameter:
    if name in ("mean", "sizes"):
        return Parameter(given, given / _USUAL_JUMP, lambda u, _: _USUAL_JUMP * u, lambda _: -0.5)
    usual = 0.5 if name.startswith("intensit") or name == "up" else _USUAL_JUMP / 2
    if name in ("up", "mean_up"):  # both stay below 1
        return Parameter(
            given, logit(given), lambda u, _: expit(u), lambda _: np.log(usual / (1 - usual))
        )
    return Parameter(given, jnp.log(given), lambda u, _: jnp.exp(u), lambda _: np.log(usual))


def _means(curve: Curve, forwards: Array) -> Array:
    times = curve.times.reshape(-1, *(1,) * (forwards.ndim - 1))
    return jnp.cumsum(forwards * jnp.diff(times, axis=0, prepend=0), axis=0) / times


def _beside(other: str, sign: int, given: Any, market: Any) -> Parameter:
    """One of two rates, by how far each of its forward rates stays from all the other's then."""

    def pieces(level: Any) -> tuple[Array, Array, Array]:
        """Their starts, ends and forward rates."""
        times, values = (
            (level.times, level.values) if isinstance(level, Curve) else (level[None],) * 2
        )
        cuts = times[:-1]
        return (
            jnp.pad(cuts, (1, 0)),
            jnp.pad(cuts, (0, 1), constant_values=jnp.inf),
            slopes(times, values),
        )

    starts, ends, forwards = pieces(given)

    def nearest(market: Any) -> Array:
        first, last, others = pieces(getattr(market, other))
        meets = (first[None] < ends[:, None]) & (last[None] > starts[:, None])
        return sign * jnp.where(meets, sign * others[None], -jnp.inf).max(axis=1)

    def decode(u: Array, market: Any) -> Array:
        own = nearest(market) + sign * _YIELD * u.ravel()
        return _means(given, own) if isinstance(given, Curve) else own[0]

    start = (sign * (forwards - nearest(market)) / _YIELD).reshape(numbers(given).shape)
    return Parameter(given, start, decode, lambda _: _RESTART_GAP / _YIELD, (0.0, np.inf))


def _correlation(given: Array, size: int) -> Parameter:
    """A matrix is L·Lᵀ, where L has rows (u, 1, 0) scaled to length 1."""
    if given.ndim == 0:
        limits = (_MARGIN - 1 / (size - 1), 1 - _MARGIN)
        return Parameter(given, given, lambda u, _: u, lambda _: 0.0, limits)
    below = np.tril_indices(size, -1)

    def decode(u: Array, _: Any) -> Array:
        lower = jnp.eye(size, dtype=u.dtype).at[below].set(u)
        lower /= jnp.linalg.norm(lower, axis=1, keepdims=True)
        return as_matrix(lower @ lower.T, size)

    lower = cholesky(as_matrix(given * (1 - _MARGIN), size))
    return Parameter(given, (lower / jnp.diag(lower)[:, None])[below], decode, lambda _: 0.0)
