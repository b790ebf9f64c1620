"""The backward sweep on the nested grids, and what they tell of its error."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics import frozen, ratio
from ...equation.problem import Problem
from ...tracing.inlining import scan
from . import hats
from .differences import Differences, Y
from .history import History, with_slope
from .mesh import Mesh, place_nodes, start_of
from .nesting import COARSE, COMPANIONS, MIDDLE, NARROW, SHORT_STEPS
from .stepping import Step, Stepper

# Where y is smooth, the coarser extrapolation is 8 to 16 times as far off as the finer.
_OF_DIFFERENCE = 0.5
# A free boundary or a kinked volatility makes the error swing with the nodes, so that the two may
# agree by chance. Then all of their difference counts, and this share of Richardson's correction.
_OF_CORRECTION = 0.05
_OF_NARROWING = 0.1  # the narrow grid loses 30 to 700 times as much of a tail
_NEARBY = 2  # coarse nodes to either side, as two errors may agree by chance at one
_MOST_ERROR = 0.01  # of the size of y, past which a result is refused
_NEGLIGIBLE = 1e-12  # of the largest y, if that is far out and y is about 0 in the core
_MOST_UNSETTLED = 1e-3  # of Newton's last correction


class Errors(NamedTuple):
    """Estimates of the error of y0."""

    time: Float[Array, " m"]
    truncation: Float[Array, " m"]


class Swept(NamedTuple):
    y0: Float[Array, " m"]
    z0: Float[Array, "m d"]
    history: History
    errors: Errors
    unresolved: Bool[Array, ""]  # the grids disagree, or Newton's method has failed
    outrun: Bool[Array, ""]  # y has its mass beyond the range


def sweep(problem: Problem, times: Array, happens: list[Array], cells: int) -> Swept:
    mesh = place_nodes(problem, times, happens, cells, len(COMPANIONS))
    stepper, mixed = Stepper(problem, mesh, Differences.of(mesh)), mesh.nesting.extrapolated
    terminal, in_core = stepper.terminal(happens), mesh.within(mesh.core)[None]

    def back(state: tuple[Y, Y], step: Step) -> tuple[tuple[Y, Y], tuple]:
        later = state[0]
        size = jnp.where(in_core, jnp.abs(frozen(later)), 0).max(axis=1)
        typical = size[:, None] + _NEGLIGIBLE * jnp.abs(frozen(later)).max()
        held, rate, middle, unsettled = stepper.integrate(*state, step, typical)
        size = jnp.where(in_core, jnp.abs(frozen(held)), 0).max(axis=1)
        return (stepper.settle(held, step), rate), (
            mixed(jnp.stack([held, middle, later])),
            unsettled,
            size,
        )

    (y, _), (values, unsettled, sizes) = scan(
        back, (terminal, 0 * frozen(terminal)), Step.all(mesh, times, happens), reverse=True
    )
    first, final = ([flags[end] for flags in happens] for end in (0, -1))

    def at_start(x: Array) -> Array:
        read = hats.read_value(mesh, mixed(y), problem.moved(times[0], x, first).reshape(()))
        value = problem.settled(times[0], x, read, first)
        return jnp.where(problem.horizon > 0, value, problem.final(x, x, final))

    y0, z0 = with_slope(problem, at_start, times[0], problem.forward.x0)
    swings = problem.has_continuous_event or problem.forward.kinked
    errors, narrowing, nearby = _errors(mesh, frozen(y), frozen(start_of(problem, happens)), swings)
    decided = problem.horizon == 0
    if problem.exit is not None:
        decided |= problem.exit.reached(problem.moved(times[0], problem.forward.x0, first))
    size = sizes[0] + 1e-3 * sizes.max(axis=0) + 1e-9 * sizes.max()
    unresolved = jnp.any(errors.time + errors.truncation > _MOST_ERROR * size)
    # A value that is paid only far out is all in the tail, but then it is of no account.
    outrun = jnp.any(
        (narrowing > _MOST_ERROR * nearby) & (sizes[-1] > 1e-6 * nearby) & (narrowing > 1e-9 * size)
    )
    errors = errors._replace(truncation=errors.truncation + _OF_NARROWING * narrowing)
    return Swept(
        y0,
        z0,
        History(problem, mesh, times, happens, values),
        jax.tree.map(partial(jnp.where, decided, 0), errors),
        ~decided & (unresolved | (unsettled.max() > _MOST_UNSETTLED)),
        ~decided & outrun,
    )


def _errors(mesh: Mesh, y: Y, start: Array, swings: bool) -> tuple[Errors, Array, Array]:
    """With what a narrower range changes, and the size of y, near the start."""
    layout = mesh.nesting
    coarse, short_steps, narrow = (y[:, layout.parts[n]] for n in (COARSE, SHORT_STEPS, NARROW))
    cell = jnp.sum(frozen(mesh.nodes[layout.parts[COARSE]][1:-1]) <= start, dtype="int32")
    is_near = jnp.abs(2 * (np.arange(mesh.cells + 1, dtype="int32") - cell) - 1) < 2 * _NEARBY
    differences = [
        layout.extrapolated(y)[:, ::2] - layout.extrapolated(y, MIDDLE, COARSE),
        short_steps - coarse,
        y[:, layout.parts[MIDDLE]][:, ::2] - short_steps,
        narrow - coarse,
        coarse,
    ]
    total, by_steps, by_cells, narrowing, size = jnp.where(
        is_near[None, None], jnp.abs(jnp.stack(differences)), 0
    ).max(axis=2)
    correction = (by_steps + by_cells) / 12  # a quarter of the middle grid's
    total = total + _OF_CORRECTION * correction if swings else _OF_DIFFERENCE * total
    # What is left is shared out as the errors that the extrapolation took away.
    time = total * ratio(by_steps, by_steps + by_cells)
    return Errors(time, total - time), narrowing, size
