"""Hermite polynomials, orthonormal under the standard normal law."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_UNROLLED = 8


def _advance(x: Array, pair: tuple[Array, Array], n: Array) -> tuple[Array, Array]:
    before, now = pair
    return now, (x * now - jnp.sqrt(n) * before) * jax.lax.rsqrt(n + 1)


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

    def advance(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        return _advance(x, pair, n), pair[1]

    degrees = jnp.arange(order + 1, dtype=x.dtype)
    return jax.lax.scan(advance, (jnp.zeros_like(x), jnp.ones_like(x)), degrees)[1]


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

    def advance(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        return _advance(x[None], pair, n), pair[1] @ jnp.ones_like(x)

    degrees = jnp.arange(order + 1, dtype=x.dtype)
    return jax.lax.scan(advance, (jnp.zeros_like(weights), weights), degrees)[1].T


@hermite_sums.defjvp
def _hermite_sums_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(lambda x, weights: weights @ hermite(order, x).T, primals, tangents)
