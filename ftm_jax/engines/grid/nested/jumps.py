"""The integral over the jumps on the nested grids, ∫u dν.

It is a dense matrix that is built once. If a driver reads u, or a jump depends on the time, y is
read after each size instead.

The marks of the coarsest grids are half as many, so the estimate of the error sees theirs too.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....equation.jets import Jumped
from ....equation.jumping import Jumping
from ....equation.problem import Problem
from ..landings import POINTS, Ghosts, Stencil, marks_for
from .differences import Nodal, Y
from .mesh import Mesh
from .nesting import COARSE, FINEST


class _Landed(NamedTuple):
    places: Float[Array, "nodes marks"]
    rates: Float[Array, "nodes marks"]
    stencil: Stencil

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh, t: Nodal, count: int) -> "_Landed":
        """At the start. If the nodes travel, the jumps are the same in each frame."""
        jumping, layout = cast(Jumping, problem.jumping), mesh.nesting
        fine, rough = jumping.law._marks(count), jumping.law._marks(count // 4 * 2)
        padding = len(fine.weights) - len(rough.weights)
        rough = rough._replace(
            sizes=jnp.concatenate([rough.sizes, rough.sizes[:padding]]),
            weights=jnp.pad(rough.weights, (0, padding)),
        )
        rule = (layout.grid >= COARSE).astype("int32")
        sizes, rates = jax.tree.map(lambda *both: jnp.stack(both)[rule], fine, rough)
        x = jax.vmap(jumping.confined)(mesh.nodes.reshape(-1, *problem.forward.x0.shape))
        places = jax.vmap(jumping.landings)(t, x, sizes).reshape(rates.shape)
        points, (start, stride) = min(POINTS, mesh.cells + 1), (layout.start, layout.stride)
        first = mesh.among_finest(places, layout.grid[:, None]) // stride[:, None]
        last = FINEST * mesh.cells // stride + 1 - points
        first = start[:, None] + jnp.clip(first - (points // 2 - 1), 0, last[:, None])
        return cls(places, rates, Stencil.of(mesh.nodes, first, places, points))


class JumpTerm(NamedTuple):
    """It is a matrix for each grid, unless a driver reads each u or the jumps change with time."""

    problem: Problem
    mesh: Mesh
    landed: _Landed | None = None
    matrices: list[Array] | None = None
    ghosts: Ghosts | None = None

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh) -> "JumpTerm":
        if cast(Jumping, problem.jumping).jump.reads(0):
            return cls(problem, mesh)
        count = problem.marks if problem.reads_jumps else marks_for(mesh.cells)
        landed = _Landed.of(problem, mesh, jnp.zeros_like(mesh.nodes), count)
        if problem.reads_jumps:
            return cls(problem, mesh, landed)
        (places, rates, stencil), layout, ghosts = landed, mesh.nesting, None
        if problem.exit is not None:
            ghosts = Ghosts.of(problem, places, rates, mesh.cells)
            rates = jnp.where(ghosts.stops, 0, rates)
        stencil = stencil._replace(first=stencil.first - layout.start[:, None])
        whole = stencil.summed(rates, FINEST * mesh.cells + 1)
        matrices = [whole[part, : part.stop - part.start] for part in layout.parts]
        return cls(problem, mesh, None, matrices, ghosts)

    def __call__(self, t: Nodal, y: Y) -> tuple[Y, Jumped | None]:
        problem, parts = self.problem, self.mesh.nesting.parts
        if self.matrices is None:
            places, rates, stencil = self.landed or _Landed.of(problem, self.mesh, t, problem.marks)
            after = stencil.read(y)
            if problem.exit is not None:
                each = jax.vmap(jax.vmap(self._stopped, (None, 0, 1), 1), (0, 0, 1), 1)
                after = each(t, places, after)
            u = after - y[..., None]
            jumped = Jumped(jnp.moveaxis(u, 0, -1), rates) if problem.reads_jumps else None
            return jnp.sum(rates[None] * u, axis=2), jumped
        pairs = zip(parts, self.matrices, strict=True)
        rows = [jnp.inner(y[:, part], matrix) for part, matrix in pairs]
        if (ghosts := self.ghosts) is not None:
            at_exit = jax.vmap(jax.vmap(self._at_exit, (None, 0), 1), (0, None))
            values = at_exit(t[np.array([part.start for part in parts])], ghosts.places)
            for n, part in enumerate(parts):
                rows[n] += jnp.inner(values[n], ghosts.matrix[part])
        return jnp.concatenate(rows, axis=1) - cast(Jumping, problem.jumping).law._rate * y, None

    def _state(self, x: Array) -> Array:
        return self.problem.forward.process().confined(x.reshape(self.problem.forward.x0.shape))

    def _stopped(self, t: Array, x: Array, y: Array) -> Array:
        return self.problem.stopped(t, self._state(x), y)

    def _at_exit(self, t: Array, x: Array) -> Array:
        return self.problem.flat(cast(Any, self.problem.exit).value(t, self._state(x)))
