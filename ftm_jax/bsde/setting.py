"""One problem on one grid: its terminal value, and the points that its steps share."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._numerics import root
from ..chaos.basis import Basis
from ..chaos.product import ProductBasis
from ..chaos.spaces import PathChaos
from ..sampling.bridge import bridge, to_increments
from ..sampling.points import Chunk, Chunks, chunk_size
from ..sampling.samplers import Quadrature
from . import pointwise, processes
from .equation import PathDependent
from .gauges import Gauges, measure, radius_beyond
from .grid import Grid
from .method import Plan
from .pointwise import Moment, Pointwise, Sample
from .problem import Problem
from .projection import project
from .terminal import Paths, Terminal
from .terminal_projection import project_terminal

_FAST_GROWTH, _EDGE, _MOST_AT_EDGE = 3.5, 7.0, 1e-3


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

    def _terminal_values(self, sample: Sample) -> Float[Array, "m points"]:
        terminal = self.terminal
        return jax.vmap(lambda g: terminal.value(terminal.paths.summary(g)), 1, 1)(sample.normals)

    def _gauges(self, sample: Sample, terminal: Array) -> Gauges | None:
        if self.problem.remainder is None:
            return None
        now = Moment(jnp.array(self.grid.steps), self.grid.times[-1], self.shifts.sum(axis=0))
        states, values = pointwise.states(self.problem, sample, now), self._terminal_values(sample)
        return measure(self.problem, sample.normals, states, values, terminal)

    def outruns_nodes(self) -> Bool[Array, ""]:
        """Whether ξ grows so fast that its mass lies at the edge of the steps' nodes, or past it.

        The nodes for ξ itself follow a geometric process outwards, but these stay where they are.
        """
        process, sampler = self.problem.process, self.plan.sampler
        even = isinstance(sampler, Quadrature) and sampler.even
        geometric = isinstance(process, processes.Gaussian) and process.geometric
        if not (even and geometric) or (self.problem.remainder is None and not self.flags):
            return jnp.array(False)
        assert isinstance(process, processes.Gaussian)
        sample = self._samples().first()
        mass = jnp.abs(self._terminal_values(sample)) * sample.weights[None]
        edge = jnp.where(radius_beyond(sample.normals, _EDGE**2), mass, 0)
        fast = process.scale.max() * root(self.grid.times[-1]) > _FAST_GROWTH
        return fast & jnp.any(edge.sum(axis=1) > _MOST_AT_EDGE * mass.sum(axis=1))
