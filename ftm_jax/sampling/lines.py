"""Integration along a line, in pieces whose ends follow the kinks of the integrand."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics import ratio, variation
from ..tracing.inlining import repeat
from .points import Chunk

NODES = 12  # Gauss–Legendre nodes in each piece
_WIDENED, _WIDTH = 4, 1.3  # how many leading coordinates are spread out, and by what factor
_CLEARANCE = 2e-3  # deviations: the edge of a panel that is nearer to a kink moves aside
_BISECTIONS, _NEWTON_STEPS = 5, 3

Levels = Callable[[Float[Array, ""]], Float[Array, " levels"]]


def across(
    direction: Float[Array, " n"], normals: Float[Array, "n-1 points"]
) -> Float[Array, "n points"]:
    """Points on the plane orthogonal to a unit vector, by the reflection that takes e₁ to it."""
    mirror = (jnp.where(direction[0] < 0, -direction, direction)).at[0].add(1)
    padded = jnp.pad(normals, ((1, 0), (0, 0)))
    return padded - mirror[:, None] * (mirror @ padded / mirror[0])[None]


def widen_points(chunk: Chunk) -> Chunk:
    """Spreads the leading coordinates out, and weights the points back.

    A log-normal integrand is unbounded on the unit cube, which spoils the rate of Sobol points.
    Weighted, it falls to 0 at the faces.
    """
    leading = chunk.normals[:_WIDENED]
    log_ratio = len(leading) * np.log(_WIDTH).item() - (_WIDTH**2 - 1) / 2 * (leading**2).sum(
        axis=0
    )
    normals = chunk.normals.at[:_WIDENED].multiply(_WIDTH)
    return chunk._replace(normals=normals, weights=chunk.weights * jnp.exp(log_ratio))


def crossings(
    levels: Levels, still: Levels, reach: Float[Array, ""], cells: int
) -> tuple[Float[Array, " roots"], Bool[Array, " roots"]]:
    """The first and last zero of each level on ±reach, and whether each exists.

    The zeros have the right derivatives, to third order, in whatever `levels` closes over. They
    are sought on `still`, which is the same function without derivatives.
    """
    grid = reach * np.linspace(-1, 1, cells + 1, dtype=reach.dtype)
    above = jax.vmap(still, out_axes=1)(grid) > 0
    changes = above[:, 1:] != above[:, :-1]
    number, place = len(above), jnp.arange(cells, dtype="int32")[None]
    first = jnp.min(jnp.where(changes, place, cells), axis=1)
    last = jnp.max(jnp.where(changes, place, -1), axis=1)
    found = jnp.concatenate([first < cells, last > first])
    rising = jnp.concatenate([~above[:, 0], above[:, -1]])
    own = jnp.tile(jnp.eye(number, dtype=bool), (2, 1))

    def level(s: Float[Array, " roots"], levels: Levels = still) -> Float[Array, " roots"]:
        return jnp.where(own, jax.vmap(levels)(s), 0).sum(axis=1)

    def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket
        passed = (level(low + width / 2) > 0) == rising
        return jnp.where(passed, low, low + width / 2), width / 2

    width = 2 * reach / cells
    cell = jnp.where(found, jnp.concatenate([first, last]), cells // 2).astype(reach.dtype)
    low, width = repeat(_BISECTIONS, bisect, (cell * width - reach, width))

    def newton(s: Array) -> Array:
        return jnp.clip(s - ratio(*_with_slope(level, s)), low, low + width)

    zero = repeat(_NEWTON_STEPS, newton, low + width / 2)
    return tracked(lambda s: level(s, levels), lambda s: jnp.where(found, level(s), 0), zero), found


def _with_slope(level: Callable[[Array], Array], s: Array) -> tuple[Array, Array]:
    return jax.jvp(level, (s,), (jnp.ones_like(s),))


def tracked(level: Callable, still: Callable, s: Float[Array, " roots"]) -> Float[Array, " roots"]:
    """s, with the derivatives that keep each entry of level(s) where it is."""
    value, slope = _with_slope(still, s)
    moved = s
    for _ in range(3):  # each chord step makes one more derivative right
        moved -= ratio(level(moved) - value, slope)
    return s + variation(moved)


def pieces(
    zeros: Float[Array, " roots"], found: Bool[Array, " roots"], reach: Array, panels: int
) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Nodes and normal weights over even panels on ±reach, each split at the zeros in it."""
    even = reach * np.linspace(-1, 1, panels + 1, dtype=reach.dtype)
    # A piece of no width would have its nodes on the kink, and take the derivative of either side.
    crowded = jnp.any(found[None] & (jnp.abs(even[:, None] - zeros[None]) < _CLEARANCE), axis=1)
    even = jnp.where(crowded, even + 2.7 * _CLEARANCE, even)
    edges = _sorted(jnp.concatenate([even, jnp.where(found, zeros, reach)]))
    nodes, weights = (jnp.asarray(x, reach.dtype) for x in np.polynomial.legendre.leggauss(NODES))
    half = jnp.diff(edges)[:, None] / 2
    s = edges[:-1, None] + half * (1 + nodes[None])
    return s.ravel(), (half * weights[None] * jnp.exp(-(s**2) / 2) * (2 * np.pi) ** -0.5).ravel()


def nulls(weights: Float[Array, " nodes"]) -> Float[Array, "1 nodes"]:
    """For the nodes of `pieces`: the highest of Legendre's polynomials that each piece tells."""
    top = np.polynomial.Legendre.basis(NODES - 1)(np.polynomial.legendre.leggauss(NODES)[0])
    return jnp.asarray(np.resize(top, (1, len(weights))), weights.dtype)


def follow(
    s: Float[Array, ""], zeros: Float[Array, " roots"], found: Bool[Array, " roots"], reach: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A shift of one sampled point, and a change of its log weight, both of value 0.

    Under differentiation the line stretches with its zeros, so that no point crosses a kink and
    the weights carry the derivative instead.
    """
    knots = _sorted(jnp.concatenate([jnp.where(found, zeros, reach), jnp.stack([-reach, reach])]))
    at = jax.lax.stop_gradient(knots)
    between = (at[:-1] <= s) & (s < at[1:])
    stretch = ratio(jnp.diff(knots - at), jnp.diff(at))
    shift = jnp.where(between, (knots - at)[:-1] + stretch * (s - at[:-1]), 0).sum()
    log_weight = jnp.log1p(jnp.where(between, stretch, 0).sum()) - shift * (s + shift / 2)
    return variation(shift), variation(log_weight)


def _sorted(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """A sort by counting, which for a few entries vectorises over lines far better than `sort`."""
    if len(x) > 32:
        return jnp.sort(x)
    index = jnp.arange(len(x), dtype="int32")
    earlier = (x[None] < x[:, None]) | ((x[None] == x[:, None]) & (index[None] < index[:, None]))
    rank = earlier.sum(axis=1, dtype="int32")
    return jnp.where(rank[None] == index[:, None], x[None], 0).sum(axis=1)
