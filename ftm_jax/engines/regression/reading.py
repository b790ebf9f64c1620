"""Reading y and z from the fits of `FeatureChaos`."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import internal, nan_unless
from ..._numerics import ratio
from ...chaos.basis import Basis
from ...equation.dated import closeness
from ...tracing.inlining import each
from ...tracing.known import Known
from ..space import Found
from ..stepwise.operations import Walk
from .carried import FIRST, Carried
from .terms import FeatureTerms, PilotScalings


class FitReader(Carried):
    """Events and the terminal value are taken as they are, so their kinks stay sharp."""

    _bases: tuple[Basis, ...] = eqx.field(static=True, default=(), init=False, repr=False)
    _groups: tuple[Known, ...] = internal()  # of features, each with a basis
    _survey: PilotScalings = internal()

    @property
    def _width(self) -> int:
        return sum(basis.size for basis in self._bases)

    def _terms(self, t: Array) -> FeatureTerms:
        return FeatureTerms(self._groups, self.setting.process, self._bases, self._survey.at(t), t)

    def _on_grid(self, found: Found, k: Array, x: Array, settled: Any) -> tuple[Array, ...]:
        """y and z at a time of the grid, with or without its events, and whether they are known."""
        problem, process, times, *_ = self.setting
        fits = found.y[:-1] if found.held is None else found.held
        ended, step = k == len(fits), jnp.minimum(k, len(fits) - 1)
        terms, happens = self._terms(times[step]), [f[k] & settled for f in self.setting.happens]
        moved = problem.moved(times[k], x, happens)
        y, z = (
            v[..., 0]
            for v in terms.evaluate(fits[step, :, FIRST:], moved[..., None], problem.noises)
        )
        z = jnp.where(times[k] > 0, z, found.z[0, ..., 0])

        def value(noise: Array) -> tuple[Array, Array]:
            pushed = process.pushed(times[k], x, noise)
            ahead = problem.settled(times[k], pushed, y + z @ noise, happens)
            return (jnp.where(ended, problem.final(pushed, pushed, happens), ahead),) * 2

        slope, result = jax.jacfwd(value, has_aux=True)(jnp.zeros(problem.noises, x.dtype))
        return result, slope, ended | terms.holds(moved[..., None])[0]

    def probe(self, found: Found, k: Array, walk: Walk) -> tuple[Array, Array]:
        y, z, known = jax.vmap(partial(self._on_grid, found, k, settled=True), -1, -1)(walk.x)
        return jnp.where(known[None] | (k == 0), y, jnp.nan), z.reshape(-1, z.shape[-1])

    def at(self, found: Found, t: Array, x: Array) -> tuple[Array, Array]:
        """Between two times of the grid, a straight line joins their values."""
        times, (k, on_grid), x0 = found.times, found.step_of(t), found.process.x0
        share = jnp.where(on_grid, 0, ratio(t - times[k], times[k + 1] - times[k]))
        ends = jnp.stack([k, k + 1]), jnp.stack([on_grid, True])
        y, z, known = jax.vmap(partial(self._on_grid, found), (0, None, 0))(ends[0], x, ends[1])
        start = (k == 0) & on_grid
        y = y.at[0].set(jnp.where(start, found.y[0, :, 0], y[0]))
        z = z.at[0].set(jnp.where(start, found.z[0, ..., 0], z[0]))
        valid = (known[0] | (share > 1 - closeness(t))) & (known[1] | on_grid)
        valid &= ~start | jnp.all(jnp.abs(x - x0) <= closeness(x) * jnp.abs(x0))
        return nan_unless(valid, (y[0] + share * (y[1] - y[0]), z[0] + share * (z[1] - z[0])))

    def _on_paths(self, found: Found, increments: Array, settled: bool) -> tuple[Array, ...]:
        x = jax.vmap(partial(found.process.path, found.times), -1, -1)(increments)

        def at_time(given: tuple) -> tuple[Array, Array]:
            read = jax.vmap(partial(self._on_grid, found, given[0], settled=settled), -1, -1)
            y, z, _ = read(given[1])
            return y, z.reshape(-1, z.shape[-1])

        return x, *each(at_time, (jnp.arange(len(x), dtype="int32"), x))

    def along(self, found: Found, increments: Array) -> tuple[Array, Array, Array]:
        x, y, z = self._on_paths(found, increments, True)
        start = found.y[0, :, :1], found.z[0].reshape(-1, 1)
        return x, y.at[0].set(start[0]), z.at[0].set(start[1])

    def continuation(self, found: Found, increments: Array) -> Array:
        return self._on_paths(found, increments, False)[1].at[-1].set(0)
