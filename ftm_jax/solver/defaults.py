"""Picking what a `Method` leaves out, from an equation's types and shapes alone."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from jaxtyping import Array

from .._inputs import concrete, updated
from ..engines import times as grid
from ..engines.grid.space import MAX_JUMPING, MAX_STATES, MarkovChaos
from ..engines.regression.space import FeatureChaos
from ..engines.series.space import PathChaos, StateChaos
from ..engines.space import EVEN
from ..engines.stepwise.schemes import Scheme, SecondOrder
from ..equation.bsde import BSDE
from ..equation.dated import closeness
from ..equation.obstacle import Bounds
from ..equation.problem import Problem
from ..sampling import sparse
from ..sampling.samplers import Sampler, Sobol
from ..tracing.known import Known
from .method import Method, Plan, check_method


def check_end(method: Method | None, horizon: Array) -> None:
    """A grid that is given as times must end at the horizon."""
    check_method(method)
    if method is None or method.steps is None or isinstance(method.steps, int):
        return
    times, end = concrete(method.steps), concrete(horizon)
    if times is not None and end is not None:
        slack = max(closeness(times), closeness(end)) * end
        if np.any(np.abs(times[-1] - end) > slack):
            raise ValueError(f"steps must end at the horizon {end}, got {times[-1]}")


def problem_of(bsde: BSDE, method: Method | None) -> Problem:
    """With as many of its jumps in time as the space can follow."""
    problem = Problem(bsde, beside=method)
    check_end(method, problem.horizon)
    method = method or Method()
    family = _family(problem, method.sampler, method.scheme or SecondOrder())
    return problem.with_user_breaks((type(method.space) if method.space else family) is PathChaos)


def _family(problem: Problem, sampler: Sampler | None, scheme: Scheme) -> Any:
    on_nodes = scheme.order == 2 and (sampler is None or sampler.exact)
    if not problem.forward.takes_nodes:
        return PathChaos
    if problem.exit is not None or (isinstance(problem.obstacle, Bounds) and on_nodes):
        return MarkovChaos
    if problem.wider_class:
        fits = on_nodes and problem.states <= (MAX_JUMPING if problem.has_jumps else MAX_STATES)
        return MarkovChaos if fits or problem.reads_hessian else FeatureChaos
    if _needs_features(problem, sampler):
        return FeatureChaos
    if problem.seen is None and problem.gaussian:
        rough = problem.is_sharp if problem.states == 1 else problem.obstacle is not None
        return MarkovChaos if on_nodes and rough else StateChaos
    if problem.seen is not None or problem.states > MAX_STATES:
        return PathChaos
    if problem.has_move:
        return MarkovChaos if sampler is None or sampler.exact else PathChaos
    # Points and the schemes of first order are those of the paper's method.
    return MarkovChaos if sampler is None and scheme.order == 2 else PathChaos


def _needs_features(problem: Problem, sampler: Sampler | None) -> bool:
    """Whether ξ offers them, and neither a grid nor one line through the state will do."""
    beyond_a_line = problem.events or not problem.terminal.has_one_index
    if not problem.terminal.offers_features or problem.is_linear or not beyond_a_line:
        return False
    if sampler is not None:
        return not sampler.exact
    dated = any(event.times is not None for event in problem.events)
    jumps = any(cast(Known, event.fn).jumps for event in problem.events)
    return jumps or problem.states > (2 if dated else MAX_STATES)


def plan(problem: Problem, method: Method | None, *, y0_only: bool = False) -> Plan:
    """The complete method. If only y0 is wanted, a linear equation needs no more than a mean."""
    check_end(method, problem.horizon)
    method = method or Method()
    scheme = method.scheme or SecondOrder()
    family = _family(problem, method.sampler, scheme)
    space = (method.space or family(1)).traced(*problem.likes)
    mean_only = y0_only and problem.is_linear and space.absorbs_b(scheme)

    steps, spacing = method.steps, EVEN
    if steps is None:
        exact = mean_only and not problem.forward.weak_order and not problem.varies
        steps, spacing = (1, EVEN) if exact else space.default_steps(problem, scheme.order)
        steps = max(steps, problem.periods)
    steps = grid.admitting_dates(steps, problem)
    count, times = (steps, None) if isinstance(steps, int) else (len(steps) - 1, steps)

    spacing = method.spacing or spacing
    draft = Plan(space, Sobol(2), scheme, count, times, spacing, method.directions, method.slope)
    finest = draft.finest(problem)
    if method.space is None and not mean_only:
        space = family.default(problem, finest, method.sampler)
    sampler = method.sampler or space.default_sampler(problem, finest, mean_only)
    complete = replace(draft, space=space, sampler=sampler)
    if isinstance(sampler, sparse.Sparse) and not _suits_sparse_grid(problem, complete):
        complete = replace(complete, sampler=sampler.points_alone)
    complete.check(problem)
    return complete


def candidates(problem: Problem, method: Method | None, *, y0_only: bool = False) -> list[Plan]:
    """The methods that a search for a tolerance may refine, in the order to try them.

    A series is quick at first, but a nonlinear y may need a space whose terms follow it. A mean is
    smooth across the lines that cross the kinks of one index, so a sparse grid may do for points.
    """
    usual, method = plan(problem, method, y0_only=y0_only), method or Method()
    free = method.space is None and method.sampler is None and usual.scheme.order == 2
    family = MarkovChaos if problem.states <= MAX_STATES else FeatureChaos
    if free and y0_only and _suits_sparse_grid(problem, usual):
        usual = replace(usual, sampler=sparse.Sparse(usual.sampler.points, smooth=True))
    if isinstance(usual.sampler, sparse.Sparse):
        return [usual, replace(usual, sampler=usual.sampler.points_alone)]
    if not free or problem.is_linear or isinstance(usual.space, family):
        return [usual]
    try:
        other = plan(problem, updated(method, space=family.default(problem, usual.count, None)))
    except ValueError:  # it does not take this equation
        return [usual]
    soon_slow = (problem.events or problem.roughness) and problem.states <= 2
    return [other] if soon_slow else [usual, other]


def _suits_sparse_grid(problem: Problem, plan: Plan) -> bool:
    on_lines = problem.is_linear and plan.sampler.smooth and not plan.sampler.exact
    dimension = plan.space.dimension(plan.finest(problem), problem.noises)
    return on_lines and problem.terminal.has_one_index and dimension <= sparse.MAX_DIMENSION


def transposed_plan(problem: Problem, method: Method | None) -> Plan:
    """Each of the equation's dates adds a step, also to those of a `method`."""
    space, steps = (
        MarkovChaos.transposed(problem) if method is None else (method.space, method.steps)
    )
    return plan(problem, Method(space, cast(int, steps) + problem.periods - 1))
