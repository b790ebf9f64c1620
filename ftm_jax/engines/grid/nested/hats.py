"""Functions held by their values at the nodes: reading between those, and projecting onto hats."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._numerics import frozen, ratio
from ....tracing.inlining import bisection
from ....tracing.levels import SMOOTH, levels_of, zeros_in_cell
from .differences import Differences, weighted
from .mesh import Mesh
from .nesting import FINE, FINEST, MIDDLE, neighbours

InCell = Callable[[Array, Array], tuple[Float[Array, " m"], Float[Array, " levels"]]]
"""Of a cell's number and a share of its width: a value, and the levels that it declares."""


def gauss(points: int, dtype: np.dtype) -> tuple[Any, Any]:
    """The Gauss–Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return ((1 + nodes) / 2).astype(dtype), (weights / 2).astype(dtype)


@jax.named_scope(SMOOTH)
def read(mesh: Mesh, y: Float[Array, "m nodes"], u: Array, like: Array | int, points: int) -> Array:
    """y at u, on the grid that has the entry `like`, by Lagrange's polynomial on so many points.

    The points stay on one side of a corner. Past an end, y goes on as it does over the last cell.
    """
    layout, points = mesh.nesting, min(points, mesh.cells + 1)
    offset, stride = (
        each[like] if isinstance(like, int) else jnp.asarray(each)[like]
        for each in (layout.start, layout.stride)
    )
    finest, lowest, highest = frozen(mesh.nodes[layout.parts[FINE]]), 0, FINEST * mesh.cells
    if isinstance(like, int):
        place = jnp.sum(finest[1:-1] <= frozen(u), dtype="int32")
    else:  # for many points at once
        place = bisection(finest[1:-1], frozen(u))
    first = place // stride - (points // 2 - 1)
    if mesh.corners is not None:
        behind = jnp.where(mesh.corners <= place, mesh.corners, lowest).max()
        ahead = jnp.where(mesh.corners > place, mesh.corners, highest).min()
        first = jnp.clip(first, behind // stride, ahead // stride + 1 - points)
    first = offset + jnp.clip(first, 0, highest // stride + 1 - points)
    nodes = jax.lax.dynamic_slice_in_dim(mesh.nodes, first, points)
    values = jax.lax.dynamic_slice_in_dim(y, first, points, axis=1)

    below, above = u < nodes[0], u > nodes[-1]
    inside = jnp.where(below, nodes[0], jnp.where(above, nodes[-1], u))
    others = ~np.eye(points, dtype=bool)
    gaps = jnp.where(others, nodes[None] - nodes[:, None], 1)
    weights = jnp.ones_like(nodes)
    for factor in jnp.where(others, (inside - nodes[:, None]) / gaps, 1):
        weights *= factor
    slopes = jnp.diff(values, axis=1) / jnp.diff(nodes)[None]
    beyond = (u - inside) * jnp.where(below, slopes[:, 0], slopes[:, -1])
    # Taking a constant out first leaves less rounding in the derivatives.
    return values[:, 0] + jnp.sum(weights[None] * (values - values[:, :1]), axis=1) + beyond


def read_value(mesh: Mesh, y: Float[Array, "m middle"], u: Array) -> Float[Array, " m"]:
    """An extrapolated y. Degree 5 leaves gamma an error of fourth order, as the value has."""
    return read(mesh, y, u, mesh.nesting.parts[MIDDLE].start, 6)


def cell_ends(mesh: Mesh, values: Array) -> tuple[Array, Array]:
    """A cell has the number of its lower node. That of a grid's last node has no width."""
    last = np.broadcast_to(mesh.nesting.last, values.shape)
    return values, jnp.where(last, values, neighbours(values)[1])


def between(ends: tuple[Array, Array], cell: Array, share: Array) -> Array:
    """Exact at both ends, so that a zero on a node is found in just one of its cells."""
    return (1 - share) * ends[0][..., cell] + share * ends[1][..., cell]


def hat_means(mesh: Mesh, falling: Array, rising: Array) -> Float[Array, "*rows nodes"]:
    """From the means over each cell of a function times the two hats that it has."""
    lower, upper = cell_ends(mesh, mesh.nodes)
    widths = jnp.broadcast_to(upper - lower, falling.shape)
    return (widths * falling + neighbours(widths * rising)[0]) / (
        (widths + neighbours(widths)[0]) / 2
    )


