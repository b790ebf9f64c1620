"""Just enough added diffusion to keep a stage monotone where y is not resolved.

Central differences ring at a front that is steeper than its cells, and a driver that reads z can
then blow up. Jameson, Schmidt and Turkel's sensor confines the diffusion to such places, so a
smooth y keeps its second order. Its size is not differentiated.
"""

import jax.numpy as jnp

from ...._numerics import ratio
from ....equation.problem import Problem
from .differences import Differences, Nodal, Y
from .mesh import Mesh
from .nesting import neighbours
from .newton import Bands

_GAIN = 2.0  # all of the diffusion acts once the sensor reads a half
_SPREAD = 3  # nodes to either side, which cover the front that the diffusion leaves
# On fewer cells, what the diffusion keeps finite was four times as far off as its estimate said.
_LEAST_CELLS = 64


def is_viscous(problem: Problem, mesh: Mesh) -> bool:
    return (problem.has_free_slope or problem.y_sets_noise) and mesh.cells >= _LEAST_CELLS


def viscosity(
    problem: Problem, mesh: Mesh, differences: Differences, y: Y, bands: Bands
) -> tuple[Nodal, Nodal]:
    """As `Differences`, for a stage with these bands. The component that needs most decides.

    At an end, it cancels a drift that leads out of the range, which would be unstable. An equation
    in the Hessian takes it everywhere, as only a monotone stage finds the viscosity solution.
    """
    second, ends = differences.second, mesh.nesting.first | mesh.nesting.last
    before, after = (w[None] * (other - y) for w, other in zip(second, neighbours(y), strict=True))
    # 0 where y is straight, and 1 where it turns.
    turn = ratio(jnp.abs(before + after), jnp.abs(before) + jnp.abs(after))
    turn = jnp.where(ends[None], 0, turn)
    sensor = jnp.minimum(_GAIN * jnp.maximum(turn, jnp.maximum(*neighbours(turn))), 1) ** 2
    below, above = (jnp.maximum(band, 0) for band in (bands.lower, bands.upper))
    needed = jnp.maximum(ratio(below, second[0][None]), ratio(above, second[1][None]))
    size = jnp.max(needed if problem.reads_hessian else sensor * needed, axis=0)
    # A speed that depends on y makes shocks. Upwinding would pin one to a node, and only a
    # diffusion that is even across it lets it move.
    rest = problem.remainder
    has_shocks = problem.forward.coupled or (problem.has_free_slope and rest and rest.reads(2))
    for _ in range(_SPREAD if has_shocks and not problem.reads_hessian else 0):
        size = jnp.where(ends, 0, size)
        size = jnp.maximum(size, jnp.maximum(*neighbours(size)))
    return (
        jnp.where(ends, below.max(axis=0), size * second[0]),
        jnp.where(ends, above.max(axis=0), size * second[1]),
    )
