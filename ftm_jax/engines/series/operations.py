"""Series of Hermite polynomials in normal variables, which points project on."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._inputs import internal, updated
from ..._numerics import frozen
from ...chaos.basis import Basis, BasisTable
from ...sampling.cells import SCATTER
from ...sampling.points import Chunk, Chunks, chunk_size, total
from ...sampling.quadrature import REACH
from ...tracing.inlining import scan
from ..space import Found, Space
from ..stepwise.operations import Moment, Operations, Projected, Setting, Walk, Y, Z
from ..stepwise.sweep import Swept
from ..stepwise.trial import Trial
from . import guards, misses
from .projection import project
from .terminal import Terminal
from .terminal_projection import project_terminal

_KNOWN = REACH - 2  # deviations; paths that gather past this spread beyond any sampler's points
_IF_AVERAGED = 0.02  # of what fewer nodes change: all that kinks cost if averaged over their cells
_KEPT_NUMBERS = 2**23  # points and tables up to this size are made once, not at every step


class Sample(NamedTuple):
    normals: Float[Array, "dimension points"]
    weights: Float[Array, " points"]
    path: Array | None = None  # the state at every time, if the normals alone do not give it
    null: Array | None = None  # what to add to the weights, for those of every other node


def basis_of(space: Space, steps: int, noises: int) -> Basis:
    return Basis(space.dimension(steps, noises), space.order)


class Series(Operations):
    """Polynomials of total degree at most `order` for y, and one less for z."""

    _basis: Basis = internal()
    _samples: Chunks = internal()
    _tables: Chunks = internal()
    _constant: Array | None = internal()  # Γ 1, on random points
    _probes: guards.Probes = internal()
    _limits: guards.Limits = internal()

    def probe(self, found: Found, k: Array, walk: Walk) -> tuple[Array, Array]:
        basis, z = (
            basis_of(self.space, *found.shifts.shape),
            found.z[jnp.minimum(k, len(found.z) - 1)],
        )
        normals = self._normals(found.times, k, walk)
        y, z = basis.evaluate_pair(found.y[k], z.reshape(-1, z.shape[-1]), basis.table(normals))
        return jnp.where(jnp.abs(normals).max(axis=0, keepdims=True) > _KNOWN, jnp.nan, y), z

    @abc.abstractmethod
    def _normals(self, times: Array, k: Array, walk: Walk) -> Float[Array, "variables paths"]: ...

    @abc.abstractmethod
    def _terminal(self) -> Terminal:
        """ξ as a function of the normals."""

    @abc.abstractmethod
    def _states(self, sample: Sample, now: Moment) -> Float[Array, "*shape points"]: ...

    def _sampling(self) -> tuple[Callable[[Chunk], Sample], int]:
        """What makes a sample of a sampler's points, and how many more numbers each then holds."""
        problem, even = self.setting.problem, self.setting.sampler.even
        parts: list[Any] = [problem.remainder, *(event.fn for event in problem.events)]
        share = 1.0 if any(part is not None and part.hidden for part in parts) else _IF_AVERAGED

        def sample(chunk: Chunk) -> Sample:
            null = share * chunk.weights * chunk.nulls.sum(axis=0) if even else None
            return Sample(chunk.normals, chunk.weights, null=null)

        return sample, 0

    @classmethod
    def bind(cls, space: Space, setting: Setting) -> Self:
        problem, sampler, mesh = setting.problem, setting.sampler, setting.mesh
        basis = basis_of(space, *setting.shifts.shape)
        self = updated(cls(space, setting), _basis=basis)
        if problem.is_linear:
            return self
        sample, width = self._sampling()
        width, dimension = width + basis.variables, basis.variables
        size = chunk_size(width + basis.rows)
        samples = sampler.chunks(setting.key, dimension, size, problem.dtype, driver=True)
        samples, constant = samples.then(sample), None
        if mesh is None and width * sampler.total_points(dimension, driver=True) <= _KEPT_NUMBERS:
            samples = samples.kept()
        if not sampler.exact:
            ones = samples.then(lambda s: (basis.table(s.normals), s.weights[None]))
            constant = project(basis, ones, mesh)

        still = updated(self, setting=frozen(setting))
        first = frozen(guards.thinned(samples.first()))
        probes = guards.Probes(
            first.normals, first.weights, still._terminal().values(first.normals)
        )
        self = updated(self, _samples=samples, _constant=constant, _probes=probes)
        if problem.remainder is None:
            return self
        limits = guards.limits(still.setting, probes, lambda now: still._states(first, now))
        return updated(self, _limits=limits)

    def halved(self, setting: Setting) -> Self:
        return self.bind(self.space, setting)

    def terminal(self, mean_only: bool) -> Y:
        return self.projected(mean_only).y

    def projected(self, mean_only: bool) -> Projected:
        setting, basis = (
            self.setting,
            Basis(self._basis.variables, 0 if mean_only else self.space.order),
        )
        ends = project_terminal(self._terminal(), basis, setting.sampler, setting.key, setting.mesh)
        room = (0, 0), (0, self._basis.size - basis.size)
        return ends._replace(y=jnp.pad(ends.y, room)) if mean_only else ends

    def scan(self, back: Callable[..., tuple], state: Any, steps: Any) -> tuple:
        if self._samples is None:
            return super().scan(back, state, steps)
        basis, samples = self._basis, self._samples
        tables = samples.then(lambda s: (s, basis.table(s.normals[: basis.variables])))
        numbers = (basis.rows + basis.variables) * self.setting.sampler.total_points(
            basis.variables, driver=True
        )
        worth_keeping = self.setting.mesh is None and basis.order > 2 and numbers <= _KEPT_NUMBERS
        ops = updated(
            self, _tables=tables.kept() if samples.number == 1 or worth_keeping else tables
        )

        def step(state: Any, inputs: Any) -> tuple:
            return back(ops, state, inputs)

        # Without the checkpoint, a gradient would keep the values at all points for each step.
        step = jax.checkpoint(step, prevent_cse=False) if samples.number > 1 else step
        return scan(step, state, steps, reverse=True)

    @property
    def _axis(self) -> str:
        """Under which name the points are mapped, for the functions that look at their cells."""
        return SCATTER

    def project(self, fn: Callable[..., Array], now: Moment, y: Y, z: Z | None = None) -> Y:
        basis = self._basis

        def moments(chunk: tuple[Sample, BasisTable]) -> Array:
            sample, table = chunk
            if z is None:
                given: tuple[Array, ...] = (basis.evaluate(y, table),)
            else:
                given = basis.evaluate_pair(*guards.tapered(basis, y, z), table)
                given = guards.clamped(
                    *given, table.normals, self._limits[now.step], self.space._wider
                )
            values = jax.vmap(fn, -1, 1, axis_name=self._axis)(self._states(sample, now), *given)
            sums = basis.moments(values * sample.weights[None], table)
            if self._rough is None or sample.null is None:
                return sums
            # A companion's mean is from fewer nodes, which shows a jump that lies between them.
            return sums.at[:, 0].add(jnp.where(self._rough, frozen(values) @ sample.null, 0))

        result = basis.from_moments(total(self._tables.then(moments), self.setting.mesh))
        if self._constant is not None:
            # The same as taking the mean out of the values first, which removes much of the noise.
            noise = result[:, :1] * self._constant[:, : basis.size]
            result = (result - noise).at[:, 0].set(result[:, 0])
        return self.expect(result, now.step, now.time, now.time)

    def run_trial(self, found: Found) -> Trial | None:
        return None if self.thins else misses.run_trial(self, found)

    def missed(self, trial: Trial | None, swept: Swept) -> tuple[Array | float, ...]:
        if self.thins or trial is None:
            return super().missed(trial, swept)
        return misses.effects(self.setting, trial, swept)

    def lift(self, z: Array) -> Y:
        return self._basis.lift(z)

    def outrun(self) -> Array:
        return guards.outrun(self.setting, self._probes) if self._probes else super().outrun()
