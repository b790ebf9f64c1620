"""What follows a default method whose result can be read, and asks for a better one."""

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._inputs import concrete, updated
from ..engines.grid.space import MarkovChaos
from ..engines.status import Status
from ..equation.problem import Problem
from . import defaults
from .method import Method, Plan
from .refinement import FINER_GRIDS, finer_grid
from .run import run
from .solution import Solution

# How a series fails on a strong driver, which the implicit steps of the grid can take.
_OF_A_SERIES = (Status.STEP_TOO_LONG, Status.NOT_FINITE, Status.SHIFT_TOO_LARGE)


def run_retrying(
    problem: Problem, plan: Plan, key: PRNGKeyArray | None, mesh: Mesh | None
) -> Solution:
    """Only the nested grids follow a failure, as they know whether they have done better."""
    solution = run(problem, plan, key, mesh, y0_only=False)
    if plan.on_nested_grids(problem):
        for factor in FINER_GRIDS:
            if not concrete(solution._wants_finer):
                break
            solution = run(problem, finer_grid(problem, plan, factor), key, mesh, y0_only=False)
    elif has_grid(problem) and concrete(solution.status) in _OF_A_SERIES:
        method = Method(MarkovChaos.default(problem, plan.count, None))
        grid = defaults.plan(problem, updated(method, directions=plan.directions))
        other = run_retrying(problem, grid, key, mesh)
        solution = solution if other.status else other
    return solution


def has_grid(problem: Problem) -> bool:
    """Whether the nested grids take it, so that a retry may change its method."""
    return problem.states == 1 and problem.seen is None
