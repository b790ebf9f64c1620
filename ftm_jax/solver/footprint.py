"""The memory of one solve, which sets how many of them an accelerator takes at once."""

from ..equation.problem import Problem
from .method import Plan


def footprint(problem: Problem, plan: Plan) -> int:
    """How many numbers it holds with its gradient, which keeps something of every step.

    The factors were set to cover XLA's count of the working memory on a CPU, for default methods.
    """
    steps, sampler = plan.count, plan.sampler
    terms = plan.space.terms(problem, steps)[0]
    if plan.on_nested_grids(problem):
        return 64 * terms * steps
    if plan.on_nodes:
        return terms * (512 + 8 * steps)
    variables = plan.space.dimension(steps, problem.noises)
    per_variable = 256 if sampler.smooth and variables > 1 else 8  # a line has many nodes
    per_point = 48 * steps + per_variable * (variables + 8) + (0 if sampler.exact else 4 * terms)
    return sampler.total_points(variables, driver=False) * per_point
