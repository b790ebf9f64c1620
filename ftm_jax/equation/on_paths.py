"""The terminal value on a path of states."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import rank
from .dated import closeness
from .problem import Problem


def argument(problem: Problem, times: Array, path: Array) -> Array:
    """What the terminal function takes, from the states at all the times of a grid."""
    middles = (times[1:] + times[:-1]) / 2
    return path[-1] if problem.seen is None else path[rank(middles, problem.seen)]


def terminal_value(problem: Problem, times: Array, path: Array) -> Float[Array, " m"]:
    """ξ on a path, after the events that fall on the horizon."""
    last = times[-1] * (1 - closeness(times))
    happens = [jnp.asarray(e.times is None or e.times[-1] >= last) for e in problem.events]
    return problem.final(argument(problem, times, path), path[-1], happens)
