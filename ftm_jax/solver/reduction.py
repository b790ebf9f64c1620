"""Solving an equation in the few directions that it depends on, and reading the result in all."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs import Module, concrete, nan_unless, updated
from ..engines.space import Found
from ..equation.directions import (
    MOST_DIRECTIONS,
    Directions,
    find_directions,
    is_reducible,
    reduced,
)
from ..equation.problem import Problem
from ..equation.processes.gaussian import Gaussian
from ..tracing.compiling import compiled, is_transformed
from . import defaults
from .method import Method
from .solution import Iterates, Solution


def reduce_directions(problem: Problem, method: Method | None) -> tuple[Problem, Method | None]:
    """The equation in a method's directions. With no method, they are counted if that may help.

    A linear equation needs no help, as its y0 is a mean, which a series of any order has.
    """
    if method is None:
        hard = problem.noises > MOST_DIRECTIONS and not problem.is_linear
        if not hard or not is_reducible(problem) or is_transformed():
            return problem, None
        if (count := int(find_directions(problem)[1])) > MOST_DIRECTIONS:
            return problem, None
        method = Method(directions=max(count, 1))
    if method.directions is None:
        return problem, method
    if not is_reducible(problem):
        raise ValueError(
            "directions need a vector Brownian or GeometricBrownian, with no PathDependent, Move, "
            "Exit or Obstacle; leave them out of the method"
        )
    directions, needed = find_directions(problem)
    if concrete(needed) is not None and needed > method.directions:
        raise ValueError(
            f"the equation reads W in more directions than the method's {method.directions}; solve "
            "it with no method, which counts them"
        )
    inner = reduced(problem, directions[:, : method.directions], needed <= method.directions)
    return defaults.problem_of(inner, method), method


def restore_directions(solution: Solution, problem: Problem) -> Solution:
    """As the solution of the whole equation."""
    return solution if solution._plan.directions is None else _restore_directions(solution, problem)


@compiled
def _restore_directions(inner: Solution, problem: Problem) -> Solution:
    directions = find_directions(problem)[0][:, : inner._plan.directions]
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
