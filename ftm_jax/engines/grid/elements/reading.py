"""Reading a solution on the nodes, at a point or along paths."""

from collections.abc import Callable
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...._inputs import internal, updated
from ...._numerics import frozen, variation
from ....equation.dated import closeness
from ....equation.stopping import stopped_paths
from ....tracing.inlining import each, scan
from ...space import Found
from ...stepwise.operations import Operations, Walk, Y
from ..frames import Frame
from .axis import read
from .generator import Lattice
from .jumps import jump_term
from .stepping import Nodes
from .survey import Survey
from .table import NodeTable

_MARGIN = 0.05  # of the range: how far past it y may be read


class NodeReader(Operations):
    _survey: Survey = internal()
    _nodes: Nodes = internal()

    def with_nodes(self) -> Self:
        found = self._survey
        lattice = Lattice(found.axes)
        jumps = jump_term(self.setting.problem, lattice)
        nodes = Nodes(self.setting, found.chart, lattice, found.track, found.corners, jumps)
        return updated(self, _nodes=nodes)

    def integrate(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        """y at `start` under the whole equation, but for its events."""
        return self._nodes.integrate(y, step, start, end)

    def _with_slope(self, value: Callable, t: Array, x: Array) -> tuple[Array, Array]:
        process = self.setting.process
        if self.setting.problem.forward.coupled:
            process = self.setting.process_at(value(x))
        loads = process.directions(t, x)
        return jax.vmap(lambda load: jax.jvp(value, (x,), (load,)), 0, (None, 1))(loads)

    def _place(self, frame: Frame, x: Array) -> Array:
        """Where a state is among the nodes."""
        return frame.coordinate(self._survey.chart.coordinate(x))

    def _within(self, y: Y, u: Array) -> Array:
        axes = self._survey.axes
        low, high = (jnp.stack([axis.edges[end] for axis in axes]) for end in (0, -1))
        inside = jnp.all(jnp.abs(u - (low + high) / 2) <= (0.5 + _MARGIN) * (high - low))
        return read(axes, y, u) * jnp.where(inside, 1, jnp.nan).astype(y.dtype)

    def probe(self, found: Found, k: Array, walk: Walk) -> tuple[Array, Array]:
        track = self._survey.track
        frame = track.with_horizon(track.arriving).at(k)
        z = found.z[jnp.minimum(k, len(found.z) - 1)]
        rows = jnp.concatenate([found.y[k], z.reshape(-1, z.shape[-1])])
        both = jax.vmap(lambda x: self._within(rows, self._place(frame, x)), -1, 1)(walk.x)
        return both[: len(z)], both[len(z) :]

    def at(self, found: Found, t: Array, x: Array) -> tuple[Array, Array]:
        """Two short steps from the next time of the grid lead to t."""
        self, times = self.with_nodes(), found.times
        problem, (k, on_grid) = self.setting.problem, found.step_of(t)
        shares = np.array([[0.5, 1], [0, 0.5]], t.dtype)

        def back(y: Y, span: Array) -> tuple[Y, None]:
            return self.integrate(y, k, span[0], span[1]), None

        def stepped(t: Array) -> Y:
            return scan(back, found.y[k + 1], t + shares * (times[k + 1] - t))[0]

        # On the grid y is known, and the steps give only its derivative in t.
        y = stepped(t)
        y = jnp.where(on_grid, found.y[k] + variation(y - stepped(frozen(t))), y)
        frame, last = self._nodes.frame(k, t)[0], t >= times[-1] * (1 - closeness(times))
        # On the grid, y is that of the state before any move.
        before, after, *_ = self._survey.track.of(k)
        frame = jax.tree.map(lambda x, a, b: x + jnp.where(on_grid, a - b, 0), frame, before, after)
        first, final = ([flags[end] for flags in self.setting.happens] for end in (0, -1))
        first = [flag & on_grid & (k == 0) for flag in first]

        def value(x: Array) -> Array:
            u = self._place(frame, problem.moved(t, x, first))
            inner = problem.settled(t, x, self._within(y, u), first)
            return jnp.where(last, problem.final(x, x, final), inner)

        y, z = self._with_slope(value, t, x)
        return y, (z if problem.exit is None else jnp.where(problem.exit.reached(x), 0, z))

    def along(self, found: Found, increments: Array) -> tuple[Array, Array, Array]:
        problem, times = self.setting.problem, found.times
        x, y, z = super().along(found, increments)
        if problem.events:  # the coefficients at time 0 are those before any
            y = y.at[0].set(self.at(found, times[0], found.process.x0)[0][:, None])
        return stopped_paths(problem, times, x, y, z)

    def evaluate(self, y: Array, z: Array, times: Array, increments: Array, states: Array) -> tuple:
        return self._on_paths(y, times, states, False), self._on_paths(z, times, states, True)

    def continuation(self, found: Found, increments: Array) -> Array:
        assert found.held is not None
        states = jax.vmap(partial(found.process.path, found.times), -1, -1)(increments)
        held = jnp.pad(found.held, ((0, 1), (0, 0), (0, 0)))
        return self._on_paths(held, found.times, states, True)

    def _on_paths(self, values: Array, times: Array, states: Array, after_moves: bool) -> Array:
        track, problem = self._survey.track, self.setting.problem

        def at(moment: tuple) -> Array:
            t, rows, frame, states = moment
            moved = jax.vmap(partial(problem.moved, t), -1, -1)(states) if after_moves else states
            return jax.vmap(lambda x: self._within(rows, self._place(frame, x)), -1, 1)(moved)

        frames = track.with_horizon(track.early if after_moves else track.arriving)
        return each(at, (times, values, frames, states))

    def table(self, found: Found) -> NodeTable:
        starts = found.y[:-1] if found.held is None else found.held
        return NodeTable(self._survey.axes, self._survey.track, found.times, starts, found.y[1:])
