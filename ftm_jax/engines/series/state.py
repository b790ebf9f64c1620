"""Polynomials in W(t)."""

from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._inputs import nan_unless, updated
from ..._numerics import frozen, ratio, safe_sqrt, variation
from ...chaos.product import ProductBasis
from ...equation.processes.gaussian import Gaussian
from ...sampling.cells import GRIDS
from ...tracing.inlining import each
from ..space import Found, Space
from ..stepwise.operations import Moment, Setting, Walk, Y, Z
from .operations import Sample, Series, basis_of
from .terminal import Terminal

_THINNED = 0.85  # of the order: where the terms of a companion have faded out
_READABLE = 3.0  # deviations past the typical distance; further out a series is noise


def _faded(y: Array, degrees: np.ndarray, start: Array, end: Array) -> Array:
    """Degree n shrinks by (start / end)^(n/2). Each time's logarithm serves several of these."""
    halves = (degrees / 2).astype(y.dtype).reshape((1,) * (y.ndim - 1) + (-1,))
    early, late = (jnp.log(jnp.where(t > 0, t, 1)) for t in (start, end))
    fading = jnp.exp(halves * jnp.where(start > 0, early - late, 0))
    return y * jnp.where(start > 0, fading, (halves == 0).astype(y.dtype))


class StateSeries(Series):
    any_steps: ClassVar[bool] = True

    @classmethod
    def bind(cls, space: Space, setting: Setting) -> Self:
        self = super().bind(space, setting)
        if not setting.sampler.exact:
            return self
        basis = ProductBasis(self._basis.variables, space.order, setting.sampler.points)
        return updated(self, _basis=basis)

    @property
    def _axis(self) -> str:
        return GRIDS[self._basis.variables - 1] if self.setting.sampler.exact else super()._axis

    @property
    def thins(self) -> bool:
        """Only on nodes is the order so high that the top terms tell of those beyond."""
        return self.setting.sampler.exact

    def thinned(self, y: Array) -> Array:
        if not self.thins or self._rough is None:
            return y
        # A sharp end would ripple.
        kept = np.exp(-12 * (self._basis.degrees / (_THINNED * self.space.order)) ** 20)
        return y * jnp.broadcast_to(jnp.where(self._rough, kept.astype(y.dtype), 1), y.shape)

    def _terminal(self) -> Terminal:
        problem, process, times, shifts, _, happens, *_ = self.setting
        ends, whole = times[:: len(shifts)], shifts.sum(axis=0, keepdims=True)
        return Terminal(problem, process, ends, whole, jnp.ones(1, "int32"), happens)

    def _states(self, sample: Sample, now: Moment) -> Array:
        w = safe_sqrt(now.time) * sample.normals - now.shift[:, None]
        return jax.vmap(cast(Gaussian, self.setting.process).state, (None, 1), -1)(now.time, w)

    def _normals(self, times: Array, k: Array, walk: Walk) -> Array:
        return ratio(walk.w, safe_sqrt(times[k]))

    def expect(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        return _faded(y, self._basis.degrees, start, end)

    def slope(self, y: Y, step: Array, start: Array, end: Array) -> Z:
        gradient = ratio(self._basis.gradient(y), safe_sqrt(end))
        return _faded(gradient, self._basis.lower.degrees, start, end)

    def at(self, found: Found, t: Array, x: Array) -> tuple[Array, Array]:
        """The expectation of y at the next time, plus a share of what else that step did."""
        process, times, shifts, ys, zs, held = found
        basis, (k, on_grid) = basis_of(self.space, *shifts.shape), found.step_of(t)
        start, end = times[k], times[k + 1]
        left = ratio(end - t, end - start, otherwise=1)
        first = ys[k] if held is None else jnp.where(on_grid, ys[k], held[k])
        ahead, later = (_faded(ys[k + 1], basis.degrees, time, end) for time in (start, t))
        y = later + left * (first - ahead)
        z = ratio(basis.gradient(y), safe_sqrt(t))
        # At time 0, y is a constant and its slope is in z alone, which any event there has changed.
        slope = jnp.where(t > 0, ratio(basis.gradient(ys[1]), safe_sqrt(times[1]))[..., 0], 0)
        mended = (k == 0) & ((t == 0) | (held is None))
        z = z.at[..., 0].add(jnp.where(mended, left * (zs[0, ..., 0] - slope), 0))

        gaussian = cast(Gaussian, process)
        w = gaussian.noise_at(t, x)
        reached = jnp.pad(shifts, ((1, 0), (0, 0))).cumsum(axis=0)[k + 1] - left * shifts[k]
        normals = ratio(w + reached, safe_sqrt(t))
        known = gaussian.leads_to(t, jnp.where(t > 0, w, 0), x)
        known &= jnp.linalg.norm(frozen(normals)) <= len(normals) ** 0.5 + _READABLE
        y, flat = basis.evaluate_pair(y, z.reshape(-1, z.shape[-1]), basis.table(normals[:, None]))
        y, z = y[:, 0], flat.reshape(z.shape[:2])
        return nan_unless(known, (y + variation(z @ jnp.where(t > 0, 0, w)), z))

    def evaluate(self, y: Array, z: Array, times: Array, increments: Array, states: Any) -> tuple:
        basis = basis_of(self.space, *increments.shape[:2])
        w = jnp.cumsum(jnp.pad(increments, ((1, 0), (0, 0), (0, 0))), axis=0)
        normals = ratio(w, safe_sqrt(times)[:, None, None])
        return each(lambda c: basis.evaluate_pair(c[0], c[1], basis.table(c[2])), (y, z, normals))
