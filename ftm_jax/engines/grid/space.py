"""`MarkovChaos`, with the orders and steps that suit an equation, and the limits of their size."""

from math import ceil, prod
from typing import Any, Self, cast

import equinox as eqx
import numpy as np

from ..._inputs import count, updated
from ...chaos.lobatto import DEGREE
from ...equation import jets
from ...equation.problem import Problem
from ...equation.processes.coupled import Differentiated
from ...sampling.quadrature import Quadrature
from ...sampling.samplers import Sampler
from ...tracing.known import Rough
from ..space import MAX_BYTES, MAX_ORDER, Job, Outcome, Space
from ..stepwise.schemes import Scheme
from .elements import sweep as elements
from .nested import sweep as nested

MAX_STATES, MAX_JUMPING = 3, 2
_STEPS = {1: 24, 2: 32, 3: 16}
# By the number of states: for all, or else for those that the terminal value reads, and the rest.
_ORDERS = {1: (64, 64, 64), 2: (56, 72, 40), 3: (32, 40, 24)}
_FINER = {1: 96, 2: 88, 3: 40}  # by the states, if y is rough at places not known in advance
_TRANSPOSED: dict[int, tuple[Any, int]] = {1: (64, 64), 2: ((80, 56), 128)}
# The factors of the order to compare with, and the fewest elements.
_MORE = {1: ((1.5, 9), (2, 12)), 2: ((1.25, 5), (1.5, 7)), 3: ((1.28, 4),)}
_WORKSPACE = 64  # numbers for each node and axis, in the factors of a step


