"""The times at which users' functions jump, which every grid must contain."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import concrete
from ..tracing.cautions import AccuracyWarning
from ..tracing.functions import Traced
from ..tracing.switches import summary_of_tests, switches, with_known_switches
from .dated import closeness

# The most jumps to follow: if they can be counted, and if room must be made for them in advance.
# In the space of all increments, each adds variables.
_MOST, _MOST_ON_PATHS = (4096, 64), (32, 8)
_PROBES = 1025
# A ramp between two kinks within this share of the horizon may fall between two steps, as a window
# may. Many more such kinks are a finely tabulated curve, which needs no step for each.
_STEEP, _MOST_KINKS = 1 / 32, 16


def find_breaks(
    functions: Sequence[Traced], horizon: Array, on_paths: bool
) -> Float[Array, " jumps"] | None:
    """For functions whose first argument is the time. Spare ones are at the horizon."""
    functions = [fn for fn in functions if fn.reads(0) and summary_of_tests(fn, 0).has_tests]
    if not functions:
        return None
    most, room = _MOST_ON_PATHS if on_paths else _MOST
    known, end = [with_known_switches(fn, 0) for fn in functions], concrete(horizon)
    shares = np.linspace(0, 1, _PROBES, dtype=functions[0].arguments[0].dtype)
    if end is not None and all(fn is not None for fn in known):
        return _counted(known, shares * end.astype(shares.dtype), most)  # type: ignore[arg-type]

    wanted = sum(summary_of_tests(fn, 0).most_jumps for fn in functions)
    if wanted > room:
        _warn(
            "the jumps in time cannot be counted while JAX traces their times or the horizon, so "
            f"only the first {room} are followed. Keep those numbers out of the traced arguments, "
            "or give the method's steps as times that contain all the jumps"
        )
    if not wanted:
        return None
    horizon = jnp.asarray(horizon, shares.dtype)
    found = switches(functions, 0, horizon * shares, int(min(wanted, room)), False).places
    return jnp.where(found < horizon, found, horizon)


def _counted(functions: list[Traced], probes: np.ndarray, most: int) -> Array | None:
    for with_kinks in (True, False):  # those of a long table may leave no room for the jumps
        with jax.core.eval_context():
            found = switches(functions, 0, jnp.asarray(probes), 2 * _MOST[0], with_kinks)
        places, jumps, complete = map(np.asarray, found)
        if complete:
            break
    end, near = probes[-1], closeness(probes) * probes[-1]
    inside = (places > near) & (places < end - near)
    times = np.union1d(places[inside & jumps], _ends_of_ramps(places[inside & ~jumps], end))
    # Of those that count as one time, the last is past them all.
    times = times[np.diff(times, append=np.inf) > near]
    if len(times) > most or not complete:
        _warn(
            f"a function changes its formula at more than {most:,} times, which are too many to "
            "follow in this space, so a short window may be missed. Give the method's steps as "
            "times that contain those that matter"
        )
        return None
    # A compiled function may round otherwise, and must still have jumped by then.
    return times * (1 + 2 * np.finfo(times.dtype).eps) if len(times) else None


def _ends_of_ramps(kinks: np.ndarray, horizon: float) -> np.ndarray:
    """Among the knots of a tabulated curve, only those that are much nearer than the rest count."""
    gaps = np.diff(kinks, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])
    steep = nearest < _STEEP * horizon
    if steep.sum() > _MOST_KINKS:
        steep &= nearest < np.median(nearest) / 4
    return kinks[steep & (steep.sum() <= _MOST_KINKS)]


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=2)
