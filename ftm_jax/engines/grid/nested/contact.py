"""y may touch an obstacle at a kink that lies between two nodes, and that moves with time.

Held at the nodes alone, it would be off in proportion to a cell. So each of the two nodes may take
the kink as its neighbour, with the obstacle's value there, as in the differences of Shortley and
Weller. It does so if that binds it more tightly.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._numerics import ratio
from ....equation.problem import Problem
from ....tracing.levels import levels_of, zeros_in_cell
from . import hats
from .differences import Nodal, Y, weighted
from .mesh import Mesh
from .nesting import neighbours
from .newton import Bands

_BESIDE = 1e-4  # of a cell: further than a jump's place is off


class Contact(NamedTuple):
    """For one limit, and the cell on one side of each node."""

    side: int  # 1 for the least y, and −1 for the greatest
    towards: int  # 0 for the cell before, and 1 for that after
    possible: Bool[Array, "m nodes"]
    share: Nodal  # of the cell, up to the kink. The node's equation is multiplied by it
    weights: tuple[Nodal, Nodal]  # of the other neighbour, and of the kink
    value: Y

    def applied(self, generator: tuple[Nodal, Nodal], y: Y, plain: tuple, now: tuple) -> tuple:
        """The defect and bands that there are `now`, or its own. The `plain` ones have no kink."""
        (defect, bands), (away, to_kink) = plain, (w[None] for w in self.weights)
        share, (before, after) = self.share[None], (w[None] for w in generator)
        own = share * (defect + weighted(generator, y)) - to_kink * (self.value - y)
        own -= away * (neighbours(y)[1 - self.towards] - y)
        beside = [share * (bands.lower + before), share * (bands.upper + after)]
        beside[1 - self.towards] -= away
        diagonal = share * (bands.diagonal - before - after) + away + to_kink
        binds = self.possible & (self.side * (own - now[0]) < 0)
        rows = own, Bands(beside[0], diagonal, beside[1])
        return jax.tree.map(partial(jnp.where, binds), rows, now)


def contacts(
    problem: Problem, mesh: Mesh, t: Nodal, x: Array, generator: tuple[Nodal, Nodal]
) -> list[Contact]:
    """Those with the least y are last, as that wins."""
    obstacle, layout = problem.obstacle, mesh.nesting
    if obstacle is None or not obstacle.hides_kinks:
        return []
    ends = hats.cell_ends(mesh, x.ravel())

    def limits(cell: Array, share: Array) -> dict[int, Array]:
        low, high = obstacle.limits(t[cell], hats.between(ends, cell, share).reshape(x.shape[1:]))
        if low is not None and high is not None:
            high = jnp.maximum(problem.flat(low), problem.flat(high)).reshape(problem.shape)
        return {side: problem.flat(v) for side, v in ((-1, high), (1, low)) if v is not None}

    def tightest(cell: Array, share: Array) -> dict[int, Array]:
        if not obstacle.jumps:
            return limits(cell, share)
        left, right = (limits(cell, share + way * _BESIDE) for way in (-1, 1))
        return {side: side * jnp.maximum(side * left[side], side * right[side]) for side in left}

    def in_cell(cell: Array) -> tuple[Array, Float[Array, " 2"], dict[int, Array]]:
        def traced(share: Array) -> tuple[Array, Array]:
            return jnp.concatenate(list(limits(cell, share).values())), share[None][:0]

        walk, constants = levels_of(traced, jnp.zeros((), t.dtype))
        zeros, found = zeros_in_cell(partial(walk, constants), obstacle.jumps, t.dtype)
        last, first = jnp.where(found, zeros, 0).max(initial=0), jnp.where(found, zeros, 1)
        cuts = jnp.stack([last, first.min(initial=1)])
        return found.any(), cuts, jax.vmap(partial(tightest, cell))(cuts)

    found, cuts, values = jax.vmap(in_cell, 0, -1)(jnp.arange(len(t), dtype="int32"))
    before, after = neighbours(mesh.nodes)
    widths = mesh.nodes - before, after - mesh.nodes
    inner, result = ~(layout.first | layout.last), []
    spread = generator[0] * widths[0] ** 2 + generator[1] * widths[1] ** 2
    for side in sorted(values):
        for towards, way in ((0, -1), (1, 1)):
            of_cell = (lambda v: v) if towards else (lambda v: neighbours(v)[0])
            share = cuts[1] if towards else 1 - of_cell(cuts[0])
            whole, other = widths[towards], widths[1 - towards]
            carried = way * (generator[1] * widths[1] - generator[0] * widths[0])
            span = other + share * whole
            away = share * ratio(spread - carried * share * whole, other * span)
            to_kink = ratio(spread + carried * other, whole * span)
            value = of_cell(values[side][towards])
            possible = (inner & of_cell(found) & (to_kink > 0))[None] & jnp.isfinite(value)
            value = jnp.where(possible, value, 0)
            result.append(Contact(side, towards, possible, share, (away, to_kink), value))
    return result
