"""A BSDE as the engines evaluate it, with y flat and z of shape m × d."""

from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inputs import updated
from .._numerics import finite
from ..tracing.inlining import staged
from ..tracing.known import Known
from .dated import moved
from .processes.base import Process
from .processes.coupled import Differentiated, Field, Fixed
from .processes.stepped import Moving
from .traced import TracedBSDE

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)


class Problem(TracedBSDE):
    __init__ = TracedBSDE.__init__  # or type checkers would demand the fields

    def process(self) -> Process:
        if self.forward.coupled and cast(Any, self.forward)._field is None:
            return self.following(Differentiated(self.terminal, False)).process()
        inner = self.forward.process()
        if (jumping := self.jumping) is not None:
            inner = updated(inner, valid=inner.valid & jumping.law._valid)
        if self.exit is not None:
            inner = updated(inner, valid=inner.valid & jnp.all(self.exit.lower < self.exit.upper))
        return (
            Moving(inner.x0, inner.valid, inner, self.events, self.horizon)
            if self.has_move
            else inner
        )

    def following(self, field: Field) -> Self:
        """With a coupled process that reads this y. Until then it reads the terminal value."""
        return updated(self, forward=cast(Any, self.forward).following(field))

    def given(self, y: Float[Array, " m"], gradient: Array | None = None) -> Self:
        """With the coefficients that the forward process has at this y."""
        if not self.forward.coupled:
            return self
        flat = jnp.zeros((len(y), self.states), y.dtype)
        return self.following(Fixed(y, flat if gradient is None else gradient))

    def corners(self) -> Float[Array, " corners"]:
        """Where along the state's first entry the events leave y kinked."""
        found = [cast(Known, event.fn).corners() for event in self.events]
        return jnp.concatenate([jnp.zeros(0, self.dtype), *(x for x in found if x is not None)])

    def flat(self, value: Any) -> Float[Array, " m"]:
        return jnp.broadcast_to(jnp.asarray(value).astype(self.dtype), self.shape).ravel()

    def driver(self, t: Array, x: Array, y: Array, z: Array, *more: Array) -> Float[Array, " m"]:
        """The remainder. What it reads after z is 0 unless it is given, and weights are its own."""
        if self.remainder is None:
            return jnp.zeros_like(y)
        z = z.reshape(self.shape + self.forward.noise_shape)
        shapes = self._further_shapes()
        more = more or tuple(jnp.zeros(shape, y.dtype) for shape in shapes[:1])
        if len(more) < len(shapes):
            more += (cast(Any, self.forward).jumps._marks(self.marks).weights,)
        more = tuple(each.reshape(shape) for each, shape in zip(more, shapes, strict=True))
        value = self.flat(self.remainder(t, x, y.reshape(self.shape), z, *more))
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
