"""How far the state can stray to either side, in deviations.

A march outwards adds up the action of Freidlin and Wentzell's large deviations, which is half the
square of that number. It is right for a Brownian motion and for linear mean reversion, generous for
other drifts, and needs no random paths. Nothing here is differentiated.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._numerics import ratio
from ....equation import jets
from ....equation.problem import Problem
from ....tracing.inlining import scan
from .travel import Travel, after_moves, coefficients, frequent_drift

DEVIATIONS = 7.0  # one path in 10¹² gets further
_STRIDE, _STRIDES = 0.2, 64  # in deviations; with room for those that are cut short
_FIRST_STRIDE = 2.0**-8  # of a full one. They then double, so that none leaps over a steep drift
_TO_A_WALL = 0.35  # of the way there, so that the cells shrink where the noise vanishes on it
_MOST_LOG_STRIDE, _MOST_LOG = 0.8, 27.0  # a positive state stays within a factor of 10¹²
_MOST_SPAN = 1e6  # times the first deviation, for any other
_LEAST_REACHED = 5.0  # deviations. A range that must end sooner does not hold the state
_OF_CARRIED = 0.65  # so that the rim of dx = x dt + dW is as far out as its Gaussian law says
_OF_HULL = 0.75  # the rest is a margin, without which a state with no noise ends on the last node
_OF_DOUBLING = 0.15  # keeps a put on the inverse Bessel process within 1e-4
# The least length of a deviation, as a share of the state's size, so that cells keep some digits.
_LEAST_LENGTH = {"float64": 2e-9, "float32": 2e-4}
_WITHOUT_NOISE = 1 / 200  # of the state's size: what stands for a deviation if it has none


class Reach(NamedTuple):
    """Row 0 is the lower side. Places are logarithms of the coordinate if the state is positive."""

    places: Float[Array, "2 strides"]
    deviations: Float[Array, "2 strides"]
    efforts: Float[Array, "2 strides"]  # what the nodes share out evenly
    walls: Bool[Array, " 2"]  # whether it ends on a bound or an exit
    lost: Bool[Array, ""]  # the state explodes, or its equation has no meaning where it goes


class _Local(NamedTuple):
    """What the whole time does to a state that is held at one place."""

    noise: Array  # its deviation
    carried: Array  # how far the drift takes it outwards
    moved: Array  # how far the moves do
    against: Array  # the least of (drift inwards) / variance, or 0


def _local(
    problem: Problem,
    times: Array,
    happens: list,
    on: Travel,
    gain: Array | None,
    way: Array,
    place: Array,
) -> _Local:
    logarithmic = problem.forward.process().proportional
    u, lengths = jnp.exp(place) if logarithmic else place, jnp.diff(times)
    _, early, middle, late = on.track
    x = middle.state(u)
    unit = x if logarithmic else middle.scale
    drift, loads = jax.vmap(partial(coefficients, problem))(times[:-1] + lengths / 2, x)
    loads = loads if gain is None else gain * loads
    variance = lengths * jnp.sum((loads / unit[:, None]) ** 2, axis=1)
    excess = on.excess * u if logarithmic else on.excess
    outwards = way * (lengths * drift - excess - late.state(u) + early.state(u)) / unit
    if logarithmic:  # Itô's term takes the paths down, and the mass of a call as far up
        outwards += variance / 2
    moved = jnp.zeros_like(place)
    if problem.has_move:
        # Those at the horizon lead to the terminal value, which needs no nodes.
        flags, arriving = [each[:-1] for each in happens], on.track.arriving
        there = jax.vmap(partial(after_moves, problem))(times[:-1], arriving.state(u), flags)
        there = jnp.where(times[:-1] > 0, (there - early.origin) / early.scale, u)
        jumps = jnp.log(jnp.maximum(there / u, 0.01)) if logarithmic else there - u
        moved = jnp.maximum(way * jumps, 0).sum()
    if problem.has_jumps:  # a drift that only makes up for them holds nothing back
        by_jumps = lengths * jax.vmap(partial(frequent_drift, problem))(times[:-1], x)
        outwards += jnp.where(on.travels, 0, way * by_jumps / unit)
    against = jnp.where(
        variance > 0, ratio(-outwards, variance), jnp.where(outwards > 0, 0, jnp.inf)
    )
    return _Local(
        jnp.sqrt(variance.sum()),
        jnp.maximum(outwards, 0).sum(),
        moved,
        jnp.where((moved > 0) | (variance.sum() == 0), 0, jnp.maximum(against.min(), 0)),
    )


class _March(NamedTuple):
    place: Array
    deviations: Array
    effort: Array  # the deviations' worth of nodes that the way so far needs
    here: _Local
    steepest: Array  # the most that the drift has been against it
    first: Array  # the length of a deviation at the start
    allowed: Array  # how far the drift at the start carries
    caution: Array  # the share of a stride that it dares


def reach(
    problem: Problem, times: Array, happens: list, on: Travel, box: Array, focus: Array | float
) -> Reach:
    """`box` is in the coordinate of the nodes. Cells grow beyond `focus` deviations."""
    logarithmic, hull = problem.forward.process().proportional, on.hull
    size = jnp.abs(hull).max()
    size = jnp.where((size > 0) & (not logarithmic), size, 1)
    least = _LEAST_LENGTH[times.dtype.name] * size
    if logarithmic:
        hull, box = jnp.log(hull), jnp.log(jnp.maximum(box, 0))

    def length(local: _Local, deviations: Array, allowed: Array) -> Array:
        """Of one deviation. The hull has `allowed` for the drift that there is at its end."""
        own = local.noise + _OF_CARRIED * jnp.maximum(local.carried - allowed, 0) / (1 + deviations)
        own += (local.moved + (local.noise**2 / 2 if logarithmic else 0)) / DEVIATIONS
        return jnp.maximum(own, jnp.where(local.noise > 0, least, _WITHOUT_NOISE * size))

    gain = jets.noise_ratio(problem) if problem.reads_hessian else None

    def march(way: Array, start: Array, bound: Array) -> tuple[Array, ...]:
        def stride(state: _March, _: Any) -> tuple[_March, Array]:
            place, deviations, _, here, steepest, first, allowed, caution = state
            unit = length(here, deviations, allowed)
            covered, against = jnp.abs(place - start), jnp.minimum(here.against, 1 / least)
            # Past a ridge lies another well. It takes no action to enter, but as many nodes.
            downhill = jnp.where(here.carried > 0, 1.5 * steepest, 0)
            limits: list[Any] = [
                _STRIDE * unit,
                ratio(_STRIDE * (2 * deviations + _STRIDE), 4 * against, jnp.inf),
                ratio(jnp.full_like(place, 4 * _STRIDE), downhill, jnp.inf),
                covered + _FIRST_STRIDE * _STRIDE * first,
                _TO_A_WALL * jnp.abs(bound - place),
                (_MOST_LOG if logarithmic else _MOST_SPAN * first) - covered,
                *[_MOST_LOG_STRIDE] * logarithmic,
            ]
            ahead = jnp.where(deviations < DEVIATIONS, caution * reduce(jnp.minimum, limits), 0)
            there = _local(problem, times, happens, on, gain, way, place + way * ahead)
            # Noise cannot carry the state to where there is none, nor to where it has no meaning.
            barred = (there.noise == 0) & (there.carried == 0) & (here.noise > 0)
            barred |= jnp.isnan(there.noise + there.carried)
            ahead = jnp.where(barred, 0, ahead)
            further = jnp.maximum(
                deviations + ahead / unit, jnp.sqrt(deviations**2 + 4 * against * ahead)
            )
            effort = jnp.maximum(further - deviations, downhill * ahead)
            effort /= jnp.hypot(1, further / focus)
            if not logarithmic:  # cells must not grow too fast where the noise outgrows the state
                effort = jnp.maximum(effort, _OF_DOUBLING * ratio(ahead, covered + first))
            state = _March(
                place + way * ahead,
                further,
                state.effort + effort,
                jax.tree.map(partial(jnp.where, barred), here, there),
                jnp.maximum(steepest, against),
                jnp.where(first > 0, first, length(there, deviations, there.carried)),
                jnp.where(first > 0, allowed, _OF_HULL * there.carried),
                jnp.where(barred, caution / 4, jnp.minimum(1.5 * caution, 1)),
            )
            return state, jnp.stack(state[:3])

        zero = way - way  # with plain zeros, vmap would trace the loop again
        begun = _March(
            start, zero, zero, _Local(zero, zero, zero, zero), zero, zero, zero, zero + 1
        )
        end, found = scan(stride, begun, length=_STRIDES)
        covered = jnp.abs(end.place - start)
        wall = (end.deviations < DEVIATIONS) & (jnp.abs(bound - end.place) <= covered / 100)
        lost = (end.caution < 1e-3) & (end.here.noise > end.first / 20)
        if not logarithmic:  # it explodes if its drift outgrows its noise, as in Feller's test
            unbounded = covered > _MOST_SPAN / 100 * end.first
            lost |= unbounded & (end.here.carried * covered > end.here.noise**2)
        places = jnp.where(wall & (np.arange(_STRIDES) == _STRIDES - 1), bound, found[:, 0])
        return (
            places,
            found[:, 1],
            found[:, 2],
            wall,
            lost & ~wall & (end.deviations < _LEAST_REACHED),
        )

    places, *rest, lost = jax.vmap(march)(jnp.array([-1, 1], times.dtype), hull, box)
    return Reach(places, *rest, lost.any() | ~jnp.isfinite(hull).all())  # type: ignore[call-arg]
