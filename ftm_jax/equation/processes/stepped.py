"""Processes whose paths are made one step at a time."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics import frozen, ratio, safe_sqrt
from ...tracing.inlining import repeat, scan
from ..dated import Event, moved
from .base import Increments, Indices, Process, Times


def periods(times: Times, seen: Indices) -> tuple[Array, Array, Array]:
    """For each step, the last before the next time that is seen, and whether it is that one.

    With them comes its entry in the unit vector along which its period's noise is even.
    """
    numbers = np.arange(len(times) - 1, dtype="int32")
    last = jnp.min(jnp.where(seen[None] > numbers[:, None], seen[None], len(numbers)), 1) - 1
    lengths = frozen(jnp.diff(times))
    shares = ratio(lengths, jnp.zeros_like(lengths).at[last].add(lengths)[last])
    return last, last == numbers, safe_sqrt(shares)


class Stepped(Process):
    def summary(self, times: Times, indices: Indices, increments: Increments) -> Array:
        return self.driving(times, increments)

    def heading(self, times: Times, indices: Indices, increments: Increments) -> Array:
        return self.driving(times, increments) - self.driving(times, 0 * increments)

    def states(self, times: Times, indices: Indices, summary: Array) -> Array:
        def advance(x: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            return (self.follow(step[0], step[1], x, step[2]),) * 2

        path = scan(advance, self.x0, (times[:-1], jnp.diff(times), summary))[1]
        return jax.vmap(self.confined)(jnp.concatenate([self.x0[None], path])[indices])

    def _parts(self) -> tuple[Process, Callable[[Array, Array], Array]]:
        """The process between moves, and what those do at a time if no bound stops them."""
        return self, lambda t, x: x

    def holding(
        self, times: Times, seen: Indices, normals: Increments, shifts: Increments
    ) -> tuple[Increments, Array]:
        """For the first entry of the state, which must rise with the last Brownian motion.

        Each period starts from the entry that is held, so all are solved for at once.
        """
        last, closes, direction = periods(times, seen)
        first = np.arange(self.x0.size).reshape(self.x0.shape) == 0

        def walker(self: Self, times: Times, shifts: Increments, held: Array | None) -> Callable:
            deviations, (inner, apply_moves) = safe_sqrt(jnp.diff(times)), self._parts()
            rows = inner.driving(times, normals * deviations[:, None] - shifts)

            def step(x: Array, inputs: tuple) -> tuple[Array, Array]:
                start, end, row, push, closes, held = inputs
                x = apply_moves(end, inner.follow(start, end - start, x, row.at[-1].add(push)))
                again = frozen(x) if held is None else jnp.broadcast_to(held, x.shape)
                return jnp.where(first & closes, again, x), x.ravel()[0]

            def reached(along: Array) -> Array:
                inputs = times[:-1], times[1:], rows, along[last] * direction * deviations
                return scan(step, apply_moves(times[0], self.x0), (*inputs, closes, held))[1]

            return reached

        zero, one = jnp.zeros_like(direction), jnp.ones_like(direction)
        held, slope = jax.jvp(walker(*frozen((self, times, shifts)), None), (zero,), (one,))
        live = walker(self, times, shifts, held)
        # Each chord step makes one more derivative right.
        along = repeat(2, lambda along: along - ratio(live(along) - held, slope), zero)
        stretch = ratio(slope, jax.jvp(live, (along,), (one,))[1], otherwise=1)
        move = jnp.zeros_like(normals).at[:, -1].set(along[last] * direction)
        return move, jnp.log(jnp.where(closes, stretch, 1)).sum()


class Moving(Stepped):
    """Another process, with the moves among some events. A path holds the states before them."""

    inner: Process
    events: tuple[Event, ...]
    horizon: Array

    @property  # type: ignore[misc]
    def steady(self) -> bool:  # type: ignore[override]
        return self.inner.steady

    def deviation(self, horizon: Array) -> Array:
        return self.inner.deviation(horizon)

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        return self.inner.generator(t, x)

    def confined(self, x: Array) -> Array:
        return self.inner.confined(x)

    def pushed(self, t: Array, x: Array, noise: Array) -> Array:
        return self.inner.pushed(t, x, noise)

    def straight(self, increments: Increments) -> Increments:
        return self.inner.straight(increments)

    def driving(self, times: Times, increments: Increments) -> Array:
        return self.inner.driving(times, increments)

    def log_weight(self, summary: Array) -> Array | None:
        return self.inner.log_weight(summary)

    def _moved(self, t: Array, x: Array, confined: Callable, lasts: Array | bool = True) -> Array:
        happens = [event.is_at(t, self.horizon) & lasts for event in self.events]
        return moved(self.events, happens, confined, t, x)

    def _parts(self) -> tuple[Process, Callable[[Array, Array], Array]]:
        return self.inner, lambda t, x: self._moved(t, x, lambda x: x)

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        return self.inner.advance(
            t, length, self._moved(t, x, self.confined, length > 0), increment
        )

    def follow(self, t: Array, length: Array, x: Array, row: Array) -> Array:
        return self.inner.follow(t, length, self._moved(t, x, self.confined, length > 0), row)
