"""Brownian-bridge order: the first coordinates, the best of a Sobol point, shape the whole path."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


@lru_cache(maxsize=16)
def _splits(steps: int) -> tuple[tuple[int, int, int], ...]:
    """(left, middle, right) for each inner grid point, in the order in which they are drawn.

    A halved grid starts with the splits of the whole one, so the two share their paths.
    """
    if steps % 2 == 0:
        coarse = tuple((2 * a, 2 * b, 2 * c) for a, b, c in _splits(steps // 2))
        return coarse + tuple((k, k + 1, k + 2) for k in range(0, steps, 2))
    splits, spans = [], [(0, steps)]
    for left, right in spans:
        if right - left > 1:
            middle = (left + right) // 2
            splits.append((left, middle, right))
            spans += [(left, middle), (middle, right)]
    return tuple(splits)


def bridge(times: Float[Array, " steps+1"]) -> Float[Array, "steps steps"]:
    """The orthogonal matrix that takes bridge coordinates to normalised increments."""
    steps = len(times) - 1
    lengths = jnp.diff(times)
    lengths = jnp.where(lengths > 0, lengths, 1e-12)[:, None]
    left, middle, right = np.array(_splits(steps), np.int32).reshape(-1, 3).T[:, None]
    step = jnp.arange(steps, dtype="int32")[:, None]
    halves = [(a <= step) & (step < b) for a, b in ((left, middle), (middle, right))]
    before, after = (jnp.where(half, lengths, 0) for half in halves)
    means = before / before.sum(axis=0, keepdims=True) - after / after.sum(axis=0, keepdims=True)
    columns = jnp.concatenate([lengths / lengths.sum(), means], axis=1) / jnp.sqrt(lengths)
    return columns / jnp.linalg.norm(columns, axis=0, keepdims=True)


def to_increments(
    matrix: Float[Array, "steps steps"], normals: Float[Array, "dimension points"]
) -> Float[Array, "dimension points"]:
    """Applies a `bridge` to each Brownian motion. Coordinates are ordered by step, then noise."""
    if len(matrix) == 1:
        return normals
    return (matrix @ normals.reshape(len(matrix), -1)).reshape(normals.shape)
