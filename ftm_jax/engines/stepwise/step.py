"""One step of the grid, with the operations that schemes are written in."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .operations import Moment, Operations, Setting, Y, Z


class Times(NamedTuple):
    """What changes from one step to the next, for all steps or for one."""

    number: Int[Array, "*steps"]
    start: Float[Array, "*steps"]
    end: Float[Array, "*steps"]
    shift: Float[Array, "*steps d"]  # the sum of the shifts up to the start
    happens: list[Bool[Array, "*steps"]]  # each event, at the start
    extra: Any = None  # the scheme's own

    @classmethod
    def of(cls, setting: Setting) -> "Times":
        """Events at time 0 need no points, and are left for after the sweep."""
        times, shifts = setting.times, setting.shifts
        number = jnp.arange(len(shifts), dtype="int32")
        happens = [flags[:-1] & (number > 0) for flags in setting.happens]
        return cls(number, times[:-1], times[1:], setting.reached[:-1], happens)

    def halved(self, setting: Setting) -> "Times":
        """Each step as two that keep its number, for a space that has no shifts."""
        middle = (self.start + self.end) / 2
        always = [jnp.full(len(middle), event.times is None) for event in setting.problem.events]
        halves = self._replace(end=middle), self._replace(start=middle, happens=always)
        return jax.tree.map(lambda *x: jnp.stack(x, 1).reshape(-1, *x[0].shape[1:]), *halves)

    def with_one_at_the_end(self, setting: Setting) -> "Times":
        """One more step, of length 0, at the horizon."""
        end, nothing = self.end[-1], [jnp.array(False) for _ in self.happens]
        last = Times(self.number[-1], end, end, setting.reached[-1], nothing)
        return jax.tree.map(lambda all, one: jnp.concatenate([all, one[None]]), self, last)


class Step:
    """An operation's times are the whole step's, unless others are given."""

    def __init__(self, ops: Operations, times: Times):
        self.ops, self.problem = ops, ops.setting.problem
        self.number, self.start, self.end, self.shift, self.happens, self.extra = times
        self.length = self.end - self.start

    def expect(self, y: Y, *times: Array) -> Y:
        """E[y | F_start], for y known at the end."""
        return self.ops.expect(y, self.number, *(times or (self.start, self.end)))

    def slope(self, y: Y, *times: Array) -> Z:
        """E[y ΔW / τ | F_start], for y known at the end."""
        return self.ops.slope(y, self.number, *(times or (self.start, self.end)))

    def affine(self, z: Z) -> Y:
        """b·z at the start."""
        return self.ops.lift(jnp.einsum("mdb,d->mb", z, self.problem.b(self.start)))

    def remainder(self, y: Y, z: Z, time: Array | None = None) -> Y:
        """Γ of the rest of the driver, at the start or at a later time of a shifted space."""
        if self.problem.remainder is None:
            return jnp.zeros_like(y)
        now = Moment(self.number, self.start, self.shift)
        if time is not None:
            shift = self.shift + self.problem.integral("b", self.start, time)
            now = Moment(self.number, time, shift)
        return self.ops.project(partial(self.problem.driver, now.time), now, y, z)

    def settle(self, y: Y) -> Y:
        """y after the events at the start."""
        return self.ops.settle(Moment(self.number, self.start, self.shift), y, self.happens)
