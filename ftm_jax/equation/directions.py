"""The few directions of W on which an equation in many dimensions may depend.

If the terminal value, the driver and the events read W only through its components along them, so
does y, and z lies in their span. The equation is then exactly one in so many dimensions.
"""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float, Int

from .._inputs import Module, updated
from .._numerics import frozen, ratio
from ..tracing.compiling import compiled
from ..tracing.inlining import scan
from ..tracing.known import Known
from ..tracing.linear_forms import linear_forms
from .bsde import BSDE
from .driver import AffineDriver
from .problem import Problem
from .processes.brownian import Brownian
from .processes.gaussian import Gaussian

MOST_DIRECTIONS = 3
_MIXTURES = MOST_DIRECTIONS + 3  # with some to spare, none hides a direction by chance
# A form adds no direction if the others leave so small a share of it. That is a hundred roundings.
_NEGLIGIBLE = {"float64": 1e-12, "float32": 1e-5}

Directions = Float[Array, "d k"]


def is_reducible(problem: Problem) -> bool:
    """Whether the equation is a function of (t, W(t)), for a vector W."""
    markov = problem.gaussian and problem.seen is None and problem.exit is None
    markov &= problem.obstacle is None and not problem.reads_hessian
    return markov and problem.forward.x0.ndim == 1


@compiled
def find_directions(problem: Problem) -> tuple[Float[Array, "d most"], Int[Array, ""]]:
    """Orthonormal columns, then columns of zeros; and how many are needed, which may be more.

    They turn with the equation's numbers, also under differentiation.
    """
    mixtures = _mixed_forms(problem)
    needed = jnp.sum(jnp.any(_orthonormal(frozen(mixtures)) != 0, axis=1), dtype="int32")
    loads = problem.process().level_generator(jnp.zeros((), problem.dtype))[1]
    return _orthonormal(mixtures @ loads)[:MOST_DIRECTIONS].T, needed


def _mixed_forms(problem: Problem) -> Float[Array, "mixtures n"]:
    """Random mixtures of the slopes of the linear forms that are read. They have the same span."""
    process, (t, x) = cast(Gaussian, problem.process()), problem.likes
    y, z = (Like(problem.shape + each, problem.dtype) for each in ((), problem.forward.noise_shape))
    functions: list[tuple] = [(problem.terminal, [x], 0)]
    functions += [(event.fn, [t, x, y], 1) for event in problem.events]
    functions += [] if problem.remainder is None else [(problem.remainder, [t, x, y, z], 1)]

    def forms(level: Array) -> Array:
        of_state = partial(
            linear_forms, x=process.from_level(level), logarithmic=process.proportional
        )
        return jnp.concatenate([of_state(*each) for each in functions])

    origin, (one, other) = frozen(process.origin), jax.random.split(jax.random.key(0))
    values, slope = jax.linearize(forms, origin)
    trials = jax.vmap(slope)(jax.random.normal(one, (_MIXTURES, len(origin)), problem.dtype))
    # A form counts however faintly it is weighted.
    sizes = frozen(jnp.abs(trials).max(axis=0, keepdims=True))
    weights = ratio(jax.random.normal(other, (_MIXTURES, len(values)), problem.dtype), sizes)
    return jax.vmap(jax.linear_transpose(slope, origin))(weights)[0]


def _orthonormal(rows: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
    """By Gram and Schmidt's method, twice over. A row that adds nothing to the others becomes 0."""
    least = _NEGLIGIBLE[rows.dtype.name] ** 2 * jnp.sum(rows**2)

    def add(found: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        number, row = given
        for _ in range(2):
            row -= (found @ row) @ found
        # A NaN adds a direction, so that the equation is left as it is.
        adds = ~(row @ row <= least)
        unit = jnp.where(adds, row / jnp.sqrt(jnp.where(adds, row @ row, 1)), 0)
        return found.at[number].set(unit), None

    return scan(add, jnp.zeros_like(rows), (np.arange(len(rows), dtype="int32"), rows))[0]


class _Terminal(Module):
    terminal: Known
    state: Callable  # at the horizon, of the components of W

    def __call__(self, w: Array) -> Array:
        return self.terminal(self.state(w))


class _DeclaredTerminal(_Terminal):
    def kinks(self, w: Array) -> Array:
        return self.terminal.kinks(self.state(w))

    @property
    def jumps(self) -> bool:
        return self.terminal.jumps


@compiled
def _process(problem: Problem) -> Gaussian:
    return cast(Gaussian, problem.process())


def reduced(problem: Problem, directions: Directions, valid: Array) -> BSDE:
    """The equation whose state is the components of W. Unless it is `valid`, its solve fails."""
    process, origin = _process(problem), np.zeros(directions.shape[1], problem.dtype)

    def state(t: Array, w: Array) -> Array:
        return process.state(t, directions @ w)

    def with_state(fn: Callable) -> Callable:
        return lambda t, w, *rest: fn(t, state(t, w), *rest)

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        return problem.remainder(t, x, y, z @ directions.T)  # type: ignore[misc]

    def slope(t: Array) -> Array:
        return problem.b(t) @ directions

    a, b = problem.affine["a"], slope if callable(problem.affine["b"]) else slope(origin[0])
    rest = None if problem.remainder is None else with_state(driver)
    terminal = _DeclaredTerminal if problem.terminal.declares else _Terminal
    return BSDE(
        updated(Brownian(origin), scale=jnp.where(valid & process.valid, origin + 1, -1)),
        rest if a is None else AffineDriver(a, b, rest),  # type: ignore[arg-type]
        terminal(problem.terminal, partial(state, problem.horizon)),
        problem.horizon,
        events=[updated(event, fn=with_state(event.fn)) for event in problem.events],
    )
