"""How to solve an equation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._inputs import Module, count, increasing, real, require
from ..engines.grid.space import MarkovChaos
from ..engines.regression.space import FeatureChaos
from ..engines.space import Job, Space
from ..engines.stepwise.operations import shifts_of
from ..engines.stepwise.schemes import Scheme
from ..equation.directions import MOST_DIRECTIONS
from ..equation.problem import Problem
from ..sampling.samplers import Sampler

MAX_STEPS = 100_000


class Method(Module):
    """A choice of space, steps, points and scheme. The library picks whatever is left out.

    Args:
        space: `StateChaos(order)`, `MarkovChaos(order)`, `FeatureChaos(order, features)` or
            `PathChaos(order)`.
        steps: a count, or the times of the grid from 0 to the horizon. The grid also holds the
            equation's own dates, and has more steps if they need it.
        sampler: `Quadrature(points)`, `Sobol(points)` or `MonteCarlo(points)`.
        scheme: `SecondOrder()`, `ImplicitEuler()` or `Picard(iterations)`.
        spacing: with a count of steps, the lengths of the first and the last, relative to even
            steps. Each is between 0 and 3. By default a count that you give is evenly spaced.
        directions: in how many directions the equation reads W, if that is 1, 2 or 3. It is then
            solved in their span, and the rest of the method is for so many dimensions.
        slope: a part of the driver's slope in z, with one number for each Brownian motion, that is
            taken as an `AffineDriver`'s b is. The points then lie where that slope shifts W.
    """

    space: Space | None
    steps: int | Array | None
    sampler: Sampler | None
    scheme: Scheme | None
    spacing: tuple[float, float] | None = eqx.field(static=True)
    directions: int | None = eqx.field(static=True)
    slope: Array | None

    def __init__(
        self,
        space: Space | None = None,
        steps: Any = None,
        sampler: Sampler | None = None,
        scheme: Scheme | None = None,
        *,
        spacing: tuple[float, float] | None = None,
        directions: int | None = None,
        slope: Any = None,
    ):
        for name, value, kind, example in (
            (
                "space",
                space,
                Space,
                "StateChaos(order), MarkovChaos(order), FeatureChaos(order) or PathChaos(order)",
            ),
            (
                "sampler",
                sampler,
                Sampler,
                "Quadrature(points), Sobol(points) or MonteCarlo(points)",
            ),
            ("scheme", scheme, Scheme, "SecondOrder(), ImplicitEuler() or Picard(iterations)"),
        ):
            if value is not None and not isinstance(value, kind):
                raise TypeError(f"{name} must be {example}, got {value!r}")
        self.space, self.sampler, self.scheme = space, sampler, scheme
        self.steps = None if steps is None else _checked_steps(steps)
        if spacing is not None:
            require("spacing", spacing, lambda x: (x >= 0) & (x <= 3), "two numbers from 0 to 3")
            first, last = spacing
            spacing = (float(first), float(last))
        self.spacing = spacing
        self.directions = (
            None if directions is None else count("directions", directions, MOST_DIRECTIONS)
        )
        self.slope = None if slope is None else real("slope", slope).ravel()


def check_method(method: Any) -> None:
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be a Method or None, got {method!r}")


def _checked_steps(steps: Any) -> int | Array:
    if not isinstance(steps, list | tuple | range) and jnp.ndim(steps) == 0:
        return count("steps", steps, MAX_STEPS)
    times = increasing("steps", steps)
    if times.ndim != 1 or not 2 <= len(times) <= MAX_STEPS + 1:
        raise ValueError(
            f"steps must be a count, or 2 to {MAX_STEPS + 1:,} times from 0 to the horizon; got "
            f"shape {times.shape}"
        )
    require("the first time of steps", times, lambda x: x[0] == 0, "0")
    return times


class Plan(Module):
    """A `Method` with nothing left out. The count of steps is static."""

    space: Space
    sampler: Sampler
    scheme: Scheme
    count: int = eqx.field(static=True)
    times: Array | None
    spacing: tuple[float, float] = eqx.field(static=True)
    directions: int | None = eqx.field(static=True)  # in which its equation is already stated
    slope: Array | None = None

    @property
    def steps(self) -> int | Array:
        return self.count if self.times is None else self.times

    @property
    def absorbs_b(self) -> bool:
        return self.space.absorbs_b(self.scheme)

    def on_nested_grids(self, problem: Problem) -> bool:
        return isinstance(self.space, MarkovChaos) and self.space.nests(problem, self.scheme)

    def job(
        self,
        problem: Problem,
        key: PRNGKeyArray | None = None,
        mesh: Mesh | None = None,
        y0_only: bool = False,
        checked: bool = False,
    ) -> Job:
        key = jax.random.key(0) if key is None else key
        method = self.scheme, self.sampler, self.steps, self.spacing
        return Job(problem.with_slope(self.slope), *method, key, mesh, y0_only, checked)

    def shifts(self, problem: Problem, times: Array) -> Float[Array, "steps d"]:
        return shifts_of(problem.with_slope(self.slope), times, self.absorbs_b)

    @property
    def on_nodes(self) -> bool:
        """Whether y is held by its values at places in the state, and not as a function of W."""
        return isinstance(self.space, MarkovChaos)

    def finest(self, problem: Problem) -> int:
        """The steps of its finest sweep."""
        return self.count * (2 if self.space.cancelled(problem, self.scheme) else 1)

    def check(self, problem: Problem) -> None:
        if wider := problem.wider_class:
            self._check_class(problem, wider)
        self.space.check(problem, self.sampler, self.finest(problem))

    def _check_class(self, problem: Problem, wider: str) -> None:
        takers = (MarkovChaos,) if problem.reads_hessian else (MarkovChaos, FeatureChaos)
        if problem.seen is not None:
            raise ValueError(
                f"no space takes a PathDependent terminal value with {wider}; make what it reads "
                "a further state"
            )
        if not isinstance(self.space, takers):
            names = " or ".join(kind.__name__ for kind in takers)
            raise ValueError(f"{type(self.space).__name__} cannot take {wider}; use {names}")
        if self.on_nodes and self.scheme.order != 2:
            name = type(self.scheme).__name__
            raise ValueError(f"in MarkovChaos, {name} cannot take {wider}; use SecondOrder")

    def work(self, problem: Problem) -> float:
        """About in proportion to the time that it takes."""
        if self.on_nested_grids(problem):  # a node's step takes as long as so many terms at a point
            return 4000.0 * self.count * self.space.highest_order
        steps = self.finest(problem)
        terms = self.space.terms(problem, steps)[0]
        points = self.sampler.total_points(
            self.space.dimension(steps, problem.noises), driver=False
        )
        return float(steps * points * (self.space.highest_order if self.sampler.exact else terms))

    def method(self) -> Method:
        sizes = self.space, self.steps, self.sampler, self.scheme
        return Method(*sizes, spacing=self.spacing, directions=self.directions, slope=self.slope)
