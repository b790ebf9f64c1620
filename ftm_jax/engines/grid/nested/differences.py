"""Three-point differences on uneven cells, which are exact for a parabola in the state."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._numerics import ratio
from .mesh import Mesh
from .nesting import neighbours

Y = Float[Array, "m nodes"]
Nodal = Float[Array, " nodes"]


class Differences(NamedTuple):
    """Weights of y at the node before, less y at the node, and the same for the node after."""

    first: tuple[Nodal, Nodal]
    second: tuple[Nodal, Nodal]

    @classmethod
    def of(cls, mesh: Mesh) -> "Differences":
        """A wall reflects whatever noise it has. Beyond any other end, y goes on straight."""
        layout, (before, after) = mesh.nesting, neighbours(mesh.nodes)
        below = jnp.where(layout.first, 0, mesh.nodes - before)
        above = jnp.where(layout.last, 0, after - mesh.nodes)
        span, ends = below + above, layout.first | layout.last
        down, up = ratio(1 / span, below), ratio(1 / span, above)
        bends = 2 * (~ends | mesh.at_ends(mesh.walls)).astype(span.dtype)
        first = -down * jnp.where(ends, span, above), up * jnp.where(ends, span, below)
        return cls(first, (bends * down, bends * up))


def weighted(weights: tuple[Nodal, Nodal], y: Y) -> Y:
    before, after = neighbours(y)
    return weights[0][None] * (before - y) + weights[1][None] * (after - y)
