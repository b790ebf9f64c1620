"""Γ of a function that may kink or jump, by Gauss–Legendre pieces that end where it does."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._numerics import frozen
from ....sampling import lines
from ....tracing.inlining import each
from ....tracing.levels import levels_of
from .axis import Axis

_MOST_CUTS = {1: 8, 2: 3, 3: 2}  # of an element, by the number of axes
CUTS_ON_A_LINE = 4
_CELLS = 8


def project(
    axes: tuple[Axis, ...],
    fn: Callable[[Array], tuple[Array, Array]],
    centre: Float[Array, " n"],
    points: int,
    smooth: Callable[[], Array] | None = None,
    most_cuts: int | None = None,
) -> Float[Array, "m terms"]:
    """fn(u) gives a value and its declared levels. If it has no levels at all, `smooth` will do.

    The integrals nest. Each seeks its zeros on the line where the later coordinates are `centre`'s.
    """
    levels, parameters = levels_of(fn, centre)
    number = jax.eval_shape(levels, parameters, centre).size
    if smooth is not None and not number:
        return smooth()
    most, one = min(2 * number, most_cuts or _MOST_CUTS[len(axes)]), jnp.ones((), centre.dtype)

    def cuts(point: Callable[..., Array]) -> Array:
        if not number:
            return jnp.stack([-one, one])
        zeros, found = lines.crossings(
            lambda s: levels(parameters, point(s)),
            lambda s: levels(frozen(parameters), point(s, frozen)),
            one,
            _CELLS,
        )
        same = jnp.abs(zeros[:, None] - zeros[None]) < jnp.finfo(one.dtype).eps ** 0.6
        found &= ~jnp.any(same & found[None] & np.tri(len(zeros), k=-1, dtype=bool), axis=1)
        zeros = jnp.sort(jnp.where(found, zeros, 2))[:most]
        spare = np.linspace(-1, 1, most + 2, dtype=one.dtype)[1:-1]
        return jnp.concatenate(
            [-one[None], jnp.sort(jnp.where(zeros < 2, zeros, spare)), one[None]]
        )

    def integral(j: int, u: Array) -> Float[Array, "*nodes m"]:
        if j == len(axes):
            return fn(u)[0]
        axis = axes[j]
        count, slots = axis.elements.places.shape
        rule = np.polynomial.legendre.leggauss(max(-(-points // count), slots))
        nodes, weights = (x.astype(one.dtype)[None] for x in rule)

        def over(element: Array) -> Array:
            line = u, axis.edges[element], axis.halves[element]

            def point(s: Array, held: Callable = lambda x: x) -> Array:
                u, start, half = held(line)
                return jnp.where(np.arange(len(axes)) == j, start + half * (1 + s), u)

            ends = cuts(point)
            halves = jnp.diff(ends)[:, None] / 2
            s = (ends[:-1, None] + halves * (1 + nodes)).ravel()
            table = jax.vmap(axis.polynomials, (None, 0), 1)(element, s)
            beside = s + jnp.repeat(_past_the_edges(halves[:, 0], element, count), nodes.size)
            values = jax.vmap(lambda s: integral(j + 1, point(s)))(beside)
            return jnp.tensordot(table * (line[2] * halves * weights).reshape(1, -1), values, 1)

        elements = jnp.arange(count, dtype="int32")
        large = j == 0 and len(axes) == 3
        sums = axis.assembled(
            each(jax.checkpoint(over), elements) if large else jax.vmap(over)(elements)
        )
        return sums / jnp.expand_dims(axis.masses(), range(1, sums.ndim))

    values = integral(0, centre)
    return values.reshape(-1, values.shape[-1]).T


def _past_the_edges(halves: Float[Array, " pieces"], element: Array, count: int) -> Array:
    """How far to shift the points of each piece, to read the function on that piece's own side.

    A zero on an edge leaves a piece of no width. It has no weight, but grows as the zero moves.
    """
    hair, piece = float(jnp.finfo(halves.dtype).eps) ** 0.5, np.arange(len(halves))
    first, last = (piece == 0) & (element > 0), (piece == piece[-1]) & (element < count - 1)
    outward = last.astype(halves.dtype) - first.astype(halves.dtype)
    return jnp.where(halves < hair, 2 * hair * outward, 0)
