"""What a series of a low order misses on fresh paths, and what that does to y0.

A miss has mean 0. It reaches y0 where the driver steers or discounts, through the driver's
curvature, and through the events.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import finite, ratio, safe_sqrt
from ...equation.problem import Problem
from ..space import Found
from ..stepwise.operations import Operations, Setting
from ..stepwise.sweep import Swept
from ..stepwise.trial import Trial

_PATHS = 256
_OF_EVENTS = 0.1  # of the miss, which is about what a Bermudan put on a basket is off by
_OF_RANDOM = 0.5  # of the standard error of independent points, as a mean over time is smooth


def run_trial(ops: Operations, found: Found) -> Trial:
    """Beside y, its rows are y before the events, and what that would be with no driver but a·y."""
    problem, times = ops.setting.problem, found.times

    def undriven(later: Array, step: Array, start: Array, end: Array) -> Array:
        return problem.discount(ops.expect(later, step, start, end), start, end)

    steps = jnp.arange(len(times) - 1, dtype="int32")
    ahead = jax.vmap(undriven)(found.y[1:], steps, times[:-1], times[1:])
    others = jnp.concatenate([found.y[:-1] if found.held is None else found.held, ahead], axis=1)
    rows = jnp.concatenate([found.y, jnp.pad(others, ((0, 1), (0, 0), (0, 0)))], axis=1)
    return Trial.of(ops, found._replace(y=rows), _PATHS, twins=True)


def _changes_y(problem: Problem) -> bool:
    """A move is a part of the paths, and needs no projection."""
    return not all(event.moves for event in problem.events)


def _by_step(setting: Setting, trial: Trial) -> Float[Array, "steps+1 m paths"]:
    """What each projection has left out."""
    problem, times = setting.problem, setting.times
    y, held, ahead = jnp.split(trial.rows, 3, axis=1)
    misses = ahead - held - jnp.diff(times)[:, None, None] * trial.costs
    if _changes_y(problem):

        def settled(t: Array, happens: list[Array], x: Array, y: Array) -> Array:
            return jax.vmap(partial(problem.settled, t, happens=happens), -1, -1)(x, y)

        happens = [flags[:-1] for flags in setting.happens]
        misses += jax.vmap(settled)(times[:-1], happens, trial.x, held) - y
    return finite(jnp.concatenate([misses, trial.missed[None]]))


def effects(setting: Setting, trial: Trial, swept: Swept) -> tuple[Array, Array, Array]:
    """The errors of y0 from the points of the steps, from the first step, and from the order."""
    problem, misses, discounts = setting.problem, _by_step(setting, trial), trial.discounts()
    # The plain twins stand in for the mean of 0, and so take out most of the noise.
    steered, plain = jnp.split(misses, 2, axis=2)
    weights, usual = discounts[..., :_PATHS], discounts[..., :_PATHS].mean(axis=2, keepdims=True)
    first = jnp.sum(weights * steered - usual * plain, axis=0)
    truncation = jnp.abs(first.mean(axis=1)) + first.std(axis=1) / _PATHS**0.5
    if problem.remainder is not None:
        lacking = steered.sum(axis=0).var(axis=1)
        if swept.rough_variances is not None:
            # The trial cannot see the noise in the many more terms of the finer sweep, which the
            # mixture takes twice.
            lacking += 2 * jnp.maximum(swept.variances - swept.rough_variances, 0).max(axis=0)
        truncation += trial.convexity(problem, safe_sqrt(lacking))
    costs = finite(trial.costs[..., _PATHS:]).std(axis=2) * usual[:-1, :, 0]
    spread = jnp.diff(trial.times) @ costs
    if _changes_y(problem):
        missed = jnp.sum(usual * plain, axis=0).std(axis=1)
        truncation += _OF_EVENTS * missed
        spread += missed
    sampling = _OF_RANDOM * spread / setting.sampler.total_points(1, driver=True) ** 0.5
    return sampling, _at_the_start(trial), truncation


def _at_the_start(trial: Trial) -> Float[Array, " m"]:
    """A driver may fade within the first step, which a companion misses too.

    Its value at the start then differs from the step's own by all of its size.
    """
    _, held, ahead = jnp.split(trial.rows[0, :, 0], 3)
    own, first = ahead - held, finite(trial.times[1] * trial.costs[0, :, 0])
    gap = jnp.abs(own - first)
    return gap / 2 * ratio(gap, jnp.abs(own) + jnp.abs(first)) ** 2
