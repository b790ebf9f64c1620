"""Hermite polynomials, orthonormal under the standard normal law."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import precise
from ..tracing.inlining import scan

_UNROLLED = 8


def _recur(order: int, x: Array, first: Array, read: Callable[[Array], Array]) -> Array:
    """read(first · h_n(x)) for each n."""

    def advance(pair: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, (x * now - factors[0] * before) * factors[1]), read(now)

    n = np.arange(order + 1)
    factors = np.column_stack([n**0.5, (n + 1) ** -0.5]).astype(x.dtype)
    return scan(advance, (0 * first, first), factors)[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def hermite(order: int, x: Float[Array, "*shape"]) -> Float[Array, "order+1 *shape"]:
    """h_0(x), ..., h_order(x), by √(n+1) h_{n+1} = x h_n − √n h_{n−1}.

    |h_n(x)| < 1.09 exp(x²/4) for every n, so high orders do not overflow.
    """
    if order <= _UNROLLED:
        rows = [jnp.ones_like(x), x]
        for n in range(1, order):
            rows.append((x * rows[n] - n**0.5 * rows[n - 1]) * (n + 1) ** -0.5)
        return jnp.stack(rows[: order + 1])
    return _recur(order, x, jnp.ones_like(x), lambda row: row)


@hermite.defjvp
def _hermite_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """h_n' = √n h_{n−1}, which is far cheaper than differentiating the recurrence."""
    (x,), (dx,) = primals, tangents
    table = hermite(order, x)
    roots = jnp.sqrt(jnp.arange(order + 1, dtype=x.dtype)).reshape((-1,) + (1,) * x.ndim)
    return table, roots * jnp.concatenate([table[:1], table[:-1]]) * dx[None]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def hermite_sums(
    order: int, x: Float[Array, " points"], weights: Float[Array, "m points"]
) -> Float[Array, "m order+1"]:
    """Σ weights · h_n(x) for each n, without the memory for a table that is used only once."""
    return _recur(order, x[None], weights, lambda row: row @ jnp.ones_like(x)).T


@hermite_sums.defjvp
@precise
def _hermite_sums_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(lambda x, weights: weights @ hermite(order, x).T, primals, tangents)
