"""Finding the times at which an equation's coefficients jump."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._inputs import updated
from .._numerics import frozen
from ..sampling import kinks
from ..tracing.functions import traced_in
from .dated import closeness
from .problem import Problem


def with_breaks(problem: Problem, steps: int) -> Problem:
    """The largest such jumps at x0 become dates, if there are steps to spare for them."""
    functions = traced_in((problem.forward, problem.affine, problem.remainder))
    if (
        not any(fn.jumps_with(0) for fn in functions)
        or steps < problem.periods + kinks.MOST_LOCATED
    ):
        return problem
    still = frozen(problem)
    process, horizon = still.process(), still.horizon
    y, z = (jnp.ones(n * still.components, still.dtype) for n in (1, still.noises))

    def coefficients(s: Array) -> Array:
        t = horizon * (1 + s) / 2
        parts = (
            *process.generator(t, process.x0),
            still.a(t),
            still.b(t),
            still.driver(t, process.x0, y, z),
        )
        return jnp.concatenate([part.ravel() for part in parts])

    places, near = kinks.locate(coefficients, jnp.ones_like(horizon)), closeness(horizon)
    before, after = (jax.vmap(coefficients)(places + side) for side in (-near, near))
    jumps = jnp.any(
        jnp.abs(after - before) > near**0.5 * (jnp.abs(after) + jnp.abs(before)), axis=1
    )
    found = jnp.where(
        jumps & (jnp.abs(places) < 1 - 4 * near), horizon * (1 + places) / 2, problem.horizon
    )
    known = () if problem.breaks is None else (problem.breaks,)
    return updated(problem, breaks=jnp.sort(jnp.concatenate([*known, found])))