class MarkovChaos(Space):
    """Continuous piecewise polynomials in the state x(t), held by their values at nodes.

    On one state, `SecondOrder` takes hat functions on nested grids. The rest take Lobatto elements.

    Valid for one to three states, and a terminal value that is a function of x(T). An axis has
    order + 1 nodes, and a tuple gives one order for each state. It finds its own ranges.
    """

    order: Any = eqx.field(static=True)

    def __init__(self, order: int | tuple[int, ...]):
        if isinstance(order, tuple | list):
            self.order = tuple(count("order", each, MAX_ORDER) for each in order)
        else:
            self.order = count("order", order, MAX_ORDER)

    def solve(self, job: Job) -> Outcome:
        problem = job.problem
        if problem.forward.coupled:
            job = job._replace(problem=jets.stand_in(problem))
        if self.nests(problem, job.scheme):
            outcome = nested.solve(job, self.highest_order)
        else:
            outcome = elements.solve(self, job, self.orders(problem))
        if not problem.forward.coupled:
            return outcome
        field = Differentiated(cast(Any, outcome.reader).table(outcome.found), True)
        found = outcome.found._replace(process=problem.following(field).process())
        return outcome._replace(found=found)

    def nests(self, problem: Problem, scheme: Scheme) -> bool:
        """Whether it takes hat functions on nested grids, and not elements."""
        return problem.states == 1 and scheme.order == 2

    def absorbs_b(self, scheme: Scheme) -> bool:
        return False

    @property
    def highest_order(self) -> int:
        return int(np.max(self.order))

    def orders(self, problem: Problem) -> tuple[int, ...]:
        return self.order if isinstance(self.order, tuple) else (self.order,) * problem.states

    @classmethod
    def default(cls, problem: Problem, steps: int, sampler: Sampler | None) -> Self:
        even, more, fewer = _ORDERS.get(problem.states, (1, 1, 1))
        rough = problem.obstacle is not None or problem.is_sharp or problem.has_move
        rough |= problem.reads_hessian and bool(problem.roughness)
        across = problem.obstacle is not None and not problem.obstacle.of_first
        if across or (
            problem.states == 1 and (rough or problem.forward.kinked or problem.exit is not None)
        ):
            return cls(_FINER[problem.states])
        read = problem.terminal.entries() if problem.seen is None else None
        if not read or len(read) == problem.states:
            return cls(even)
        return cls(tuple(more if j in read else fewer for j in range(problem.states)))

    @classmethod
    def transposed(cls, problem: Problem) -> tuple[Self, int]:
        """With its steps. One sweep serves kinks at any place, and several horizons."""
        order, steps = _TRANSPOSED[problem.states]
        return cls(order), steps

    def terms(self, problem: Problem, steps: int) -> tuple[int, int]:
        return (prod(order + 1 for order in self.orders(problem)),) * 2

    def default_steps(self, problem: Problem, order: int) -> tuple[int, tuple[float, float]]:
        factor = 1 if order == 2 else 16 if problem.states == 1 else 8
        steps = factor * _STEPS.get(problem.states, 1)
        if problem.states == 1 and problem.exit is not None:  # the nodes cannot follow the drift
            steps += steps // 2
        # An event may leave a kink, which takes some steps to smooth. A break needs only its time.
        breaks = problem.break_count
        periods = problem.periods - breaks
        dated = max(ceil(steps * periods**0.5), steps // 8 * periods)
        total, spacing = max(dated, problem.forward.least_steps), (0.5, 0.0)
        if problem.states == 1 and problem.reads_hessian and problem.roughness == Rough.JUMP:
            total, spacing = 2 * total, (3.0, 0.0)  # its error is as the root of the last step
        if problem.states == 1:
            return total + breaks, spacing
        if problem.has_continuous_event:
            total, spacing = max(2 * steps, dated), (0.0, 1.0)
        return ceil((total + breaks) / elements.BLOCK) * elements.BLOCK, spacing

    def default_sampler(self, problem: Problem, steps: int, mean_only: bool) -> Sampler:
        return self.enough_points(Quadrature(2))

    def leading_error(self, problem: Problem) -> int:
        return 1 if problem.has_continuous_event else 2

    def _times(self, factor: float, least: int) -> int | tuple[int, ...]:
        """Its order, multiplied, in whole elements."""
        orders = np.maximum(np.round(factor * np.array(self.order) / DEGREE), least) * DEGREE
        return tuple(map(int, orders)) if orders.ndim else int(orders)

    def resized(self, rungs: int) -> Self:
        return type(self)(self._times(2 ** (rungs / 2), 2 + max(rungs, 0)))

    def enough_points(self, sampler: Sampler) -> Sampler:
        return Quadrature(self.highest_order * 3 // 2 + 1)

    def refinements(
        self, problem: Problem, sampler: Sampler, steps: int
    ) -> list[tuple[Self, float]]:
        """With a wider range too, and other edges."""
        orders = [self._times(*each) for each in _MORE[problem.states]]
        return [
            (updated(self, order=n, _wider=True), (self.highest_order / np.max(n).item()) ** 1.5)
            for n in orders
        ]

    def check(self, problem: Problem, sampler: Sampler, steps: int, remedy: str = "") -> None:
        orders = self.orders(problem)
        if not problem.forward.takes_nodes and problem.seen is None:
            raise ValueError("MarkovChaos is not valid for a Joint market; use PathChaos")
        most = MAX_JUMPING if problem.has_jumps else MAX_STATES
        if problem.wider_class and problem.states > most:
            alone = problem.reads_hessian or problem.exit is not None
            raise ValueError(
                f"MarkovChaos takes {problem.wider_class} on at most {most} states, got "
                f"{problem.states}; {'no other space takes it' if alone else 'use FeatureChaos'}"
            )
        if problem.states > MAX_STATES or problem.seen is not None:
            many = f"{problem.states} states, as it takes at most {MAX_STATES}"
            cause = many if problem.seen is None else "a PathDependent terminal value"
            other = "use PathChaos or FeatureChaos" if problem.seen is None else "use PathChaos"
            other = other if problem.exit is None else "an Exit needs this space"
            raise ValueError(f"MarkovChaos is not valid for {cause}; {other}")
        if len(orders) != problem.states:
            raise ValueError(
                f"MarkovChaos({self.order}) has {len(orders)} orders for {problem.states} states; "
                "give one for each, or one number"
            )
        if not sampler.exact:
            raise ValueError(
                f"MarkovChaos takes no random points, got {type(sampler).__name__}; leave the "
                "sampler out, or give Quadrature(points)"
            )
        kept = (steps + 1) * problem.components * (1 + problem.noises)
        needed = (
            self.terms(problem, steps)[0]
            * (kept + _WORKSPACE * len(orders))
            * problem.dtype.itemsize
        )
        if needed > MAX_BYTES:
            raise ValueError(
                f"MarkovChaos({self.order}) needs {needed / 2**30:.1f} GiB of memory over "
                f"{steps:,} steps, past the limit of {MAX_BYTES // 2**30} GiB; reduce the order or "
                "the steps"
            )
