"""Piecewise polynomials in the state."""

from collections.abc import Callable
from functools import partial
from math import ceil, prod
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._inputs import count, updated
from ..._numerics import frozen
from ...chaos.lobatto import DEGREE
from ...equation.dated import closeness
from ...equation.problem import Problem
from ...sampling.quadrature import Quadrature
from ...sampling.samplers import Sampler
from ...tracing.inlining import scan
from ...tracing.known import Known
from ..base import MAX_BYTES, MAX_ORDER, Moment, Setting, Y, Z, seldom
from .axis import read
from .frames import Frame
from .generator import Lattice
from .marginals import Marginals
from .reading import Readable
from .stepping import Nodes
from .survey import Tails, paid_size, survey

MAX_STATES = 3
_STEPS = {1: 48, 2: 32, 3: 16}
# By the number of states: for all, or else for those that the terminal value reads, and the rest.
_ORDERS = {1: (112, 112, 112), 2: (56, 72, 40), 3: (32, 40, 24)}
_FINER = {1: 176, 2: 88, 3: 40}  # by the states, if y is rough at places not known in advance
_TRANSPOSED: dict[int, tuple[Any, int]] = {1: (_FINER[1], 96), 2: ((80, 56), 128)}
# The factors of the order to compare with, and the fewest elements.
_MORE = {1: ((1.5, 9), (2, 12)), 2: ((1.25, 5), (1.5, 7)), 3: ((1.28, 4),)}
_WORKSPACE = 64  # numbers for each node and axis, in the factors of a step
_LEAST_STRAIN = 0.01  # the difference of the two sweeps that is always allowed, beside y


