"""The equation on the nodes, and its steps back in time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...._inputs import Module, updated
from ...._numerics import finite, frozen
from ....equation.dated import closeness
from ....sampling.cells import Cells
from ....tracing.inlining import each
from ...stepwise.operations import Setting, Y
from ..frames import Frame, Track
from .axis import read
from .chart import StateChart
from .generator import Field, Generator, Lattice, as_lines
from .jets import Jets
from .jumps import JumpTerm
from .projection import CUTS_ON_A_LINE, project

_IMPLICITNESS = 0.5 + 3**0.5 / 6  # with less, several axes are unstable under a strong drift
_MOST_CUT = 2  # axes, on which a driver that jumps can afford pieces that end at its jumps


class Nodes(Module):
    setting: Setting
    chart: StateChart
    lattice: Lattice
    track: Track
    corners: Bool[Array, " nodes"] | None  # of the first axis: where an event leaves y kinked
    jumps: JumpTerm | None
    shared: Callable[[Field], Field] | None = None  # P⁻¹, if a block of steps has it in common

    @property
    def can_share(self) -> bool:
        """Whether the matrix of a step depends on the time alone, and changes little with that."""
        problem = self.setting.problem
        pins = problem.obstacle is not None and self.corners is not None
        reads_z = problem.remainder is not None and problem.remainder.reads(3)
        return not (pins or reads_z or problem.y_sets_noise or problem.break_count)

    def for_block(self, steps: Array, starts: Array, ends: Array, longest: Array) -> "Nodes":
        """With the matrix of steps that are at most so long."""

        still = frozen(self)

        def on_axes(moment: tuple[Array, Array]) -> Array:
            step, t = moment
            push = -still.setting.problem.b(t).reshape(-1, *(1,) * len(self.lattice.shape))
            return still.generator(step, t).on_axes(push)

        # Under vmap, the compiler makes a kernel that takes as long as the factors do.
        found = each(on_axes, frozen((steps, (starts + ends) / 2)))
        solve = self.lattice.resolvent(found, _IMPLICITNESS * longest, self._exits())
        return updated(self, shared=solve)

    def frame(self, step: Array, t: Array) -> tuple[Frame, Frame]:
        return self.track.at_time(self.setting.times, step, t)

    def generator(self, step: Array, t: Array, inset: Array | float = 0.0) -> Generator:
        return Generator.of(self.lattice, self.chart, t + inset, *self.frame(step, t))

    def field(self, y: Y) -> Field:
        return y.reshape(len(y), *self.lattice.shape)

    def mapped(self, fn: Callable[..., Array], states: Array, *fields: Array) -> Y:
        """fn(x, *values) at each node."""
        flat = (field.reshape(-1, states.shape[-1]) for field in fields)
        return jax.vmap(fn, -1, 1, axis_name=Cells(self.lattice.shape))(states, *flat)

    def _state(self, frame: Frame, u: Array) -> Array:
        return self.chart.state(frame.state(u))

    def states(self, frame: Frame) -> Array:
        points = self.lattice.points
        return jax.vmap(partial(self._state, frame), 1, -1)(points.reshape(len(points), -1))

    def after(self, which: int, t: Array, frame: Frame, y: Y) -> Y:
        """An event that happens at every step."""
        problem = self.setting.problem
        fn = partial(problem.event, which, t)
        if which == 0 and problem.obstacle is not None:
            return self._lifted(fn, frame, y)
        return self.mapped(fn, self.states(frame), y)

    def _lifted(self, fn: Callable[[Array, Array], Array], frame: Frame, y: Y) -> Y:
        """y after an obstacle fn(x, y), whose kink lies between the nodes of the first axis.

        The change is taken at finer points along that axis, and averaged over their cells.
        """
        axis, others = self.lattice.axes[0], self.lattice.points[1:, 0]

        def change(first: Array, rest: Array, y: Array) -> Array:
            return fn(self._state(frame, jnp.append(first, rest)), y) - y

        def on_lines(change: Callable, firsts: Array, y: Array) -> Array:
            lines = others.reshape(len(others), y.shape[-1])
            return jax.vmap(change, (None, 1, -1), -1)(firsts, lines, y)

        finer, lines = axis.finer(), as_lines(0, self.field(y))
        cells = jax.vmap(change, (0, None, 1), 1, axis_name=Cells(finer.shape[1:]))
        changes = jax.vmap(partial(on_lines, cells), (0, 1), 1)(
            finer, jax.vmap(axis.at_finer)(lines)
        )
        changes = jax.vmap(axis.from_finer)(changes)
        if self.corners is not None:  # there y is held by its value
            plain = on_lines(jax.vmap(change, (0, None, 1), 1), axis.nodes(), lines)
            changes = jnp.where(self.corners[None, :, None], plain, changes)
        return y + changes.reshape(y.shape)

    def projected(
        self, fn: Callable, frame: Frame, smooth: Callable | None = None, by_line: bool = False
    ) -> Y:
        """Γ of fn(x), which gives a value and its declared levels.

        If its kinks all cross the first axis, it is enough to project `by_line` along that.
        """
        axes, points = self.lattice.axes, self.setting.sampler.points

        def of_coordinate(u: Array) -> tuple[Array, Array]:
            return fn(self._state(frame, u))

        middle = frozen(jnp.stack([axis.nodes()[axis.order // 2] for axis in axes]))
        if not by_line or len(axes) == 1:
            return project(axes, of_coordinate, middle, points, smooth)

        def on_line(rest: Array) -> Array:
            line = lambda u: of_coordinate(jnp.append(u, rest))  # noqa: E731
            return project(axes[:1], line, middle[:1], points, most_cuts=CUTS_ON_A_LINE)

        lines = jax.vmap(on_line, 1, -1)(self.lattice.points[1:, 0].reshape(len(axes) - 1, -1))
        return lines.reshape(len(lines), -1)

    def _exits(self) -> Bool[Array, "*nodes"]:
        lattice, faces = self.lattice, self.setting.problem.box()[1]
        ends = [lattice.at_ends(j, axis.walls & faces[:, j]) for j, axis in enumerate(lattice.axes)]
        return jnp.stack(ends).any(axis=0)

    def _with_exits(self, y: Field, t: Array, states: Array) -> Field:
        problem, exit = self.setting.problem, self.setting.problem.exit
        if exit is None:
            return y
        ends = [self.lattice.side(j) != 0 for j in range(len(self.lattice.shape))]
        faces = np.flatnonzero(np.any(np.meshgrid(*ends, indexing="ij"), axis=0))
        values = jax.vmap(lambda x: problem.flat(exit.value(t, x)), -1, 1)(states[..., faces])
        nearest = np.searchsorted(faces, np.arange(states.shape[-1]))
        return jnp.where(self._exits()[None], self.field(values[:, nearest]), y)

    def _resting(self, y: Field, t: Array, states: Array) -> tuple[Field, Array | None]:
        """y, within an obstacle at its corners, and where it rests on that: 1 below, −1 above."""
        obstacle = self.setting.problem.obstacle
        if obstacle is None or self.corners is None:
            return y, None
        limits, sides = jax.vmap(partial(obstacle.limits, t), -1)(states), jnp.zeros_like(y[0])
        for side, limit in zip((-1, 1), limits[::-1], strict=True):
            if limit is not None:
                heights = self.field(limit.reshape(1, -1))
                slack = jnp.finfo(y.dtype).eps ** 0.6 * finite(jnp.abs(heights))
                rests = self.lattice.spread(0, self.corners) & (side * (y - heights) <= slack)[0]
                y, sides = jnp.where(rests[None], heights, y), jnp.where(rests, side, sides)
        return y, sides

    def expect(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        """By one implicit step, for the schemes of first order."""
        generator, fixed = self.generator(step, (start + end) / 2), self._exits()
        y = self._with_exits(self.field(y), start, generator.states)
        rate = jnp.where(fixed[None], 0, generator(y, self.lattice.gradient(y)))
        solve = self.lattice.resolvent(
            generator.on_axes(0 * generator.loads[0])[None], end - start, fixed
        )
        return (y + (end - start) * solve(rate)).reshape(len(y), -1)

    def integrate(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        """A Rosenbrock W-method, ROS2. For the rate F = (generator) y − f, and P ≈ 1 − θ τ ∂F/∂y:

        P k₁ = τ F(end, y),    P k₂ = τ F(start, y + k₁) − 2 k₁,    y ← y + 3 k₁ / 2 + k₂ / 2

        This is of second order whatever P is, so P is factored by axis, may serve a block of
        steps, and is not differentiated.
        """
        problem, length, fixed = self.setting.problem, end - start, self._exits()
        # Coefficients may jump at the times of the grid, so they are taken just inside the step.
        inset = frozen(jnp.minimum(closeness(end) * self.setting.times[-1], length / 4))
        late, early = self.generator(step, end, -inset), self.generator(step, start, inset)

        later = self._with_exits(self.field(y), end - inset, late.states)
        later, rests = self._resting(later, end - inset, late.states)
        first, read = self._rate(late, end - inset, later)
        pinned = jnp.zeros_like(fixed) if rests is None else rests * first[0] < 0
        fixed |= pinned
        if problem.reads_jet:
            (by_y, added), b = frozen(read).linearised(), frozen(problem.b(end - inset))
            by_z = b.reshape(-1, *(1,) * len(self.lattice.shape))
        else:
            by_y, by_z = frozen(self)._slopes(*frozen((end - inset, late.states, later, read)))
        weight = _IMPLICITNESS * frozen(length)
        if (resolvent := self.shared) is None:
            on_axes = jnp.stack([side.on_axes(-by_z) for side in (late, early)])
            if problem.reads_jet:
                on_axes = (on_axes + added[None]).at[:, 1].max(0)
            resolvent = self.lattice.resolvent(on_axes, weight, fixed)

        def solved(change: Field, on_exits: Field) -> Field:
            damped = change / (1 + weight * jnp.maximum(by_y, 0))
            return resolvent(jnp.where(fixed[None], on_exits, damped))

        y, first = (problem.discount(x, start, end) for x in (later, first))
        to_exit = (
            jnp.where(pinned[None], later, self._with_exits(y, start + inset, early.states)) - y
        )
        one = solved(length * first, to_exit)
        second = self._rate(early, start + inset, y + one)[0]
        two = solved(length * second - 2 * one, -to_exit)
        return (y + 1.5 * one + 0.5 * two).reshape(len(y), -1)

    def _driver(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        """All of it but a·y."""
        problem = self.setting.problem
        return problem.driver(t, x, y, z) + sum(z.reshape(len(y), -1).T * problem.b(t)[:, None])

    def _rate(self, generator: Generator, t: Array, y: Field) -> tuple[Field, Any]:
        """With what the driver has read: z, or the `Jets`."""
        problem, gradient = self.setting.problem, self.lattice.gradient(y)
        z, rate, u = generator.slope(gradient), generator(y, gradient), None
        if self.jumps is not None:
            integral, u = self.jumps(t, generator.states, y)
            rate += integral
        if problem.reads_jet:
            jets, b = Jets.of(problem, generator, t, y, u), problem.b(t)
            return rate - self.field(jets.cost()) - jnp.einsum("md...,d->m...", z, b), jets
        remainder, axes, frame = problem.remainder, self.lattice.axes, generator.frame

        def between_nodes(x: Array) -> tuple[Array, Array]:
            given = (v.reshape(-1, y[0].size) for v in (y, z))
            values = [
                read(axes, rows, frame.coordinate(self.chart.coordinate(x))) for rows in given
            ]
            return self._driver(t, x, values[0], values[1]), jnp.zeros(0, x.dtype)

        if remainder is not None and remainder.jumps_with(1, 2, 3) and len(axes) <= _MOST_CUT:
            f = self.projected(between_nodes, frame)
        else:
            f = self.mapped(partial(self._driver, t), generator.states, y, z)
        return rate - self.field(f), z

    def _slopes(self, t: Array, states: Array, y: Field, z: Array) -> list[Field]:
        """Of each component of the driver in its own y, and in its own z on average."""

        def at(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
            by_y, by_z = jax.jacrev(self._driver, (2, 3))(t, x, y, z)
            return jnp.diagonal(by_y), jnp.trace(by_z.reshape(len(y), len(y), -1)) / len(y)

        slopes = jax.vmap(at, -1, 1)(states, *(x.reshape(-1, states.shape[-1]) for x in (y, z)))
        return [self.field(finite(x)) for x in slopes]
