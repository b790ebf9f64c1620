"""The backward sweep: project the terminal value, then scan the steps back to time 0."""

from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._numerics import root
from ..chaos.basis import Basis
from ..chaos.product import ProductBasis
from ..chaos.spaces import PathChaos, Space
from ..sampling.bridge import bridge, to_increments
from ..sampling.points import Chunk, Chunks, chunk_size
from ..sampling.samplers import Quadrature, Sampler
from . import pointwise, processes
from .equation import PathDependent
from .grid import Grid
from .pointwise import Moment, Pointwise, Sample
from .problem import Problem
from .projection import project
from .schemes import Scheme
from .step import Step
from .terminal import Paths, Terminal, project_terminal


class Swept(NamedTuple):
    y: Float[Array, "steps+1 m size"]
    z: Float[Array, "steps m d lower"]
    strain: Float[Array, ""]
    iterates: tuple[Array, Array] | None


class Sweep:
    """One problem on one grid."""

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        space: Space,
        sampler: Sampler,
        scheme: Scheme,
        key: PRNGKeyArray,
        mesh: Mesh | None,
    ):
        self.problem, self.grid, self.space, self.sampler = problem, grid, space, sampler
        self.scheme, self.key, self.mesh = scheme, key, mesh
        self.basis = space.basis(grid.steps, problem.noises)
        shifts = jax.vmap(partial(problem.integral, "b"))(grid.times[:-1], grid.times[1:])
        self.shifts = shifts if scheme.absorbs_b else jnp.zeros_like(shifts)
        self.needs_points = problem.remainder is not None or bool(problem.bsde.events)

        places = iter(grid.places)
        by_path = isinstance(problem.bsde.terminal, PathDependent)
        seen = next(places) if by_path else jnp.zeros(0, "int32")
        self.flags: list[Bool[Array, " steps+1"] | None] = [
            None
            if event.times is None
            else jnp.zeros(grid.steps + 1, bool).at[next(places)].set(True)
            for event in problem.bsde.events
        ]
        times, shifts = grid.times, self.shifts
        if not isinstance(space, PathChaos):
            times, shifts = times[:: grid.steps], shifts.sum(axis=0, keepdims=True)
        paths = Paths(
            problem.process, times, jnp.pad(seen, (0, 1), constant_values=len(shifts)), shifts
        )
        self.terminal = Terminal(problem, paths, self._happening(-1), by_path)

    def _happening(self, index: int) -> list[Array]:
        return [jnp.array(True) if flags is None else flags[index] for flags in self.flags]

    def project_terminal(self, mean_only: bool) -> Float[Array, "m size"]:
        basis = Basis(self.basis.variables, 0) if mean_only else self.basis
        terminal = project_terminal(self.terminal, basis, self.sampler, self.key, self.mesh)
        return jnp.pad(terminal, ((0, 0), (0, self.basis.size - basis.size)))

    def run(self, terminal: Float[Array, "m size"]) -> Swept:
        times, noises = self.grid.times, self.problem.noises
        reached = jnp.cumsum(self.shifts, axis=0) - self.shifts
        steps = (jnp.arange(self.grid.steps, dtype="int32"), times[:-1], times[1:], reached)
        if self.needs_points:
            samples = self._samples()
            growth, constant = self._growth(samples.first(), terminal), self._constant(samples)

        primed = self.scheme.absorbs_b and self.problem.remainder is not None
        primed &= not isinstance(self.space, PathChaos)
        state, parts = self.scheme.start(terminal), []
        for first, last in self._stages():
            basis, points = self.space.basis(last, noises), None
            if self.needs_points:
                kernels = self._product_basis() or basis
                points = Pointwise(self.problem, kernels, samples, growth, constant, self.mesh)

            def back(
                state: Array, inputs: tuple, basis=basis, points=points
            ) -> tuple[Array, tuple]:  # type: ignore[no-untyped-def]
                stepped = self.scheme.step(
                    Step(self.problem, self.space, basis, points, *inputs), state
                )
                return stepped.state, stepped[1:]

            inputs = jax.tree.map(lambda x, a=first, b=last: x[a:b], (*steps, self.flags))
            if primed:
                # A step of length 0 at the horizon gives the first real step a remainder to go by.
                extra = (0, times[-1], times[-1], self.shifts.sum(axis=0))
                extra += (jax.tree.map(lambda _: False, self.flags),)
                inputs = jax.tree.map(lambda x, e: jnp.insert(x, len(x), e, axis=0), inputs, extra)
            if self.needs_points and samples.number > 1:
                back = jax.checkpoint(back, prevent_cse=False)
            state, (y, z, strain, iterates) = jax.lax.scan(
                back, state[..., : basis.size], inputs, reverse=True
            )
            y, z, strain = (x[: last - first] for x in (y, z, strain))
            parts.insert(0, (_widened(y, self.basis), _widened(z, self.basis.lower), strain))

        y, z, strain = (jnp.concatenate(part) for part in zip(*parts, strict=True))
        y0, z0 = self._settle_start(y[0, :, 0], z[0, ..., 0])
        if iterates is not None:
            iterates = jax.vmap(self._settle_start)(iterates[0][0], iterates[1][0])
        y = jnp.concatenate([y.at[0, :, 0].set(y0), terminal[None]])
        return Swept(y, z.at[0, ..., 0].set(z0), strain.max(), iterates)

    def _stages(self) -> list[tuple[int, int]]:
        """Runs of steps, latest first. Early steps of a path have few variables, so cost less."""
        shrinks = isinstance(self.space, PathChaos) and self.needs_points and self.basis.size > 300
        ends = sorted(
            {0, *(ceil(self.grid.steps * s) for s in ((0.4, 0.7, 1) if shrinks else (1,)))}
        )
        return list(zip(ends[:-1], ends[1:], strict=True))[::-1]

    def _samples(self) -> Chunks:
        times, dimension, problem = self.grid.times, self.basis.variables, self.problem
        by_path = isinstance(self.space, PathChaos)
        width = dimension + (len(times) * problem.process.x0.size if by_path else 0)
        size = chunk_size(width + self.basis.rows)
        chunks = self.sampler.chunks(self.key, dimension, size, problem.dtype, driver=True)
        matrix = bridge(times) if by_path else None

        def states(normals: Array) -> Array:
            increments = normals.reshape(self.shifts.shape) * root(jnp.diff(times))[:, None]
            return processes.path(problem.process, times, increments - self.shifts)

        def sample(chunk: Chunk) -> Sample:
            if matrix is None:
                return Sample(*chunk, None)
            normals = to_increments(matrix, chunk.normals)
            return Sample(normals, chunk.weights, jax.vmap(states, 1, -1)(normals))

        numbers = width * self.sampler.total_points(dimension, driver=True)
        keep = self.mesh is None and numbers <= pointwise.KEPT_NUMBERS
        return chunks.then(sample).kept() if keep else chunks.then(sample)

    def _product_basis(self) -> ProductBasis | None:
        if isinstance(self.sampler, Quadrature) and not isinstance(self.space, PathChaos):
            return ProductBasis(self.basis.variables, self.basis.order, self.sampler.points)
        return None

    def _constant(self, samples: Chunks) -> Array | None:
        if isinstance(self.sampler, Quadrature):
            return None
        ones = samples.then(lambda s: (self.basis.table(s.normals), s.weights[None]))
        return project(self.basis, ones, self.mesh)

    def _growth(self, sample: Sample, terminal: Array) -> Array | None:
        """The bound on y and z, from the two things that feed them: ξ, and the driver's x."""
        problem, end = self.problem, self.grid.times[-1]
        if problem.remainder is None:
            return None
        values = jax.vmap(lambda g: self.terminal.value(self.terminal.paths.summary(g)), 1, 1)
        growth = pointwise.growth(values(sample.normals), sample.normals)
        now = Moment(jnp.array(self.grid.steps), end, self.shifts.sum(axis=0))
        z = jnp.zeros(problem.components * problem.noises, problem.dtype)
        driver = jax.vmap(lambda x: problem.driver(end, x, terminal[:, 0], z), -1, 1)
        source = driver(pointwise.states(problem, sample, now))
        return jnp.maximum(growth, pointwise.growth(source, sample.normals))

    def _settle_start(self, y: Array, z: Array) -> tuple[Array, Array]:
        """The events at time 0, where x is known. z follows by the chain rule."""
        problem, start = self.problem, self.grid.times[0]
        for which, happens in enumerate(self._happening(0)):

            def after(w: Array, y: Array = y, z: Array = z, which: int = which) -> Array:
                x = processes.path(problem.process, jnp.stack([start, start]), w[None])[1]
                return problem.event(which, start, x, y + z @ w)

            w = jnp.zeros(problem.noises, problem.dtype)
            y, z = jnp.where(happens, after(w), y), jnp.where(happens, jax.jacfwd(after)(w), z)
        return y, z


def _widened(coefficients: Array, basis: Basis) -> Array:
    extra = basis.size - coefficients.shape[-1]
    return jnp.pad(coefficients, [(0, 0)] * (coefficients.ndim - 1) + [(0, extra)])
