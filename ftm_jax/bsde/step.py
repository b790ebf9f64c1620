"""One step of the grid, with the operations that schemes are written in."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics import anywhere
from ..chaos.basis import Basis
from ..chaos.spaces import Interval, Space
from .pointwise import Moment, Pointwise
from .problem import Problem

Y = Float[Array, "m size"]
Z = Float[Array, "m d lower"]


def _if(apply: Callable[[Y], Y], happens: Array, y: Y) -> Y:
    return jnp.where(happens, jax.lax.cond(anywhere(happens), apply, lambda y: y, y), y)


@dataclass(frozen=True)
class Step:
    problem: Problem
    space: Space
    basis: Basis
    pointwise: Pointwise | None
    index: Int[Array, ""]
    start: Float[Array, ""]
    end: Float[Array, ""]
    shift: Float[Array, " d"]  # ∫b dt up to the start, if the scheme absorbs b into the noise
    happens: list[Bool[Array, ""] | None]  # each event, at the start; None if it always does

    @property
    def length(self) -> Float[Array, ""]:
        return self.end - self.start

    def expect(self, y: Y, start: Array, end: Array) -> Y:
        """E[y | F_start], for y known at `end`."""
        return self.space.expect(
            self.basis, self.problem.noises, y, Interval(self.index, start, end)
        )

    def slope(self, y: Y, start: Array, end: Array) -> Z:
        """E[y ΔW / τ | F_start], for y known at `end`."""
        return self.space.slope(
            self.basis, self.problem.noises, y, Interval(self.index, start, end)
        )

    def affine(self, z: Z) -> Y:
        """b·z at the start."""
        return self.basis.lift(jnp.einsum("mdb,d->mb", z, self.problem.b(self.start)))

    def remainder(self, y: Y, z: Z, time: Array, shift: Array) -> Y:
        """Γ of the rest of the driver."""
        if self.pointwise is None or self.problem.remainder is None:
            return jnp.zeros_like(y)
        return self.expect(self.pointwise.driver(Moment(self.index, time, shift), y, z), time, time)

    def settle(self, y: Y) -> Y:
        """y after the events at the start. Those at time 0 need no points, and come later."""
        for which, happens in enumerate(self.happens):
            apply = partial(self._after_event, which)
            if happens is None:
                y = jnp.where(self.index > 0, apply(y), y)
            else:
                # Without the checkpoint, a gradient would keep a copy of the tables for each step.
                y = jax.checkpoint(partial(_if, apply), prevent_cse=False)(
                    happens & (self.index > 0), y
                )
        return y

    def _after_event(self, which: int, y: Y) -> Y:
        assert self.pointwise is not None
        now = Moment(self.index, self.start, self.shift)
        change = self.pointwise.event(which, now, self.length, y)
        return y + self.expect(change, self.start, self.start)
