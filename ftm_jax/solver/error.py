"""An estimate of the error of y0, from neighbouring solves and a look at what they all miss."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._numerics import root
from ..equation.bsde import BSDE
from ..equation.problem import Problem, times_y
from ..tracing.compiling import compiled
from ..tracing.inlining import each, inlined, staged
from . import defaults, refinement
from .method import Method, Plan
from .residual import residual_effect
from .solution import Solution
from .solve import checked_key, run
from .tails import Outline

_SAFETY = 1.5
_FULL_REPEATS, _QUARTER_REPEATS = 5, 8
_STANDARD_ERRORS = 3.0

Solver = Callable[[Plan], Solution]
Parts = tuple[Solution, Array, Array, Array]  # with its sampling, truncation and rounding


class ErrorEstimate(eqx.Module):
    """How far y0 may be from the truth. Each part has y0's shape, and includes a margin.

    All parts are NaN if the solve fails. A part that cannot be estimated is infinite.

    Attributes:
        sampling: from the points, random or quadrature. More points reduce it.
        time: from the steps, and from stopping `Picard` early.
        truncation: from the order of the basis.
        rounding: from the precision of the numbers.
        total: their sum, which the true error exceeds in less than one case in twenty.
    """

    sampling: Array
    time: Array
    truncation: Array
    rounding: Array
    total: Array


def estimate_error(
    bsde: BSDE,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> ErrorEstimate:
    """The error of `solve(bsde, method, key=key).y0`, at the cost of a few more solves.

    Example:
        >>> bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: z**2 / 2, jnp.cos, 1.0)
        >>> ftm.estimate_error(bsde).total
    """
    problem = Problem(bsde, beside=method)
    plan = defaults.plan(problem, method)
    return assess(problem, plan, checked_key(key), mesh, y0_only=False).error


class Assessment(NamedTuple):
    y0: Array
    status: Int[Array, ""]
    error: ErrorEstimate


@compiled
@inlined
def assess(
    problem: Problem, plan: Plan, key: PRNGKeyArray | None, mesh: Mesh | None, *, y0_only: bool
) -> Assessment:
    """What `run` gives for the same arguments, and its error."""
    key = jax.random.key(0) if key is None else key
    mean_only = problem.is_linear and plan.absorbs_b

    def solved(plan: Plan, key: PRNGKeyArray = key) -> Solution:
        return run(problem, plan, key, mesh, y0_only=y0_only and mean_only)

    if plan.space.exact:
        solution, *parts = _of_series(solved, problem, plan, key, mean_only)
    else:
        solution, *parts = _of_nodes(solved, problem, plan)
    parts.insert(1, _from_steps(solved, problem, plan, solution))
    parts = [
        jnp.where(solution.status == 0, jnp.where(jnp.isnan(part), jnp.inf, part), jnp.nan)
        for part in parts
    ]
    parts.append(reduce(jnp.add, parts))
    return Assessment(solution.y0, solution.status, ErrorEstimate(*parts))


def _of_nodes(solved: Solver, problem: Problem, plan: Plan) -> Parts:
    """One solve with more nodes, over a wider range, shows what the nodes and the range cost."""
    solution, other = solved(plan), refinement.other_space(problem, plan)
    y0, order = solution.y0, plan.space.highest_order
    truncation = jnp.full_like(y0, jnp.inf)
    if other is not None:
        truncation = _remaining(y0, solved(other).y0, other.space.highest_order / order, 2)
    size = jnp.abs(y0) + root(problem.horizon * jnp.sum(solution.z0**2))
    return solution, 0 * y0, truncation, jnp.finfo(y0.dtype).eps * (order**2 + plan.count) * size


def _of_series(
    solved: Callable, problem: Problem, plan: Plan, key: PRNGKeyArray, mean_only: bool
) -> Parts:
    keys = jax.random.split(jax.random.fold_in(key, 2**31 - 1), _QUARTER_REPEATS + 2)
    neighbours = refinement.other_points(problem, plan)
    if plan.sampler.exact:
        solution = solved(plan)
        others = [(other, solved(other).y0) for other in neighbours]
        sampling = _from_nodes(plan, solution.y0, others)
        # Higher orders need the finer nodes, so orders are compared on them.
        anchor = others[0] if others else (plan, solution.y0)
    else:
        solution, sampling = _from_repeats(
            solved, plan, neighbours[0] if neighbours and not mean_only else None, key, keys[2:]
        )
        anchor = plan, solution.y0

    def carried(at_horizon: Float[Array, " m"]) -> Array:
        return times_y(_discount(problem, solution.times), at_horizon).reshape(problem.shape)

    outline = Outline(problem, plan, solution.times, keys[0])
    line, magnitude = outline.line(), carried(outline.magnitude())
    sampling += _SAFETY * carried(outline.missed_mass(line))
    if line is not None:  # all scrambles share the few nodes along the line
        sampling += _line_error(outline.growth()) * jnp.maximum(magnitude, jnp.abs(solution.y0))

    truncation = jnp.zeros_like(solution.y0)
    if not mean_only:
        truncation = jnp.maximum(
            carried(residual_effect(problem, plan, solution, keys[1])),
            _from_orders(solved, problem, *anchor),
        )
    # The mean alone is exact whatever the other coefficients are, and they may be unset.
    sizes = jnp.abs(solution.coefficients[:, : 1 if mean_only else None]).max(axis=1)
    size = jnp.maximum(sizes[0], carried(sizes[-1].ravel()))
    rounding = jnp.finfo(problem.dtype).eps * (8 * magnitude + (32 + plan.count) * size)
    return solution, sampling, truncation, rounding


def _line_error(growth: Array) -> Array:
    """The relative error of a smoothing sampler's rule, whose range widens with the growth."""
    return 1e-8 * (1 + growth) ** 4


