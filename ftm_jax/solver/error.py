"""An estimate of the error of y0, from neighbouring solves and a look at what they all miss."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._inputs import concrete
from .._numerics import finite, safe_sqrt
from ..engines import times as grid
from ..engines.space import EVEN
from ..equation.bsde import BSDE
from ..equation.problem import Problem, times_y
from ..tracing.compiling import compiled, is_transformed
from ..tracing.inlining import each, inlined, staged
from . import defaults, refinement
from .grade import Grade
from .method import Method, Plan
from .reduction import reduce_directions
from .residual import residual_effect
from .retries import run_retrying
from .run import checked_key, run
from .solution import Solution
from .tails import Outline

_SAFETY = 1.5
_REPEATS = 8
_STANDARD_ERRORS = 3.3
UNCORRECTED = 0.03  # of what a low order misses: the share that a correction of y0 may leave


class Valued(NamedTuple):
    """As much of a solution as a comparison needs."""

    y0: Array
    iterates: None = None


Solver = Callable[[Plan], Solution | Valued]
KeyedSolver = Callable[[Plan, PRNGKeyArray], Solution]


class ErrorEstimate(eqx.Module):
    """How far y0 may be from the truth. Each part has y0's shape, and includes a margin.

    All parts are NaN if the solve fails. A part that cannot be estimated is infinite.

    Attributes:
        sampling: from the points, random or quadrature. More points reduce it.
        time: from the steps, and from stopping `Picard` early.
        truncation: from the order of the basis.
        rounding: from the precision of the numbers.
        total: their sum, which the true error exceeds in under one case in a hundred.
    """

    sampling: Array
    time: Array
    truncation: Array
    rounding: Array
    total: Array

    def __str__(self) -> str:
        return ", ".join(f"{name} {_shown(part)}" for name, part in vars(self).items())


def _shown(part: Array) -> str:
    known = concrete(part)
    return (
        str(part) if known is None else np.array2string(known, formatter={"all": "{:.2g}".format})
    )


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
    problem, chosen = reduce_directions(defaults.problem_of(bsde, method), method)
    plan, key = defaults.plan(problem, chosen), checked_key(key)
    if method is None and not is_transformed():
        plan = run_retrying(problem, plan, key, mesh)._plan
    return assess(problem, plan, key, mesh).error


class Assessment(NamedTuple):
    y0: Array
    status: Int[Array, ""]
    error: ErrorEstimate
    grade: Grade | None = None  # by the quick estimate, which decides whether a retry follows


def assess(problem: Problem, plan: Plan, key: PRNGKeyArray | None, mesh: Mesh | None) -> Assessment:
    """What `run` gives for the same arguments, and its error.

    That solve is a program of its own, which `solve` then finds compiled.
    """
    solution = run(problem, plan, key, mesh, y0_only=False, checked=True)
    return _beside_neighbours(problem, plan, key, mesh, solution)


@compiled
def _beside_neighbours(
    problem: Problem, plan: Plan, key: PRNGKeyArray | None, mesh: Mesh | None, solution: Solution
) -> Assessment:
    own_key = jax.random.key(0) if key is None else key

    def solved(other: Plan, key: PRNGKeyArray) -> Solution:
        if other is plan and key is own_key:
            return solution
        return run(problem, other, key, mesh, y0_only=False)

    return of_solves(solved, problem, plan, own_key)


@compiled
@inlined
def least_error(problem: Problem, plan: Plan) -> Array:
    """The rounding of ξ, which no method avoids."""
    times = grid.build(problem, problem.periods + 3, EVEN).times
    magnitude = Outline(problem, plan, times, jax.random.key(0)).magnitude()
    return 8 * jnp.finfo(problem.dtype).eps * finite(times_y(_discount(problem, times), magnitude))


@inlined
def of_solves(
    solved: KeyedSolver, problem: Problem, plan: Plan, key: PRNGKeyArray | None
) -> Assessment:
    key = jax.random.key(0) if key is None else key
    if not plan.on_nodes:
        return _of_series(solved, problem, plan, key)
    solution = solved(plan, key)
    y0, order = solution.y0, plan.space.highest_order
    if solution._errors is None or not plan.on_nested_grids(problem):
        time, truncation = from_sizes(lambda p: solved(p, key), problem, plan, y0, solution.times)
    else:
        time, truncation = (part.reshape(y0.shape) for part in solution._errors[1:3])
    size = jnp.abs(y0) + safe_sqrt(problem.horizon * jnp.sum(solution.z0**2))
    roundings = (4 * order if plan.on_nested_grids(problem) else order**2) + plan.count
    rounding = jnp.finfo(y0.dtype).eps * roundings * size
    found = summed(y0, solution.status, jnp.zeros_like(y0), time, truncation, rounding)
    return found._replace(grade=solution._grade)


def summed(y0: Array, status: Array, *given: Array) -> Assessment:
    parts = [jnp.where(status == 0, jnp.where(jnp.isnan(x), jnp.inf, x), jnp.nan) for x in given]
    return Assessment(y0, status, ErrorEstimate(*parts, reduce(jnp.add, parts)))  # type: ignore[call-arg]


def _of_series(solved: KeyedSolver, problem: Problem, plan: Plan, key: PRNGKeyArray) -> Assessment:
    keys = jax.random.split(jax.random.fold_in(key, 2**31 - 1), _REPEATS + 2)
    neighbours, mean_only = (
        refinement.other_points(problem, plan),
        problem.is_linear and plan.absorbs_b,
    )
    if plan.sampler.exact:
        solution = solved(plan, key)
        others = [(other, solved(other, key).y0) for other in neighbours]
        sampling = _from_nodes(plan, solution.y0, others)
        # Higher orders need the finer nodes, so orders are compared on them.
        anchor = others[0] if others else (plan, solution.y0)
    else:
        unbiased = mean_only and not plan.sampler.gridded
        fewer = neighbours[0] if neighbours and not unbiased else None
        solution, sampling = _from_repeats(solved, plan, fewer, key, keys[2:])
        anchor = plan, solution.y0

    def carried(at_horizon: Float[Array, " m"]) -> Array:
        return times_y(_discount(problem, solution.times), at_horizon).reshape(problem.shape)

    outline = Outline(problem, plan, solution.times, keys[0])
    line, magnitude = outline.line(), carried(outline.magnitude())
    sampling += _SAFETY * carried(outline.missed_mass(line))
    if line is not None:  # all scrambles share the few nodes along the line
        sampling += _line_error(outline.growth()) * jnp.maximum(magnitude, jnp.abs(solution.y0))

    time, truncation = from_sizes(lambda p: solved(p, key), problem, *anchor, solution.times)
    if not mean_only and (problem.is_linear or not plan.sampler.exact):  # no order is much higher
        unseen = carried(residual_effect(problem, plan, solution, keys[1]))
        corrected = solution.y0 != solution.coefficients[0, 0]
        truncation = jnp.maximum(truncation, jnp.where(corrected, UNCORRECTED, 1) * unseen)
    # The mean alone is exact whatever the other coefficients are, and they may be unset.
    sizes = jnp.abs(solution.coefficients[:, : 1 if mean_only else None]).max(axis=1)
    size = jnp.maximum(sizes[0], carried(sizes[-1].ravel()))
    rounding = jnp.finfo(problem.dtype).eps * (8 * magnitude + (32 + plan.count) * size)
    found = summed(solution.y0, solution.status, sampling, time, truncation, rounding)
    return found._replace(grade=solution._grade)


def _line_error(growth: Array) -> Array:
    """The relative error of a smoothing sampler's rule, whose range widens with the growth."""
    return 1e-8 * (1 + growth) ** 4


