"""The integral over the jumps on elements, ∫u dν. The nodes of a user's SDE then stand still."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ....equation.jumping import Jumping
from ....equation.problem import Problem
from ..landings import Ghosts, marks_for
from .axis import Axis
from .generator import Field, Lattice, as_lines

Around = tuple[Int[Array, "rows marks"], Float[Array, "rows marks slots"]]


def _around(axis: Axis, u: Float[Array, "rows marks"]) -> Around:
    """The element that holds each place, and the weights of its slots.

    Past an end y goes on with the last element's mean slope, as that at the end would be unstable.
    """

    def at(u: Array) -> tuple[Array, Array]:
        element = axis.element_of(u)
        s = (u - axis.edges[element]) / axis.halves[element] - 1
        inside = jnp.where(jnp.abs(s) > 1, jnp.sign(s), s)
        secant = np.zeros(axis.elements.places.shape[1], u.dtype)
        secant[[0, -1]] = -0.5, 0.5
        return element, axis.polynomials(element, inside) + (s - inside) * secant

    return jax.vmap(jax.vmap(at))(u)


class AlongFirst(NamedTuple):
    """Jumps that read and change only the first state are one matrix for all its lines."""

    problem: Problem
    matrix: Float[Array, "nodes nodes"]
    ghosts: Ghosts | None

    @classmethod
    def of(cls, problem: Problem, axis: Axis) -> "AlongFirst":
        jumping, x0, ghosts = cast(Jumping, problem.jumping), problem.forward.x0, None
        sizes, weights = jumping.law._marks(marks_for(axis.order))

        def landed(first: Array) -> Array:
            return jumping.landings(problem.horizon, x0.at[0].set(first), sizes)[:, 0]

        places = jax.vmap(landed)(axis.nodes())
        rates = jnp.broadcast_to(weights, places.shape)
        if problem.exit is not None:
            ghosts = Ghosts.of(problem, places, rates, axis.order // 2)
            rates = jnp.where(ghosts.stops, 0, rates)
        element, slots = _around(axis, places)
        within = element[..., None] == np.arange(len(axis.halves), dtype="int32")[None, None]
        parts = jnp.einsum("rke,rks->esr", jnp.where(within, rates[..., None], 0), slots)
        return cls(problem, axis.assembled(parts).T, ghosts)

    def __call__(self, t: Array, states: Array, y: Field) -> tuple[Field, None]:
        problem, lines = self.problem, as_lines(0, y)
        found = self.matrix[None] @ lines - cast(Jumping, problem.jumping).law._rate * lines
        if self.ghosts is not None:

            def value(first: Array, x: Array) -> Array:
                x = problem.forward.process().confined(x.at[0].set(first))
                return problem.flat(cast(Any, problem.exit).value(t, x))

            each = jax.vmap(jax.vmap(value, (None, 1), 1), (0, None), 1)
            values = each(self.ghosts.places, states[:, : lines.shape[-1]])
            found += self.ghosts.matrix[None] @ values
        return found.reshape(y.shape), None


class Anywhere(NamedTuple):
    """Any other jumps in two states. y is read where each lands, from the patch of its element."""

    problem: Problem
    lattice: Lattice
    landed: tuple[Array, list[Around]] | None = None  # unless they change with time

    @classmethod
    def of(cls, problem: Problem, lattice: Lattice) -> "Anywhere":
        bare = cls(problem, lattice)
        varies = cast(Jumping, problem.jumping).jump.reads(0)
        return bare if varies else bare._replace(landed=bare._landed(problem.horizon))

    def _landed(self, t: Array) -> tuple[Array, list[Around]]:
        jumping, points = cast(Jumping, self.problem.jumping), self.lattice.points
        sizes, x = jumping.law._marks(self.problem.marks).sizes, points.reshape(len(points), -1).T
        places = jax.vmap(lambda x: jumping.landings(t, jumping.confined(x), sizes))(x)
        return places, [_around(axis, places[..., j]) for j, axis in enumerate(self.lattice.axes)]

    def __call__(
        self, t: Array, states: Array, y: Field
    ) -> tuple[Field, Float[Array, "k m terms"]]:
        problem, (places, around) = self.problem, self.landed or self._landed(t)
        (row, first), (column, second) = around
        rows, columns = (axis.elements.places for axis in self.lattice.axes)
        patches = y[:, rows[:, None, :, None], columns[None, :, None, :]]
        patches = patches.at[:, row, column].get(mode="promise_in_bounds")
        after = jnp.sum(patches * (first[..., None] * second[..., None, :])[None], axis=(3, 4))
        if problem.exit is not None:
            each = jax.vmap(jax.vmap(problem.stopped, (None, 0, 1), 1), (None, 0, 1), 1)
            after = each(t, places, after)
        u = after - y.reshape(len(y), -1, 1)
        weights = cast(Jumping, problem.jumping).law._marks(problem.marks).weights
        return (u @ weights).reshape(y.shape), jnp.moveaxis(u, -1, 0)


JumpTerm = AlongFirst | Anywhere


def jump_term(problem: Problem, lattice: Lattice) -> JumpTerm | None:
    if (jumping := problem.jumping) is None:
        return None
    if jumping.jump.of_first and not problem.reads_jumps:
        return AlongFirst.of(problem, lattice.axes[0])
    return Anywhere.of(problem, lattice)
