"""One problem on one grid: its terminal value, and the points that its steps share."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._numerics import ratio, root
from ..chaos.basis import Basis
from ..chaos.product import ProductBasis
from ..chaos.spaces import PathChaos
from ..sampling.bridge import bridge, to_increments
from ..sampling.points import Chunk, Chunks, chunk_size
from ..sampling.samplers import Quadrature
from . import pointwise, processes
from .equation import PathDependent
from .grid import Grid
from .method import Plan
from .pointwise import Gauges, Moment, Pointwise, Sample
from .problem import Problem
from .projection import project
from .terminal import Paths, Terminal
from .terminal_projection import project_terminal


class Setting:
    def __init__(
        self, problem: Problem, grid: Grid, plan: Plan, key: PRNGKeyArray, mesh: Mesh | None
    ):
        self.problem, self.grid, self.plan, self.key, self.mesh = problem, grid, plan, key, mesh
        self.basis = plan.space.basis(grid.steps, problem.noises)
        self.by_path = isinstance(plan.space, PathChaos)
        shifts = jax.vmap(partial(problem.integral, "b"))(grid.times[:-1], grid.times[1:])
        self.shifts = shifts if plan.scheme.absorbs_b else jnp.zeros_like(shifts)

        places = iter(grid.places)
        reads_path = isinstance(problem.bsde.terminal, PathDependent)
        seen = next(places) if reads_path else jnp.zeros(0, "int32")
        never = jnp.zeros(grid.steps + 1, bool)
        self.flags: list[Bool[Array, " steps+1"] | None] = [
            None if event.times is None else never.at[next(places)].set(True)
            for event in problem.bsde.events
        ]
        times, shifts = grid.times, self.shifts
        if not self.by_path:
            times, shifts = times[:: grid.steps], shifts.sum(axis=0, keepdims=True)
        seen = jnp.pad(seen, (0, 1), constant_values=len(shifts))
        paths = Paths(problem.process, times, seen, shifts)
        self.terminal = Terminal(problem, paths, self.happening(-1), reads_path)

    def happening(self, index: int) -> list[Array]:
        """Whether each event happens at this time of the grid."""
        return [jnp.array(True) if flags is None else flags[index] for flags in self.flags]

    def project_terminal(self, mean_only: bool) -> Float[Array, "m size"]:
        basis = Basis(self.basis.variables, 0) if mean_only else self.basis
        terminal = project_terminal(self.terminal, basis, self.plan.sampler, self.key, self.mesh)
        return jnp.pad(terminal, ((0, 0), (0, self.basis.size - basis.size)))

    def pointwise(self, bases: list[Basis], terminal: Array) -> list[Pointwise | None]:
        """The projections of the driver and of events on each basis, if the problem has any."""
        if self.problem.remainder is None and not self.flags:
            return [None] * len(bases)
        sampler, samples, constant = self.plan.sampler, self._samples(), None
        if not isinstance(sampler, Quadrature):
            ones = samples.then(lambda s: (self.basis.table(s.normals), s.weights[None]))
            constant = project(self.basis, ones, self.mesh)
        elif not self.by_path:
            bases = [ProductBasis(basis.variables, basis.order, sampler.points) for basis in bases]
        gauges = self._gauges(samples.first(), terminal)
        return [Pointwise(self.problem, b, samples, gauges, constant, self.mesh) for b in bases]

    def _samples(self) -> Chunks:
        times, dimension, problem = self.grid.times, self.basis.variables, self.problem
        width = dimension + (len(times) * problem.process.x0.size if self.by_path else 0)
        size = chunk_size(width + self.basis.rows)
        chunks = self.plan.sampler.chunks(self.key, dimension, size, problem.dtype, driver=True)
        matrix = bridge(times) if self.by_path else None

        def states(normals: Array) -> Array:
            increments = normals.reshape(self.shifts.shape) * root(jnp.diff(times))[:, None]
            return processes.path(problem.process, times, increments - self.shifts)

        def sample(chunk: Chunk) -> Sample:
            if matrix is None:
                return Sample(*chunk, None)
            normals = to_increments(matrix, chunk.normals)
            return Sample(normals, chunk.weights, jax.vmap(states, 1, -1)(normals))

        numbers = width * self.plan.sampler.total_points(dimension, driver=True)
        keep = self.mesh is None and numbers <= pointwise.KEPT_NUMBERS
        return chunks.then(sample).kept() if keep else chunks.then(sample)

    def _gauges(self, sample: Sample, terminal: Array) -> Gauges | None:
        """y and z are bounded by the two things that feed them: ξ, and the driver's x."""
        problem, end = self.problem, self.grid.times[-1]
        if problem.remainder is None:
            return None
        values = jax.vmap(lambda g: self.terminal.value(self.terminal.paths.summary(g)), 1, 1)
        growth = pointwise.growth(values(sample.normals), sample.normals)
        now = Moment(jnp.array(self.grid.steps), end, self.shifts.sum(axis=0))
        xs = pointwise.states(problem, sample, now)

        def driver(length: Array) -> Float[Array, "m points"]:
            z = jnp.full(problem.components * problem.noises, length * problem.noises**-0.5)
            return jax.vmap(lambda x: problem.driver(end, x, terminal[:, 0], z), -1, 1)(xs)

        source = driver(0 * end)
        # By Itô's isometry, this is twice the typical length of z.
        length = 2 * root(ratio(jnp.sum(terminal[:, 1:] ** 2), end))
        change = jnp.abs(jax.vmap(driver)(jnp.stack([-length, length])) - source[None])
        steepness = ratio(change.max(axis=(0, 1)) @ sample.weights, length * sample.weights.sum())
        return Gauges(
            jnp.maximum(growth, pointwise.growth(source, sample.normals)),
            jax.lax.stop_gradient(jnp.nan_to_num(steepness, nan=1e6, posinf=1e6)),
        )