def _discount(problem: Problem, times: Array) -> Array:
    """How much of an error at the horizon the driver's a·y lets through to time 0."""
    a = -jax.vmap(partial(problem.integral, "a"))(times[:-1], times[1:]).sum(axis=0)
    return jnp.exp(a) if a.ndim == 1 else jnp.abs(staged(jax.scipy.linalg.expm)(a))


def _remaining(y0: Array, other: Array, left: float) -> Array:
    """The error of y0, if this share of it is left in the other."""
    return _SAFETY * jnp.abs(y0 - other) / abs(1 - left)


def _from_nodes(plan: Plan, y0: Array, others: list[tuple[Plan, Array]]) -> Array:
    if not others:
        return jnp.full_like(y0, jnp.inf)
    left = plan.sampler.points / others[0][0].sampler.points
    return reduce(jnp.maximum, (_remaining(y0, other, left) for _, other in others))


def _from_repeats(
    solved: KeyedSolver,
    plan: Plan,
    fewer: Plan | None,
    key: PRNGKeyArray,
    keys: PRNGKeyArray,
) -> tuple[Solution, Array]:
    """The solution, and its distance from the mean of other scrambles plus that mean's error.

    Noise that passes through a nonlinear driver leaves a bias, the same for every key. It grows as
    the points get fewer, so repeats with `fewer` points show it, and cost less. A sparse grid's
    error is all bias, which repeats on points alone show.
    """
    if fewer is None:  # one loop over all keys is compiled once
        keys = jnp.concatenate([key[None], keys])
        arrays = each(lambda k: eqx.filter(solved(plan, k), eqx.is_array), keys)
        # Only y0, its grade, the status, the times and the coefficients are used from here on.
        solution, others = jax.tree.map(lambda x: x[0], arrays), arrays.y0[1:]
    else:
        solution, others = solved(plan, key), each(lambda k: solved(fewer, k).y0, keys)
    offsets = others - solution.y0[None]
    standard_error = offsets.std(axis=0, ddof=1) / len(others) ** 0.5
    return solution, jnp.abs(offsets.mean(axis=0)) + _STANDARD_ERRORS * standard_error


