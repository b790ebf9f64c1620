"""Paths that are read from their ends back to their starts, and never held whole."""

from collections.abc import Callable
from math import ceil
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import frozen, ratio, safe_sqrt, second_variation, variation
from ...equation.jumping import Jumping
from ...equation.laws import DiscreteJumps, Drawn
from ...equation.problem import Problem
from ...equation.processes.base import Process
from ...equation.processes.gaussian import Gaussian
from ...equation.processes.linear import Linear
from ...sampling.samplers import Draw
from ...tracing.inlining import scan
from ...tracing.known import Rough
from ..stepwise.operations import Setting

Noise = Float[Array, "d points"]
States = Float[Array, "*shape points"]


class Leg(NamedTuple):
    """One step of each path."""

    x: States  # at its start, before any move
    increments: Noise  # of W plus the shifts
    likelihood: Float[Array, " points"]  # 1, with the derivatives of the step's density
    jump_control: tuple[Array, Array] | None = None  # the weights and sizes of a control variate
    # For a driver that reads u: each size's count of jumps, over its mean, less 1.
    excess_counts: Float[Array, "marks points"] | None = None
    loads: Float[Array, "n d points"] | None = None  # of a coupled process, which are dear


def stepping(problem: Problem, process: Process, t: Array, x: States) -> tuple[Callable, Any]:
    """What takes all these states through a step, given its length and its increments.

    A coupled process reads its y once for all of them, and gives its loads too.
    """
    if not problem.forward.coupled:
        advance = jax.vmap(process.advance, (None, None, -1, 1), -1)
        return lambda length, increments: advance(t, length, x, increments), None
    here = jax.vmap(lambda x: problem.moved(t, process.confined(x)), -1, -1)(x)
    field = cast(Any, problem.forward)._field
    known = getattr(field, "on_points", jax.vmap(field, (None, -1), -1))(t, here)

    def loads(x: Array, *known: Array) -> Array:
        return problem.given(*known).process().generator(t, x)[1]

    def advanced(length: Array, x: Array, increment: Array, *known: Array) -> Array:
        return problem.given(*known).process().advance(t, length, x, increment)

    each = jax.vmap(advanced, (None, -1, 1, -1, -1), -1)
    return lambda length, dw: each(length, x, dw, *known), jax.vmap(loads, -1, -1)(here, *known)


def normals_per_step(problem: Problem) -> int:
    if (law := getattr(problem.forward, "jumps", None)) is None:
        return problem.noises
    is_discretised = problem.reads_jumps and not isinstance(law, DiscreteJumps)
    return problem.noises + (problem.marks if is_discretised else law._normals)


def _jumping(problem: Problem) -> Jumping:
    """A driver that reads u sees only some sizes, so no others are drawn."""
    jumping = cast(Jumping, problem.jumping)
    return jumping.discretised(problem.marks) if problem.reads_jumps else jumping


def with_jumps(problem: Problem, t: Array, length: Array, x: States, normals: Array) -> tuple:
    """The states after the jumps of a step, and what was drawn."""
    return jax.vmap(_jumping(problem).after, (None, None, -1, 1), -1)(t, length, x, normals)


def _with_jump_weights(
    problem: Problem, leg: Leg, length: Array, normals: Array, drawn: Drawn
) -> Leg:
    law = _jumping(problem).law
    leg = leg._replace(
        likelihood=leg.likelihood * jnp.exp(variation(drawn.log_chance)),
        jump_control=jax.vmap(law._control_variate, (None, 1, -1), -1)(length, normals, drawn),
    )
    if not problem.reads_jumps:
        return leg
    means = length * law._marks(problem.marks).weights[:, None]
    return leg._replace(excess_counts=ratio(drawn.counts - means, means))


