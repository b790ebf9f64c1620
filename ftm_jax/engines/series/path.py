"""Polynomials in all the increments of W so far."""

from collections.abc import Callable
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._inputs import updated
from ..._numerics import ratio, safe_sqrt
from ...chaos import indices
from ...chaos.basis import Basis
from ...sampling.bridge import bridge, to_increments
from ...sampling.points import Chunk
from ...tracing.inlining import each
from ..stepwise.operations import Moment, Walk, Y, Z
from .operations import Sample, Series, basis_of
from .terminal import Terminal


class PathSeries(Series):
    def _terminal(self) -> Terminal:
        problem, process, times, shifts, seen, happens, *_ = self.setting
        seen = jnp.pad(seen, (0, 1), constant_values=len(shifts))
        return Terminal(problem, process.on(times), times, shifts, seen, happens)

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
        variables, order = self._basis.variables, self.space.order - of_z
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
        early = updated(self, _basis=basis_of(self.space, split, noises))
        state, late = super().scan(back, state, jax.tree.map(lambda x: x[split:], steps))
        state = jax.tree.map(lambda x: x[..., : early._basis.size], state)
        state, first = Series.scan(early, back, state, jax.tree.map(lambda x: x[:split], steps))

        def joined(first: Array, late: Array) -> Array:
            room = [
                (0, 0),
                *((0, b - a) for a, b in zip(first.shape[1:], late.shape[1:], strict=True)),
            ]
            return jnp.concatenate([jnp.pad(first, room), late])

        return state, jax.tree.map(joined, first, late)

    def evaluate(self, y: Array, z: Array, times: Array, increments: Array, states: Any) -> tuple:
        basis = basis_of(self.space, *increments.shape[:2])
        normals = ratio(increments, safe_sqrt(jnp.diff(times))[:, None, None])
        table = basis.table(normals.reshape(basis.variables, -1))
        return each(lambda pair: basis.evaluate_pair(pair[0], pair[1], table), (y, z))
