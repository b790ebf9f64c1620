"""The neighbours of a method: the same with other points, steps or order, and within the limits."""

from dataclasses import replace
from math import ceil

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import halve
from ..equation.problem import Problem
from ..sampling.samplers import Sobol
from .method import Plan

_CHEAP_TERMS = 4096  # a basis of this size is affordable, whatever the method's own


def _allowed(problem: Problem, plan: Plan) -> bool:
    try:
        plan.check(problem)
    except ValueError:
        return False
    return True


def _affordable(problem: Problem, plan: Plan, other: Plan) -> bool:
    own, terms = (p.space.terms(problem, p.finest(problem))[0] for p in (plan, other))
    return terms <= max(_CHEAP_TERMS, 2.5 * own) and _allowed(problem, other)


def _with_order(plan: Plan, order: int) -> Plan:
    return replace(plan, space=plan.space.with_order(order))


def other_points(problem: Problem, plan: Plan) -> list[Plan]:
    dimension = plan.space.dimension(plan.finest(problem), problem.noises)
    others = [replace(plan, sampler=other) for other in plan.sampler.neighbours(dimension)]
    # A grid in the plane cannot follow every kink, so its error swings and two can agree by chance.
    return [other for other in others if _allowed(problem, other)][: min(dimension, 2)]


def other_orders(problem: Problem, plan: Plan) -> list[Plan]:
    order = plan.space.order
    larger = plan.space.refinements(problem, plan.sampler, plan.finest(problem))
    higher = [replace(plan, space=space) for space in larger]
    higher = [p for p in higher if _affordable(problem, plan, p)][:1]
    lower = [_with_order(plan, ceil(order / 2))] if order > 1 else []
    if problem.events:  # the error then swings with the order, and two can agree by chance
        return higher + lower or [p for p in [_with_order(plan, 2)] if _allowed(problem, p)]
    return higher or (lower if order >= 4 else [])


def other_space(problem: Problem, plan: Plan) -> Plan | None:
    """The first of the space's refinements that is within the limits, with points to match."""
    for space in plan.space.refinements(problem, plan.sampler, plan.finest(problem)):
        other = replace(
            plan, space=space, sampler=space.default_sampler(problem, plan.count, False)
        )
        if _allowed(problem, other):
            return other
    return None


def other_steps(problem: Problem, plan: Plan, times: Array) -> tuple[Plan, Plan] | None:
    """Two methods that differ in their steps alone. The first is `plan` if it can be."""
    # At horizon 0 the times are all equal, and only their proportions are used.
    times = jnp.where(times[-1] > 0, times, jnp.arange(len(times), dtype=times.dtype))

    def on(times: Array, plan: Plan) -> Plan:
        return replace(plan, count=len(times) - 1, times=times, scheme=plan.scheme.continued())

    finer = on(halve(times), plan)
    if _affordable(problem, plan, finer):
        return plan, finer
    coarser = on(jnp.concatenate([times[:-1:2], times[-1:]]), plan)
    if plan.count >= 4 and coarser.count >= problem.periods:
        return plan, coarser
    by_nodes = plan.sampler.exact and not plan.space.continuous
    lighter = replace(plan, sampler=Sobol(2**16)) if by_nodes else plan
    for order in range(min(plan.space.highest_order, 8), 0, -1):
        lighter = _with_order(lighter, order)
        if _affordable(problem, plan, finer := on(halve(times), lighter)):
            return lighter, finer
    return None
