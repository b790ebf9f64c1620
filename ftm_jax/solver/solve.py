"""The solver's entry point."""

from functools import partial

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..equation import hazards
from ..equation.bsde import BSDE
from ..tracing.cautions import cautioned
from . import defaults
from .error import assess, least_error
from .goal import Goal, checked_tolerance
from .method import Method
from .reduction import narrowed, widened
from .retries import run_retrying
from .run import checked_key, run
from .solution import Solution
from .tolerance import search


def solve(
    bsde: BSDE,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Solves dy = f dt + z dW by the finite transposition method.

    The result is differentiable in every array of the equation, forward and reverse, to second
    order. See Wang, Wang and Zhang, "Numerical Analysis on Backward Stochastic Differential
    Equations by Finite Transposition Method".

    Args:
        bsde: the equation.
        method: how to solve it. What is left out is picked from the equation's types and shapes.
        key: for random points. None is a fixed key.
        mesh: devices to split the points over.
        tolerance: the absolute error that y0 may have. The method is refined until its estimate
            is within that, or a `ToleranceError` is raised. Not under jit, vmap or grad; there,
            pass the `method` of a solution that was found outside.

    Example:
        >>> bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: z**2 / 2, jnp.cos, 1.0)
        >>> solution = ftm.solve(bsde, tolerance=1e-6)
    """
    whole, key, retries = defaults.problem_of(bsde, method), checked_key(key), method is None
    problem, method = narrowed(whole, method)
    if tolerance is not None:
        tolerance = checked_tolerance(tolerance, "solve(bsde, tolerance=...).method")
        plans = defaults.candidates(problem, method)
        goal = Goal(problem, plans, method, tolerance, least_error(problem, plans[0]))
        found = search(goal, partial(assess, problem, key=key, mesh=mesh))
        return found.checked(solve(bsde, found.method, key=key, mesh=mesh))

    plan = defaults.plan(problem, method)
    known = hazards.of_problem(problem, on_nodes=plan.on_nodes)
    if not plan.space.finds_kinks and problem.terminal.declares:
        known += hazards.of_declared(problem)
    solver = run_retrying if retries else partial(run, y0_only=False)
    return widened(solver(cautioned(problem, known), plan, key, mesh), whole)
