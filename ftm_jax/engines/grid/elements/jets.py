"""An equation that reads more than y and z, on the nodes. Their chart is the state as it is."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ....equation import jets
from ....equation.jets import Jet
from ....equation.problem import Problem
from ....sampling.cells import Cells
from .generator import Field, Generator


class Jets(NamedTuple):
    """At one time. Each array has the nodes along its last axis."""

    problem: Problem
    generator: Generator
    t: Array
    jet: Jet
    straight: Bool[Array, "n n terms"]  # which entries of the Hessian an open end takes to be 0
    jumped: jets.Jumped | None

    @classmethod
    def of(
        cls, problem: Problem, generator: Generator, t: Array, y: Field, u: Array | None = None
    ) -> "Jets":
        lattice, scale = generator.lattice, generator.frame.scale
        gradient, axes = lattice.gradient(y), range(len(lattice.axes))

        def second(i: int, j: int) -> Field:
            i, j = sorted((i, j))
            own = lattice.along(i, lattice.matrices[i][i == j], y if i == j else gradient[j])
            return own / (scale[i] * scale[j])

        first = jnp.stack([gradient[j] / scale[j] for j in axes], axis=1)
        hessian = jnp.stack([jnp.stack([second(i, j) for j in axes], 1) for i in axes], 1)
        jet = Jet(*(x.reshape(*x.shape[: -len(axes)], -1) for x in (y, first, hessian)))
        ends = jnp.stack([lattice.is_open(j).ravel() for j in axes])
        jumped = None
        if problem.reads_jumps and u is not None:
            weights = problem.forward.jumps._marks(problem.marks).weights  # type: ignore[attr-defined]
            jumped = jets.Jumped(u, jnp.broadcast_to(weights[:, None], (len(u), u.shape[-1])))
        return cls(problem, generator, t, jet, ends[:, None] | ends[None], jumped)

    def cost(self) -> Float[Array, "m terms"]:
        problem, generator, t, jet, straight, jumped = self
        cells = Cells(generator.lattice.shape, sharp=problem.reads_hessian)
        each = jax.vmap(partial(jets.cost, problem, t), -1, 1, axis_name=cells)
        return each(generator.states, jet, jumped, straight)

    def linearised(self) -> tuple[Field, Float[Array, "2 n *nodes"]]:
        """The cost's slope in y, and what it adds to the drift and the variance along each axis.

        A policy may switch within a step, so the variance is the most that any would add.
        """
        problem, generator, t, jet, straight, jumped = self

        def at(x: Array, jet: Jet, jumped: jets.Jumped | None, straight: Array) -> tuple:
            tried = (
                jet.either_way() if problem.reads_hessian else jax.tree.map(lambda a: a[None], jet)
            )
            found = jax.vmap(lambda jet: jets.slopes(problem, t, x, jet, jumped, straight))(tried)
            variance = -2 * jnp.diagonal(found.hessian, axis1=2, axis2=3).min(axis=(0, 1))
            scale = generator.frame.scale
            return found.y[0], jnp.stack([-found.gradient[0].mean(0) / scale, variance / scale**2])

        found = jax.vmap(at, -1, -1)(generator.states, jet, jumped, straight)
        return tuple(x.reshape(*x.shape[:-1], *generator.lattice.shape) for x in found)  # type: ignore[return-value]

    def is_backward(self) -> Bool[Array, ""]:
        each = jax.vmap(partial(jets.is_backward, self.problem, self.t), -1)
        return jnp.any(each(self.generator.states, self.jet) & ~self.straight.any(axis=(0, 1)))
