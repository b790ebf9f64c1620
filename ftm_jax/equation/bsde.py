"""The equation dy = f(t, x, y, z) dt + z dW with y(T) = ξ."""

from collections.abc import Callable, Iterable
from typing import Any

from jaxtyping import Array

from .._inputs import Module, concrete, nonnegative
from ..tracing.callables import as_pytree
from .dated import Event, PathDependent, closeness
from .exit import Exit
from .obstacle import MAX_STATES, Obstacle
from .processes.base import Forward


class BSDE(Module):
    """dy = driver(t, x, y, z) dt + z dW on [0, horizon], with y(horizon) = terminal(x(horizon)).

    Mind the sign: most papers write −dy = f dt − z dW, and their f is minus this driver.

    Args:
        forward: the process x, a `Brownian`, `GeometricBrownian`, `SDE` or `CoupledSDE`.
        driver: a function of one point, or an `AffineDriver`, `HessianDriver` or `JumpDriver`. x
            has the shape of x0, y that of the terminal value, and z that of y followed by the
            noise's: () or (d,).
        terminal: a function of x(horizon), or a `PathDependent`. If it has a method `kinks`, that
            takes the same argument and returns numbers that are 0 wherever it kinks or jumps.
        horizon: the final time.
        events: `Event`s and `Move`s. Those that share a time act on y in this order, so the last
            happens first.
        exit: an `Exit`, which ends the equation when x leaves a box.
        obstacle: an `Obstacle`, which bounds y at all times. For up to three states.
    """

    forward: Forward
    driver: Callable
    terminal: Callable | PathDependent
    horizon: Array
    events: tuple[Event, ...]
    exit: Exit | None = None
    obstacle: Obstacle | None = None

    def __init__(
        self,
        forward: Forward,
        driver: Callable,
        terminal: Callable | PathDependent,
        horizon: Any,
        *,
        events: Iterable[Event] = (),
        exit: Exit | None = None,
        obstacle: Obstacle | None = None,
    ):
        if not isinstance(forward, Forward):
            raise TypeError(
                f"forward must be a Brownian, GeometricBrownian, SDE or CoupledSDE, got {forward!r}"
            )
        self.forward, self.driver = forward, as_pytree("driver", driver)
        seen = PathDependent.parts(terminal)[1]
        self.terminal = as_pytree("terminal", terminal) if seen is None else terminal
        self.horizon = nonnegative("horizon", horizon)
        if self.horizon.ndim:
            raise ValueError(
                f"horizon must be one number, got shape {self.horizon.shape}; use jax.vmap"
            )
        self.events = (events,) if isinstance(events, Event) else tuple(events)
        if not all(isinstance(event, Event) for event in self.events):
            raise TypeError(f"events must be Event(fn, times) objects, got {self.events!r}")
        if exit is not None and not isinstance(exit, Exit):
            raise TypeError(f"exit must be Exit(value, lower=, upper=), got {exit!r}")
        if obstacle is not None and not isinstance(obstacle, Obstacle):
            raise TypeError(f"obstacle must be Obstacle(lower=, upper=), got {obstacle!r}")
        if obstacle is not None and forward.x0.size > MAX_STATES:
            raise ValueError(
                f"an Obstacle takes at most {MAX_STATES} states, got {forward.x0.size}; hold y on "
                "dates instead, with Event(lambda t, x, y: jnp.maximum(y, lower(t, x)), times)"
            )
        if obstacle is not None and seen is not None:
            raise ValueError(
                "an Obstacle needs a terminal value that is a function of x(horizon); make what "
                "the PathDependent reads a further state of an SDE"
            )
        self.exit, self.obstacle = exit, obstacle
        for times in (seen, *(event.times for event in self.events)):
            known, end = None if times is None else concrete(times), concrete(self.horizon)
            if known is not None and end is not None and known[-1] > end * (1 + closeness(end)):
                raise ValueError(f"times must not pass the horizon {end}, got {known[-1]}")
