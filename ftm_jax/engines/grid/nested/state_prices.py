"""The transposed sweep on the grid: the weights that price any payoff at any horizon."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._numerics import frozen, ratio
from ....equation.problem import Problem
from ....tracing.inlining import scan
from ....tracing.known import Known, Rough
from ..frames import parabola
from ..read import Read
from . import hats
from .differences import Y
from .mesh import Mesh, place_nodes
from .nesting import FINE, MIDDLE
from .newton import solve_bands
from .stepping import AHEAD, CARRIED, Rows, Step, Stepper

_MOST_BEYOND = 0.003  # of a value, beyond the rim; about a hundredth of that is then lost
_OF_DIFFERENCE = 0.05  # of the two grids' prices, as the error of their mixture
_MOST_STRAIN = 0.05  # between the two grids' prices of a digital, beside that of a bond


class Weights(NamedTuple):
    """Σ weight · y, over the nodes of two nested grids, is what y at some time is worth at 0."""

    mesh: Mesh
    times: Float[Array, " steps+1"]
    weights: Float[Array, "steps 3 nodes"]  # at the start, the middle and the end of each

    def value(self, step: Array, t: Array, paid: Callable, terminal: Known) -> Read:
        """Of what is `paid` at a time within a step."""
        mesh, share = (
            self.mesh,
            ratio(t - self.times[step], self.times[step + 1] - self.times[step]),
        )
        frame = mesh.track.of(step).at(share)[0]
        ends = hats.cell_ends(mesh, frame.state(mesh.nodes))

        def in_cell(cell: Array, share: Array) -> tuple[Array, Array]:
            value, levels = paid(hats.between(ends, cell, share))
            return value.reshape(1), levels

        jumps = terminal.jumps or terminal.hidden == Rough.JUMP
        payoff = hats.project(mesh, in_cell, terminal.declares, jumps)[0]
        parts = jnp.sum(jnp.stack(parabola(share))[:, None] * self.weights[step], axis=0) * payoff
        sizes = jnp.abs(frozen(parts))
        beyond, core = (
            jnp.where(x, sizes, 0).sum() for x in (~mesh.within(mesh.rim), mesh.within(mesh.core))
        )
        fine, middle = (frozen(parts)[mesh.nesting.parts[n]].sum() for n in (FINE, MIDDLE))
        error = _OF_DIFFERENCE * jnp.abs(3 / 4 * fine + 3 * middle)
        outrun = (core > 0) & (beyond > _MOST_BEYOND * sizes.sum())
        return Read.of(parts.sum(), outrun, error, payoff)


def transposed(linear: Callable[[Y], Array], like: Y, weights: Array) -> Y:
    return jax.vjp(linear, jnp.zeros_like(like))[1](weights)[0]


def sweep_forward(
    problem: Problem, times: Array, happens: list[Array], cells: int, first: Array
) -> tuple[Weights, Bool[Array, " steps"]]:
    """For horizons from `first` on, with the steps at which the two grids disagree."""
    mesh = place_nodes(problem, times, happens, cells, 2, frozen(jnp.sqrt(first / problem.horizon)))
    stepper, layout = Stepper.of(problem, mesh), mesh.nesting
    like = jnp.zeros((1, len(mesh.nodes)), problem.dtype)
    x0 = problem.moved(times[0], problem.forward.x0, [flags[0] for flags in happens]).reshape(())
    at_x0 = transposed(
        lambda y: hats.read_value(mesh, layout.extrapolated(y), x0), like, like[:, 0] + 1
    )

    def stage(step: Step, state: tuple, row: Rows) -> tuple[tuple, None]:
        weights, middle, ahead = state  # the last are those of what the second stage's jumps read
        now = stepper.stage(step, row)
        right = weights if ahead is None else weights + AHEAD / CARRIED * ahead
        solved = solve_bands(now.bands(weights).transposed(), right)
        later = jnp.where(row.second, solved, weights + CARRIED * (solved - weights))
        if (jumps := stepper.jumps) is not None:
            read = transposed(lambda y: jumps(now.t, y)[0], like, now.tau[None] * solved)
            later += jnp.where(row.second, 0, CARRIED * read + (1 - AHEAD) * ahead)
            ahead = jnp.where(row.second, stepper.discount(row, read), 0)
        return (stepper.discount(row, later), jnp.where(row.halfway, weights, middle), ahead), None

    def forward(weights: Y, step: Step) -> tuple[Y, Array]:
        start = transposed(partial(stepper.settle, step=step), like, weights)
        advance = partial(stage, stepper.tabulated(step))
        begun = start, start, None if stepper.jumps is None else 0 * start
        end, middle, _ = scan(advance, begun, stepper.rows(step), reverse=True)[0]
        return end, jnp.concatenate([start, middle, end])

    weights = scan(
        jax.checkpoint(forward, prevent_cse=False), at_x0, Step.all(problem, mesh, times, happens)
    )[1]
    middle, fine = (frozen(weights[:, 2, layout.parts[n]]) for n in (MIDDLE, FINE))
    # Each grid's weights are its state prices times its share of Richardson's mixture.
    gathered = (
        fine[:, ::2]
        + (jnp.pad(fine[:, 1::2], ((0, 0), (0, 1))) + jnp.pad(fine[:, 1::2], ((0, 0), (1, 0)))) / 2
    )
    digitals = jnp.cumsum(3 / 4 * gathered + 3 * middle, axis=1)
    strained = jnp.abs(digitals).max(axis=1) > _MOST_STRAIN * (
        middle.sum(axis=1) + fine.sum(axis=1)
    )
    return Weights(mesh, times, weights), strained
