"""The nodes of the nested grids: a smooth map of even steps, densest where the state mostly is."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._inputs import Module, updated
from ...._numerics import frozen, ratio
from ....equation.problem import Problem
from ....tracing.inlining import bisection
from ..corners import through
from ..frames import Track
from .gathering import gathered, gathers
from .leaps import with_leaps
from .nesting import FINE, FINEST, NARROW, Nesting, nesting
from .reach import DEVIATIONS, Reach, reach
from .travel import after_moves, obstacle_corners, travel

_KNOTS = 24  # with 64, the map is rough enough to make a digital ten times less accurate
_FOCUS = 1.2  # deviations within which the cells are about even; beyond, they grow in proportion
_MOST_HULL = 12.0  # deviations' worth of nodes for the way that the state goes without noise
# Nodes for each factor of e by which the hull's cells shrink towards an end, in deviations' worth;
# the share of the hull at which they stop; and how often that is halved to get there.
_GRADED, _LEAST_SCALE, _HALVINGS = 0.6, 1e-3, 11
_CORE, _RIM = 1.5, 5.75  # deviations that hold the typical states, and all but the rarest
_SQUEEZE = 0.2  # of the narrow grid beyond the rim, so that it ends at about 6 deviations


class Mesh(Module):
    nodes: Float[Array, " nodes"]  # of all the grids, in the coordinate u
    track: Track
    walls: Bool[Array, " 2"]  # whether each end is a bound or an exit, and not just far enough
    corners: Int[Array, " corners"] | None  # their places in the finest grid; spare ones are 0
    core: Float[Array, " 2"]
    rim: Float[Array, " 2"]
    lost: Bool[Array, ""]
    shifted_far: Bool[Array, ""]
    cells: int = eqx.field(static=True)
    grids: int = eqx.field(static=True)

    @property
    def nesting(self) -> Nesting:
        return nesting(self.cells, self.grids)

    def within(self, span: Float[Array, " 2"]) -> Bool[Array, " nodes"]:
        return (self.nodes >= span[0]) & (self.nodes <= span[1])

    def among_finest(self, u: Array, grid: Any) -> Int[Array, "*places"]:
        """The cell of the finest grid that stands for the one in which each place is on a grid."""
        u, rim = frozen((u, self.rim))
        inside = jnp.clip(u, *rim)
        u = jnp.where(grid == NARROW, inside + (u - inside) / _SQUEEZE, u)
        return bisection(frozen(self.nodes[self.nesting.parts[FINE]][1:-1]), u)

    def at_ends(self, flags: Bool[Array, " 2"]) -> Bool[Array, " nodes"]:
        return self.nesting.first & flags[0] | self.nesting.last & flags[1]


def start_of(problem: Problem, happens: list[Array]) -> Array:
    """x0 after any move at time 0, or if that is beyond an exit, the nearest point within."""
    zero, (low, high) = jnp.zeros((), problem.dtype), problem.box()[0][:, 0]
    x = after_moves(problem, zero, problem.forward.x0, [flags[0] for flags in happens])
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def place_nodes(
    problem: Problem,
    times: Array,
    happens: list[Array],
    cells: int,
    grids: int,
    focus: Array | float = 1.0,
) -> Mesh:
    """They stand still as the parameters change, but for those on a wall, a corner or a jump.

    A `focus` below 1 draws them towards the start, for the sake of shorter horizons.
    """
    walls, corners = problem.box()[0][:, 0], obstacle_corners(problem)
    given, (problem, times, box) = problem, frozen((problem, times, walls))
    logarithmic, start = problem.forward.process().proportional, start_of(problem, happens)
    if logarithmic:  # a move at time 0 may have taken all
        start = jnp.maximum(start, 1e-9 * problem.forward.x0.reshape(()))
    on = travel(problem, times, happens, start, box)
    open_ends = np.array([-np.inf, np.inf], box.dtype)
    found = reach(
        problem, times, happens, on, jnp.where(on.travels, open_ends, box), _FOCUS * focus
    )
    # A positive state's range may have had to end short, and still needs a rim inside it to show
    # what lies above. Other short ends are where the state stops, as at 0.
    open_above = np.array([[False], [logarithmic]])
    reached = jnp.where(open_above, jnp.minimum(found.deviations[:, -1:] / DEVIATIONS, 1), 1)
    (core, deviations), (rim, _) = (_edges(found, limit) for limit in (_CORE, _RIM * reached))
    if problem.has_jumps:
        found, rim = with_leaps(problem, found, rim, jnp.where(on.travels, open_ends, box))
    knots = _knots(found, core, deviations)
    fine = _spline(knots, FINEST * cells)
    if logarithmic:
        fine, core, rim = jnp.exp(fine), jnp.exp(core), jnp.exp(rim)
    # As a wall moves, all the cells stretch with it.
    ends = jnp.stack([fine[0], fine[-1]])
    low, high = jnp.where(found.walls, walls, ends)
    share = (fine - ends[0]) / (ends[1] - ends[0])
    fine += (1 - share) * (low - ends[0]) + share * (high - ends[1])
    if gathers(problem):
        live = updated(problem, terminal=given.terminal, events=given.events)
        fine = gathered(live, [flags[-1] for flags in happens], on.track.late.at(-1), fine)
    places = None
    if corners is not None:
        fine, places = _through(fine, corners)

    layout = nesting(cells, grids)
    nodes, rim = (fine[layout.place], jnp.where(found.walls, open_ends, rim))
    inside = jnp.clip(frozen(nodes), *rim)
    nodes = jnp.where(
        (layout.grid == NARROW) & (inside != nodes), inside + _SQUEEZE * (nodes - inside), nodes
    )
    return Mesh(
        nodes, on.track, found.walls, places, core, rim, found.lost, on.shifted_far, cells, grids
    )


def _edges(found: Reach, limit: Array | float) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
    """The outermost places within so many deviations, and how many they are at."""
    inside, ways = found.deviations <= limit, np.array([-1, 1], found.places.dtype)
    places = jnp.where(inside, ways[:, None] * found.places, -jnp.inf).max(axis=1)
    return ways * places, jnp.where(inside, found.deviations, 0).max(axis=1)


def _knots(found: Reach, core: Array, deviations: Array) -> Float[Array, " knots+1"]:
    """Places that share out the effort evenly.

    In the hull, cells are as wide as in the core. They shrink towards an end beyond which the state
    has a shorter scale, as in the layer at a wall, or where mean reversion settles.
    """
    (lower, upper), (below, above) = found.places, found.efforts
    hull, beyond = upper[0] - lower[0], jnp.stack([lower[0] - core[0], core[1] - upper[0]])
    across = jnp.minimum(ratio(hull * deviations.sum(), beyond.sum(), _MOST_HULL), _MOST_HULL)
    scales = jnp.maximum(ratio(beyond, deviations * hull), _LEAST_SCALE)  # as shares of the hull
    halves = np.append(0, 0.5 ** np.arange(_HALVINGS, 0, -1)).astype(hull.dtype)
    inner = np.append(halves, 1 - halves[-2::-1])
    away, even = np.stack([inner, 1 - inner]), jnp.maximum(scales, 1 / jnp.maximum(across, 1e-9))
    graded = _GRADED * (jnp.log1p(away / scales[:, None]) - jnp.log1p(away / even[:, None]))
    efforts = across * inner + (graded[0] + graded[1, 0] - graded[1]) * jnp.minimum(across, 1)
    places = jnp.concatenate([lower[::-1], lower[0] + hull * inner, upper])
    shares = jnp.concatenate([-below[::-1], efforts, efforts[-1] + above])
    wanted = shares[0] + (shares[-1] - shares[0]) * np.linspace(0, 1, _KNOTS + 1, dtype=hull.dtype)
    passed = jnp.clip(ratio(wanted[:, None] - shares[None, :-1], jnp.diff(shares)[None]), 0, 1)
    knots = places[0] + jnp.sum(passed[1:-1] * jnp.diff(places)[None], axis=1)
    return jnp.concatenate([places[:1], knots, places[-1:]])


def _spline(knots: Float[Array, " knots+1"], cells: int) -> Float[Array, " cells+1"]:
    """The cubic B-spline on the knots, at even points. It keeps their order and their ends."""
    points = np.linspace(0, _KNOTS, cells + 1)
    piece = np.minimum(points.astype("int32"), _KNOTS - 1)
    padded = jnp.concatenate([2 * knots[:1] - knots[1:2], knots, 2 * knots[-1:] - knots[-2:-1]])
    fine = jnp.zeros(cells + 1, knots.dtype)
    for offset in range(-1, 3):
        distance = np.abs(points - piece - offset)
        weight = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
        fine += weight.astype(knots.dtype) * (padded[piece + offset + 1] - knots[0])
    return knots[0] + fine


def _through(fine: Array, points: Float[Array, " points"]) -> tuple[Array, Int[Array, " points"]]:
    """With the nearest free node of the coarsest grid on each point that is inside, and which."""
    coarse, count = fine[::FINEST], len(fine) // FINEST
    moved, places = through(coarse, points, stretch=False)
    shares = (fine[:-1].reshape(count, FINEST) - coarse[:-1, None]) / jnp.diff(coarse)[:, None]
    inner = moved[:-1, None] + shares * jnp.diff(moved)[:, None]
    return jnp.append(inner, moved[-1]), FINEST * places
