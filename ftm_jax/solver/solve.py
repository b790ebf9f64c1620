"""The solver's entry point."""

from functools import partial

import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..engines.status import Status
from ..equation import hazards
from ..equation.bsde import BSDE
from ..tracing.cautions import cautioned, warn_caller
from ..tracing.compiling import is_transformed
from . import defaults
from .error import assess, least_error
from .goal import Goal, checked_tolerance
from .grade import POOR, warning_text
from .method import Method
from .reduction import reduce_directions, restore_directions
from .retries import run_retrying
from .run import checked_key, run
from .solution import Solution, failed_if_refused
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

    Its `error` is a quick estimate, and one above 1% of y0 raises an `AccuracyWarning`. With no
    method, better ones are tried first. Under jit, vmap or grad neither happens, and with no method
    an estimate above 5% is a failed status.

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
    key = checked_key(key)
    if tolerance is None:
        solution = _solved(bsde, method, key, mesh)
        if not is_transformed():
            _warn_if_poor(solution, method is not None)
        return solution
    problem, method = reduce_directions(defaults.problem_of(bsde, method), method)
    tolerance = checked_tolerance(tolerance, "solve(bsde, tolerance=...).method")
    plans = defaults.candidates(problem, method)
    goal = Goal(problem, plans, method, tolerance, least_error(problem, plans[0]))
    found = search(goal, partial(assess, problem, key=key, mesh=mesh))
    return found.checked(_solved(bsde, found.method, key, mesh))


def _solved(
    bsde: BSDE, given: Method | None, key: PRNGKeyArray | None, mesh: Mesh | None
) -> Solution:
    whole = defaults.problem_of(bsde, given)
    problem, method = reduce_directions(whole, given)
    plan = defaults.plan(problem, method)
    known = hazards.of_problem(problem, on_nodes=plan.on_nodes)
    if not plan.space.finds_kinks and problem.terminal.declares:
        known += hazards.of_declared(problem)
    if given is None and not is_transformed():
        return restore_directions(run_retrying(problem, plan, key, mesh), whole)
    solution = run(cautioned(problem, known), plan, key, mesh, y0_only=False, checked=True)
    return restore_directions(failed_if_refused(solution) if given is None else solution, whole)


def _warn_if_poor(solution: Solution, named: bool) -> None:
    """On random points, a default that fails on its steps or its space is one of those too."""
    status, share = jax.device_get((solution.status, solution._grade.share))
    if status == 0 and share > POOR:
        warn_caller(warning_text("y0", share, "estimate_error", named))
    beyond = status in (Status.STEP_TOO_LONG, Status.SHIFT_TOO_LARGE)
    if beyond and not (named or solution._plan.sampler.exact):
        warn_caller(f"no method was found, so y0 is NaN: {Status(int(status)).message}")
