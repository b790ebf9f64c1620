"""The equation on the nodes, and its steps back in time."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._inputs import Module
from ..._numerics import finite, frozen
from ...equation.dated import closeness
from ...sampling.cells import Cells
from ..base import Setting, Y
from .axis import read
from .frames import Frame, Track
from .generator import Field, Generator, Lattice
from .projection import project

# One axis damps the stiffest modes outright. Several need more to stay stable under a strong drift.
_IMPLICITNESS_OF_ONE, _IMPLICITNESS = 1 - 0.5**0.5, 0.5 + 3**0.5 / 6
_MOST_CUT = 2  # axes, on which a driver that jumps can afford pieces that end at its jumps


class Nodes(Module):
    setting: Setting
    lattice: Lattice
    track: Track

    def frame(self, step: Array, t: Array) -> tuple[Frame, Frame]:
        return self.track.at(self.setting.times, step, t)

    def generator(self, step: Array, t: Array, inset: Array | float = 0.0) -> Generator:
        return Generator.of(self.lattice, self.setting.process, t + inset, *self.frame(step, t))

    def field(self, y: Y) -> Field:
        return y.reshape(len(y), *self.lattice.shape)

    def mapped(self, fn: Callable[..., Array], states: Array, *fields: Array) -> Y:
        """fn(x, *values) at each node."""
        flat = (field.reshape(-1, states.shape[-1]) for field in fields)
        return jax.vmap(fn, -1, 1, axis_name=Cells(self.lattice.shape))(states, *flat)

    def projected(self, fn: Callable, frame: Frame, smooth: Callable | None = None) -> Y:
        """Γ of fn(x), which gives a value and its declared levels."""
        process, axes = self.setting.process, self.lattice.axes

        def of_coordinate(u: Array) -> tuple[Array, Array]:
            return fn(process.confined(frame.state(u).reshape(process.x0.shape)))

        middle = frozen(jnp.stack([axis.nodes()[axis.order // 2] for axis in axes]))
        return project(axes, of_coordinate, middle, self.setting.sampler.points, smooth)

    def _exits(self) -> Bool[Array, "*nodes"]:
        lattice, faces = self.lattice, self.setting.problem.box()[1]
        ends = [lattice.at_ends(j, axis.walls & faces[:, j]) for j, axis in enumerate(lattice.axes)]
        return jnp.stack(ends).any(axis=0)

    def _with_exits(self, y: Field, t: Array, states: Array) -> Field:
        problem, exit = self.setting.problem, self.setting.problem.exit
        if exit is None:
            return y
        values = jax.vmap(lambda x: problem.flat(exit.value(t, x)), -1, 1)(states)
        return jnp.where(self._exits()[None], self.field(values), y)

    def expect(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        """By one implicit step, for the schemes of first order."""
        generator, fixed = self.generator(step, (start + end) / 2), self._exits()
        y = self._with_exits(self.field(y), start, generator.states)
        rate = jnp.where(fixed[None], 0, generator(y, self.lattice.gradient(y)))
        solve = generator.resolvent(generator, end - start, 0 * generator.loads[0], fixed)
        return (y + (end - start) * solve(rate)).reshape(len(y), -1)

    def integrate(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        """For the rate F = (generator) y − f, and P about 1 − θ τ ∂F/∂y:

        P k₁ = τ F(end, y),    P k₂ = τ F(start, y + k₁) − 2 k₁,    y ← y + 3 k₁ / 2 + k₂ / 2

        This is of second order whatever P is, so P is factored by axis and is not differentiated.
        """
        problem, length, fixed = self.setting.problem, end - start, self._exits()
        # Coefficients may jump at the times of the grid, so they are taken just inside the step.
        inset = frozen(jnp.minimum(closeness(end) * self.setting.times[-1], length / 4))
        late, early = self.generator(step, end, -inset), self.generator(step, start, inset)

        later = self._with_exits(self.field(y), end - inset, late.states)
        first, z = self._rate(late, end - inset, later)
        by_y, by_z = frozen(self)._slopes(*frozen((end - inset, late.states, later, z)))
        weight = (_IMPLICITNESS if len(late.drift) > 1 else _IMPLICITNESS_OF_ONE) * frozen(length)
        resolvent = late.resolvent(early, weight, -by_z, fixed)

        def solved(change: Field, on_exits: Field) -> Field:
            damped = change / (1 + weight * jnp.maximum(by_y, 0))
            return resolvent(jnp.where(fixed[None], on_exits, damped))

        y, first = (problem.discount(x, start, end) for x in (later, first))
        to_exit = self._with_exits(y, start + inset, early.states) - y
        one = solved(length * first, to_exit)
        two = solved(length * self._rate(early, start + inset, y + one)[0] - 2 * one, -to_exit)
        return (y + 1.5 * one + 0.5 * two).reshape(len(y), -1)

    def _driver(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        """All of it but a·y."""
        problem = self.setting.problem
        return problem.driver(t, x, y, z) + sum(z.reshape(len(y), -1).T * problem.b(t)[:, None])

    def _rate(self, generator: Generator, t: Array, y: Field) -> tuple[Field, Array]:
        gradient = self.lattice.gradient(y)
        z = generator.slope(gradient)
        remainder, axes, frame = self.setting.problem.remainder, self.lattice.axes, generator.frame

        def between_nodes(x: Array) -> tuple[Array, Array]:
            given = (v.reshape(-1, y[0].size) for v in (y, z))
            values = [read(axes, each, frame.coordinate(x)) for each in given]
            return self._driver(t, x, values[0], values[1]), jnp.zeros(0, x.dtype)

        if remainder is not None and remainder.jumps_with(1, 2, 3) and len(axes) <= _MOST_CUT:
            f = self.projected(between_nodes, frame)
        else:
            f = self.mapped(partial(self._driver, t), generator.states, y, z)
        return generator(y, gradient) - self.field(f), z

    def _slopes(self, t: Array, states: Array, y: Field, z: Array) -> list[Field]:
        """Of each component of the driver in its own y, and in its own z on average."""

        def at(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
            by_y, by_z = jax.jacrev(self._driver, (2, 3))(t, x, y, z)
            return jnp.diagonal(by_y), jnp.trace(by_z.reshape(len(y), len(y), -1)) / len(y)

        slopes = jax.vmap(at, -1, 1)(states, *(x.reshape(-1, states.shape[-1]) for x in (y, z)))
        return [self.field(finite(x)) for x in slopes]
