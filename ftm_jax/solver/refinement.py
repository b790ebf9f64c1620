"""The neighbours of a method: the same with other points, steps or order, and within the limits."""

from dataclasses import replace
from math import ceil

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import halve
from ..engines.space import Space
from ..equation.problem import Problem
from ..sampling.samplers import Sobol
from .method import Plan

_CHEAP_TERMS = 4096  # a basis of this size is affordable, whatever the method's own
# With fewer steps, or a user's own times, a solve can agree by chance with that on halved steps.
_SETTLED = 16


def allowed(problem: Problem, plan: Plan) -> bool:
    try:
        plan.check(problem)
    except ValueError:
        return False
    return True


def _affordable(problem: Problem, plan: Plan, other: Plan) -> bool:
    own, terms = (p.space.terms(problem, p.finest(problem))[0] for p in (plan, other))
    return terms <= max(_CHEAP_TERMS, 2.5 * own) and allowed(problem, other)


def in_space(plan: Plan, space: Space) -> Plan:
    """With the points that it needs."""
    return replace(plan, space=space, sampler=space.enough_points(plan.sampler))


def other_points(problem: Problem, plan: Plan) -> list[Plan]:
    dimension = plan.space.dimension(plan.finest(problem), problem.noises)
    others = [replace(plan, sampler=other) for other in plan.sampler.neighbours(dimension)]
    # Where a grid cannot follow a kink, its error swings and two can agree by chance.
    swings = dimension > 1 or bool(problem.events)
    return [other for other in others if allowed(problem, other)][: 1 + swings]


def other_orders(problem: Problem, plan: Plan) -> list[tuple[Plan, float]]:
    """Up to two, each with the share of the error that should be left in it. The best is last."""
    space, order = plan.space, plan.space.highest_order
    larger = space.refinements(problem, plan.sampler, plan.finest(problem))
    higher = [(in_space(plan, other), left) for other, left in larger]
    higher = [pair for pair in higher if _affordable(problem, plan, pair[0])][-2:]
    if higher or (order < 4 and not problem.events):
        return higher
    other = space.with_order(ceil(order / 2) if order > 1 else 2)
    left = (order / other.highest_order) ** (0.5 if order < 16 else 1)
    return [(p, left) for p in [replace(plan, space=other)] if allowed(problem, p)]


def other_steps(problem: Problem, plan: Plan, times: Array) -> tuple[Plan, Plan] | None:
    """Two methods that differ in their steps alone. The first is `plan` if it can be."""
    # At horizon 0 the times are all equal, and only their proportions are used.
    times = jnp.where(times[-1] > 0, times, jnp.arange(len(times), dtype=times.dtype))

    def on(times: Array, plan: Plan) -> Plan:
        return replace(plan, count=len(times) - 1, times=times, scheme=plan.scheme.continued())

    grids = [halve(times)]
    while len(grids[-1]) <= _SETTLED or len(grids) < (1 if plan.times is None else 2):
        grids += [halve(grids[-1])]
    for finer in (on(grid, plan) for grid in reversed(grids)):
        if _affordable(problem, plan, finer):
            return plan, finer
    coarser = on(jnp.concatenate([times[:-1:2], times[-1:]]), plan)
    if plan.count >= 4 and coarser.count >= problem.periods:
        return plan, coarser
    by_nodes = plan.sampler.exact and not plan.space.continuous
    lighter = replace(plan, sampler=Sobol(2**16)) if by_nodes else plan
    for order in range(min(plan.space.highest_order, 8), 0, -1):
        lighter = replace(lighter, space=lighter.space.with_order(order))
        if _affordable(problem, plan, finer := on(halve(times), lighter)):
            return lighter, finer
    return None
