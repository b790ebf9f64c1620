"""Putting nodes on the places where y stays kinked."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics import frozen, interpolate

_CLEARANCE = 0.01  # of a cell: corners that are nearer to each other, or to an end, share a node


def through(
    nodes: Float[Array, " nodes"], corners: Float[Array, " corners"], stretch: bool
) -> tuple[Float[Array, " nodes"], Int[Array, " corners"]]:
    """The nodes, with the nearest free one on each corner that is inside, and which those are.

    A corner that gets none has the number 0. The other nodes stand still, or `stretch` to fit.
    """
    corners, cells = jnp.sort(corners), len(nodes) - 1
    numbers = np.arange(cells + 1, dtype=nodes.dtype)
    wanted = interpolate(frozen(corners), frozen(nodes), numbers)
    new = (jnp.diff(wanted, prepend=0) > _CLEARANCE) & (wanted < cells - _CLEARANCE)
    needed = jnp.cumsum(new, dtype=nodes.dtype)
    spare = jax.lax.cummax(jnp.where(new, jnp.round(wanted) - needed, 0))
    new &= needed < cells
    places = jnp.where(new, needed + jnp.clip(spare, 0, jnp.maximum(cells - 1 - needed[-1], 0)), 0)
    if stretch:
        both = jax.lax.cummax(jnp.stack([places, jnp.where(new, wanted, 0)]), axis=1)
        knots, values = jnp.pad(both, ((0, 0), (1, 1)), constant_values=(0, cells))
        nodes = interpolate(interpolate(numbers, knots, values), numbers, nodes)
    taken = (numbers[:, None] == places[None]) & new[None]
    nodes = jnp.where(taken.any(axis=1), jnp.where(taken, corners[None], 0).sum(axis=1), nodes)
    return nodes, places.astype("int32")
