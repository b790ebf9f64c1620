"""Two rates on a European in a flat market, where the volatility is low beside their gap.

The price is the highest over all the ways in which a counterparty can switch between the rates.
As the volatility goes to 0, one constant rate is best, and the optimal paths lie along it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ..._numerics import anywhere, frozen, ratio, safe_sqrt, variation
from ...tracing.inlining import scan
from ..contracts.clauses import Paid

_FREE_SHIFT = 1.0  # deviations from the centre of a series, within which it is good
_TOLERANCE = 5e-4  # of the price: the gap between its two bounds within which one rate suffices
_RATES, _ZOOMS = 128, 6


class Flat(NamedTuple):
    paid: Paid
    maturity: Array
    sign: Array
    spot: Array
    vol: Array
    dividend: Array
    lend: Array
    borrow: Array


def centring(flat: Flat, shift: Array, swept: Array) -> tuple[Array, Bool[Array, ""], float]:
    """The best constant rate if it must do alone. A series on several assets is kept near it."""
    lend, borrow, maturity = flat.lend, flat.borrow, flat.maturity
    gap, middle = borrow - lend, (borrow + lend) / 2
    moves = ~swept if flat.spot.size == 1 else shift > 2 * _FREE_SHIFT
    best, suffices = jax.lax.cond(
        anywhere(moves), _best, lambda still: (still.lend, jnp.array(False)), frozen(flat)
    )
    # Between the two rates, the best one holds the forward still as the market moves.
    log_forward = jnp.log(flat.spot) + (best - flat.dividend) * maturity
    inner, edge = best - ratio(variation(log_forward.mean()), maturity), 1e-4 * gap
    best = jnp.where(best <= lend + edge, lend, jnp.where(best >= borrow - edge, borrow, inner))
    room = frozen(_FREE_SHIFT * ratio(gap, shift))
    near_best = jnp.where(swept, jnp.clip(middle, best - room, best + room), best)
    return jnp.where(moves, near_best, middle)[None], moves & suffices, _TOLERANCE


def _best(flat: Flat) -> tuple[Array, Bool[Array, ""]]:
    """The constant rate with the highest price, and whether it suffices.

    The true price lies between this one and that of a counterparty who knows W(T) in advance, so it
    is found when the two agree.
    """
    paid, maturity, sign, spot, vol, dividend, lend, borrow = flat
    one_asset, dtype = spot.size == 1, spot.dtype
    normals = np.linspace(-6, 6, 49, dtype=dtype) if one_asset else np.zeros(1, dtype)
    weights = np.exp(-(normals**2) / 2) / np.exp(-(normals**2) / 2).sum()
    shares, deviation = np.linspace(0, 1, _RATES + 1, dtype=dtype), safe_sqrt(maturity)

    @jax.vmap
    def discounted(rate: Array, normal: ArrayLike) -> Array:
        growth = (rate - dividend - vol**2 / 2) * maturity
        final = spot * jnp.exp(growth + vol * deviation * normal)
        return sign * jnp.exp(-rate * maturity) * paid(final)

    def zoom(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        low, width = ends
        rates = low + width * shares
        values = jax.vmap(lambda rate: discounted(jnp.full(len(normals), rate), normals))(rates)
        means = values @ weights
        top = jnp.argmax(means).astype(dtype)
        first, last = jnp.maximum(top - 1, 0) / _RATES, jnp.minimum(top + 1, _RATES) / _RATES
        return (low + width * first, width * (last - first)), (values.max(axis=0), means.max())

    (low, width), (highest, means) = scan(zoom, (lend, borrow - lend), length=_ZOOMS)
    best, lower = low + width / 2, means[-1]
    steered = jnp.clip(best - ratio(vol.ravel()[0] * normals, deviation), lend, borrow)
    upper = jnp.maximum(highest.max(axis=0), discounted(steered, normals)) @ weights
    negligible = 100 * jnp.finfo(dtype).eps * spot.max()
    suffices = upper - lower <= _TOLERANCE * jnp.abs(lower) + negligible
    return best, suffices & (one_asset | jnp.all(vol == 0))
