"""Paths that an exit ends."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .problem import Problem


def stopped_paths(
    problem: Problem, times: Array, x: Array, y: Array, z: Array
) -> tuple[Array, Array, Array]:
    """A path stays where it first is on a face of the exit or beyond, with that value."""
    if problem.exit is None:
        return x, y, z
    reached = jax.vmap(jax.vmap(problem.exit.reached, -1))(x)
    y = jax.vmap(jax.vmap(problem.stopped, (None, -1, 1), 1))(times, x, y)
    steps = jnp.arange(len(times), dtype="int32")[:, None]
    first = jnp.where(reached, steps, len(times)).min(axis=0, keepdims=True)
    held = jax.vmap(lambda values, index: values[index], -1, -1)
    x, y = (held(each, jnp.minimum(steps, first)) for each in (x, y))
    return x, y, jnp.where((steps < first)[:, None], z, 0)