def from_sizes(
    solved: Solver, problem: Problem, plan: Plan, y0: Array, times: Array
) -> tuple[Array, Array]:
    """The errors from the steps and from the order.

    A kink makes the error swing with the order, so two orders can agree by chance. On nodes, the
    solves therefore make a chain to one that is better in both, and each link counts.
    """
    stepwise = problem.varies or problem.forward.weak_order or problem.has_continuous_event
    stepwise = stepwise or problem.remainder is not None or not plan.absorbs_b
    exact_order = problem.is_linear and not plan.on_nodes  # or `residual_effect` is a bound
    others = [] if exact_order else refinement.other_orders(problem, plan)
    time = truncation = jnp.zeros_like(y0)
    if len(others) == 2 and plan.sampler.exact:
        (near, _), (plan, left) = others
        y0, first = solved(near).y0, y0
        truncation = _remaining(first, y0, left)
        if not stepwise:
            truncation += _remaining(y0, solved(plan).y0, left)
    elif others:
        truncation = _remaining(y0, solved(others[-1][0]).y0, others[-1][1])
    return _from_steps(solved, problem, plan, y0, times) if stepwise else time, truncation


def _from_steps(solved: Solver, problem: Problem, plan: Plan, y0: Array, times: Array) -> Array:
    pair = refinement.other_steps(problem, plan, times)
    if pair is None:
        return jnp.full_like(y0, jnp.inf)
    y0, other = y0 if pair[0] is plan else solved(pair[0]).y0, solved(pair[1])
    # Kinks slow any scheme, and a barrier that is watched at every step to order ½.
    cuts = problem.obstacle is None and problem.has_continuous_event
    rate = 0.5 if cuts else 1.5 if plan.scheme.order == 2 else 1
    stopped, unconverged = plan.scheme.stopped(other.y0, other.iterates)
    return _remaining(y0, stopped, (plan.count / pair[1].count) ** rate) + _SAFETY * unconverged
