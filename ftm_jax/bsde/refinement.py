"""The neighbours of a method: the same with other points, steps or order, and within the limits."""

from dataclasses import replace
from math import ceil

import jax.numpy as jnp
from jaxtyping import Array

from ..chaos.spaces import PathChaos
from ..sampling.samplers import Quadrature, RandomSampler, Sobol
from . import defaults, grid, limits
from .method import Plan
from .problem import Problem
from .schemes import Picard

_CHEAP_TERMS = 4096  # a basis of this size is affordable, whatever the method's own
_POINTS_PER_TERM = 16  # with fewer, a higher order adds more noise than it removes bias
_MOST_AXIS_POINTS = 2**16
_MORE_ITERATIONS = 4


def _finest_steps(problem: Problem, plan: Plan) -> int:
    return plan.count * (2 if defaults.extrapolates(problem.bsde, plan.space, plan.scheme) else 1)


def _variables(problem: Problem, plan: Plan) -> int:
    return plan.space.basis(_finest_steps(problem, plan), problem.noises).variables


def _terms(problem: Problem, plan: Plan) -> int:
    return plan.space.basis(_finest_steps(problem, plan), problem.noises).size


def _allowed(problem: Problem, plan: Plan) -> bool:
    sizes = _variables(problem, plan), _finest_steps(problem, plan)
    try:
        limits.check_method(plan.space, plan.sampler, *sizes, problem.dtype, problem.components)
    except ValueError:
        return False
    return True


def _affordable(problem: Problem, plan: Plan, other: Plan) -> bool:
    most = max(_CHEAP_TERMS, 2.5 * _terms(problem, plan))
    return _terms(problem, other) <= most and _allowed(problem, other)


def _with_order(plan: Plan, order: int) -> Plan:
    return replace(plan, space=type(plan.space)(order))


def fewer_points(plan: Plan) -> Plan:
    """A quarter of the random points."""
    sampler = plan.sampler
    assert isinstance(sampler, RandomSampler)
    points, driver_points = (max(2, n // 4) for n in (sampler.points, sampler.driver_points))
    fewer = type(sampler)(points, driver_points=driver_points, smooth=sampler.smooth)
    return replace(plan, sampler=fewer)


def other_nodes(problem: Problem, plan: Plan) -> list[Plan]:
    """Finer quadratures, the finest first, or failing that coarser ones."""
    points, on_a_line = plan.sampler.points, _variables(problem, plan) == 1
    # An odd excess keeps two grids from sharing their nodes, and so their errors.
    finest = max(2 * points, 384) + 1 if on_a_line else max(3 * points // 2, 64) + 1
    numbers = [finest, max(5 * points // 4, 48) + 1, 2 * points // 3, 5 * points // 6, points - 1]
    others = [replace(plan, sampler=Quadrature(n)) for n in numbers if 2 <= n <= _MOST_AXIS_POINTS]
    # A grid in the plane cannot follow every kink, so its error swings and two can agree by chance.
    return [other for other in others if _allowed(problem, other)][: 1 if on_a_line else 2]


def other_orders(problem: Problem, plan: Plan) -> list[Plan]:
    """Orders to compare with. Neighbouring orders can agree by symmetry, so they come last."""
    order, sampler = plan.space.order, plan.sampler
    if isinstance(sampler, RandomSampler):
        most_terms = min(sampler.points, sampler.driver_points) // _POINTS_PER_TERM
        wanted = [order + 2, 2] if order == 1 else [order + 2]
    else:
        most_terms = limits.MAX_TERMS
        wanted = [max(2 * order, {1: 64, 2: 24, 3: 12}[_variables(problem, plan)]), 2 * order]
    higher = [_with_order(plan, n) for n in wanted if n <= 512]
    higher = [p for p in higher if _terms(problem, p) <= most_terms]
    higher = [p for p in higher if _affordable(problem, plan, p)][:1]
    lower = [_with_order(plan, ceil(order / 2))] if order > 1 else []
    if problem.bsde.events:  # the error then swings with the order, and two can agree by chance
        return higher + lower or [p for p in [_with_order(plan, 2)] if _allowed(problem, p)]
    return higher or (lower if order >= 4 else [])


def other_steps(problem: Problem, plan: Plan, times: Array) -> tuple[Plan, Plan] | None:
    """Two methods that differ in their steps alone. The first is `plan` if it can be."""
    # At horizon 0 the times are all equal, and only their proportions are used.
    times = jnp.where(times[-1] > 0, times, jnp.arange(len(times), dtype=times.dtype))
    scheme = plan.scheme
    if isinstance(scheme, Picard):
        scheme = Picard(min(scheme.iterations + _MORE_ITERATIONS, 1000))

    def on(times: Array, plan: Plan) -> Plan:
        return replace(plan, count=len(times) - 1, times=times, scheme=scheme)

    finer = on(grid.halve(times), plan)
    if _affordable(problem, plan, finer):
        return plan, finer
    coarser = on(jnp.concatenate([times[:-1:2], times[-1:]]), plan)
    if plan.count >= 4 and coarser.count >= grid.periods(problem.bsde):
        return plan, coarser
    by_nodes = isinstance(plan.space, PathChaos) and isinstance(plan.sampler, Quadrature)
    lighter = replace(plan, sampler=Sobol(2**16)) if by_nodes else plan
    for order in range(min(plan.space.order, 8), 0, -1):
        lighter = _with_order(lighter, order)
        if _affordable(problem, plan, finer := on(grid.halve(times), lighter)):
            return lighter, finer
    return None
