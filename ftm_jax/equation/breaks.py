"""Finding the times at which an equation's coefficients jump."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs import updated
from .._numerics import frozen
from ..sampling import kinks
from ..tracing.functions import traced_in
from .dated import closeness
from .problem import Problem


def jumps_of(fn: Callable[[Array], Array], horizon: Array) -> Float[Array, " located"]:
    """The times of the largest jumps of a vector fn(t), and infinity for each that it lacks."""
    horizon = frozen(horizon)

    def scaled(s: Array) -> Array:
        return fn(horizon * (1 + s) / 2)

    places, near = kinks.locate(scaled, jnp.ones_like(horizon)), closeness(horizon)
    before, after = (jax.vmap(scaled)(places + side) for side in (-near, near))
    jumps = jnp.any(
        jnp.abs(after - before) > near**0.5 * (jnp.abs(after) + jnp.abs(before)), axis=1
    )
    inside = jumps & (jnp.abs(places) < 1 - 4 * near)
    return jnp.sort(jnp.where(inside, horizon * (1 + places) / 2, jnp.inf))


def with_breaks(problem: Problem, steps: int) -> Problem:
    """Unless it has its own, the jumps at x0 become dates, if there are steps to spare for them."""
    functions = traced_in((problem.forward, problem.affine, problem.remainder))
    if (
        problem.breaks is not None
        or not any(fn.jumps_with(0) for fn in functions)
        or steps < problem.periods + kinks.MOST_LOCATED
    ):
        return problem
    still = frozen(problem)
    process = still.process()
    y, z = (jnp.ones(n * still.components, still.dtype) for n in (1, still.noises))

    def coefficients(t: Array) -> Array:
        parts = (
            *process.generator(t, process.x0),
            still.a(t),
            still.b(t),
            still.driver(t, process.x0, y, z),
        )
        return jnp.concatenate([part.ravel() for part in parts])

    return updated(
        problem, breaks=jnp.minimum(jumps_of(coefficients, still.horizon), problem.horizon)
    )
