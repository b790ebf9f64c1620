"""Linear systems along one axis, for many lines at once, by static condensation.

An element's inner nodes meet only its own two ends. Taking them out leaves a small system in the
ends of the elements. Lines are on the last axis. The matrices are near enough to definite to need
no pivoting, so this is all plain array operations, on any device. Batched calls to LAPACK take
three times as long, and several at once can deadlock on a CPU with few cores.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...tracing.inlining import scan

Lines = Float[Array, "m nodes lines"]


def _exchanged(matrix: Float[Array, "n n *batch"], pivots: np.ndarray) -> Array:
    """Gauss–Jordan elimination in place. With all the pivots, this is the inverse."""
    index = np.arange(len(matrix), dtype="int32").reshape(-1, *(1,) * (matrix.ndim - 1))

    def exchange(matrix: Array, k: Array) -> tuple[Array, None]:
        in_row, in_column = index == k, index.swapaxes(0, 1) == k
        row = jnp.where(in_column, 1, matrix[k][None]) / matrix[k, k][None, None]
        rest = jnp.where(in_column, 0, matrix) - matrix[:, k][:, None] * row
        return jnp.where(in_row, row, rest), None

    return scan(exchange, matrix, pivots.astype("int32"))[0] if len(pivots) else matrix


def factored(
    blocks: Float[Array, "slots slots elements lines"], places: np.ndarray
) -> Callable[[Lines], Lines]:
    """The inverse of the sum of the elements' blocks. `places` gives the node of each slot."""
    count, slots = places.shape
    vertices = np.append(places[:, 0], places[-1, -1])
    spare = places[:, 1:-1] == places[:, -1:]  # the slots that an element of a lower degree lacks
    unit = np.eye(slots, dtype=blocks.dtype)[..., None] * np.pad(spare.T, ((1, 1), (0, 0)))[None]
    blocks = _exchanged(blocks + unit[..., None], np.arange(1, slots - 1))

    def shared(first: Array, last: Array) -> Array:
        """At each vertex, the sum over the element that it starts and the one that it ends."""
        room = [(0, 0)] * (first.ndim - 2)
        return jnp.pad(first, [*room, (0, 1), (0, 0)]) + jnp.pad(last, [*room, (1, 0), (0, 0)])

    zero = jnp.zeros_like(blocks[0, 0])
    bands = (
        shared(zero, blocks[-1, 0]),
        shared(blocks[0, 0], blocks[-1, -1]),
        shared(blocks[0, -1], zero),
    )
    masks = (np.eye(count + 1, k=k, dtype=bool)[..., None] for k in (-1, 0, 1))
    banded = sum(jnp.where(mask, band[:, None], 0) for mask, band in zip(masks, bands, strict=True))
    inverse = _exchanged(jnp.asarray(banded), np.arange(count + 1))
    # Where each node is among the vertices, followed by the inner slots.
    source = np.unique(np.append(vertices, places[:, 1:-1].T), return_index=True)[1]

    def solve(right: Lines) -> Lines:
        inner = right[:, places[:, 1:-1].T]
        alone = sum(
            (blocks[None, :, k + 1] * inner[:, k, None] for k in range(slots - 2)),
            0 * blocks[None, :, 0],
        )
        at_ends = jnp.sum(
            inverse[None] * (right[:, vertices] + shared(alone[:, 0], alone[:, -1]))[:, None],
            axis=2,
        )
        inner = (
            alone[:, 1:-1]
            - blocks[None, 1:-1, 0] * at_ends[:, None, :-1]
            - blocks[None, 1:-1, -1] * at_ends[:, None, 1:]
        )
        return jnp.concatenate([at_ends, inner.reshape(len(right), -1, right.shape[-1])], axis=1)[
            :, source
        ]

    return solve
