"""The two spaces of Wiener chaos, with the orders, steps and points that suit an equation."""

from functools import partial
from math import ceil
from typing import ClassVar, Self

import numpy as np

from ..._inputs import updated
from ...chaos import indices
from ...equation.problem import Problem
from ...sampling.quadrature import Quadrature
from ...sampling.samplers import Sampler, Sobol
from ...tracing.known import Rough
from ..space import EVEN, POINTS_PER_TERM, Job, Outcome, Space
from ..stepwise.solve import solve_in_steps
from .operations import basis_of
from .path import PathSeries
from .state import StateSeries

MAX_STEPS = 4096
# By the number of variables: the factors of the order to compare with, and the least to multiply.
_FINER = {1: ((1.5, 32), (2, 32)), 2: ((1.25, 16), (1.5, 16)), 3: ((4 / 3, 9),)}


class HermiteSpace(Space):
    def terms(self, problem: Problem, steps: int) -> tuple[int, int]:
        basis = basis_of(self, steps, problem.noises)
        return basis.size, basis.lower.size

    @classmethod
    def default(cls, problem: Problem, steps: int, sampler: Sampler | None) -> Self:
        """The space of this kind whose order suits the problem and the points."""
        dimension = cls(1).dimension(steps, problem.noises)
        if dimension <= 3 and (sampler is None or sampler.exact):
            # A series needs about 4 / order of the horizon to shed the ringing of a jump.
            order = 768 if _driver_reads_discontinuity(problem) else 256
            if any(event.fn.jumps for event in problem.events):  # type: ignore[attr-defined]
                order = 512 if problem.has_continuous_event else 1024
            order = {1: order, 2: 96 if problem.events else 40, 3: 24}[dimension]
            while sampler is not None and order > 1 and not sampler.resolves(order):
                order -= 1
            return cls(order)
        # Sampled coefficients are noisy, the more so the higher their degree.
        terms = 6000 if sampler is None else min(6000, sampler.points // POINTS_PER_TERM)
        fitting = [n for n in (6, 5, 4, 3) if indices.size(dimension, n) <= terms // n]
        return cls(fitting[0] if fitting else 2 if dimension <= 400 else 1)

    def default_sampler(self, problem: Problem, steps: int, mean_only: bool) -> Sampler:
        dimension, declares = self.dimension(steps, problem.noises), problem.terminal.declares
        if dimension == 1:
            if mean_only:
                return Quadrature(192 if declares else 1024)
            nodes = 64 * ceil(self.order**0.5 * (0.75 if problem.events else 0.375))
            return Quadrature(min(max(nodes, 384), 1024))
        if mean_only and (points := problem.forward.points(problem.roughness == Rough.JUMP)):
            return Sobol(points)
        if mean_only and declares and problem.has_density:
            return smoothing_sampler(dimension)
        if mean_only and dimension <= 10:
            return Sobol(2**19)  # second derivatives of the density are noisy
        return super().default_sampler(problem, steps, mean_only)

    def refinements(
        self, problem: Problem, sampler: Sampler, steps: int
    ) -> list[tuple[Self, float]]:
        """Neighbouring orders can agree by symmetry, so none is used."""
        order, variables = self.order, self.dimension(steps, problem.noises)
        if sampler.exact:
            orders = [max(ceil(n * order), round(n * least)) for n, least in _FINER[variables]]
        else:
            most = min(sampler.total_points(variables, driver=True), sampler.points)
            orders = [2, 3] if order == 1 else [order + 2]
            orders = [n for n in orders if indices.size(variables, n) <= most // POINTS_PER_TERM]
        rate = 0.5 if problem.events and order < 16 else 1
        return [(updated(self, order=n, _wider=True), (order / n) ** rate) for n in orders]


class StateChaos(HermiteSpace):
    """Polynomials in W(t)/√t, with C(d + order, order) terms however many steps there are.

    Valid when the terminal value is a function of x(T), and x(t) a function of (t, W(t)).
    """

    def solve(self, job: Job) -> Outcome:
        return solve_in_steps(self, job, partial(StateSeries.bind, self))

    def default_steps(self, problem: Problem, order: int) -> tuple[int, tuple[float, float]]:
        if problem.user_breaks is not None:
            count, spacing = self.default_steps(updated(problem, user_breaks=None), order)
            return count + 2 * len(problem.user_breaks), spacing
        noises, periods = problem.noises, problem.periods
        if problem.has_continuous_event and noises <= 2:  # short last steps would ripple
            return 64 if noises == 1 else 32 if order == 2 else 128, (0.0, 1.0)
        count = 80 if noises == 1 else 32 if noises <= 3 else 16
        if order == 1:
            return 4 * count, EVEN
        if problem.dates:
            each = 1 if problem.remainder is None else max(4, ceil(2 * count / periods))
            return max(each * (periods - 1), count), EVEN
        if noises == 1 and _driver_reads_discontinuity(problem):
            # The series of a jump rings for the last 6 / order of the horizon, and a kinked driver
            # would rectify that into a bias. So the middle of the last step stays clear of it.
            return 180, (0.3, 3.0)
        # Kinks make the driver change fastest just before the horizon, and its mean just after 0.
        return count, (0.1, 0.3) if noises <= 3 and not problem.is_linear else EVEN

    def default_sampler(self, problem: Problem, steps: int, mean_only: bool) -> Sampler:
        if problem.noises in (2, 3) and not mean_only:
            plane = int(np.clip(2 * self.order, 80, 192)) if problem.events else 80
            return Quadrature(
                max({2: plane, 3: 42}[problem.noises], ceil(6 * self.order**0.5) + 10)
            )
        if problem.terminal.declares and problem.is_linear and 1 < problem.noises <= 10:
            return smoothing_sampler(problem.noises)
        return super().default_sampler(problem, steps, mean_only)

    def check(self, problem: Problem, sampler: Sampler, steps: int, remedy: str = "") -> None:
        if problem.seen is not None:
            raise ValueError(
                "StateChaos is not valid for a PathDependent terminal value; use PathChaos"
            )
        if not problem.gaussian:
            cause = "a Move" if problem.has_move else "an SDE"
            raise ValueError(f"StateChaos is not valid for {cause}; use PathChaos or MarkovChaos")
        super().check(problem, sampler, steps)


class PathChaos(HermiteSpace):
    """The paper's space: polynomials in all increments so far, C(k·d + order, order) at step k.

    Valid for any terminal value and any forward process.
    """

    continuous: ClassVar[bool] = False

    def solve(self, job: Job) -> Outcome:
        return solve_in_steps(self, job, partial(PathSeries.bind, self))

    def dimension(self, steps: int, noises: int) -> int:
        return steps * noises

    def default_steps(self, problem: Problem, order: int) -> tuple[int, tuple[float, float]]:
        usual = min(32 // order, max(4, 64 // problem.noises))
        return max(usual, problem.forward.least_steps), problem.forward.spacing

    def check(self, problem: Problem, sampler: Sampler, steps: int, remedy: str = "") -> None:
        remedy = ", or use StateChaos if the terminal value depends on x(T) alone"
        super().check(problem, sampler, steps, remedy)
        if steps > MAX_STEPS:
            raise ValueError(
                f"PathChaos takes at most {MAX_STEPS:,} steps, and this method needs {steps:,}; "
                "reduce the steps"
            )


def _driver_reads_discontinuity(problem: Problem) -> bool:
    return problem.terminal.jumps and problem.remainder is not None and not problem.events


def smoothing_sampler(dimension: int) -> Sampler:
    return Sobol(2**14 if 3 <= dimension <= 10 else 2**12, smooth=True)
