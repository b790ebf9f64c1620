"""Solving an equation in the few directions that it depends on, and reading the result in all."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs import Module, concrete, nan_unless, updated
from .._numerics import frozen
from ..engines.space import Found
from ..equation.directions import (
    MOST_DIRECTIONS,
    Directions,
    are_enough,
    find_directions,
    is_reducible,
    reduced,
)
from ..equation.problem import Problem
from ..equation.processes.gaussian import Gaussian
from ..tracing.cautions import cautioned
from ..tracing.compiling import compiled, is_transformed
from . import defaults
from .method import Method
from .solution import Iterates, Solution

_HELD = (
    "these derivatives hold the method's directions fixed, so they are right only if y depends on "
    "no others as the numbers change. If it may, leave the directions out of the method"
)


def narrowed(problem: Problem, method: Method | None) -> tuple[Problem, Method | None]:
    """The equation in a method's directions. With no method, they are sought if that may help."""
    if method is None:
        sought = problem.noises > MOST_DIRECTIONS and is_reducible(problem) and not is_transformed()
        if not sought or (found := find_directions(problem)) is None:
            return problem, None
        method = Method(directions=found)
    if method.directions is None:
        return problem, method
    if not is_reducible(problem):
        raise ValueError(
            "directions need a vector Brownian or GeometricBrownian, with no PathDependent, Move, "
            "Exit or Obstacle; leave them out of the method"
        )
    if len(method.directions) != problem.noises:
        raise ValueError(
            f"directions must have a row for each of the {problem.noises} Brownian motions, got "
            f"shape {method.directions.shape}"
        )
    directions = frozen(method.directions).astype(problem.dtype)
    valid = are_enough(problem, directions)
    if concrete(valid) is not None and not valid:
        raise ValueError(
            "the equation depends on other directions than the method's, or those are not "
            "orthonormal; solve it with no method, which finds its own"
        )
    turning = problem.terminal, problem.remainder, problem.events, updated(problem.forward, x0=None)
    problem = cautioned(problem, [(_HELD, 1, turning)])
    return defaults.stated(reduced(problem, directions, valid), method), method


def widened(solution: Solution, problem: Problem) -> Solution:
    """As the solution of the whole equation."""
    directions = solution._plan.directions
    return solution if directions is None else _widened(solution, problem, directions)


@compiled
def _widened(inner: Solution, problem: Problem, directions: Directions) -> Solution:
    process, iterates = problem.process(), inner.iterates
    return updated(
        inner,
        z0=inner.z0 @ directions.T,
        z_coefficients=inner.z_coefficients @ directions.T,
        iterates=iterates and Iterates(iterates.y0, iterates.z0 @ directions.T),
        _reader=_Projected(inner, directions),
        _process=process,
        _shifts=inner._shifts @ directions.T,
    )


class _Projected(Module):
    """A `Reader` that asks the solution in the few directions."""

    inner: Solution
    directions: Directions

    def numbers_per_path(self, found: Found) -> int:
        return self.inner._reader.numbers_per_path(self.inner._found()) + found.shifts.size

    def at(self, found: Found, t: Array, x: Array) -> tuple[Array, Array]:
        process = found.process
        assert isinstance(process, Gaussian)
        w = process.noise_at(t, x)
        y, z = self.inner._reader.at(self.inner._found(), t, w @ self.directions)
        return nan_unless(process.leads_to(t, w, x), (y, z @ self.directions.T))

    def _projected(self, increments: Float[Array, "steps d paths"]) -> tuple[Found, Array]:
        return self.inner._found(), jnp.einsum("sdp,dk->skp", increments, self.directions)

    def along(self, found: Found, increments: Array) -> tuple[Array, Array, Array]:
        _, y, z = self.inner._reader.along(*self._projected(increments))
        z = jnp.einsum("smkp,dk->smdp", z.reshape(*y.shape[:2], -1, y.shape[2]), self.directions)
        x = jax.vmap(lambda path: found.process.path(found.times, path), -1, -1)(increments)
        return x, y, z.reshape(len(z), -1, z.shape[-1])

    def continuation(self, found: Found, increments: Array) -> Array:
        return self.inner._reader.continuation(*self._projected(increments))