def cut_means(
    mesh: Mesh, fn: InCell, declares: bool, jumps: bool, points: int = 2
) -> Float[Array, "m nodes"]:
    """The mean of fn under each hat, by Gauss's rule on pieces that end where it kinks or jumps.

    Unless it `declares` all those places, they are read from its trace too.
    """
    dtype = mesh.nodes.dtype
    rule, shares_of_piece = gauss(points, dtype)

    def moments(cell: Array) -> list[Array]:
        levels: Callable = lambda share: fn(cell, share)[1]  # noqa: E731
        if not declares:
            walk, constants = levels_of(partial(fn, cell), jnp.zeros((), dtype))
            levels = partial(walk, constants)
        cuts = _cuts(levels, jumps, dtype)
        weights = jnp.outer(
            jnp.diff(jnp.pad(cuts, 1, constant_values=(0, 1))), shares_of_piece
        ).ravel()
        # A zero on a node leaves a piece of no width. It grows as the zero moves, so it must read
        # the function on its own side.
        hair = float(jnp.finfo(dtype).eps) ** 0.6 * jumps
        ends = jnp.pad(cuts, 1, constant_values=(-hair, 1 + hair))
        shares = (ends[:-1, None] + jnp.diff(ends)[:, None] * rule[None]).ravel()
        values = weights[:, None] * jax.vmap(lambda share: fn(cell, share)[0])(shares)
        tests = [1 - shares, shares, *([_bubble(1 - shares), _bubble(shares)] if jumps else [])]
        return [jnp.sum(test[:, None] * values, axis=0) for test in tests]

    # A cell of no width reads the one before it, as fn may have no value on the end of the range.
    cells = np.arange(len(mesh.nodes), dtype="int32") - mesh.nesting.last
    falling, rising, *bubbles = jax.vmap(moments, 0, 1)(cells)
    means = hat_means(mesh, falling, rising)
    if not jumps:
        return means
    # Hats see the state prices as straight within a cell, so the derivative in the place of a jump
    # would be rough. These moments add their curvature there.
    lower, upper = cell_ends(mesh, mesh.nodes)
    bends = hat_means(mesh, *(each * (upper - lower)[None] ** 2 for each in bubbles))
    inner = ~(mesh.nesting.first | mesh.nesting.last)[None]
    return means - jnp.where(
        inner, weighted(Differences.of(mesh).second, jnp.where(inner, bends, 0)), 0
    )


def _bubble(share: Array) -> Array:
    """What a unit second derivative at a cell's upper node takes off a cubic, less its mean."""
    return share * (1 - share**2) / 6 - share / 12


def _cuts(levels: Callable[[Array], Array], jumps: bool, dtype: np.dtype) -> Float[Array, " cuts"]:
    """Up to three shares of a cell: the first zero of any level, the last, and their mean."""
    zeros, found = zeros_in_cell(levels, jumps, dtype)
    if not len(zeros):
        return zeros
    first, last = jnp.where(found, zeros, 2).min(), jnp.where(found, zeros, -1).max()
    mean = ratio(jnp.where(found, zeros, 0).sum(), found.sum(dtype=dtype))
    cuts = [[first], [first, last], [first, mean, last]][min(len(zeros), 3) - 1]
    spare = np.linspace(0, 1, len(cuts) + 2, dtype=dtype)[1:-1]
    return jnp.where(found.any(), jnp.stack(cuts), spare)


def project(
    mesh: Mesh, fn: InCell, declares: bool, jumps: bool, points: int = 2
) -> Float[Array, "m nodes"]:
    """Γ fn: its means under the hats, sharpened by a step of Jacobi's towards the L² projection.

    That keeps both its integral and any straight line as they are, and so put–call parity.
    """
    means, (lower, upper) = (
        cut_means(mesh, fn, declares, jumps, points),
        cell_ends(mesh, mesh.nodes),
    )
    widths, before = upper - lower, neighbours(upper - lower)[0]
    left, right = cell_ends(mesh, (widths - before) / 3)  # from each node to its hat's centroid
    fluxes = ratio(widths**2 / 6, widths + right - left)[None] * (cell_ends(mesh, means)[1] - means)
    return means - (fluxes - neighbours(fluxes)[0]) / ((widths + before) / 2)[None]
