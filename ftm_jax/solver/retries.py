"""What follows a default method whose result can be read, and asks for a better one."""

import time
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._inputs import updated
from ..engines.grid.space import MAX_STATES, MarkovChaos
from ..engines.regression.space import FeatureChaos
from ..engines.regression.suggested import suggested_features
from ..engines.space import Space
from ..engines.status import Status
from ..equation.problem import Problem
from . import defaults
from .grade import REFUSED, Grade
from .method import Method, Plan
from .refinement import allowed, in_space
from .run import run
from .solution import Solution

SECONDS = 60  # no retry starts later than this after the first solve has ended
_FINER_GRIDS = (3, 8)  # times the cells and the steps, on one state
_MORE_STEPS = {1: (), 2: (4, 12), 3: (2,)}  # times those of elements, by the number of states
_MORE_POINTS = 2  # rungs, each of which doubles them
_DRAWS = 3  # of the paths, each under the drift that the last solve implies
_LEAST_SHIFT = 0.5  # deviations of W. A smaller one is not worth another draw


def successors(problem: Problem, plan: Plan) -> list[Plan]:
    """Ever better methods, from types and shapes alone."""
    if plan.on_nested_grids(problem):
        found = [
            _scaled(plan, plan.space.with_order(n * plan.space.highest_order), n)
            for n in _FINER_GRIDS
        ]
    elif plan.on_nodes:
        found = [_scaled(plan, plan.space.resized(1), n) for n in _MORE_STEPS[problem.states]]
    elif not plan.sampler.exact:
        halves = plan.space.continuous or isinstance(plan.space, FeatureChaos)
        more = replace(plan, sampler=plan.space.resampled(plan.sampler, _MORE_POINTS))
        found = [_scaled(more, plan.space, 2 if halves and problem.remainder else 1)]
    elif problem.is_linear:
        found = [replace(plan, sampler=plan.sampler.resized(2))]
    else:
        grid = _in_space(problem, plan, MarkovChaos.default(problem, plan.count, None))
        found = [] if grid is None else [grid, *successors(problem, grid)]
    return [other for other in found if allowed(problem, other)]


def _scaled(plan: Plan, space: Space, factor: int) -> Plan:
    """With so many times the steps."""
    return in_space(replace(plan, count=plan.count * factor), space)


def _in_space(problem: Problem, plan: Plan, space: Space) -> Plan | None:
    """The default method there, if that space takes the equation."""
    try:
        return defaults.plan(problem, Method(space, directions=plan.directions))
    except ValueError:
        return None


def wants_successor(plan: Plan, grade: Grade) -> jax.Array:
    """More random points do nothing for the space."""
    return (
        grade.coarse | grade.narrow if plan.sampler.exact else grade.coarse & (grade.share < np.inf)
    )


def run_retrying(
    problem: Problem, plan: Plan, key: PRNGKeyArray | None, mesh: Mesh | None
) -> Solution:
    """The solution with the least estimate. A failure gives way only to one that is not refused."""
    tried = [run(problem, plan, key, mesh, y0_only=False, checked=True)]
    deadline = time.monotonic() + SECONDS
    for other in _remedies(problem, tried):
        if time.monotonic() > deadline:
            break
        tried.append(run(problem, other, key, mesh, y0_only=False, checked=True))
    best = _best(tried)
    return best if tried[0].status == 0 or _grade(best).share <= REFUSED else tried[0]


def _grade(solution: Solution) -> Grade:
    return jax.device_get(solution._grade)


def _best(tried: list[Solution]) -> Solution:
    return min(tried, key=lambda solution: _grade(solution).share)


def _wanting(solution: Solution) -> bool:
    grade = _grade(solution)
    return bool(grade.coarse or grade.narrow)


def _remedies(problem: Problem, tried: list[Solution]) -> Iterator[Plan]:
    """The result of each is added to those `tried` before the next is asked for."""
    first = tried[0]
    if not _wanting(first):
        return
    yield from _redrawn(problem, tried)
    plan = _best(tried)._plan
    by_features = not (plan.sampler.exact or problem.is_linear) and problem.seen is None
    if by_features and _grade(_best(tried)).narrow:
        if problem.states <= MAX_STATES:
            space: Space = MarkovChaos.default(problem, plan.count, None)
        else:
            space = FeatureChaos.of(problem, suggested_features(problem))
        if (other := _in_space(problem, plan, space)) is not None:
            yield updated(other, slope=plan.slope)
            yield from _redrawn(problem, tried)
    last = _best(tried) if _grade(_best(tried)).share < np.inf else tried[-1]
    for other in successors(problem, last._plan):
        too_long = last.status == Status.STEP_TOO_LONG
        if not (too_long or wants_successor(last._plan, _grade(last))):
            return
        yield other
        last = tried[-1]


def _redrawn(problem: Problem, tried: list[Solution]) -> Iterator[Plan]:
    """Under the drift that the driver's slope in z gives W, while that is large."""
    for _ in range(_DRAWS):
        last = tried[-1]
        if last._slope is None or not _wanting(last):
            return
        slope, before = np.asarray(last._slope), last._plan.slope
        if not slope @ slope * float(problem.horizon) > _LEAST_SHIFT**2:
            return
        yield updated(last._plan, slope=jax.device_put(slope + (0 if before is None else before)))
        if not _grade(tried[-1]).share <= _grade(last).share:
            return
