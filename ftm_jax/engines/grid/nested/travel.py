"""Where the state goes without noise, and the frames in which the nodes follow it there.

Central differences are poor where the drift outweighs the noise. Nodes that travel with the state
leave almost no drift. They stand still for an exit within reach, for an obstacle with a cap or a
jump, and for any other obstacle unless the drift is strong. Nothing here is differentiated.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._numerics import finite, ratio, safe_sqrt
from ....equation import jets
from ....equation.jumping import Jumping, Steady
from ....equation.obstacle import implied_bounds
from ....equation.problem import Problem
from ....tracing.inlining import scan
from ..frames import Frame, Track

_MOST_SHIFT = 12.0  # deviations of W by which the range follows a driver's slope in z
_FADING = 3.0  # times the spread of the pulls: by so much, one may be nearer to 0 than it looks
_FAR = 4.0  # deviations of travel. Within them, nodes that stand still are as accurate
_CLEAR = 8.0  # deviations that travelling nodes keep from a bound or an exit
_FREQUENT = 3.0  # jumps, with which one path in twenty has none
_DEEPEST_DROP = 0.5  # of a positive state in one move, so that a frame outlives a total loss


class Travel(NamedTuple):
    track: Track
    travels: Bool[Array, ""]
    hull: Float[Array, " 2"]  # the coordinates that the state covers without noise
    # Of the drift at a step's middle, over the frame's own way. For a positive state, at u = 1.
    excess: Float[Array, " steps"]
    shifted_far: Bool[Array, ""]  # whether the driver may pull it further still


def coefficients(problem: Problem, t: Array, x: Array) -> tuple[Array, Float[Array, " d"]]:
    """The drift, with what the driver's b·z adds, and the load on each noise."""
    drift, loads = problem.forward.process().generator(t, x.reshape(problem.forward.x0.shape))
    if problem.affine["b"] is None:
        return drift[0], loads[0]
    return drift[0] - jnp.sum(loads[0] * problem.b(t)), loads[0]


def after_moves(problem: Problem, t: Array, x: Array, happens: list[Array]) -> Array:
    return problem.moved(t, x.reshape(problem.forward.x0.shape), happens).reshape(())


def _pulls(problem: Problem, t: Array, x: Array, loads: Array) -> tuple[Array, Array]:
    """The middle and the half width of the drifts that the remainder's slope in z may add.

    Unless it declares them, y is taken to be the terminal value.
    """
    rest, shape = problem.remainder, problem.forward.x0.shape
    if rest is not None and (declared := rest.pull(t, x.reshape(shape))) is not None:
        return jnp.zeros_like(x), jnp.abs(jnp.sum(loads * declared.ravel()))

    def added(x: Array) -> Array:
        x = problem.forward.process().confined(x.reshape(shape))
        if problem.y_sets_noise:
            return jets.added_drift(problem, t, x)[:, 0]
        y, rise = jax.jvp(lambda x: problem.flat(problem.terminal(x)), (x,), (jnp.ones_like(x),))
        z = rise[:, None] * loads[None]
        by_z = jax.grad(lambda z: problem.driver(t, x, y, z.ravel()).sum())(z)
        return -finite(by_z * loads[None]).sum(axis=1)

    noise, span = safe_sqrt(jnp.sum(loads**2)), safe_sqrt(problem.horizon)
    most = ratio(_MOST_SHIFT * noise, span)
    found = jnp.clip(
        jax.vmap(added)(x + noise * span * np.linspace(-2, 2, 6, dtype=x.dtype)), -most, most
    )
    # A pull that varies fades as y flattens, so the range must hold a weaker one too.
    low, high, doubt = found.min(), found.max(), _FADING * jnp.ptp(found)
    low = jnp.maximum(low - doubt, jnp.minimum(low, 0))
    high = jnp.minimum(high + doubt, jnp.maximum(high, 0))
    return (high + low) / 2, (high - low) / 2


class _Leg(NamedTuple):
    """One step of a path."""

    places: Array  # at its middle, at its end, and after any move there
    variance: Array
    growth: Array  # the log of what it makes of a small change
    pull: Array
    excess: Array


def _follow(problem: Problem, box: Array, way: Array, x: Array, step: tuple) -> tuple[Array, _Leg]:
    """By an exponential Euler step, which is exact for a linear drift however stiff it is."""
    middle, length, end, happens = step
    drift, loads = coefficients(problem, middle, x)
    # A secant, as the derivative of a square root may be NaN.
    nudge = jnp.finfo(x.dtype).eps ** 0.5 * (jnp.abs(x) + length * jnp.abs(drift))
    slope = ratio(coefficients(problem, middle, x + nudge)[0] - drift, (x + nudge) - x)
    centre, width = _pulls(problem, middle, x, loads) if _is_pulled(problem) else (0 * x, 0 * x)
    if problem.has_jumps:
        centre += frequent_drift(problem, middle, x)
    pull, growth = length * (centre + way * width), length * finite(slope)
    shares = np.array([0.5, 1], x.dtype)
    places = x + (length * drift + pull) * ratio(jnp.expm1(shares * growth), growth)
    places = jnp.where(growth == 0, x + (length * drift + pull) * shares, places)
    places = jnp.clip(places, jnp.maximum(box[0], x + (box[0] - x) * shares * 0.99), box[1])
    leaving = places[1]
    if problem.has_move:
        least = _DEEPEST_DROP * leaving if problem.forward.process().proportional else -jnp.inf
        leaving = jnp.clip(
            after_moves(problem, end, leaving, happens), jnp.maximum(box[0], least), box[1]
        )
    excess = length * drift + growth * (places[0] - x) - (places[1] - x)
    return leaving, _Leg(
        jnp.append(places, leaving), length * jnp.sum(loads**2), growth, pull, excess
    )