class MarkovChaos(Readable):
    """Continuous piecewise polynomials in the state x(t), held by their values at nodes.

    Valid for one to three states, and a terminal value that is a function of x(T). An axis has
    order + 1 nodes, and a tuple gives one order for each state. It finds its own ranges.
    """

    order: Any = eqx.field(static=True)

    exact: ClassVar[bool] = False
    free_shift: ClassVar[float] = 10.0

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
        rough = problem.obstacle is not None or problem.has_move or problem.forward.kinked
        across = problem.obstacle is not None and not problem.obstacle.of_first
        if across or (rough and problem.states == 1):
            return cls(_FINER[problem.states])
        read = problem.terminal.entries() if problem.seen is None else None
        if not read or len(read) == problem.states:
            return cls(even)
        return cls(tuple(more if j in read else fewer for j in range(problem.states)))

    @classmethod
    def transposed(cls, problem: Problem) -> tuple[Self, int]:
        """With its steps. One sweep serves kinks at any place, and several horizons."""
        order, steps = _TRANSPOSED[problem.states]
        return cls(order), steps

    def terms(self, problem: Problem, steps: int) -> tuple[int, int]:
        return (prod(order + 1 for order in self._orders(problem)),) * 2

    def default_steps(self, problem: Problem, order: int) -> tuple[int, tuple[float, float]]:
        steps = _STEPS.get(problem.states, 1) * (1 if order == 2 else 8)
        jumps = problem.exit is not None or (problem.is_sharp and problem.terminal.jumps)
        steps *= 2 if jumps and problem.states == 1 and not problem.has_continuous_event else 1
        # An event may leave a kink, which takes some steps to smooth. A break needs only its time.
        breaks = 0 if problem.breaks is None else len(problem.breaks)
        periods = problem.periods - breaks
        dated = max(ceil(steps * periods**0.5), steps // 8 * periods)
        if problem.has_continuous_event:
            return max(2 * steps, dated) + breaks, (0.0, 1.0)
        return max(steps, dated, problem.forward.least_steps) + breaks, (0.5, 0.0)

    def default_sampler(self, problem: Problem, steps: int, mean_only: bool) -> Sampler:
        return self.enough_points(Quadrature(2))

    def leading_error(self, problem: Problem) -> int:
        return 1 if problem.has_continuous_event else 2

    def _times(self, factor: float, least: int = 1) -> int | tuple[int, ...]:
        """Its order, multiplied, in whole elements."""
        orders = np.maximum(np.round(factor * np.array(self.order) / DEGREE), least) * DEGREE
        return tuple(map(int, orders)) if orders.ndim else int(orders)

    def resized(self, rungs: int) -> Self:
        return type(self)(self._times(2 ** (rungs / 2), 2 + max(rungs, 0)))

    def enough_points(self, sampler: Sampler) -> Sampler:
        return Quadrature(self.highest_order * 3 // 2 + 1)

    def refinements(
        self, problem: Problem, sampler: Sampler, steps: int
    ) -> list[tuple[Self, float]]:
        """With a wider range too, and other edges."""
        orders = [self._times(*each) for each in _MORE[problem.states]]
        return [
            (updated(self, order=n, _wider=True), (self.highest_order / np.max(n).item()) ** 1.5)
            for n in orders
        ]

    def check(self, problem: Problem, sampler: Sampler, steps: int, remedy: str = "") -> None:
        orders = self._orders(problem)
        if problem.states > MAX_STATES or problem.seen is not None:
            many = f"{problem.states} states, as it takes at most {MAX_STATES}"
            cause = many if problem.seen is None else "a PathDependent terminal value"
            other = "use PathChaos or FeatureChaos" if problem.seen is None else "use PathChaos"
            other = other if problem.exit is None else "an Exit needs this space"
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
        found = self._survey or survey(setting, orders, 1.25 if self._wider else 1)
        nodes = Nodes(setting, found.chart, Lattice(found.axes), found.track, found.corners)
        return updated(self, setting=setting, _survey=found, _nodes=nodes)

    def unbound(self) -> Self:
        return updated(self, setting=self.setting._replace(key=None, mesh=None), _nodes=None)  # type: ignore[arg-type]

    def outrun(self) -> Bool[Array, ""]:
        return self._survey.tails.outrun(partial(paid_size, frozen(self.setting)))

    def lost(self) -> Bool[Array, ""]:
        return self._survey.lost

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

        frame = jax.tree.map(lambda x: x[-1], self._survey.track.frames)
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
        frame, given, _ = jax.tree.map(lambda x: x[now.step], track.on(self.setting.times))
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
                declared += [moved.ravel()[0] - problem.corners(mild=False)]
            known = read(axes, y, self._place(frame, x)) if problem.has_move else later
            return problem.settled(now.time, x, later, happens) - known, jnp.concatenate(declared)

        def at_nodes() -> Y:
            return self._nodes.mapped(lambda x: change(x)[0], self._nodes.states(frame))

        return y + self._nodes.projected(change, frame, at_nodes, self._by_line)

    def expect(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        return self._nodes.expect(y, step, start, end)

    def integrate(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        return self._nodes.integrate(y, step, start, end)

    def slope(self, y: Y, step: Array, start: Array, end: Array) -> Z:
        nodes, y = self._nodes, y if start is end else self.expect(y, step, start, end)
        inset = frozen(closeness(start) * self.setting.times[-1])  # the noise may jump at the start
        z = nodes.generator(step, start, inset).slope(nodes.lattice.gradient(nodes.field(y)))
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

    def on_first(self, weights: Float[Array, "rows terms"]) -> Float[Array, "rows nodes"]:
        """State prices, summed over the other axes."""
        return (
            self._nodes.field(weights)
            .reshape(len(weights), self._nodes.lattice.shape[0], -1)
            .sum(2)
        )

    def marginals(self, weights: Float[Array, "steps 3 nodes"]) -> Marginals:
        """From those sums at the start, the middle and the end of each step."""
        times = self.setting.times
        moments = jnp.stack([times[:-1], (times[:-1] + times[1:]) / 2, times[1:]], axis=1)
        steps = jnp.arange(len(moments), dtype="int32")
        frames = jax.vmap(jax.vmap(self._nodes.frame, (None, 0)))(steps, moments)[0]
        frames = Frame(*(x[..., 0] for x in frames))
        return Marginals(self._survey.axes[0].edges, times, weights, frames)

    def tails(self) -> Tails:
        return self._survey.tails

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

    def size(self, y: Y) -> Array:
        """Near the ends y may be large, and of no account."""
        lattice = self._nodes.lattice
        for j, size in enumerate(lattice.shape):
            weights = np.exp(-(np.linspace(-6, 6, size, dtype=y.dtype) ** 2) / 2)
            y = y * lattice.spread(j, weights).reshape(1, -1)
        return super().size(y)

    def strain(self, centres: Array, rough: Array, sizes: Array) -> Array:
        """A step that is too long shows only in how the two y0 differ."""
        steps, order = len(centres), self.leading_error(self.setting.problem)
        share = float(np.clip(25 / steps**order, _LEAST_STRAIN, 1 / 3))
        size = jnp.abs(centres[0]).max() + sizes[0] + 1e-3 * sizes.max()
        return jnp.where(jnp.abs(centres[0] - rough[0]).max() > share * size, jnp.inf, 0).astype(
            size.dtype
        )
