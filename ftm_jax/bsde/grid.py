"""The time grid: a fixed number of steps that contain an equation's dates, which may be traced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs import concrete
from .._numerics import ratio
from .equation import BSDE, closeness, dates


class Grid(NamedTuple):
    times: Float[Array, " steps+1"]
    places: list[Int[Array, " dates"]]  # where each array of `dates(bsde)` falls
    valid: Bool[Array, ""]

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def halved(self) -> "Grid":
        return Grid(halve(self.times), [2 * place for place in self.places], self.valid)


def halve(times: Array) -> Array:
    pairs = jnp.stack([times[:-1], (times[:-1] + times[1:]) / 2], axis=1)
    return jnp.concatenate([pairs.ravel(), times[-1:]])


def _distinct(times: np.ndarray) -> np.ndarray:
    times = np.sort(times)
    return times[np.diff(times, append=np.inf) > closeness(times) * times[-1]]


def _known_dates(bsde: BSDE) -> np.ndarray | None:
    parts = [concrete(part) for part in (bsde.horizon, *dates(bsde))]
    known = [np.atleast_1d(part) for part in parts if part is not None]
    return np.concatenate([0 * known[0][:1], *known]) if len(known) == len(parts) else None


def periods(bsde: BSDE) -> int:
    """The most steps that the dates can need, whatever their values."""
    return 1 + sum(len(times) for times in dates(bsde))


def admitting_dates(steps: int | Array, bsde: BSDE) -> int | Array:
    """The count or the times, with the room that the dates need."""
    if not dates(bsde):
        return steps
    known = _known_dates(bsde)
    if isinstance(steps, int):
        return max(steps, periods(bsde) if known is None else len(_distinct(known)) - 1)
    given = concrete(steps)
    if known is None or given is None:
        while len(steps) <= periods(bsde):
            steps = halve(steps)
        return steps
    return jnp.asarray(_distinct(np.concatenate([known, given])))


def _shares(steps: int, spacing: tuple[float, float], dtype: np.dtype) -> Array:
    """The cubic from 0 to 1 with the given slopes at its ends, at evenly spaced points."""
    first, last = spacing
    u = jnp.linspace(0, 1, steps + 1, dtype=dtype)
    return u + u * (1 - u) * ((first - 1) * (1 - u) - (last - 1) * u)


def build(bsde: BSDE, steps: int | Array, spacing: tuple[float, float]) -> Grid:
    """Each date takes the nearest free point, and the points between dates stretch to fit."""
    horizon = bsde.horizon
    if isinstance(steps, int):
        shares, valid = _shares(steps, spacing, horizon.dtype), horizon >= 0
    else:
        shares = steps / steps[-1]
        valid = (horizon >= 0) & (steps[0] == 0) & jnp.all(jnp.diff(steps) > 0)
    if not dates(bsde):
        return Grid(horizon * shares, [], valid)

    last = len(shares) - 1
    wanted = jnp.concatenate([*dates(bsde), horizon[None]])
    by_time = jnp.argsort(wanted)
    ordered = wanted[by_time]
    reached = jax.lax.stop_gradient(ratio(ordered, horizon, otherwise=1))
    needed = jnp.cumsum(jnp.diff(reached, prepend=0) > closeness(horizon), dtype="int32")
    nearest = jnp.searchsorted((shares[1:] + shares[:-1]) / 2, reached).astype("int32")
    places = needed + jnp.clip(jax.lax.cummax(nearest - needed), 0, last - needed[-1])
    valid &= (needed[-1] <= last) & (ordered[0] >= 0) & (reached[-1] <= 1 + closeness(horizon))
    valid &= jnp.all(jnp.concatenate([jnp.diff(times) >= 0 for times in dates(bsde)]))

    knots, values = jnp.pad(places, (1, 0)), jnp.pad(ordered, (1, 0))
    right = jnp.searchsorted(knots, jnp.arange(1, last, dtype="int32"))
    start, end = shares[knots[right - 1]], shares[knots[right]]
    inner = values[right] - (values[right] - values[right - 1]) * (end - shares[1:-1]) / (
        end - start
    )
    times = jnp.concatenate([jnp.zeros(1, horizon.dtype), inner, horizon[None]])
    ends = np.cumsum([len(part) for part in dates(bsde)])
    return Grid(times, jnp.split(places[jnp.argsort(by_time)], ends)[:-1], valid)
