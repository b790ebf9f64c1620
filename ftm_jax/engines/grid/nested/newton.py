"""Newton's method for a function of each node and its two neighbours.

Each component of y has a tridiagonal matrix of its own, and the rounds couple them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ...._numerics import anywhere, frozen, precise, ratio
from ....tracing.inlining import inlined, staged
from .differences import Y
from .nesting import neighbours

# Policy iteration frees one node in a round, and a boundary may cross this many in a long step.
_MOST_ROUNDS = 200
# With a policy that opposes an obstacle, the rounds may cycle. Past so many, three in four are then
# cut to this share, which settled a buyer's American at ratios of the volatilities from 4 to 40.
_PATIENCE, _DAMPING = 10, 0.3
# Beside y. The last round of policy iteration only confirms the one before, and its defect is
# rounding. Its solve would be a third of an American's time.
_NEGLIGIBLE = 1e-11
UNSETTLED = 1e-3  # a last correction past this share of y is a failure


class Bands(NamedTuple):
    """A tridiagonal matrix for each component. No row reaches across the end of its grid."""

    lower: Y
    diagonal: Y
    upper: Y

    def transposed(self) -> "Bands":
        return Bands(neighbours(self.upper)[0], self.diagonal, neighbours(self.lower)[1])


class Rounds(NamedTuple):
    tolerance: float  # a correction that is so small beside y is the last
    exact: bool  # whether the bands are the whole Jacobian. If not, derivatives take rounds too
    skips: bool  # whether to spare the solve of a round whose defect is negligible
    may_cycle: bool


System = Callable[[Y], tuple[Y, Bands]]
"""A function whose zero is sought, and the bands of its Jacobian in each component."""


def solve_bands(bands: Bands, right: Y) -> Y:
    lower, diagonal, upper = (band.ravel() for band in bands)
    solved = jax.lax.linalg.tridiagonal_solve(lower, diagonal, upper, right.reshape(-1, 1))
    return solved.reshape(right.shape)


def _iterate(
    correction: Callable[[Y], Y], y: Y, typical: Float[Array, "m 1"], rounds: Rounds
) -> tuple[Y, Array]:
    """The limit of y ← y − correction(y), and the last correction beside the size of y."""
    tolerance = max(rounds.tolerance, 30 * float(jnp.finfo(y.dtype).eps))

    def improve(state: tuple[Y, Array, int]) -> tuple[Y, Array, int]:
        change = correction(state[0])
        y = state[0] - change
        if rounds.may_cycle:
            is_cut = (state[2] > _PATIENCE) & (state[2] % 4 > 0)
            y = jnp.where(is_cut, state[0] - _DAMPING * change, y)
        return y, ratio(jnp.abs(change), jnp.abs(y) + typical).max(), state[2] + 1

    def unsettled(state: tuple[Y, Array, int]) -> Array:
        return (state[1] > tolerance) & (state[2] < _MOST_ROUNDS)

    begun = y, jnp.ones((), y.dtype), 0
    return staged(jax.lax.while_loop)(unsettled, inlined(improve), begun)[:2]


def find_root(
    system: System, guess: Y, typical: Float[Array, "m 1"], rounds: Rounds
) -> tuple[Y, Array]:
    """With the last correction. Its derivatives come from the implicit function theorem.

    Args:
        typical: the size of y below which its errors count as absolute.
    """
    closed = jax.make_jaxpr(lambda y: jax.tree.leaves(system(y)))(guess)

    def explicit(constants: list, y: Y) -> tuple[Y, Bands]:
        defect, *bands = jax.core.eval_jaxpr(closed.jaxpr, constants, y)
        return defect, Bands(*bands)

    return _root(explicit, rounds, list(closed.consts), *frozen((guess, typical)))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(
    system: Callable, rounds: Rounds, constants: list, guess: Y, typical: Array
) -> tuple[Y, Array]:
    def correction(y: Y) -> Y:
        defect, bands = system(constants, y)
        if not rounds.skips:
            return solve_bands(bands, defect)
        # The inverse of a monotone scheme's matrix magnifies nothing, so the defect is a bound.
        matters = jnp.any(~(jnp.abs(defect) <= _NEGLIGIBLE * (jnp.abs(y) + typical)))
        solve, skip = inlined(solve_bands), lambda _, defect: jnp.zeros_like(defect)
        return staged(jax.lax.cond)(anywhere(matters), solve, skip, bands, defect)

    return _iterate(correction, guess, typical, rounds)


@partial(_root.defjvp, symbolic_zeros=True)
@precise
def _root_jvp(system: Callable, rounds: Rounds, primals: tuple, tangents: tuple) -> tuple:
    y, left = _root(system, rounds, *primals)
    constants = primals[0]
    moving = {n: x for n, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}

    def at(given: dict[int, Array]) -> tuple[Y, Bands]:
        return system([given.get(n, x) for n, x in enumerate(constants)], y)

    _, rate, bands = jax.jvp(at, ({n: constants[n] for n in moving},), (moving,), has_aux=True)
    if rounds.exact:
        return (y, left), (-solve_bands(bands, rate), jnp.zeros_like(left))

    def times(change: Y) -> Y:
        return jax.jvp(lambda y: system(constants, y)[0], (y,), (change,))[1]

    def by(bands: Bands) -> Callable:
        def solve(times: Callable[[Y], Y], right: Y) -> Y:
            typical = jnp.abs(right).mean(keepdims=True) / 1000

            def correction(y: Y) -> Y:
                return solve_bands(bands, times(y) - right)

            y, left = _iterate(correction, 0 * right, typical, rounds._replace(may_cycle=False))
            return jnp.where(left > UNSETTLED, jnp.nan, y)

        return solve

    change = jax.lax.custom_linear_solve(times, -rate, by(bands), by(bands.transposed()))
    return (y, left), (change, jnp.zeros_like(left))
