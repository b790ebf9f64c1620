"""Linear systems along one axis, for many lines at once, by static condensation.

An element's inner nodes meet only its own two ends. Taking them out leaves a small system in the
ends of the elements. Lines are on the last axis. The matrices are near enough to definite to need
no pivoting, so this is all plain array operations, on any device. Batched calls to LAPACK take
three times as long, and several at once can deadlock on a CPU with few cores.
"""

from collections.abc import Callable
from itertools import groupby

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....tracing.inlining import scan

Lines = Float[Array, "m nodes lines"]


def _gauss_jordan(matrix: Float[Array, "n n *batch"], pivots: np.ndarray) -> Array:
    """Gauss–Jordan elimination in place."""
    index = np.arange(len(matrix), dtype="int32").reshape(-1, *(1,) * (matrix.ndim - 1))

    def exchange(matrix: Array, k: Array) -> tuple[Array, None]:
        in_row, in_column = index == k, index.swapaxes(0, 1) == k
        row = jnp.where(in_column, 1, matrix[k][None]) / matrix[k, k][None, None]
        rest = jnp.where(in_column, 0, matrix) - matrix[:, k][:, None] * row
        return jnp.where(in_row, row, rest), None

    return scan(exchange, matrix, pivots.astype("int32"))[0] if len(pivots) else matrix


def _inverse(below: Array, diagonal: Array, above: Array) -> Float[Array, "n n lines"]:
    """Of a tridiagonal matrix, by cyclic reduction: each round moves the bands twice as far out.

    A row holds its two bands and then its row of the inverse, all divided by its diagonal.
    """
    size = len(diagonal)
    unit = jnp.broadcast_to(np.eye(size, dtype=below.dtype)[..., None], (size, *below.shape))
    column = np.arange(size + 2)[None, :, None]

    def reduce(rows: Array, neighbours: Array) -> tuple[Array, None]:
        before, after = (rows.at[each].get(mode="promise_in_bounds") for each in neighbours)
        left, right = rows[:, :1], rows[:, 1:2]
        rest = jnp.where(column < 2, 0, rows) - jnp.where(column == 1, 0, left * before)
        rest -= jnp.where(column == 0, 0, right * after)
        return rest / (1 - left * before[:, 1:2] - right * after[:, :1]), None

    strides = 2 ** np.arange((size - 1).bit_length())[:, None, None] * np.array([[-1], [1]])
    rows = jnp.concatenate([below[:, None], above[:, None], unit], axis=1) / diagonal[:, None]
    return scan(reduce, rows, ((np.arange(size) + strides) % size).astype("int32"))[0][:, 2:]


def factored(
    blocks: Float[Array, "slots slots elements lines"], places: np.ndarray
) -> Callable[[Lines], Lines]:
    """The inverse of the sum of the elements' blocks. `places` gives the node of each slot."""
    slots, degrees = places.shape[1], places[:, -1] - places[:, 0]
    spare = places[:, 1:-1] == places[:, -1:]  # the slots that an element of a lower degree lacks
    unit = np.eye(slots, dtype=blocks.dtype)[..., None] * np.pad(spare.T, ((1, 1), (0, 0)))[None]
    blocks = _gauss_jordan(blocks + unit[..., None], np.arange(1, slots - 1))

    def shared(first: Array, last: Array) -> Array:
        """At each vertex, the sum over the element that it starts and the one that it ends."""
        room = [(0, 0)] * (first.ndim - 2)
        return jnp.pad(first, [*room, (0, 1), (0, 0)]) + jnp.pad(last, [*room, (1, 0), (0, 0)])

    zero = jnp.zeros_like(blocks[0, 0])
    inverse = _inverse(
        shared(zero, blocks[-1, 0]),
        shared(blocks[0, 0], blocks[-1, -1]),
        shared(blocks[0, -1], zero),
    )

    def solve(right: Lines) -> Lines:
        slotted = _by_element(right[:, :-1], degrees)
        alone = sum(
            (blocks[None, :, k] * slotted[:, k, None] for k in range(1, slots - 1)),
            0 * blocks[None, :, 0],
        )
        on_vertices = jnp.concatenate([slotted[:, 0], right[:, -1:]], axis=1)
        on_vertices += shared(alone[:, 0], alone[:, -1])
        at_ends = jnp.sum(inverse[None] * on_vertices[:, None], axis=2)
        starts, ends = at_ends[:, None, :-1], at_ends[:, None, 1:]
        inner = alone[:, 1:-1] - blocks[None, 1:-1, 0] * starts - blocks[None, 1:-1, -1] * ends
        solved = _by_node(jnp.concatenate([starts, inner], axis=1), degrees)
        return jnp.concatenate([solved, at_ends[:, -1:]], axis=1)

    return solve


def _runs(degrees: np.ndarray) -> list[tuple[int, int]]:
    """Each degree, and how many elements in a row have it."""
    return [(int(degree), len(list(run))) for degree, run in groupby(degrees)]


def _by_element(y: Lines, degrees: np.ndarray) -> Float[Array, "m slots-1 elements lines"]:
    """Each element's nodes but its last. Spare slots are 0.

    These two use slices, as the transpose of a gather is a scatter, which a CPU does row by row.
    """
    parts, start = [], 0
    for degree, count in _runs(degrees):
        run = y[:, start : start + degree * count].reshape(len(y), count, degree, y.shape[-1])
        parts.append(jnp.pad(run, ((0, 0), (0, 0), (0, int(degrees[0]) - degree), (0, 0))))
        start += degree * count
    return jnp.concatenate(parts, axis=1).swapaxes(1, 2)


def _by_node(y: Float[Array, "m slots-1 elements lines"], degrees: np.ndarray) -> Lines:
    parts, start = [], 0
    for degree, count in _runs(degrees):
        run = y[:, :degree, start : start + count].swapaxes(1, 2)
        parts.append(run.reshape(len(y), degree * count, y.shape[-1]))
        start += count
    return jnp.concatenate(parts, axis=1)
