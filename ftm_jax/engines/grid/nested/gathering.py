"""Nodes that gather at the jumps of ξ, for an equation in the Hessian.

The policy switches across such a jump from the start. So no projection can place it, and the error
is in proportion to the cell that holds it. They also gather at a kink of an obstacle if the policy
may leave little noise, as the free boundary then stays within a cell of that.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._numerics import frozen, interpolate, ratio
from ....equation import jets
from ....equation.problem import Problem
from ....tracing.known import Rough
from ....tracing.levels import levels_of, zeros_in_cell
from ..frames import Frame

_MOST_JUMPS = 2
# As shares of all the nodes: the width within which the cells are even, and those that each factor
# of e in the distance gets. The least cell is then about a fortieth of what it was.
_WIDTH, _WEIGHT = 1e-3, 0.06
_TABLE = 512
_QUIET = 0.4  # of the noise. With half left, an American put was within 1e-4 on the usual nodes


def gathers(problem: Problem) -> bool:
    least = Rough.KINK if problem.has_continuous_event else Rough.JUMP
    return problem.reads_hessian and problem.roughness >= least


def gathered(
    problem: Problem, happens: list[Array], frame: Frame, nodes: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    """They follow a jump as it moves. `happens` and the `frame` are those of the horizon."""
    even = np.linspace(0, 1, len(nodes), dtype=nodes.dtype)
    places, weights = _jumps(problem, happens, frame.state(frozen(nodes)))
    if problem.roughness == Rough.KINK:
        places = frozen(places)
        weights *= jnp.maximum(1 - jets.least_noise_ratio(frozen(problem)) / _QUIET, 0)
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
        hair = np.array([-1, 0, 1], x.dtype) * jnp.finfo(x.dtype).eps ** 0.25
        around = jax.vmap(jax.vmap(partial(final, cell)))
        left, middle, right = frozen(around(zeros[None] + hair[:, None])[0])
        size = right - left if problem.roughness == Rough.JUMP else right + left - 2 * middle
        sizes = jnp.append(jnp.where(found, jnp.abs(size).sum(axis=1), 0), 0)
        return jnp.append(zeros, 0)[jnp.argmax(sizes)], sizes.max()

    shares, sizes = jax.vmap(in_cell)(jnp.arange(cells, dtype="int32"))
    sizes, chosen = jax.lax.top_k(jnp.nan_to_num(sizes), min(_MOST_JUMPS, cells))
    return (chosen.astype(x.dtype) + shares[chosen]) / cells, ratio(sizes, sizes[0]) ** 0.25
