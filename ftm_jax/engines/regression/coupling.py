"""A coupled equation on paths, by Bender and Zhang's iteration.

Each round draws the paths again, with the y and z that the round before has fitted.
"""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._inputs import Module, nan_unless, updated
from ..._numerics import anywhere, frozen, ratio, safe_sqrt
from ...chaos.basis import Basis
from ...equation.problem import Problem
from ...equation.processes.brownian import Brownian
from ...equation.processes.coupled import Differentiated
from ...tracing.inlining import inlined, scan, staged
from ...tracing.known import Known
from ..space import Job, Outcome
from ..status import Status
from ..stepwise.operations import Setting
from .carried import FIRST, MEAN, PAID
from .operations import Fits
from .paths import States
from .terms import FeatureTerms, PilotScalings

# Derivatives converge as y does, but from a start of their own, so some rounds are always taken.
_LEAST_ROUNDS, _MOST_ROUNDS = 4, 24
_SETTLED, _DIVERGED = 2e-4, 0.02  # of the size of y: a last change that ends the rounds, or fails
_TO_COME = 2.0  # times the last change: the rest, if each round leaves two thirds


class Fitted(Module):
    """The decoupling field that a sweep has found. It is straight in time between its steps."""

    terminal: Known
    groups: tuple[Known, ...]
    bases: tuple[Basis, ...] = eqx.field(static=True)
    survey: PilotScalings
    times: Float[Array, " steps+1"]
    y: Float[Array, "steps+1 m terms"]

    @classmethod
    def of(cls, fits: Fits, y: Array) -> "Fitted":
        problem, _, times, *_ = fits.setting
        survey = fits._survey._replace(ends=None)  # type: ignore[arg-type]
        return cls(problem.terminal, fits._groups, fits._bases, survey, times, y)

    def __call__(self, t: Array, x: Array) -> tuple[Array, Array]:
        y, gradient = self.on_points(t, x[..., None])
        return y[..., 0], gradient[..., 0]

    def on_points(self, t: Array, x: States) -> tuple[Array, Array]:
        # With the state's own entries for noises, the slopes of the terms are their gradient.
        plain = updated(object.__new__(Brownian), x0=x[..., 0], scale=jnp.ones((), x.dtype))
        first = jnp.sum(self.times[1:-1] <= t, dtype="int32")
        share = ratio(t - self.times[first], self.times[first + 1] - self.times[first])
        paid, slope = jax.vmap(Differentiated(self.terminal, False), (None, -1), -1)(t, x)

        def add(total: tuple, end: tuple[Array, Array]) -> tuple[tuple, None]:
            now, y = self.times[end[0]], end[1] * self.y[end[0]]
            terms = FeatureTerms(
                frozen(self.groups), plain.process(), self.bases, self.survey.at(now), now
            )
            value, gradient = terms.evaluate(y[:, FIRST:], x, plain.x0.size)
            own = value + y[:, PAID, None] * paid, gradient + y[:, PAID, None, None] * slope
            return (total[0] + own[0], total[1] + own[1]), None

        ends = first + np.arange(2, dtype="int32"), jnp.stack([1 - share, share])
        return scan(add, (jnp.zeros_like(paid), jnp.zeros_like(slope)), ends)[0]


def solve_coupled(
    job: Job, bind: Callable[[Setting], Fits], solve: Callable[[Job], Outcome]
) -> Outcome:
    """From y = ξ at all times."""
    problem, grid = job.problem.following(Differentiated(job.problem.terminal, False)), job.grid()
    fits = bind(
        Setting.of(job._replace(problem=problem), problem.process(), grid, job.scheme.absorbs_b)
    )
    terminal = fits.terminal(False)
    field = Fitted.of(fits, jnp.broadcast_to(terminal, (len(grid.times), *terminal.shape)))
    sweep, like = _traced_once(
        lambda field: solve(job._replace(problem=problem.following(field))), field
    )

    def again(field: Fitted, _: list, change: Array) -> tuple:
        arrays = sweep(field)
        outcome = like(arrays)
        later = Fitted.of(cast(Fits, outcome.reader), outcome.found.y)
        change = jnp.abs(frozen(later.y - field.y)[..., MEAN]).max(axis=0)
        return updated(field, survey=later.survey, y=later.y), arrays, change

    def one_round(state: tuple, number: Array) -> tuple[tuple, Array]:
        field, arrays, change = state
        size = _size(problem, like(arrays))
        goes_on = (number < _LEAST_ROUNDS) | jnp.any(change > _SETTLED * size)
        goes_on &= like(arrays).status == 0
        return staged(jax.lax.cond)(anywhere(goes_on), again, lambda *x: x, *state), goes_on

    nothing = [jnp.zeros(x.shape, x.dtype) for x in jax.eval_shape(sweep, field)]
    begun = field, nothing, jnp.zeros(problem.components, problem.dtype)
    rounds = np.arange(_MOST_ROUNDS, dtype="int32")
    (_, arrays, change), taken = scan(jax.checkpoint(one_round, prevent_cse=False), begun, rounds)
    return _check_convergence(job, like(arrays), change, taken[1])


def _traced_once(fn: Callable[[Fitted], Outcome], field: Fitted) -> tuple[Callable, Callable]:
    """fn with a list of arrays for its result, and what makes an outcome of such a list."""
    rest: list[Any] = []

    @inlined
    def flat(field: Fitted) -> list[Array]:
        arrays, others = eqx.partition(fn(field), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        rest.append((structure, others))
        return leaves

    closed = jax.make_jaxpr(flat)(field)

    def sweep(field: Fitted) -> list[Array]:
        return staged(jax.core.eval_jaxpr)(closed.jaxpr, closed.consts, *jax.tree.leaves(field))

    return sweep, lambda arrays: eqx.combine(rest[0][0].unflatten(arrays), rest[0][1])


def _size(problem: Problem, outcome: Outcome) -> Float[Array, " m"]:
    y, z0, horizon = frozen((outcome.found.y, outcome.z0, problem.horizon))
    return jnp.abs(y[..., MEAN]).max(axis=0) + safe_sqrt(horizon * jnp.sum(z0**2, axis=1))


def _check_convergence(job: Job, outcome: Outcome, change: Array, began: Array) -> Outcome:
    """A failure after the first round is one of the iteration."""
    diverged = began & ~jnp.all(change <= _DIVERGED * _size(job.problem, outcome))
    errors, found = outcome.errors, outcome.found
    if errors is not None:
        errors = errors._replace(time=errors.time + _TO_COME * change)
    y0, z0, y, z, errors = nan_unless(~diverged, (*outcome[:2], found.y, found.z, errors))
    status = jnp.where(diverged, Status.DIVERGED.value, outcome.status)
    found = found._replace(y=y, z=z)
    return outcome._replace(y0=y0, z0=z0, status=status, found=found, errors=errors, slope=None)
