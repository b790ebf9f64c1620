"""Nodes that gather at the jumps of ξ, for an equation in the Hessian.

The policy switches across such a jump from the start. So no projection can place it, and the error
is in proportion to the cell that holds it.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._numerics import frozen, interpolate, ratio
from ....equation.problem import Problem
from ....tracing.levels import levels_of, zeros_in_cell
from ..frames import Frame

_MOST_JUMPS = 2
# As shares of all the nodes: the width within which the cells are even, and those that each factor
# of e in the distance gets. The least cell is then about a fortieth of what it was.
_WIDTH, _WEIGHT = 1e-3, 0.06
_TABLE = 512


def gathered(
    problem: Problem, happens: list[Array], frame: Frame, nodes: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    """They follow a jump as it moves. `happens` and the `frame` are those of the horizon."""
    even = np.linspace(0, 1, len(nodes), dtype=nodes.dtype)
    places, weights = _jumps(problem, happens, frame.state(frozen(nodes)))
    away = _WIDTH * np.sinh(np.arcsinh(1 / _WIDTH) * np.linspace(-1, 1, _TABLE))
    shares = jnp.sort(jnp.clip(places[:, None] + away.astype(even.dtype)[None], 0, 1).ravel())
    pulls = jnp.arcsinh((shares[None] - places[:, None]) / _WIDTH)
    efforts = shares + _WEIGHT * weights @ pulls
    wanted = efforts[0] + (efforts[-1] - efforts[0]) * even[1:-1]
    inner = interpolate(interpolate(wanted, efforts, shares), even, nodes)
    return jnp.concatenate([nodes[:1], inner, nodes[-1:]])


def _jumps(problem: Problem, happens: list[Array], x: Array) -> tuple[Array, Array]:
    """The largest, as shares of the way along these states, with weights that are at most 1."""
    shape, cells = problem.forward.x0.shape, len(x) - 1

    def final(cell: Array, share: Array) -> tuple[Array, Array]:
        at = ((1 - share) * x[cell] + share * x[cell + 1]).reshape(shape)
        at = problem.forward.process().confined(at)
        return problem.final(at, at, happens), problem.terminal.kinks(at)

    def in_cell(cell: Array) -> tuple[Array, Array]:
        walk, constants = levels_of(partial(final, cell), jnp.zeros((), x.dtype))
        zeros, found = zeros_in_cell(partial(walk, constants), True, x.dtype)
        share = ratio(jnp.where(found, zeros, 0).sum(), found.sum(dtype=x.dtype))
        hair = np.array([-1, 1], x.dtype) * jnp.finfo(x.dtype).eps ** 0.25
        left, right = frozen(jax.vmap(partial(final, cell))(share + hair)[0])
        return share, jnp.where(found.any(), jnp.abs(right - left).sum(), 0)

    shares, sizes = jax.vmap(in_cell)(jnp.arange(cells, dtype="int32"))
    sizes, chosen = jax.lax.top_k(jnp.nan_to_num(sizes), min(_MOST_JUMPS, cells))
    return (chosen.astype(x.dtype) + shares[chosen]) / cells, ratio(sizes, sizes[0]) ** 0.25
