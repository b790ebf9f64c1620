"""What follows a default method whose result can be read, and asks for a better one."""

import jax
import numpy as np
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
# Of the size of y. Past this, a shift of W that nears the end of the range is underestimated.
_SURE = 3e-4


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
        solution = other if _is_sure(other) else solution
    return solution


def _is_sure(solution: Solution) -> bool:
    """Whether a solve on the nested grids is good enough to take the place of a refusal."""
    assert solution._errors is not None
    y0, z0, times, errors = jax.device_get(
        (solution.y0, solution.z0, solution.times, solution._errors)
    )
    spread = np.sqrt(times[-1] * np.sum(z0.reshape(y0.size, -1) ** 2, axis=1))
    return bool(np.all(errors.time + errors.truncation <= _SURE * (np.abs(y0.ravel()) + spread)))


def has_grid(problem: Problem) -> bool:
    """Whether the nested grids take it, so that a retry may change its method."""
    return problem.states == 1 and problem.seen is None