def _is_pulled(problem: Problem) -> bool:
    return problem.forward.coupled or (problem.remainder is not None and problem.remainder.reads(3))


def frequent_drift(problem: Problem, t: Array, x: Array) -> Array:
    """The mean motion by jumps, if so many come that hardly a path is without them."""
    jumping, x = cast(Jumping, problem.jumping), x.reshape(problem.forward.x0.shape)
    sizes, weights = jumping.law._marks(16)
    changes = finite(jumping.landings(t, x, sizes) - x[None]).ravel()
    return jnp.expm1(-weights.sum() * problem.horizon / _FREQUENT) ** 2 * (weights @ changes)


def travel(
    problem: Problem, times: Array, happens: list[Array], start: Array, box: Array
) -> Travel:
    ways = np.array([0, -1, 1] if _is_pulled(problem) else [0], times.dtype)
    steps = (times[1:] + times[:-1]) / 2, jnp.diff(times), times[1:], [h[1:] for h in happens]
    each = jax.vmap(partial(_follow, problem, box), (0, 0, None))
    legs = scan(partial(each, ways), jnp.full(len(ways), start), steps)[1]
    path, variance, growth, _, excess = (x[:, 0] for x in legs)

    proportional, whole = problem.forward.process().proportional, jnp.append(path, start)
    if proportional:
        scale, origin = path / start, jnp.zeros_like(path)
        deviation = safe_sqrt(jnp.sum(variance / path[:, 0] ** 2))
        room = jnp.log(jnp.minimum(whole / jnp.maximum(box[0], 0), box[1] / whole))
        # It always gains by travelling, unless that drags a free boundary across the nodes.
        travels = (jnp.ptp(jnp.log(scale)) > _FAR * deviation) | (not problem.has_continuous_event)
    else:
        scale = jnp.ones_like(path) if problem.has_jumps else _noise_ratios(problem, start, path)
        origin, deviation = path - scale * start, safe_sqrt(jnp.sum(variance / scale[:, 0] ** 2))
        room = jnp.minimum(whole - box[0], box[1] - whole) / jnp.append(scale, 1)
        # Mean reversion keeps the state nearer to the path, and a parabola may miss its turn.
        kept = deviation / safe_sqrt(1 - 2 * jnp.minimum(growth.sum(), 0))
        missed = jnp.sum(jnp.abs(path[:, 1] - path[:, 0]) * growth**2) / 50
        travels = (jnp.abs(path - start).max() > _FAR * kept) & (missed <= _FAR * kept)
    if _is_pulled(problem):  # which may carry the state to a wall too
        deviation += (
            jnp.sum(jnp.abs(legs.pull).max(axis=1) / (path if proportional else scale)[:, 0])
            / _CLEAR
        )
    travels &= room.min() > _CLEAR * deviation  # an end of the grid must stay on a wall in reach
    if (corners := obstacle_corners(problem)) is not None:
        travels &= ~jnp.isfinite(corners).any()
    if (jumping := problem.jumping) is not None:  # which must not depend on the frame
        travels &= isinstance(jumping.jump, Steady) & (room.min() == jnp.inf)

    origin, scale = jnp.where(travels, origin, 0), jnp.where(travels, scale, 1)
    covered = (legs.places - origin[:, None]) / scale[:, None]
    hull = jnp.stack([covered.min(initial=start), covered.max(initial=start)])

    def frames(column: int, delayed: bool = False) -> Frame:
        own = Frame(origin[:, column], scale[:, column])
        return (
            Frame(*(jnp.pad(x[:-1], (1, 0), constant_values=n) for n, x in enumerate(own)))
            if delayed
            else own
        )

    track = Track(frames(1, delayed=True), frames(2, delayed=True), frames(0), frames(1))
    shift = ratio(legs.pull**2, legs.variance).sum(axis=0).max()
    far = (shift > (_MOST_SHIFT / 2) ** 2) & (not problem.has_jumps)  # or they are the pull
    excess = jnp.where(travels, excess / start if proportional else excess, 0)
    return Travel(track, travels, hull, excess, far)


def obstacle_corners(problem: Problem) -> Array | None:
    """Where y may rest on a peak of the obstacle, and so stays kinked. Spare ones are infinite."""
    if problem.obstacle is not None:
        return problem.obstacle.corners()
    if problem.components > 1 or not (acting := [e.fn for e in problem.events if e.times is None]):
        return None
    bounds = implied_bounds(acting, problem.horizon, *problem.likes, problem.shape)
    return bounds.with_corners(problem.forward.x0, problem.forward.bounds()).corners()


def _noise_ratios(problem: Problem, start: Array, path: Array) -> Array:
    """The noise along a path, beside that at its start, so that the nodes spread as it does."""
    loads = jax.vmap(lambda x: coefficients(problem, problem.horizon / 2, x)[1])(
        jnp.append(path, start)
    )
    noises = safe_sqrt(jnp.sum(loads**2, axis=1))
    return jnp.where(jnp.all(noises > 0), noises[:-1] / noises[-1], 1).reshape(path.shape)
