"""A BSDE as the solver sees it: functions traced, shapes checked, y flat and z of shape m × d."""

from math import prod
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Bool, Float

from .._inputs import Module, updated
from .._numerics import finite
from ..tracing.functions import Traced, precision_of, trace, traced_in
from ..tracing.inlining import staged
from ..tracing.known import Known, Rough
from .breaks import jump_times
from .bsde import BSDE
from .dated import Event, PathDependent, moved
from .driver import AffineDriver
from .exit import Exit
from .obstacle import Bounds, Reflection, merged
from .processes.base import Forward, Process
from .processes.stepped import Moving

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)


class Problem(Module):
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

    def __init__(self, bsde: BSDE, beside: Any = None):
        """The arrays `beside` the equation have a say in the precision."""
        if not isinstance(bsde, BSDE):
            raise TypeError(f"bsde must be a BSDE, got {bsde!r}")
        dtype = precision_of((bsde, beside))
        t, x = Like((), dtype), Like(bsde.forward.x0.shape, dtype)
        self.forward = bsde.forward.traced(t, x)
        self.horizon, breaks = bsde.horizon, bsde.forward._breaks
        if breaks is not None:
            breaks, end = (jnp.asarray(x, dtype) for x in (breaks, self.horizon))
            breaks = jnp.where(breaks < end, breaks, end)
        self.breaks, self.user_breaks, self.slope = breaks, None, None
        terminal, self.seen = PathDependent.parts(bsde.terminal)
        read = x if self.seen is None else Like((len(self.seen), *x.shape), dtype)
        self.terminal = trace("terminal", terminal, read, state=0)
        y, z = Like(self.shape, dtype), Like(self.shape + self.forward.noise_shape, dtype)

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
        self.remainder = None if rest is None else of_y("driver", rest, y, z)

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

    def _between(self, bounds: Bounds, events: list[Event]) -> list[Event]:
        """An obstacle holds at all times, and again just before a date's events and the horizon."""
        dates = merged([self.horizon, *(e.times for e in events if e.times is not None)])
        earlier = updated(Event(updated(bounds, before=np.True_)), times=dates)
        if self.components == 1:
            bounds = bounds.with_corners(self.forward.x0, self.forward.bounds())
        return [Event(bounds), *events, earlier]

    def with_user_breaks(self, on_paths: bool) -> "Problem":
        """With the times at which its user's functions jump. A market has found its own."""
        always = [event.fn for event in self.events if event.times is None]
        own = [*self.affine.values(), self.remainder, self.exit and self.exit.value, *always]
        functions = [fn for fn in own if isinstance(fn, Traced)]
        functions += traced_in(self.forward) if self.breaks is None else []
        events, held = self.events, isinstance(self.obstacle, Bounds)
        functions += traced_in(self.obstacle) if held else []
        jumps = jump_times(functions, self.horizon, on_paths)
        if held and jumps is not None:  # the obstacle may tighten there
            events = (*events[:-1], updated(events[-1], times=merged([events[-1].times, jumps])))  # type: ignore[list-item]
        return updated(self, user_breaks=jumps, events=events)

    def with_slope(self, slope: Array | None) -> "Problem":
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

    def process(self) -> Process:
        inner = self.forward.process()
        if self.exit is not None:
            inner = updated(inner, valid=inner.valid & jnp.all(self.exit.lower < self.exit.upper))
        return (
            Moving(inner.x0, inner.valid, inner, self.events, self.horizon)
            if self.has_move
            else inner
        )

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
        return self.remainder is None and not self.events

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

    def corners(self) -> Float[Array, " corners"]:
        """Where along the state's first entry the events leave y kinked."""
        found = [cast(Known, event.fn).corners() for event in self.events]
        return jnp.concatenate([jnp.zeros(0, self.dtype), *(x for x in found if x is not None)])

    def flat(self, value: Any) -> Float[Array, " m"]:
        return jnp.broadcast_to(jnp.asarray(value).astype(self.dtype), self.shape).ravel()

    def driver(self, t: Array, x: Array, y: Array, z: Array) -> Float[Array, " m"]:
        """The remainder."""
        if self.remainder is None:
            return jnp.zeros_like(y)
        z = z.reshape(self.shape + self.forward.noise_shape)
        value = self.flat(self.remainder(t, x, y.reshape(self.shape), z))
        return value if self.slope is None else value - z.reshape(len(value), -1) @ self.slope

    def event(
        self, which: int, t: Array, x: Array, y: Array, order: int | None = None
    ) -> Float[Array, " m"]:
        """y after an event. `order` is that of the series, if y is read from one."""
        fn: Any = self.events[which].fn
        return self.flat(fn.resolved(order)(t, x, y.reshape(self.shape)))

    def moved(
        self, t: Array, x: Array, happens: list[Array] | None = None, after: int = -1
    ) -> Array:
        """x after the moves at t, or after those that happen before one event."""
        if not self.has_move:
            return x
        happens = happens or [event.is_at(t, self.horizon) for event in self.events]
        later, confined = slice(after + 1, None), self.forward.process().confined
        return moved(self.events[later], happens[later], confined, t, x)

    def settled(self, t: Array, x: Array, y: Array, happens: list[Array]) -> Float[Array, " m"]:
        """y after the events at t, from its value at the state that their moves lead to."""
        y = self.stopped(t, self.moved(t, x, happens), y)
        for which, (event, flag) in enumerate(zip(self.events, happens, strict=True)):
            at = self.moved(t, x, happens, which)
            if not event.moves:
                y = jnp.where(flag, self.event(which, t, at, y), y)
            y = self.stopped(t, at, y)
        return y

    def final(self, argument: Array, x: Array, happens: list[Array]) -> Float[Array, " m"]:
        """ξ, after the events that happen at the horizon. The states are those before any move."""
        if self.seen is None:
            argument = self.moved(self.horizon, argument, happens)
        elif self.has_move:
            argument = jax.vmap(self.moved)(self.seen, argument)
        return self.settled(self.horizon, x, self.flat(self.terminal(argument)), happens)

    def paid_size(self, x: Array) -> Float[Array, " m"]:
        """The size of what the terminal value and the driver's own source pay at a final state."""
        x = x.reshape(self.forward.x0.shape)
        value = self.flat(self.terminal(x))
        nothing = jnp.zeros(len(value) * self.noises, x.dtype)
        source = self.horizon * self.driver(self.horizon, x, 0 * value, nothing)
        return jnp.abs(finite(value)) + jnp.abs(finite(source))

    def box(self) -> tuple[Float[Array, "2 n"], Bool[Array, "2 n"]]:
        """Where x can be while the equation runs, and which of those ends are exits."""
        bounds = self.forward.bounds().reshape(2, -1)
        if self.exit is None:
            return bounds, jnp.zeros(bounds.shape, bool)
        faces = self.exit.box.ends(self.forward.x0).reshape(2, -1)
        exits = jnp.stack([faces[0] >= bounds[0], faces[1] <= bounds[1]]) & jnp.isfinite(faces)
        return jnp.where(exits, faces, bounds), exits

    def stopped(self, t: Array, x: Array, y: Array) -> Float[Array, " m"]:
        """y, or the exit's value if x is on a face of its box or beyond."""
        if self.exit is None:
            return y
        return jnp.where(self.exit.reached(x), self.flat(self.exit.value(t, x)), y)

    def _affine(self, name: str, t: Array) -> Array:
        value = self.affine[name]
        return jnp.asarray(0 if value is None else value(t) if callable(value) else value, t.dtype)

    def a(self, t: Array) -> Float[Array, " m"] | Float[Array, "m m"]:
        """The matrix that multiplies y, or only its diagonal."""
        a = self._affine("a", t)
        if len(self.shape) == 1 and a.shape == 2 * self.shape:
            return a
        if a.shape not in ((), self.shape):
            raise ValueError(
                f"a must be a number, have y's shape {self.shape}, or be a square matrix for a "
                f"vector y; got shape {a.shape}"
            )
        return self.flat(a)

    def b(self, t: Array) -> Float[Array, " d"]:
        b, shape = self._affine("b", t), self.forward.noise_shape
        if b.shape not in ((), shape):
            raise ValueError(f"b must be a number or have the noise's shape {shape}, got {b.shape}")
        b = jnp.broadcast_to(b, shape).ravel()
        return b if self.slope is None else b + self.slope

    def integral(self, name: str, start: Array, end: Array) -> Array:
        """The integral of "a" or "b" over a step."""
        fn = getattr(self, name)
        if not callable(self.affine[name]):
            return (end - start) * fn(start)
        nodes, weights = (jnp.asarray(x, self.dtype) for x in (_GAUSS_NODES, _GAUSS_WEIGHTS))
        half = (end - start) / 2
        return half * jnp.tensordot(weights, jax.vmap(fn)(start + half * (1 + nodes)), 1)

    def discount(self, y: Array, start: Array, end: Array) -> Array:
        """What a·y alone makes of y, going back from `end` to `start`."""
        if self.affine["a"] is None:
            return y
        a = -self.integral("a", start, end)
        return times_y(jnp.exp(a) if a.ndim == 1 else staged(jax.scipy.linalg.expm)(a), y)


def times_y(a: Array, y: Float[Array, "m *rest"]) -> Float[Array, "m *rest"]:
    """a·y for a matrix or a diagonal."""
    return jnp.tensordot(a, y, 1) if a.ndim == 2 else a.reshape(-1, *(1,) * (y.ndim - 1)) * y