def _discount(problem: Problem, times: Array) -> Array:
    """How much of an error at the horizon the driver's a·y lets through to time 0."""
    a = -jax.vmap(partial(problem.integral, "a"))(times[:-1], times[1:]).sum(axis=0)
    return jnp.exp(a) if a.ndim == 1 else jnp.abs(staged(jax.scipy.linalg.expm)(a))


def _remaining(y0: Array, other: Array, refined_by: float, rate: float) -> Array:
    """The error of y0, if refining a size by some factor divides it by factor^rate."""
    return _SAFETY * jnp.abs(y0 - other) / abs(1 - refined_by**-rate)


def _from_nodes(plan: Plan, y0: Array, others: list[tuple[Plan, Array]]) -> Array:
    if not others:
        return jnp.full_like(y0, jnp.inf)
    refined_by = others[0][0].sampler.points / plan.sampler.points
    return reduce(jnp.maximum, (_remaining(y0, other, refined_by, 1) for _, other in others))


def _from_repeats(
    solved: Callable[[Plan, PRNGKeyArray], Solution],
    plan: Plan,
    fewer: Plan | None,
    key: PRNGKeyArray,
    keys: PRNGKeyArray,
) -> tuple[Solution, Array]:
    """The solution, and its distance from the mean of other scrambles plus that mean's error.

    Noise that passes through a nonlinear driver leaves a bias, the same for every key. It grows as
    the points get fewer, so repeats with `fewer` points show it, and cost less.
    """
    if fewer is None:  # one loop over all keys is compiled once
        keys = jnp.concatenate([key[None], keys[:_FULL_REPEATS]])
        arrays = each(lambda k: eqx.filter(solved(plan, k), eqx.is_array), keys)
        # Only y0, the status, the times and the coefficients are used from here on.
        solution, others = jax.tree.map(lambda x: x[0], arrays), arrays.y0[1:]
    else:
        solution, others = solved(plan, key), each(lambda k: solved(fewer, k).y0, keys)
    offsets = others - solution.y0[None]
    standard_error = offsets.std(axis=0, ddof=1) / len(others) ** 0.5
    return solution, jnp.abs(offsets.mean(axis=0)) + _STANDARD_ERRORS * standard_error


def _from_steps(solved: Solver, problem: Problem, plan: Plan, solution: Solution) -> Array:
    stepwise = problem.varies or problem.forward.weak_order or problem.has_continuous_event
    if plan.absorbs_b and problem.remainder is None and not stepwise:
        return jnp.zeros_like(solution.y0)
    pair = refinement.other_steps(problem, plan, solution.times)
    if pair is None:
        return jnp.full_like(solution.y0, jnp.inf)
    y0, other = solution.y0 if pair[0] is plan else solved(pair[0]).y0, solved(pair[1])
    # Kinks slow any scheme to first order, and a barrier watched at every step to half of that.
    rate = 0.5 if problem.has_continuous_event else 1
    stopped, unconverged = plan.scheme.stopped(other.y0, other.iterates)
    return _remaining(y0, stopped, pair[1].count / plan.count, rate) + _SAFETY * unconverged


def _from_orders(solved: Solver, problem: Problem, plan: Plan, y0: Array) -> Array:
    order, error = plan.space.order, jnp.zeros_like(y0)
    if problem.is_linear:  # `residual_effect` is then a bound
        return error
    rate = 0.5 if problem.events and order < 16 else 1
    for other in refinement.other_orders(problem, plan):
        refined_by = other.space.order / order
        error = jnp.maximum(error, _remaining(y0, solved(other).y0, refined_by, rate))
    return error
