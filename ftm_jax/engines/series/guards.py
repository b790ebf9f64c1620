"""Far out a truncated series is noise, so a driver sees a tamed copy of y and z.

Nothing here is differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics import frozen, ratio
from ...chaos.basis import Basis
from ...equation.problem import times_y
from ...sampling.quadrature import REACH
from ...tracing.inlining import scan
from ..stepwise.operations import Moment, Setting, Y, Z

Points = TypeVar("Points")

_CORE = 8.0  # the core is where |normals|² exceeds its mean by less than this
_MARGIN = 1.25
_UNTAPERED = 48
_MOST_PROBES = 8192
# Once the log state's deviation is past the first, a solve fails if the nodes beyond about the
# second, in deviations, hold more than the third as a share of the mass of ξ.
_FAST_GROWTH, _EDGE, _MOST_AT_EDGE = 3.5, 7.0, 1e-3


class Probes(NamedTuple):
    """Some of the driver's points, and ξ at them."""

    normals: Float[Array, "dimension points"]
    weights: Float[Array, " points"]
    values: Float[Array, "m points"]


Limits = Float[Array, "steps 3 m"]  # what the exact −y, y and |z| can reach in each step


def thinned(points: Points) -> Points:
    """Few enough to probe with. An odd stride keeps a grid's even rows from falling in line."""
    return jax.tree.map(lambda x: x[..., :: -(-x.shape[-1] // _MOST_PROBES) | 1], points)


def _beyond(normals: Array, excess: float) -> Bool[Array, "1 points"]:
    return jnp.sum(normals**2, axis=0, keepdims=True) > len(normals) + excess


def tapered(basis: Basis, y: Y, z: Z) -> tuple[Y, Float[Array, "m*d lower"]]:
    """Fades out the top of a long series, whose sharp end would ripple far from any kink.

    A driver with a kink of its own would rectify those ripples into a bias.
    """

    def fading(degrees: np.ndarray) -> np.ndarray:
        height = np.maximum(degrees - _UNTAPERED, 0) / (basis.order - _UNTAPERED)
        return np.exp(-12 * height**20).astype(y.dtype)[None]

    flat = z.reshape(-1, z.shape[-1])
    if basis.order <= _UNTAPERED:
        return y, flat
    return y * fading(basis.degrees), flat * fading(basis.lower.degrees + 1)


def _extents(values: Float[Array, "*rows points"], among: Array) -> Float[Array, "2 *rows"]:
    """Minus the least of each row, and the greatest, among some points."""
    both = jnp.stack([-values, values])
    return jnp.where(jnp.broadcast_to(among, both.shape), both, -jnp.inf).max(axis=-1)


def _widening(normals: Array) -> float:
    """How much more a straight line spans over all the points than over the core."""
    return _MARGIN * ((len(normals) + REACH**2) / (len(normals) + _CORE)) ** 0.5


def limits(setting: Setting, probes: Probes, states: Callable[[Moment], Array]) -> Limits:
    """By the comparison principle, y stays between two solutions that are constant in x.

    They start from the range of ξ, and move as far out as the driver and the events take
    them at any point. Each of these sources may also span more than a straight line through its
    core does. A time s after it added such an excess e, the slope from that is below e / √s.
    """
    problem, _, times, shifts, _, happens, *_ = setting
    m = problem.components
    core = ~_beyond(probes.normals, _CORE)
    regions, outward = jnp.concatenate([core | True, core]), np.array([[-1], [1]], times.dtype)

    def spans(values: Float[Array, "ends m points"]) -> tuple[Float[Array, "2 ends m"], Array]:
        values = jnp.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
        whole, inner = jax.vmap(_extents, (None, 0))(values, regions)
        return whole, jnp.maximum((whole - _widening(probes.normals) * inner).sum(0).max(0), 0)

    def at_ends(fn: Callable[..., Array], now: Moment, ends: Any) -> tuple[Array, Array]:
        return spans(jax.vmap(jax.vmap(fn, (-1, None), -1), (None, 0))(states(now), ends))

    def back(state: tuple[Array, ...], inputs: tuple) -> tuple[tuple[Array, ...], Array]:
        (ends, excess, slope, new), (now, length, dated) = state, inputs  # the ends: −low and high
        middle = now.time + length / 2
        steepest = slope + ratio(new, jnp.sqrt(length))

        # A component's own z is 0 where it is at an extreme, but the others' z need not be.
        others = jnp.repeat(jnp.where(np.eye(m, dtype=bool), 0, steepest[None]), problem.noises, 1)

        def change(x: Array, end: tuple) -> Array:
            y, side = end
            each = jax.vmap(partial(problem.driver, middle, x, y))(side[0] * others)
            return -length * (times_y(problem.a(middle), y) + jnp.diagonal(each))

        sides = outward if m == 1 else np.concatenate([outward, -outward])
        corners = jnp.tile(outward * ends, (len(sides) // 2, 1)), sides
        if problem.remainder is not None and problem.remainder.reads(1):
            moves, added = at_ends(change, now._replace(time=middle), corners)
        else:
            moves = outward[:, None] * jax.vmap(partial(change, x0))(corners)[None]
            added = jnp.zeros_like(new)
        # In a system, one component's low end may drive another's high end.
        moves = moves.max(1) if m > 1 else jnp.stack([moves[0, 0], moves[1, 1]])
        added += jnp.maximum(moves, 0).sum(axis=0) if m > 1 else 0
        before, ends = ends.sum(axis=0), ends + jnp.maximum(moves, 0)
        gain, new = ratio(ends.sum(axis=0), before, otherwise=1), new + added
        excess, slope = gain * excess + new, gain * slope + ratio(new, jnp.sqrt(length))
        wider = ends + (_MARGIN - 1) / 2 * ends.sum(axis=0, keepdims=True)
        result, new = jnp.concatenate([wider, slope[None]]), jnp.zeros_like(new)
        for which, flag in enumerate(dated):
            if problem.events[which].moves:
                continue
            reached, added = at_ends(partial(problem.event, which, now.time), now, outward * ends)
            ends = jnp.where(flag, jnp.maximum(ends, reached.max(axis=1)), ends)
            new += jnp.where(flag, added, 0)
        slope *= jax.lax.rsqrt(1 + length * ratio(slope, excess) ** 2)
        return (ends, excess, slope, new), result

    (ends, new), x0 = spans(probes.values[None]), setting.process.x0
    steps = Moment(jnp.arange(len(shifts), dtype="int32"), times[:-1], setting.reached[:-1])
    inputs, zero = (steps, jnp.diff(times), [flags[:-1] for flags in happens]), jnp.zeros_like(new)
    return scan(back, (ends[:, 0], zero, zero, new), inputs, reverse=True)[1]


def clamped(
    y: Array, z: Array, normals: Array, limits: Float[Array, "3 m"], wider: bool
) -> tuple[Array, Array]:
    """A driver that is not Lipschitz would blow the noise up.

    So outside the core, values keep to their limits, or to the core's range widened as a straight
    line widens. Any function of W(t) is such a line for small t. The solves that an error estimate
    compares with have a `wider` core, and so show what the clamp does.
    """
    far, widening = _beyond(normals, _CORE * (1.5 if wider else 1)), _widening(normals)
    core = _extents(frozen(y), ~far)
    of_y = core + (widening - 1) / 2 * core.sum(axis=0, keepdims=True)
    # A slope can be constant in the core, and change sign at a kink outside.
    steepest = jnp.where(far, 0, jnp.abs(frozen(z))).max(axis=1)
    of_z = widening * steepest + jnp.repeat(limits[2], len(z) // len(y))

    def within(values: Array, below: Array, above: Array) -> Array:
        low, high = -below[:, None], above[:, None]
        return jnp.where(far & (values > high), high, jnp.where(far & (values < low), low, values))

    return within(y, *jnp.maximum(of_y, limits[:2])), within(z, of_z, of_z)


def outrun(setting: Setting, probes: Probes) -> Bool[Array, ""]:
    """Whether ξ grows so fast that its mass lies at the edge of the steps' nodes, or past it.

    The nodes for ξ itself follow a geometric process outwards, but these stay where they are.
    """
    if not setting.sampler.even:
        return jnp.array(False)
    mass = jnp.abs(probes.values) * probes.weights[None]
    excess = mass * (_beyond(probes.normals, _EDGE**2).astype(mass.dtype) - _MOST_AT_EDGE)
    fast = setting.process.deviation(setting.times[-1]) > _FAST_GROWTH
    return fast & jnp.any(excess.sum(axis=1) > 0)
