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
from jaxtyping import Array, Bool, Float

from .._inputs import Module, updated
from .._numerics import finite, frozen, safe_sqrt
from ..tracing.compiling import compiled
from ..tracing.inlining import inlined
from ..tracing.levels import levels_of
from .bsde import BSDE
from .driver import AffineDriver
from .problem import Problem
from .processes.brownian import Brownian
from .processes.gaussian import Gaussian

MOST_DIRECTIONS = 3
_POINTS = 512
_WIDEST = 3.0  # the points spread from once to so many times as far as the paths
# A direction counts if the slopes along it are past this share of the largest. What is left out may
# change the functions by as much. Rounding alone gives a hundredth of it.
_NEGLIGIBLE = {"float64": 1e-9, "float32": 1e-4}

Directions = Float[Array, "d k"]


def is_reducible(problem: Problem) -> bool:
    """Whether the equation is a function of (t, W(t)), for a vector W."""
    markov = problem.gaussian and problem.seen is None and problem.exit is None
    return markov and problem.forward.x0.ndim == 1 and problem.obstacle is None


def find_directions(problem: Problem) -> Float[np.ndarray, "d k"] | None:
    """From the slopes of its functions at pilot points. None if there are too many."""
    span = np.zeros((problem.noises, MOST_DIRECTIONS), problem.dtype)
    count = -1
    # The driver's slope in x may depend on z, which in turn lies in the span.
    while True:
        slopes, enough = jax.device_get(_examined(problem, jnp.asarray(span)))
        _, sizes, axes = np.linalg.svd(slopes.astype("float64"), full_matrices=False)
        count, before = int(np.sum(sizes > _NEGLIGIBLE[span.dtype.name] * sizes[0])), count
        if count > MOST_DIRECTIONS:
            return None
        if count <= before:
            return span[:, : max(before, 1)] if enough else None
        span = np.zeros_like(span)
        span[:, : max(count, 1)] = axes[: max(count, 1)].T


def are_enough(problem: Problem, directions: Directions) -> Bool[Array, ""]:
    """Whether they are orthonormal, and no function reads any other."""
    products = directions.T @ directions - jnp.eye(directions.shape[1], dtype=directions.dtype)
    return _examined(problem, directions)[1] & (jnp.abs(products).max() < 1e-5)


@compiled
@inlined
def _examined(problem: Problem, span: Directions) -> tuple[Float[Array, "rows d"], Array]:
    """The slopes in W of the functions and their kinks, and whether they read only the span."""
    problem, span = frozen((problem, span))
    state, dtype = cast(Gaussian, problem.process()).state, problem.dtype
    keys = iter(jax.random.split(jax.random.key(0), 16 + 2 * len(problem.events)))
    widths = np.linspace(1, _WIDEST, _POINTS, dtype=dtype)

    def normals(*shape: int) -> Array:
        scaled = widths.reshape(-1, *(1,) * len(shape))
        return scaled * jax.random.normal(next(keys), (_POINTS, *shape), dtype)

    def examined(fn: Callable, times: Array, *others: Array) -> tuple[Array, Array, Array]:
        def at(t: Array, w: Array, mixture: Array, *others: Array) -> tuple[Array, ...]:
            def of_noise(w: Array) -> tuple[Array, Array]:
                return fn(t, state(t, w), *others), w[:0]

            # A jump has no slope, but the level that it tests has one.
            walk, constants = levels_of(of_noise, w)
            slope = jax.grad(lambda w: of_noise(w)[0] @ mixture)(w)
            across = jax.grad(lambda w: jnp.sum(jnp.arcsinh(walk(constants, w))))(w)
            return of_noise(w)[0], of_noise(span @ (w @ span))[0], jnp.stack([slope, across])

        w = safe_sqrt(times)[:, None] * normals(problem.noises)
        values, reduced, slopes = jax.vmap(at)(times, w, normals(problem.components), *others)
        slopes, known = finite(slopes), jnp.isfinite(values)
        norms = safe_sqrt(jnp.sum(slopes**2, axis=(0, 2), keepdims=True))
        missed, size = (jnp.where(known, jnp.abs(x), 0).sum(0) for x in (values - reduced, values))
        enough = jnp.all(missed <= 10 * _NEGLIGIBLE[dtype.name] * size) & known.any()
        return (
            finite(values),
            (slopes / jnp.where(norms > 0, norms, 1)).reshape(-1, len(span)),
            enough,
        )

    terminal = lambda t, x: problem.flat(problem.terminal(x))  # noqa: E731
    found = [examined(terminal, jnp.full(_POINTS, problem.horizon))]
    spread = found[0][0].std(axis=0, keepdims=True)
    spread = jnp.where(spread > 0, spread, 1)
    y = found[0][0] + spread * normals(problem.components) / 2
    anywhen = _in_every_period(problem, jax.random.uniform(next(keys), (_POINTS,), dtype))
    if problem.remainder is not None:
        z = spread[..., None] * normals(problem.components, span.shape[1]) @ span.T
        found.append(examined(problem.driver, anywhen, y, z.reshape(_POINTS, -1)))
    for which, event in enumerate(problem.events):
        times = anywhen if event.times is None else jnp.resize(event.times, (_POINTS,))
        found.append(examined(partial(problem.event, which), times, y))
    _, slopes, enough = zip(*found, strict=True)
    return jnp.concatenate(slopes), jnp.stack(enough).all()


def _in_every_period(problem: Problem, shares: Array) -> Array:
    """Times between the jumps, however near those are to each other."""
    jumps = () if problem.jumps is None else (problem.jumps,)
    ends = jnp.concatenate([0 * problem.horizon[None], *jumps, problem.horizon[None]])
    period = np.arange(len(shares)) * (len(ends) - 1) // len(shares)
    return ends[period] + shares * jnp.diff(ends)[period]


class _Terminal(Module):
    problem: Problem
    directions: Directions

    def _state(self, w: Array) -> Array:
        process = cast(Gaussian, self.problem.process())
        return process.state(self.problem.horizon, self.directions @ w)

    def __call__(self, w: Array) -> Array:
        return self.problem.terminal(self._state(w))


class _DeclaredTerminal(_Terminal):
    def kinks(self, w: Array) -> Array:
        return self.problem.terminal.kinks(self._state(w))

    @property
    def jumps(self) -> bool:
        return self.problem.terminal.jumps


def reduced(problem: Problem, directions: Directions, valid: Array) -> BSDE:
    """The equation whose state is the components of W. Unless it is `valid`, its solve fails."""
    process, count = cast(Gaussian, problem.process()), directions.shape[1]

    def with_state(fn: Callable) -> Callable:
        return lambda t, w, *rest: fn(t, process.state(t, directions @ w), *rest)

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        return problem.remainder(t, x, y, z @ directions.T)  # type: ignore[misc]

    origin = np.zeros(count, problem.dtype)
    forward = updated(Brownian(origin), scale=jnp.where(valid & process.valid, origin + 1, -1))

    def slope(t: Array) -> Array:
        return problem.b(t) @ directions

    a, b = problem.affine["a"], slope if callable(problem.affine["b"]) else slope(origin[0])
    rest = None if problem.remainder is None else with_state(driver)
    terminal = _DeclaredTerminal if problem.terminal.declares else _Terminal
    return BSDE(
        forward,
        rest if a is None else AffineDriver(a, b, rest),  # type: ignore[arg-type]
        terminal(problem, directions),
        problem.horizon,
        events=[updated(event, fn=with_state(event.fn)) for event in problem.events],
    )
