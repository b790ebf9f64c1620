"""Polynomials in all the increments of W so far."""

from collections.abc import Callable
from math import ceil
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs import updated
from .._numerics import ratio, safe_sqrt
from ..chaos import indices
from ..chaos.basis import Basis
from ..equation.problem import Problem
from ..sampling.bridge import bridge, to_increments
from ..sampling.points import Chunk
from ..sampling.samplers import Sampler
from ..tracing.inlining import each
from .base import EVEN, Moment, Space, Walk, Y, Z
from .hermite.space import HermiteSpace, Sample
from .hermite.terminal import Terminal

MAX_STEPS = 4096


class PathChaos(HermiteSpace):
    """The paper's space: polynomials in all increments so far, C(k·d + order, order) at step k.

    Valid for any terminal value and any forward process.
    """

    continuous: ClassVar[bool] = False

    __init__ = Space.__init__  # or type checkers would demand a setting

    def dimension(self, steps: int, noises: int) -> int:
        return steps * noises

    def default_steps(self, problem: Problem, order: int) -> tuple[int, tuple[float, float]]:
        usual = min(32 // order, max(4, 64 // problem.noises))
        return max(usual, problem.forward.least_steps), EVEN

    def check(self, problem: Problem, sampler: Sampler, steps: int, remedy: str = "") -> None:
        remedy = ", or use StateChaos if the terminal value depends on x(T) alone"
        super().check(problem, sampler, steps, remedy)
        if steps > MAX_STEPS:
            raise ValueError(
                f"PathChaos takes at most {MAX_STEPS:,} steps, and this method needs {steps:,}; "
                "reduce the steps"
            )

    def _terminal(self) -> Terminal:
        problem, process, times, shifts, seen, happens, *_ = self.setting
        seen = jnp.pad(seen, (0, 1), constant_values=len(shifts))
        return Terminal(problem, process, times, shifts, seen, happens)

    def _sampling(self) -> tuple[Callable[[Chunk], Sample], int]:
        _, process, times, shifts, *_ = self.setting
        matrix, deviations = bridge(times), safe_sqrt(jnp.diff(times))[:, None]

        def path(normals: Array) -> Array:
            return process.path(times, normals.reshape(shifts.shape) * deviations - shifts)

        def sample(chunk: Chunk) -> Sample:
            normals = to_increments(matrix, chunk.normals)
            return Sample(normals, chunk.weights, jax.vmap(path, 1, -1)(normals))

        return sample, len(times) * process.x0.size

    def _states(self, sample: Sample, now: Moment) -> Array:
        assert sample.path is not None
        return sample.path[now.step]

    def _normals(self, times: Array, k: Array, walk: Walk) -> Array:
        normals = ratio(walk.increments, safe_sqrt(jnp.diff(times))[:, None, None])
        return normals.reshape(-1, normals.shape[-1])

    def project(self, fn: Callable[..., Array], now: Moment, y: Y, z: Z | None = None) -> Y:
        def after_moves(x: Array, y: Array, z: Array) -> Array:
            return fn(self.setting.problem.moved(now.time, x), y, z)

        return super().project(fn if z is None else after_moves, now, y, z)

    def _known(self, basis: Basis, y: Array, step: Array) -> Array:
        """Without the terms that have an increment of this step or a later one."""
        variables = range(0, basis.variables + 1, self.setting.problem.noises)
        sizes = jnp.asarray([indices.size(n, basis.order) for n in variables], "int32")
        known = jnp.arange(basis.size, dtype="int32") < sizes[step]
        return jnp.where(jnp.broadcast_to(known, y.shape), y, 0)

    def expect(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        return self._known(self._basis, y, step)

    def slope(self, y: Y, step: Array, start: Array, end: Array) -> Z:
        # The terms that are linear in a new increment follow that increment's own term in a block.
        basis = self._basis
        starts = jnp.asarray(basis.linear).reshape(-1, self.setting.problem.noises)[step]
        block = starts[:, None] + jnp.arange(basis.lower.size, dtype="int32")[None]
        linear = jnp.take(y, block, axis=1, mode="clip")
        return ratio(self._known(basis.lower, linear, step), safe_sqrt(end - start))

    def coarsen(self, y: Array, of_z: bool = False) -> Array:
        # E[h_a(u) h_b(v) | (u + v)/√2 = w] = √(C(a + b, a) / 2^(a+b)) · h_{a+b}(w)
        variables, order = self._basis.variables, self.order - of_z
        fine, noises = indices.words(variables, order), self.setting.problem.noises
        step, noise = np.divmod(fine - 1, noises)
        coarse = np.sort(np.where(fine > 0, step // 2 * noises + noise + 1, 0), axis=1)
        above, below = (np.maximum(indices.repeats(table), 1) for table in (coarse, fine))
        weights = np.sqrt(np.prod(above / below, axis=1) / 2.0 ** indices.degrees(fine))
        merged = jnp.zeros((*y.shape[:-1], indices.size(variables // 2, order)), y.dtype)
        scaled = y * jnp.broadcast_to(jnp.asarray(weights, y.dtype), y.shape)
        return merged.at[..., indices.position(coarse)].add(scaled)

    def scan(self, back: Callable[..., tuple], state: Any, steps: Any) -> tuple:
        """The early steps have few variables, so they cost less on a smaller basis."""
        count, noises = self.setting.shifts.shape
        split = ceil(0.6 * count)
        if self._samples is None or self._basis.size <= 300 or split == count:
            return super().scan(back, state, steps)
        early = updated(self, _basis=self.basis(split, noises))
        state, late = super().scan(back, state, jax.tree.map(lambda x: x[split:], steps))
        state = jax.tree.map(lambda x: x[..., : early._basis.size], state)
        state, first = HermiteSpace.scan(
            early, back, state, jax.tree.map(lambda x: x[:split], steps)
        )

        def joined(first: Array, late: Array) -> Array:
            room = [
                (0, 0),
                *((0, b - a) for a, b in zip(first.shape[1:], late.shape[1:], strict=True)),
            ]
            return jnp.concatenate([jnp.pad(first, room), late])

        return state, jax.tree.map(joined, first, late)

    def evaluate(self, y: Array, z: Array, times: Array, increments: Array, states: Any) -> tuple:
        basis = self.basis(*increments.shape[:2])
        normals = ratio(increments, safe_sqrt(jnp.diff(times))[:, None, None])
        table = basis.table(normals.reshape(basis.variables, -1))
        return each(lambda pair: basis.evaluate_pair(pair[0], pair[1], table), (y, z))
