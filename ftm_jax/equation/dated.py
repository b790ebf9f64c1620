"""The parts of an equation that have times of their own: events, and values of the path."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._inputs import Module, concrete, dates
from ..tracing.callables import as_pytree


def closeness(like: Array | np.ndarray) -> float:
    """Times that differ by less than this share of the horizon are the same time."""
    return 2e-6 if like.dtype == np.float32 else 1e-11


def distinct_times(times: np.ndarray) -> np.ndarray:
    """In rising order. Of those that count as the same time, the last is kept."""
    times = np.sort(times)
    return times[np.diff(times, append=np.inf) > closeness(times) * times[-1]]


class PathDependent(Module):
    """A terminal value fn(path), where path[i] = x(times[i]). Every grid contains the times."""

    fn: Callable
    times: Array

    def __init__(self, fn: Callable, times: Any):
        self.fn, self.times = as_pytree("fn", fn), dates("times", times)

    @staticmethod
    def parts(terminal: Any) -> tuple[Callable, Array | None]:
        """The function of any terminal value, and its times if it reads the path."""
        reads_path = isinstance(terminal, PathDependent)
        return (terminal.fn, terminal.times) if reads_path else (terminal, None)


class Event(Module):
    """y ← fn(t, x, y) at each of `times`, or at every time of the grid, 0 and T included."""

    fn: Callable
    times: Array | None

    moves: ClassVar[bool] = False
    """Whether it changes x, and not y."""

    def __init__(self, fn: Callable, times: Any = None):
        self.fn = as_pytree("fn", fn)
        self.times = None if times is None else dates("times", times)

    def may_be_at(self, horizon: Array) -> bool:
        times, end = None if self.times is None else concrete(self.times), concrete(horizon)
        return times is None or end is None or bool(times[-1] >= end * (1 - closeness(end)))

    def is_at(self, t: Array, horizon: Array) -> Bool[Array, ""]:
        if self.times is None:
            return jnp.array(True)
        return jnp.any(jnp.abs(self.times - t) <= closeness(horizon) * horizon)


class Move(Event):
    """x jumps to fn(t, x) at each of `times`, so that y(t, x) ← y(t, fn(t, x))."""

    moves: ClassVar[bool] = True

    def __init__(self, fn: Callable, times: Any):
        self.fn, self.times = as_pytree("fn", fn), dates("times", times)


def moved(
    events: Sequence[Event], happens: Sequence[Array], confined: Callable, t: Array, x: Array
) -> Array:
    """x after the moves among some events. The last in the list happens first."""
    for event, flag in zip(events[::-1], happens[::-1], strict=True):
        if event.moves:
            x = jnp.where(
                flag,
                confined(jnp.broadcast_to(event.fn(t, confined(x)), x.shape).astype(x.dtype)),
                x,
            )
    return x
