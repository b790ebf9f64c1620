"""Reading y where jumps land: between nodes, past their ends, and beyond an exit."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import frozen, ratio
from ...equation.exit import Exit
from ...equation.problem import Problem
from ...tracing.known import Known

POINTS = 4  # of a cubic, which keeps the error of reading y below that of the differences
_FEWEST_MARKS, _MOST_MARKS = 32, 512


def marks_for(order: int) -> int:
    """Of a matrix on so many cells. The marks' own error is then about a tenth of theirs."""
    return int(np.clip(4 * order, _FEWEST_MARKS, _MOST_MARKS))


class Stencil(NamedTuple):
    """Lagrange's polynomial on some nodes in a row. Past the first or last it goes on straight."""

    first: Int[Array, "*places"]
    weights: list[Float[Array, "*places"]]

    @classmethod
    def of(cls, nodes: Float[Array, " nodes"], first: Array, u: Array, points: int) -> "Stencil":
        near = [nodes.at[first + n].get(mode="promise_in_bounds") for n in range(points)]
        below, above = u < near[0], u > near[-1]
        inside, weights = jnp.where(below, near[0], jnp.where(above, near[-1], u)), []
        for n, own in enumerate(near):
            rise = span = jnp.ones_like(u)
            for other in near[:n] + near[n + 1 :]:
                rise, span = rise * (inside - other), span * (own - other)
            weights.append(ratio(rise, span))
        for outside, (low, high) in ((below, (0, 1)), (above, (-2, -1))):
            cells = jnp.where(outside, ratio(u - inside, near[high] - near[low]), 0)
            weights[low], weights[high] = weights[low] - cells, weights[high] + cells
        return cls(first, weights)

    def read(self, y: Float[Array, "m nodes"]) -> Float[Array, "m *places"]:
        taken = (y.at[:, self.first + n] for n in range(len(self.weights)))
        pairs = zip(self.weights, taken, strict=True)
        return sum(w[None] * each.get(mode="promise_in_bounds") for w, each in pairs)  # type: ignore[return-value]

    def summed(
        self, rates: Float[Array, "rows marks"], columns: int
    ) -> Float[Array, "rows columns"]:
        """The matrix that reads y at all the places of a row, and adds those up at these rates."""
        starts = self.first + columns * np.arange(len(rates), dtype="int32")[:, None]
        entries = jnp.stack([rates * weight for weight in self.weights], axis=-1)
        zeros = jnp.zeros(len(rates) * columns, rates.dtype)
        windows = jax.lax.ScatterDimensionNumbers((2,), (), (0,))
        total = jax.lax.scatter_add(
            zeros, starts[..., None], entries, windows, mode="promise_in_bounds"
        )
        return total.reshape(-1, columns)


class Ghosts(NamedTuple):
    """Nodes beyond the exit's two faces on the first axis, at which its value is taken."""

    places: Float[Array, " ghosts"]
    matrix: Float[Array, "rows ghosts"]
    stops: Bool[Array, "rows marks"]  # whether a jump lands there

    @classmethod
    def of(cls, problem: Problem, landed: Array, rates: Array, count: int) -> "Ghosts":
        """With `count` on each side, or one if the value does not depend on the state."""
        exit, sides = cast(Exit, problem.exit), []
        faces = exit.box.ends(problem.forward.x0).reshape(2, -1)[:, 0]
        for way, face in zip((-1, 1), faces, strict=True):
            stops = way * (landed - face) >= 0
            face = jnp.where(stops.any(), face, problem.forward.x0.ravel()[0])
            depths, own = jnp.where(stops, way * (landed - face), 0), jnp.where(stops, rates, 0)
            if cast(Known, exit.value).reads(1):
                nodes, matrix = _graded(depths, own, max(count, POINTS))
            else:
                nodes, matrix = jnp.zeros(1, rates.dtype), own.sum(axis=1, keepdims=True)
            sides.append((face + way * nodes, matrix, stops))
        places, matrices, (low, high) = zip(*sides, strict=True)
        return cls(jnp.concatenate(places), jnp.concatenate(matrices, axis=1), low | high)


def _graded(depths: Array, rates: Array, count: int) -> tuple[Array, Array]:
    """Depths that are even near the face and then in even ratios, and the matrix on those."""
    still, weights = frozen((depths, rates))
    deepest = jnp.maximum(still.max(), jnp.finfo(depths.dtype).tiny ** 0.1)
    unit = jnp.maximum(ratio(jnp.sum(weights * still), weights.sum()) / 8, deepest * 1e-9)
    step = jnp.arcsinh(deepest / unit) / (count - 1)
    nodes = unit * jnp.sinh(step * np.arange(count, dtype=depths.dtype))
    first = jnp.clip((jnp.arcsinh(still / unit) / step).astype("int32") - 1, 0, count - POINTS)
    return nodes, Stencil.of(nodes, first, depths, POINTS).summed(rates, count)
