"""The parts of a BSDE with their functions traced and shapes checked, and what those tell."""

from math import prod
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array

from .._inputs import Module, updated
from ..tracing.functions import Traced, precision_of, trace, traced_in
from ..tracing.known import Known, Rough
from .breaks import find_breaks
from .bsde import BSDE
from .dated import Event, PathDependent
from .driver import AffineDriver, HessianDriver, JumpDriver
from .exit import Exit
from .jumping import Jumping
from .obstacle import Bounds, Reflection, merge_times
from .processes.base import Forward

# The sizes of jump that a `JumpDriver` reads, by the number of states. Each costs a reading of y.
_MARKS, _MARKS_ON_PATHS = {1: 64, 2: 24}, 12


class TracedBSDE(Module):
    forward: Forward
    affine: dict[str, Array | Known | None]  # "a" and "b"
    remainder: Known | None  # the part of the driver that needs points
    terminal: Known
    seen: Array | None  # the times of the path that the terminal value reads
    events: tuple[Event, ...]
    exit: Exit | None
    horizon: Array
    breaks: Array | None  # the times at which its market's coefficients jump
    user_breaks: Array | None  # and those at which its user's functions do
    slope: Array | None  # of the remainder in z, which is moved to b
    _final: tuple[bool, ...] = eqx.field(static=True)  # whether each event may be at the horizon
    reads_hessian: bool = eqx.field(static=True)  # whether the remainder does
    reads_jumps: bool = eqx.field(static=True)

    def __init__(self, bsde: BSDE, beside: Any = None):
        """The arrays `beside` the equation have a say in the precision."""
        if not isinstance(bsde, BSDE):
            raise TypeError(f"bsde must be a BSDE, got {bsde!r}")
        dtype = precision_of((bsde, beside))
        t, x = Like((), dtype), Like(bsde.forward.x0.shape, dtype)
        self.horizon, breaks = bsde.horizon, bsde.forward._breaks
        if breaks is not None:
            breaks, end = (jnp.asarray(x, dtype) for x in (breaks, self.horizon))
            breaks = jnp.where(breaks < end, breaks, end)
        self.breaks, self.user_breaks, self.slope = breaks, None, None
        terminal, self.seen = PathDependent.parts(bsde.terminal)
        read = x if self.seen is None else Like((len(self.seen), *x.shape), dtype)
        self.terminal = trace("terminal", terminal, read, state=0)
        y = Like(self.shape, dtype)
        self.forward = bsde.forward.traced(t, x, y)
        z = Like(self.shape + self.forward.noise_shape, dtype)

        def of_y(name: str, fn: Any, *arguments: Like, **options: int) -> Known:
            known = trace(name, fn, t, x, *arguments, averaged=True, **options)
            # One that ignores y and z, as `lambda t, x, y, z: 0.0` does, may be a scalar.
            reads = any(each.reads(*range(2, 2 + len(arguments))) for each in traced_in(known))
            if known.shape != y.shape and (known.shape or reads):
                raise ValueError(
                    f"{name} must return the terminal value's shape {y.shape}, got {known.shape}. "
                    f"Here x has shape {x.shape} and z has shape {z.shape}; sum over any axis "
                    "that y does not have"
                )
            return known

        *affine, rest = AffineDriver.parts(bsde.driver)
        named = zip("ab", affine, strict=True)
        self.affine = {name: trace(name, c, t) if callable(c) else c for name, c in named}
        self.reads_hessian, self.reads_jumps = (
            isinstance(rest, kind) for kind in (HessianDriver, JumpDriver)
        )
        if more := [Like(shape, dtype) for shape in self._further_shapes()]:
            rest = rest.fn  # type: ignore[union-attr]
        self.remainder = None if rest is None else of_y("driver", rest, y, z, *more)

        def of_event(event: Event) -> Known:
            if not event.moves:
                return of_y("an event's fn", event.fn, y, state=1, still=1)
            known = trace("a Move's fn", event.fn, t, x, state=1, still=1)
            if known.shape not in ((), x.shape):
                raise ValueError(f"a Move's fn must return x0's shape {x.shape}, got {known.shape}")
            return known

        events = [updated(event, fn=of_event(event)) for event in bsde.events]
        if bsde.obstacle is not None:
            lower, upper = (
                None if fn is None else of_y(f"an Obstacle's {name} bound", fn, still=1)
                for name, fn in (("lower", bsde.obstacle.lower), ("upper", bsde.obstacle.upper))
            )
            events = self._between(Bounds(lower, upper, self.horizon, np.False_), events)
        self.events = tuple(events)
        self.exit = bsde.exit and updated(bsde.exit, value=of_y("an Exit's value", bsde.exit.value))
        if self.exit is not None:
            self.exit.box.check(self.forward.x0)
        self._final = tuple(bool(e.fn.hidden) and e.may_be_at(self.horizon) for e in self.events)  # type: ignore[attr-defined]

    def _further_shapes(self) -> list[tuple[int, ...]]:
        """Of what the remainder reads after z."""
        if not self.reads_jumps:
            return [self.shape + 2 * self.forward.x0.shape] * self.reads_hessian
        if (law := getattr(self.forward, "jumps", None)) is None:
            raise ValueError("a JumpDriver needs a forward process with jumps, as SDE(jumps=)")
        count = len(law.sizes) if hasattr(law, "sizes") else self.marks
        return [(count, *self.shape), (count,)]

    def _between(self, bounds: Bounds, events: list[Event]) -> list[Event]:
        """An obstacle holds at all times, and again just before a date's events and the horizon."""
        dates = merge_times([self.horizon, *(e.times for e in events if e.times is not None)])
        earlier = updated(Event(updated(bounds, before=np.True_)), times=dates)
        if self.components == 1:
            bounds = bounds.with_corners(self.forward.x0, self.forward.bounds())
        return [Event(bounds), *events, earlier]

    def with_user_breaks(self, on_paths: bool) -> Self:
        """With the times at which its user's functions jump. A market has found its own."""
        always = [event.fn for event in self.events if event.times is None]
        own = [*self.affine.values(), self.remainder, self.exit and self.exit.value, *always]
        functions = [fn for fn in own if isinstance(fn, Traced)]
        functions += traced_in(self.forward) if self.breaks is None else []
        events, held = self.events, isinstance(self.obstacle, Bounds)
        functions += traced_in(self.obstacle) if held else []
        breaks = find_breaks(functions, self.horizon, on_paths)
        if held and breaks is not None:  # the obstacle may tighten there
            times = merge_times([events[-1].times, breaks])  # type: ignore[list-item]
            events = (*events[:-1], updated(events[-1], times=times))
        return updated(self, user_breaks=breaks, events=events)

    def with_slope(self, slope: Array | None) -> Self:
        """The same equation, with slope·z in the affine part of its driver."""
        if slope is None:
            return self
        if self.remainder is None or slope.shape != (self.noises,):
            raise ValueError(
                f"a method's slope needs a driver that is not affine, and shape ({self.noises},), "
                f"with one number for each Brownian motion; got shape {slope.shape}"
            )
        b = 0 * slope[0] if self.affine["b"] is None else self.affine["b"]
        return updated(self, slope=slope, affine=self.affine | {"b": b})

    @property
    def final_events(self) -> list[Event]:
        """Those with hidden kinks that may happen at the horizon, and so be a part of ξ."""
        return [event for event, flag in zip(self.events, self._final, strict=True) if flag]

    @property
    def hidden(self) -> Rough:
        """The worst that ξ may do without declaring it."""
        parts: list[Any] = [self.terminal, *(event.fn for event in self.final_events)]
        return max(part.hidden for part in parts)

    @property
    def roughness(self) -> Rough:
        """The worst that ξ and the events may do, declared or not."""
        parts: list[Any] = [self.terminal, *(event.fn for event in self.events)]
        if any(part.jumps or part.hidden == Rough.JUMP for part in parts):
            return Rough.JUMP
        return Rough(self.terminal.declares or bool(self.terminal.hidden or self.events))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terminal.shape

    @property
    def components(self) -> int:
        return prod(self.shape)

    @property
    def noises(self) -> int:
        return prod(self.forward.noise_shape)

    @property
    def states(self) -> int:
        return self.forward.x0.size

    @property
    def jumping(self) -> Jumping | None:
        return self.forward.jumping

    @property
    def has_jumps(self) -> bool:
        return getattr(self.forward, "jumps", None) is not None

    @property
    def marks(self) -> int:
        """How many sizes stand for a continuous law of jumps, where y is read after each."""
        return _MARKS.get(self.states, _MARKS_ON_PATHS)

    @property
    def y_sets_noise(self) -> bool:
        """Whether the terms of second order depend on y, so that it is not semilinear."""
        return self.reads_hessian or self.forward.coupled

    @property
    def reads_jet(self) -> bool:
        """Whether y and z are not all that a grid must hand to it."""
        return self.y_sets_noise or self.reads_jumps

    @property
    def wider_class(self) -> str | None:
        """What it has beyond a semilinear equation on a diffusion, by the name for an error."""
        flags = self.reads_hessian, self.forward.coupled, self.has_jumps
        names = "a HessianDriver", "a CoupledSDE", "jumps"
        return next((name for name, flag in zip(names, flags, strict=True) if flag), None)

    @property
    def has_move(self) -> bool:
        return any(event.moves for event in self.events)

    @property
    def gaussian(self) -> bool:
        """Whether `process` gives a `Gaussian`."""
        return self.forward.gaussian and not self.has_move

    @property
    def has_density(self) -> bool:
        """Whether the process gives `holding`."""
        return self.gaussian or self.forward.holds_across_moves

    @property
    def dtype(self) -> np.dtype:
        return self.horizon.dtype

    @property
    def likes(self) -> tuple[Like, Like]:
        """Of a time and a state."""
        return Like((), self.dtype), Like(self.forward.x0.shape, self.dtype)

    @property
    def dates(self) -> list[Array]:
        """The times that every grid contains: of the terminal value, events and breaks."""
        named = (self.seen, *(event.times for event in self.events), self.breaks, self.user_breaks)
        return [times for times in named if times is not None]

    @property
    def periods(self) -> int:
        """The most steps that the dates can need, whatever their values."""
        return 1 + sum(map(len, self.dates))

    @property
    def break_count(self) -> int:
        """How many of its dates change only its coefficients, and leave y as smooth as it was."""
        return sum(len(times) for times in (self.breaks, self.user_breaks) if times is not None)

    @property
    def is_linear(self) -> bool:
        """Whether only the terminal value needs points."""
        return self.remainder is None and not self.events and not self.forward.coupled

    @property
    def varies(self) -> bool:
        """Whether a or b changes between the dates."""
        return any(isinstance(c, Known) and c.reads(0) for c in self.affine.values())

    @property
    def has_continuous_event(self) -> bool:
        return any(event.times is None for event in self.events)

    @property
    def obstacle(self) -> Reflection | None:
        """The first event, if it keeps y between limits at all times."""
        first = [event.fn for event in self.events[:1] if event.times is None]
        return next((fn for fn in first if isinstance(fn, Reflection)), None)

    @property
    def is_sharp(self) -> bool:
        """Whether y has thin layers that last."""
        parts: list[Any] = [self.remainder, self.obstacle]
        return any(part is not None and part.is_sharp for part in parts)

    @property
    def has_free_slope(self) -> bool:
        """Whether the remainder reads z with no known bound on its slope, as sharp ones have."""
        rest = self.remainder
        return rest is not None and rest.reads(3) and not rest.is_sharp
