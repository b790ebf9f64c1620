"""What follows a default method whose result can be read, and asks for a better one."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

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
from ..engines.stepwise.trial import is_steered
from ..equation.problem import Problem
from ..tracing.functions import traced_in
from . import defaults
from .grade import POOR, Grade, replaces
from .method import Method, Plan
from .refinement import allowed, in_space
from .run import run
from .solution import Solution

SECONDS = 60  # no retry starts later than this after the first solve has ended
_FINER_GRIDS = (3, 8)  # times the cells and the steps, on one state
_MORE_STEPS = {1: (), 2: (4, 12), 3: (2,)}  # times those of elements, by the number of states
_MORE_POINTS = 2  # rungs, each of which doubles them
_WHEN_STIFF = 8  # times the steps of a series whose own are too long
# Of the points of a regression that its user has not asked for, so that it runs in seconds: those
# that are fitted, and the most normals that the fresh ones draw in a step.
_FITTED, _MOST_NORMALS = 2**13, 2**20
_FOR_FEATURES = 3e-3  # a regression seldom has a smaller estimate than this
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
        grid = _on_the_grid(problem, plan)
        found = [] if grid is None else [grid, *successors(problem, grid)]
    return [other for other in found if allowed(problem, other)]


def _scaled(plan: Plan, space: Space, factor: int) -> Plan:
    """With so many times the steps."""
    return in_space(replace(plan, count=plan.count * factor), space)


def _on_the_grid(problem: Problem, plan: Plan) -> Plan | None:
    """On three states, the events of a date would take minutes."""
    if problem.states >= MAX_STATES and any(event.times is not None for event in problem.events):
        return None
    return _in_space(problem, plan, MarkovChaos.default(problem, plan.count, None))


def _in_space(problem: Problem, plan: Plan, space: Space) -> Plan | None:
    """The default method there, if that space takes the equation."""
    try:
        return defaults.plan(problem, Method(space, directions=plan.directions))
    except ValueError:
        return None


def wants_successor(plan: Plan, grade: Grade) -> jax.Array:
    """More random points are dear, so they come only where they may save a warning."""
    if plan.sampler.exact:
        return grade.wants_better
    return grade.wants_better & (grade.share > POOR) & (grade.of_space < POOR)


def run_retrying(
    problem: Problem, plan: Plan, key: PRNGKeyArray | None, mesh: Mesh | None
) -> Solution:
    """The best solution. A failure gives way only to one that is not refused."""
    tried = [run(problem, plan, key, mesh, y0_only=False, checked=True)]
    if not tried[0]._grade.wants_better:
        return tried[0]
    deadline = time.monotonic() + SECONDS
    try:
        for other in _remedies(problem, tried):
            if time.monotonic() > deadline:
                break
            tried.append(run(problem, other, key, mesh, y0_only=False, checked=True))
    except ValueError:  # the other spaces need gradients of the user's functions
        if all(fn.has_gradient for fn in traced_in(problem)):
            raise
    return _best(tried)


def _grade(solution: Solution) -> Grade:
    return jax.device_get(solution._grade)


def _best(tried: list[Solution]) -> Solution:
    return reduce(lambda a, b: b if replaces(_grade(b).share, _grade(a).share) else a, tried)


def _latest(tried: list[Solution]) -> Solution:
    """The one to go on from: the best, or the last if all are refused."""
    return best if (best := _best(tried)).status == 0 else tried[-1]


def _lacks_steps(solution: Solution) -> bool:
    if solution.status:
        return bool(solution.status == Status.STEP_TOO_LONG)
    errors, grade = jax.device_get(solution._errors), _grade(solution)
    return bool(grade.share > POOR and np.any(errors.time > errors.sampling + errors.truncation))


def _remedies(problem: Problem, tried: list[Solution]) -> Iterator[Plan]:
    """The result of each is added to those `tried` before the next is asked for."""
    yield from _redrawn(problem, tried)
    plan = _latest(tried)._plan
    if not plan.sampler.exact and not problem.is_linear and problem.seen is None:
        if plan.space.continuous and plan.slope is None and _lacks_steps(_latest(tried)):
            yield from filter(partial(allowed, problem), [_scaled(plan, plan.space, _WHEN_STIFF)])
        plan, grade = _latest(tried)._plan, _grade(_latest(tried))
        if (
            grade.wants_better
            and grade.of_space > _FOR_FEATURES
            and (other := _richer(problem, plan))
        ):
            yield other
            yield from _redrawn(problem, tried)
    last = _latest(tried)
    for other in successors(problem, last._plan):
        if not wants_successor(last._plan, _grade(last)):
            return
        yield other
        last = tried[-1]


def _richer(problem: Problem, plan: Plan) -> Plan | None:
    """In a space whose terms follow the equation, for one that a low order does not resolve."""
    if isinstance(plan.space, FeatureChaos) and problem.terminal.offers_features:
        return None
    other = _in_space(problem, plan, FeatureChaos.of(problem, suggested_features(problem)))
    if other is None:
        return None
    points = min(other.sampler.points, _MOST_NORMALS >> (problem.noises - 1).bit_length())
    sampler = updated(other.sampler, points=max(points, _FITTED), driver_points=_FITTED)
    slope = plan.slope
    if slope is None and is_steered(problem):  # so that a draw under another compiles nothing
        slope = jax.device_put(np.zeros(problem.noises, problem.dtype))
    return updated(other, sampler=sampler, slope=slope)


def _redrawn(problem: Problem, tried: list[Solution]) -> Iterator[Plan]:
    """Under the drift that the driver's slope in z gives W, while that is large."""
    for _ in range(_DRAWS):
        last = tried[-1]
        if last._slope is None or not _grade(last).wants_better:
            return
        slope, before = np.asarray(last._slope), last._plan.slope
        if not slope @ slope * float(problem.horizon) > _LEAST_SHIFT**2:
            return
        yield updated(last._plan, slope=jax.device_put(slope + (0 if before is None else before)))
        if not _grade(tried[-1]).share < _grade(last).share:
            return
