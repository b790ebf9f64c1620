"""Piecewise polynomials in the state."""

from collections.abc import Callable
from math import ceil, prod
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._inputs import count, internal, updated
from ..._numerics import frozen, variation
from ...equation.dated import Resolution, closeness, moved
from ...equation.problem import Problem
from ...sampling.quadrature import Quadrature
from ...sampling.samplers import Sampler
from ...tracing.inlining import each, scan
from ..base import MAX_BYTES, MAX_ORDER, Found, Moment, Setting, Space, Y, Z
from . import pilot
from .axis import read
from .generator import Generator, Lattice
from .stepping import Nodes

MAX_STATES = 3
_STEPS = {1: 48, 2: 32, 3: 16}
# By the number of states: for all, or else for those that the terminal value reads, and the rest.
_ORDERS = {1: (112, 112, 112), 2: (56, 72, 40), 3: (32, 40, 24)}
_WORKSPACE = 64  # numbers for each node and axis, in the factors of a step
_LEAST_STRAIN = 0.01  # the difference of the two sweeps that is always allowed, beside y
_MARGIN = 0.05  # of the range: how far past it y may be read


class MarkovChaos(Space):
    """Continuous piecewise polynomials in the state x(t), held by their values at nodes.

    Valid for one to three states, and a terminal value that is a function of x(T). An axis has
    order + 1 nodes, and a tuple gives one order for each state. It finds its own ranges.
    """

    order: Any = eqx.field(static=True)
    _wider: bool = eqx.field(static=True, default=False, init=False, repr=False)
    _survey: pilot.Survey = internal()
    _nodes: Nodes = internal()

    exact: ClassVar[bool] = False

    def __init__(self, order: int | tuple[int, ...]):
        if isinstance(order, tuple | list):
            self.order = tuple(count("order", each, MAX_ORDER) for each in order)
        else:
            self.order = count("order", order, MAX_ORDER)

    @property
    def highest_order(self) -> int:
        return int(np.max(self.order))

    def _orders(self, problem: Problem) -> tuple[int, ...]:
        return self.order if isinstance(self.order, tuple) else (self.order,) * problem.states

    @classmethod
    def default(cls, problem: Problem, steps: int, sampler: Sampler | None) -> Self:
        even, more, fewer = _ORDERS.get(problem.states, (1, 1, 1))
        read = problem.terminal.entries() if problem.seen is None else None
        if not read or len(read) == problem.states:
            return cls(even)
        return cls(tuple(more if j in read else fewer for j in range(problem.states)))

    def terms(self, problem: Problem, steps: int) -> tuple[int, int]:
        return (prod(order + 1 for order in self._orders(problem)),) * 2

    def default_steps(self, problem: Problem, order: int) -> tuple[int, tuple[float, float]]:
        steps = _STEPS.get(problem.states, 1) * (1 if order == 2 else 8)
        steps *= 2 if problem.exit is not None and problem.states == 1 else 1
        if problem.has_continuous_event:
            return 2 * steps, (0.0, 1.0)
        return max(steps, steps // 6 * problem.periods), (0.5, 0.0)

    def default_sampler(self, problem: Problem, steps: int, mean_only: bool) -> Sampler:
        return Quadrature(max(self._orders(problem), default=1) * 3 // 2 + 1)

    def leading_error(self, problem: Problem) -> int:
        return 1 if problem.has_continuous_event else 2

    def refinements(self, problem: Problem, sampler: Sampler, steps: int) -> list[Self]:
        """With a wider range too, and other edges."""
        orders = (
            tuple(min(ceil(share * n), MAX_ORDER) for n in self._orders(problem))
            for share in (1.5, 0.75)
        )
        return [updated(type(self)(each), _wider=True) for each in orders]

    def check(self, problem: Problem, sampler: Sampler, steps: int, remedy: str = "") -> None:
        orders = self._orders(problem)
        if problem.states > MAX_STATES or problem.seen is not None:
            many = f"{problem.states} states, as it takes at most {MAX_STATES}"
            cause = many if problem.seen is None else "a PathDependent terminal value"
            other = "an Exit needs this space" if problem.exit is not None else "use PathChaos"
            raise ValueError(f"MarkovChaos is not valid for {cause}; {other}")
        if len(orders) != problem.states:
            raise ValueError(
                f"MarkovChaos({self.order}) has {len(orders)} orders for {problem.states} states; "
                "give one for each, or one number"
            )
        if not sampler.exact:
            raise ValueError(
                f"MarkovChaos takes no random points, got {type(sampler).__name__}; leave the "
                "sampler out, or give Quadrature(points)"
            )
        kept = (steps + 1) * problem.components * (1 + problem.noises)
        needed = (
            self.terms(problem, steps)[0]
            * (kept + _WORKSPACE * len(orders))
            * problem.dtype.itemsize
        )
        if needed > MAX_BYTES:
            raise ValueError(
                f"MarkovChaos({self.order}) needs {needed / 2**30:.1f} GiB of memory over "
                f"{steps:,} steps, past the limit of {MAX_BYTES // 2**30} GiB; reduce the order or "
                "the steps"
            )

    def bind(self, setting: Setting) -> Self:
        orders = self._orders(setting.problem)
        survey = self._survey or pilot.survey(setting, orders, 1.25 if self._wider else 1)
        nodes = Nodes(setting, Lattice(survey.axes), survey.track)
        return updated(self, setting=setting, _survey=survey, _nodes=nodes)

    def unbound(self) -> Self:
        return updated(self, setting=self.setting._replace(key=None, mesh=None), _nodes=None)  # type: ignore[arg-type]

    def outrun(self) -> Bool[Array, ""]:
        return self._survey.outrun

    def lost(self) -> Bool[Array, ""]:
        return self._survey.lost

    def terminal(self, mean_only: bool) -> Y:
        problem, happens = self.setting.problem, [flags[-1] for flags in self.setting.happens]
        if not problem.has_move:  # the nodes are inside
            problem = updated(problem, exit=None)

        def final(x: Array) -> tuple[Array, Array]:
            declared = problem.terminal.kinks(problem.moved(problem.horizon, x, happens))
            return problem.final(x, x, happens), declared

        return self._nodes.projected(
            final, jax.tree.map(lambda x: x[-1], self._survey.track.frames)
        )

    def after_event(self, which: int, now: Moment, y: Y, resolution: Resolution) -> Y:
        problem, process, times, _, _, happens, *_ = self.setting
        event: Any = problem.events[which]
        # The nodes jump with the first move in the list that happens now.
        jumped = jnp.array(False)
        for other, flags in zip(problem.events[:which], happens, strict=False):
            jumped |= flags[now.step] & other.moves
        given, frame = (
            self._survey.track.either(times, now.step, flag)
            for flag in (jumped, jumped | event.moves)
        )

        def after(x: Array, known: Array) -> Array:
            if not event.moves:
                return problem.event(which, now.time, x, known)
            x = moved([event], [jnp.array(True)], process.confined, now.time, x)
            return problem.stopped(now.time, x, read(self._survey.axes, y, given.coordinate(x)))

        def change(x: Array) -> tuple[Array, Array]:
            known = read(self._survey.axes, y, frame.coordinate(x))
            return after(x, known) - known, event.fn.kinks(x)

        def at_nodes() -> Y:
            states = Generator.of(self._nodes.lattice, process, now.time, frame, frame).states
            return self._nodes.mapped(after, states, y) - y

        return y + (
            at_nodes() if event.times is None else self._nodes.projected(change, frame, at_nodes)
        )

    def expect(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        return self._nodes.expect(y, step, start, end)

    def integrate(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        return self._nodes.integrate(y, step, start, end)

    def slope(self, y: Y, step: Array, start: Array, end: Array) -> Z:
        nodes, y = self._nodes, y if start is end else self.expect(y, step, start, end)
        z = nodes.generator(step, start).slope(nodes.lattice.gradient(nodes.field(y)))
        return z.reshape(*z.shape[:2], -1)

    def project(self, fn: Callable[..., Array], now: Moment, y: Y, z: Z | None = None) -> Y:
        states = self._nodes.generator(now.step, now.time).states
        return self._nodes.mapped(fn, states, y, *([] if z is None else [z]))

    def scan(self, back: Callable[..., tuple], state: Any, steps: Any) -> tuple:
        def step(state: Any, inputs: Any) -> tuple:
            return back(self, state, inputs)

        # Without the checkpoint, a gradient would keep the factors of every step.
        step = jax.checkpoint(step, prevent_cse=False) if len(self._survey.axes) > 1 else step
        return scan(step, state, steps, reverse=True)

    # Reading y and z.

    def _start(self) -> Float[Array, " n"]:
        """x0 after any move, or if that is beyond an exit, the nearest point within."""
        problem, process, times, _, _, happens, *_ = self.setting
        x = problem.moved(times[0], process.x0, [flags[0] for flags in happens]).ravel()
        low, high = problem.box()[0]
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def centre(self, y: Array) -> Array:
        rows = y.reshape(-1, y.shape[-1])
        return read(self._survey.axes, rows, self._start()).reshape(y.shape[:-1])

    def start(self, y: Y, centres: tuple[Array, Array]) -> tuple[Array, Array]:
        t, x = self.setting.times[0], self._start().reshape(self.setting.process.x0.shape)
        return self._with_slope(lambda x: read(self._survey.axes, y, x.ravel()), t, x)

    def _with_slope(self, value: Callable, t: Array, x: Array) -> tuple[Array, Array]:
        loads = self.setting.process.directions(t, x)
        return jax.vmap(lambda load: jax.jvp(value, (x,), (load,)), 0, (None, 1))(loads)

    def recentred(self, y: Array, centre: Array) -> Array:
        return y

    def size(self, y: Y) -> Array:
        """Near the ends y may be large, and of no account."""
        lattice = self._nodes.lattice
        for j, size in enumerate(lattice.shape):
            weights = np.exp(-(np.linspace(-6, 6, size, dtype=y.dtype) ** 2) / 2)
            y = y * lattice.spread(j, weights).reshape(1, -1)
        return super().size(y)

    def strain(self, centres: Array, rough: Array, sizes: Array) -> Array:
        """The steps are stable, so one that is too long shows only in how the two y0 differ."""
        steps, order = len(centres) - 1, self.leading_error(self.setting.problem)
        share = float(np.clip(25 / steps**order, _LEAST_STRAIN, 1 / 3))
        size = jnp.abs(centres[0]).max() + sizes[0] + 1e-3 * sizes.max()
        return jnp.where(jnp.abs(centres[0] - rough[0]).max() > share * size, jnp.inf, 0).astype(
            size.dtype
        )

    def _within(self, y: Y, u: Array) -> Array:
        axes = self._survey.axes
        low, high = (jnp.stack([axis.edges[end] for axis in axes]) for end in (0, -1))
        inside = jnp.all(jnp.abs(u - (low + high) / 2) <= (0.5 + _MARGIN) * (high - low))
        return read(axes, y, u) * jnp.where(inside, 1, jnp.nan).astype(y.dtype)

    def at(self, found: Found, t: Array, x: Array) -> tuple[Array, Array]:
        """Two short steps from the next time of the grid lead to t."""
        self, times = self.bind(self.setting), found.times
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
        before, after, _ = jax.tree.map(lambda x: x[k], self._survey.track.on(times))
        frame = jax.tree.map(lambda x, a, b: x + jnp.where(on_grid, a - b, 0), frame, before, after)
        first, final = ([flags[end] for flags in self.setting.happens] for end in (0, -1))
        first = [flag & on_grid & (k == 0) for flag in first]

        def value(x: Array) -> Array:
            u = frame.coordinate(problem.moved(t, x, first))
            inner = problem.settled(t, x, self._within(y, u), first)
            return jnp.where(last, problem.final(x, x, final), inner)

        y, z = self._with_slope(value, t, x)
        return y, (z if problem.exit is None else jnp.where(problem.exit.reached(x), 0, z))

    def along(self, found: Found, increments: Array) -> tuple[Array, Array, Array]:
        """A path stays where it first is on a face of the exit or beyond, with that value."""
        problem, times = self.setting.problem, found.times
        x, y, z = super().along(found, increments)
        if problem.events:  # the coefficients at time 0 are those before any
            y = y.at[0].set(self.at(found, times[0], found.process.x0)[0][:, None])
        if problem.exit is None:
            return x, y, z
        reached = jax.vmap(jax.vmap(problem.exit.reached, -1))(x)
        y = jax.vmap(jax.vmap(problem.stopped, (None, -1, 1), 1))(times, x, y)
        steps = jnp.arange(len(times), dtype="int32")[:, None]
        first = jnp.where(reached, steps, len(times)).min(axis=0, keepdims=True)
        held = jax.vmap(lambda values, index: values[index], -1, -1)
        x, y = (held(each, jnp.minimum(steps, first)) for each in (x, y))
        return x, y, jnp.where((steps < first)[:, None], z, 0)

    def evaluate(self, y: Array, z: Array, times: Array, increments: Array, states: Array) -> tuple:
        def at(moment: tuple) -> tuple[Array, Array]:
            y, z, frame, states = moment
            rows, coordinates = jnp.concatenate([y, z]), jax.vmap(frame.coordinate, -1)(states)
            both = jax.vmap(self._within, (None, 0), 1)(rows, coordinates)
            return both[: len(y)], both[len(y) :]

        return each(at, (y, z, self._survey.track.on(times).frames, states))
