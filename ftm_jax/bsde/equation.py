"""The equation dy = f(t, x, y, z) dt + z dW with y(T) = ξ, and its parts."""

import abc
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._functions import as_pytree
from .._inputs import concrete, increasing, nonnegative, real
from .forward import Forward


def _times(name: str, times: Any) -> Array:
    array = increasing(name, times)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a list of times, got shape {array.shape}")
    return array


class PathDependent(eqx.Module):
    """A terminal value fn(path), where path[i] = x(times[i]). Every grid contains the times."""

    fn: Callable
    times: Array

    def __init__(self, fn: Callable, times: Any):
        self.fn, self.times = as_pytree("fn", fn), _times("times", times)


class Event(eqx.Module):
    """y ← fn(t, x, y) at each of `times`, or at every time of the grid, 0 and T included."""

    fn: Callable
    times: Array | None

    def __init__(self, fn: Callable, times: Any = None):
        self.fn = as_pytree("fn", fn)
        self.times = None if times is None else _times("times", times)


class Resolution(NamedTuple):
    """How finely a sweep sees an event inside the grid."""

    order: int
    step: Array | None  # the length of the step, for an event at every step


class Compensating(eqx.Module):
    """An event function that can make up for a finite order, or for acting at grid times only."""

    @abc.abstractmethod
    def __call__(
        self, t: Array, x: Array, y: Array, resolution: Resolution | None = None, /
    ) -> Array: ...


class AffineDriver(eqx.Module):
    """The driver a·y + b·z + remainder(t, x, y, z), whose affine part needs no points.

    The sign is that of dy = f dt + z dW: a = r discounts at rate r.

    Args:
        a: a number, an array of y's shape, or for a vector y a square matrix.
        b: a number or an array of the noise's shape. It contracts the noise axis of z.
        remainder: the rest of the driver, if there is any.

    `a` and `b` may also be functions of t.
    """

    a: Array | Callable
    b: Array | Callable
    remainder: Callable | None

    def __init__(self, a: Any, b: Any, remainder: Callable | None = None):
        self.a = as_pytree("a", a) if callable(a) else real("a", a)
        self.b = as_pytree("b", b) if callable(b) else real("b", b)
        self.remainder = None if remainder is None else as_pytree("remainder", remainder)

    def __call__(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        y, z = jnp.asarray(y), jnp.asarray(z)
        a, b = (jnp.asarray(c(t) if callable(c) else c, y.dtype) for c in (self.a, self.b))
        value = a @ y if a.ndim > y.ndim else a * y
        hedged = jnp.broadcast_to(b, z.shape) * z
        value += hedged.sum(axis=-1) if z.ndim > y.ndim else hedged
        return value if self.remainder is None else value + self.remainder(t, x, y, z)


class BSDE(eqx.Module):
    """dy = driver(t, x, y, z) dt + z dW on [0, horizon], with y(horizon) = terminal(x(horizon)).

    Mind the sign: most papers write −dy = f dt − z dW, and their f is minus this driver.

    Args:
        forward: the process x, a `Brownian`, `GeometricBrownian` or `SDE`.
        driver: a function of one point, or an `AffineDriver`. x has the shape of x0, y that of the
            terminal value, and z that of y followed by the noise's: () or (d,).
        terminal: a function of x(horizon), or a `PathDependent`. If it has a method `kinks`, that
            takes the same argument and returns numbers that are 0 wherever it kinks or jumps.
        horizon: the final time.
        events: `Event`s. Those that share a time apply in this order.
    """

    forward: Forward
    driver: Callable
    terminal: Callable | PathDependent
    horizon: Array
    events: tuple[Event, ...]

    def __init__(
        self,
        forward: Forward,
        driver: Callable,
        terminal: Callable | PathDependent,
        horizon: Any,
        *,
        events: Iterable[Event] = (),
    ):
        if not isinstance(forward, Forward):
            raise TypeError(
                f"forward must be a Brownian, GeometricBrownian or SDE, got {forward!r}"
            )
        self.forward, self.driver = forward, as_pytree("driver", driver)
        is_path = isinstance(terminal, PathDependent)
        self.terminal = terminal if is_path else as_pytree("terminal", terminal)
        self.horizon = nonnegative("horizon", horizon)
        if self.horizon.ndim:
            raise ValueError(
                f"horizon must be one number, got shape {self.horizon.shape}; use jax.vmap"
            )
        self.events = (events,) if isinstance(events, Event) else tuple(events)
        if not all(isinstance(event, Event) for event in self.events):
            raise TypeError(f"events must be Event(fn, times) objects, got {self.events!r}")
        for times in dates(self):
            known, end = concrete(times), concrete(self.horizon)
            if known is not None and end is not None and known[-1] > end * (1 + closeness(end)):
                raise ValueError(f"times must not pass the horizon {end}, got {known[-1]}")


def closeness(like: Array | np.ndarray) -> float:
    """Times that differ by less than this share of the horizon are the same time."""
    return 2e-6 if like.dtype == np.float32 else 1e-11


def dates(bsde: BSDE) -> list[Array]:
    """The times that every grid must contain: the terminal value's, then each event's."""
    holders = [bsde.terminal, *bsde.events]
    named = [holder.times for holder in holders if isinstance(holder, PathDependent | Event)]
    return [times for times in named if times is not None]


def remainder(bsde: BSDE) -> Callable | None:
    """The part of the driver that needs points."""
    return bsde.driver.remainder if isinstance(bsde.driver, AffineDriver) else bsde.driver


def has_continuous_event(bsde: BSDE) -> bool:
    return any(event.times is None for event in bsde.events)
