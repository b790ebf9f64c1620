"""The time grid: a fixed number of steps that contain an equation's dates, which may be traced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs import concrete
from .._numerics import halve, rank, ratio
from ..equation.dated import closeness, distinct_times
from ..equation.problem import Problem

_LEAST_SHARE = 0.5  # of the steps of an average period between jumps, that the shortest gets


class Grid(NamedTuple):
    times: Float[Array, " steps+1"]
    places: list[Int[Array, " dates"]]  # where each array of `problem.dates` falls
    valid: Bool[Array, ""]

    def marks(self, problem: Problem) -> tuple[Int[Array, " seen"], list[Bool[Array, " steps+1"]]]:
        """Where the terminal value reads the path, and whether each event happens at each time."""
        places, never = iter(self.places), jnp.zeros(len(self.times), bool)
        seen = jnp.zeros(0, "int32") if problem.seen is None else next(places)
        dated = (event.times is not None for event in problem.events)
        return seen, [never.at[next(places)].set(True) if each else ~never for each in dated]

    def halved(self) -> "Grid":
        return Grid(halve(self.times), [2 * place for place in self.places], self.valid)


def admitting_dates(steps: int | Array, problem: Problem) -> int | Array:
    """The count or the times, with the room that the dates need."""
    if not problem.dates:
        return steps
    parts = [concrete(part) for part in (problem.horizon, *problem.dates)]
    found = [np.atleast_1d(part) for part in parts if part is not None]
    known = np.concatenate([0 * found[0][:1], *found]) if len(found) == len(parts) else None
    if isinstance(steps, int):
        return max(steps, problem.periods if known is None else len(distinct_times(known)) - 1)
    given = concrete(steps)
    if known is None or given is None:
        while len(steps) <= problem.periods:
            steps = halve(steps)
        return steps
    return jnp.asarray(distinct_times(np.concatenate([known, given])))


def _shares(steps: int, spacing: tuple[float, float], dtype: np.dtype) -> Array:
    """The cubic from 0 to 1 with the given slopes at its ends, at evenly spaced points."""
    first, last = spacing
    u = np.linspace(0, 1, steps + 1)
    return jnp.asarray((u + u * (1 - u) * ((first - 1) * (1 - u) - (last - 1) * u)).astype(dtype))


def build(problem: Problem, steps: int | Array, spacing: tuple[float, float]) -> Grid:
    """Each date takes the nearest free point, and the points between dates stretch to fit."""
    horizon = problem.horizon
    if isinstance(steps, int):
        shares, valid = _shares(steps, spacing, horizon.dtype), horizon >= 0
    else:
        shares = steps / steps[-1]
        valid = (horizon >= 0) & (steps[0] == 0) & jnp.all(jnp.diff(steps) > 0)
    if not problem.dates:
        return Grid(horizon * shares, [], valid)

    last = len(shares) - 1
    wanted = jnp.concatenate([*problem.dates, horizon[None]])
    by_time = jnp.argsort(wanted)
    ordered = wanted[by_time]
    reached = jax.lax.stop_gradient(ratio(ordered, horizon, otherwise=1))
    needed = jnp.cumsum(jnp.diff(reached, prepend=0) > closeness(horizon), dtype="int32")
    # Much may happen in a short window, so each period between breaks gets several steps.
    if problem.user_breaks is not None and isinstance(steps, int):
        needed *= max(int(_LEAST_SHARE * steps / problem.periods), 1)
    nearest = rank((shares[1:] + shares[:-1]) / 2, reached)
    places = needed + jnp.clip(jax.lax.cummax(nearest - needed), 0, last - needed[-1])
    valid &= (needed[-1] <= last) & (ordered[0] >= 0) & (reached[-1] <= 1 + closeness(horizon))
    valid &= jnp.all(jnp.concatenate([jnp.diff(times) >= 0 for times in problem.dates]))

    knots, values = jnp.pad(places, (1, 0)), jnp.pad(ordered, (1, 0))
    right = rank(knots, jnp.arange(1, last, dtype="int32"))
    start, end = shares[knots[right - 1]], shares[knots[right]]
    inner = values[right] - (values[right] - values[right - 1]) * (end - shares[1:-1]) / (
        end - start
    )
    times = jnp.concatenate([jnp.zeros(1, horizon.dtype), inner, horizon[None]])
    ends = np.cumsum([len(part) for part in problem.dates])
    return Grid(times, jnp.split(places[jnp.argsort(by_time)], ends)[:-1], valid)
