"""The operations on Lobatto elements, which hold y by its values at their nodes."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._inputs import updated
from ...._numerics import frozen, seldom
from ....chaos import lobatto
from ....equation.dated import closeness
from ....equation.jets import lacks_noise
from ....tracing.inlining import each, scan
from ....tracing.known import Known
from ...space import Space
from ...stepwise.operations import Moment, Setting, Y, Z
from ..frames import Frame
from .axis import read
from .jets import Jets
from .marginals import Marginals
from .reading import NodeReader
from .survey import survey


class Elements(NodeReader):
    free_shift: ClassVar[float] = 10.0

    @classmethod
    def of(cls, space: Space, setting: Setting, orders: tuple[int, ...]) -> Self:
        found = survey(setting, orders, 1.25 if space._wider else 1)
        return updated(cls(space, setting), _survey=found).with_nodes()

    def reader(self) -> Self:
        return updated(self, setting=self.setting._replace(key=None, mesh=None), _nodes=None)  # type: ignore[arg-type]

    def outrun(self) -> Bool[Array, ""]:
        problem = frozen(self.setting.problem)
        return self._survey.tails.outrun(lambda x: problem.paid_size(x).max())

    def lost(self) -> Bool[Array, ""]:
        problem, lost = self.setting.problem, self._survey.lost
        return lost | lacks_noise(problem) if problem.reads_hessian else lost

    @property
    def _by_line(self) -> bool:
        problem = self.setting.problem
        functions: list[Any] = [problem.terminal, *(event.fn for event in problem.events)]
        return all(fn.of_first for fn in functions)

    def terminal(self, mean_only: bool) -> Y:
        problem, happens = self.setting.problem, [flags[-1] for flags in self.setting.happens]
        if not problem.has_move:  # the nodes are inside
            problem = updated(problem, exit=None)

        def final(x: Array) -> tuple[Array, Array]:
            declared = problem.terminal.kinks(problem.moved(problem.horizon, x, happens))
            return problem.final(x, x, happens), declared

        frame = self._survey.track.late.at(-1)
        return self._nodes.projected(final, frame, by_line=self._by_line)

    def settle(self, now: Moment, y: Y, happens: list[Array]) -> Y:
        events, later = self.setting.problem.events, y
        frame = self._nodes.frame(now.step, now.time)[0]
        for which in (n for n, event in enumerate(events) if event.times is None):
            y = jnp.where(happens[which], self._nodes.after(which, now.time, frame, y), y)
        dated = [flag for flag, e in zip(happens, events, strict=True) if e.times is not None]
        if not dated:
            return y
        on_date = jnp.stack(dated).any()
        return seldom(partial(self._on_date, now, happens), on_date, jnp.where(on_date, later, y))

    def _on_date(self, now: Moment, happens: list[Array], y: Y) -> Y:
        """All the events at once, so that no kink or jump is projected twice."""
        problem, axes, track = self.setting.problem, self._survey.axes, self._survey.track
        frame, given, *_ = track.of(now.step)
        if not problem.has_move:  # the nodes are inside
            problem = updated(problem, exit=None)

        def change(x: Array) -> tuple[Array, Array]:
            moved = problem.moved(now.time, x, happens)
            later = read(axes, y, self._place(given, moved))
            declared = [
                cast(Known, event.fn).kinks(problem.moved(now.time, x, happens, which))
                for which, event in enumerate(problem.events)
            ]
            if problem.has_move:  # y may still be sharp at a corner, which then moves too
                declared += [moved.ravel()[0] - problem.corners()]
            known = read(axes, y, self._place(frame, x)) if problem.has_move else later
            return problem.settled(now.time, x, later, happens) - known, jnp.concatenate(declared)

        def at_nodes() -> Y:
            return self._nodes.mapped(lambda x: change(x)[0], self._nodes.states(frame))

        return y + self._nodes.projected(change, frame, at_nodes, self._by_line)

    def expect(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        return self._nodes.expect(y, step, start, end)

    def slope(self, y: Y, step: Array, start: Array, end: Array) -> Z:
        nodes, y = self._nodes, y if start is end else self.expect(y, step, start, end)
        inset = frozen(closeness(start) * self.setting.times[-1])  # the noise may jump at the start
        generator, problem = nodes.generator(step, start, inset), self.setting.problem
        if problem.forward.coupled:

            def loads(x: Array, y: Array) -> Array:
                own = problem.given(y).forward.process().generator(start + inset, x)[1]
                return own / generator.frame.scale[:, None]

            own = jax.vmap(loads, -1, -1)(generator.states, y)
            generator = generator._replace(loads=own.reshape(generator.loads.shape))
        z = generator.slope(nodes.lattice.gradient(nodes.field(y)))
        return z.reshape(*z.shape[:2], -1)

    def project(self, fn: Callable[..., Array], now: Moment, y: Y, z: Z | None = None) -> Y:
        states = self._nodes.generator(now.step, now.time).states
        return self._nodes.mapped(fn, states, y, *([] if z is None else [z]))

    def scan(self, back: Callable[..., tuple], state: Any, steps: Any) -> tuple:
        # Without the checkpoint, a gradient would keep the factors of every step.
        step = jax.checkpoint(lambda state, inputs: back(self, state, inputs), prevent_cse=False)
        return scan(step, state, steps, reverse=True)

    def is_backward(self, y: Float[Array, "steps+1 m terms"]) -> Bool[Array, ""]:
        """Whether the equation fails to be parabolic at the end of any step."""
        problem, nodes, times = self.setting.problem, self._nodes, self.setting.times

        def at(given: tuple[Array, Array]) -> Array:
            step, y = given
            inset = (times[step] - times[step + 1]) / 2
            generator = nodes.generator(step, times[step + 1], inset)
            return Jets.of(
                problem, generator, times[step + 1] + inset, nodes.field(y)
            ).is_backward()

        return each(at, (np.arange(len(y) - 1, dtype="int32"), y[1:])).any()

    def on_first(self, weights: Float[Array, "rows terms"]) -> Float[Array, "rows nodes"]:
        """State prices, summed over the other axes."""
        return (
            self._nodes.field(weights)
            .reshape(len(weights), self._nodes.lattice.shape[0], -1)
            .sum(2)
        )

    def marginals(self, weights: Float[Array, "steps 3 nodes"], doubts: Array) -> Marginals:
        """From those sums at the start, the middle and the end of each step."""
        times = self.setting.times
        moments = jnp.stack([times[:-1], (times[:-1] + times[1:]) / 2, times[1:]], axis=1)
        steps = jnp.arange(len(moments), dtype="int32")
        frames = jax.vmap(jax.vmap(self._nodes.frame, (None, 0)))(steps, moments)[0]
        frames = Frame(*(x[..., 0] for x in frames))
        return Marginals(
            self._survey.axes[0].edges, times, weights, doubts, frames, self._survey.tails
        )

    def _start(self) -> Float[Array, " n"]:
        """x0 after any move, or if that is beyond an exit, the nearest point within."""
        problem, process, times, _, _, happens, *_ = self.setting
        x = problem.moved(times[0], process.x0, [flags[0] for flags in happens]).ravel()
        low, high = problem.box()[0]
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def _at_start(self, y: Y, x: Array) -> Array:
        return read(self._survey.axes, y, self._survey.chart.coordinate(x))

    def centre(self, y: Array) -> Array:
        rows = y.reshape(-1, y.shape[-1])
        return self._at_start(rows, self._start()).reshape(y.shape[:-1])

    def start(self, y: Y, centres: tuple[Array, Array]) -> tuple[Array, Array]:
        t, x = self.setting.times[0], self._start().reshape(self.setting.process.x0.shape)
        return self._with_slope(partial(self._at_start, y), t, x)

    def recentred(self, y: Array, centre: Array) -> Array:
        return y

    def _central(self, y: Y) -> Y:
        """Near the ends y may be large, and of no account."""
        lattice = self._nodes.lattice
        for j, size in enumerate(lattice.shape):
            weights = np.exp(-(np.linspace(-6, 6, size, dtype=y.dtype) ** 2) / 2)
            y = y * lattice.spread(j, weights).reshape(1, -1)
        return y

    def size(self, y: Y) -> Array:
        return super().size(self._central(y))

    def variance(self, y: Y) -> Array:
        """The square of its size will do for one."""
        return jnp.max(self._central(y) ** 2, axis=1)

    @property
    def thins(self) -> bool:
        return True

    def thinned(self, y: Array) -> Array:
        if self._rough is None:
            return y
        lattice = self._nodes.lattice

        def lowered(y: Array) -> Array:
            field = y.reshape(-1, *lattice.shape)
            for j, axis in enumerate(lattice.axes):
                field -= lattice.along(
                    j, jnp.asarray(lobatto.top_terms(axis.order, y.dtype)), field
                )
            return field.reshape(y.shape)

        return jax.lax.cond(self._rough, lambda y: lowered(frozen(y)), lambda y: y, y)