class BackwardPaths(NamedTuple):
    """Where y kinks or jumps, a path sees no second or no first derivative.

    For those orders the states stand still as the parameters move, and the likelihood moves.
    """

    setting: Setting
    draw: Draw

    def backward(
        self,
        begin: Callable[[States], Any],
        step: Callable[[Leg, Any, Any], tuple[Any, Any]],
        inputs: Any,
    ) -> Any:
        """The outputs of step(leg, state, input), from the state begin(x(T)) back to time 0."""
        walk = self._by_bridge if self.setting.problem.gaussian else self._by_segments
        return walk(begin, step, inputs)

    def _by_bridge(self, begin: Callable, step: Callable, inputs: Any) -> Any:
        process, times = cast(Gaussian, self.setting.process), self.setting.times
        reached, steps = self.setting.reached, len(times) - 1

        def held(k: Any, w: Noise) -> tuple[Noise, States]:
            def states(w: Noise) -> States:
                return jax.vmap(process.state, (None, 1), -1)(times[k], w - reached[k][:, None])

            w += jnp.where(times[k] > 0, self._steadying(k, states(w)), 0)
            return w, states(w)

        def back(carry: tuple, given: tuple) -> tuple[tuple, Any]:
            (later, moved_later, state), (k, rest) = carry, given
            share = ratio(times[k], times[k + 1])
            # W(0) needs no draw. The branch also keeps the draw from fusing with the update of w
            # in place, which XLA's older code generator would not vectorise.
            normals = jax.lax.cond(k > 0, self.draw, lambda _: jnp.zeros_like(later), steps - k)
            w = share * later + safe_sqrt(share * (times[k + 1] - times[k])) * normals
            moved, x = held(k, w)
            state, output = step(self._leg(k, x, moved_later - moved), state, rest)
            return (w, moved, state), output

        last = safe_sqrt(times[-1]) * self.draw(0)
        moved, x = held(steps, last)
        given = np.arange(steps, dtype="int32"), inputs
        back = jax.checkpoint(back, prevent_cse=False)
        return scan(back, (last, moved, begin(x)), given, reverse=True)[1]

    def _by_segments(self, begin: Callable, step: Callable, inputs: Any) -> Any:
        """Only the start of each √steps steps is kept, and from it they are taken again."""
        problem, process, times, shifts, *_ = self.setting
        size = ceil(len(shifts) ** 0.5)
        idle = -len(shifts) % size
        numbers = np.arange(-idle, len(shifts), dtype="int32").reshape(-1, size)
        confined = jax.vmap(process.confined, -1, -1)

        def forward(x: States, number: Array) -> tuple[States, Leg]:
            k = jnp.maximum(number, 0)
            length = times[k + 1] - times[k]
            advance, loads = stepping(problem, process, times[k], x)

            def after(increments: Noise) -> States:
                return advance(length, increments - shifts[k][:, None])

            normals = self.draw(k)
            increments = safe_sqrt(length) * normals[: problem.noises]
            increments += self._steadying(k, after(increments))
            leg = self._leg(k, confined(x), increments)._replace(loads=loads)
            later = after(increments)
            if problem.has_jumps:
                rest = normals[problem.noises :]
                later, drawn = with_jumps(problem, times[k], length, later, rest)
                leg = _with_jump_weights(problem, leg, length, rest, drawn)
            return jnp.where(number < 0, x, later), leg

        def back(state: Any, segment: tuple) -> tuple[Any, Any]:
            x, numbers, rest = segment
            each = jax.checkpoint(lambda s, given: step(given[0], s, given[1]), prevent_cse=False)
            return scan(each, state, (scan(forward, x, numbers)[1], rest), reverse=True)

        def onward(x: States, numbers: Array) -> tuple[States, States]:
            return scan(forward, x, numbers)[0], x

        points = jax.eval_shape(self.draw, 0).shape[1]
        start = jnp.broadcast_to(process.x0[..., None], (*process.x0.shape, points))
        last, starts = scan(jax.checkpoint(onward, prevent_cse=False), start, numbers)
        given = starts, numbers, jax.tree.map(lambda x: x[np.maximum(numbers, 0)], inputs)
        back = jax.checkpoint(back, prevent_cse=False)
        outputs = scan(back, begin(confined(last)), given, reverse=True)[1]
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[idle:], outputs)

    @property
    def _by_density(self) -> Callable[[Array], Array] | None:
        problem = self.setting.problem
        kinds = {Rough.KINK: second_variation, Rough.JUMP: variation}
        return kinds.get(problem.roughness) if problem.has_density else None

    def _scale(self, process: Linear, k: Any) -> Float[Array, " n"]:
        scales = process.scales(self.setting.times)
        return scales[jnp.minimum(k, len(scales) - 1)]

    def _steadying(self, k: Any, x: States) -> Noise | float:
        """What W must add for these states to stand still."""
        process, varied = self.setting.process, self._by_density
        if varied is None or not isinstance(process, Linear):
            return 0.0
        levels = jax.vmap(process.level, -1, 1)(x)
        excess = ratio(levels - frozen(levels), self._scale(process, k)[:, None])
        return varied(-jax.vmap(process.uncorrelated, 1, 1)(excess))

    def _leg(self, k: Array, x: States, increments: Noise) -> Leg:
        _, process, times, *_ = self.setting
        ones, length = jnp.ones_like(increments[0]), times[k + 1] - times[k]
        if (varied := self._by_density) is None:
            return Leg(x, increments, ones)
        logs, blind = 0 * ones, jnp.array(True)
        if isinstance(process, Linear):
            pivots = safe_sqrt(length) * self._scale(process, k)
            pivots *= 1 if process.factor is None else jnp.diagonal(process.factor)
            logs = -ratio(jnp.sum(increments**2, axis=0), 2 * length)
            logs -= jnp.log(jnp.where(pivots > 0, pivots, 1)).sum()
            blind = jnp.any(pivots > 0) & jnp.any(pivots == 0)
        # With some noise but no density, those derivatives are NaN, as that of √0 is.
        logs += jnp.sqrt(jnp.where(blind, (x - frozen(x)).sum(), 1))
        return Leg(x, increments, jnp.exp(varied(logs)))
