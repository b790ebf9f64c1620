"""Where the nodes go: a few hundred rough paths show where the state can be.

Most have their noise amplified, so that they reach as far as one true path in a million or more.
Half of those also follow the drift that the driver's slope in z adds. Nothing is differentiated.
"""

from functools import partial
from math import ceil
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics import finite, frozen, ratio, root
from ...chaos import lobatto
from ...sampling.samplers import normals_of
from ...tracing.inlining import scan
from ..base import Setting
from .axis import Axis
from .frames import Frame, Track

_PATHS, _PLAIN, _STEPS, _MOMENTS = 192, 64, 64, 6
_GAINS = {1: 2.4, 2: 1.7, 3: 1.5}  # of the noise, by the number of states
_KICK = 0.2  # of the horizon
_MOST_RISE = 30.0
_MOST_SHIFT = 12.0  # deviations, by the driver
_FAR_TRAVEL = 4.0  # deviations, past which the nodes travel with the state
_MOST_REACH = 300.0  # times that of the plain paths
_EVENNESS = 0.15  # the share of the edges that the range decides, and not the samples
_MIDDLE = 0.6  # the width of the middle elements, beside even ones
# The least width of an element, beside even ones between the quartiles. Narrow ones are stiff, and
# the factors of a step lose digits on them.
_NARROWEST = {"float64": 1 / 64, "float32": 1.0}
_RARITY, _MOST_AT_EDGE = 1e-8, 0.03


class Survey(NamedTuple):
    axes: tuple[Axis, ...]
    track: Track
    lost: Bool[Array, ""]  # no range holds the paths
    outrun: Bool[Array, ""]  # ξ has its mass beyond the range


class _Paths(NamedTuple):
    x: Float[Array, "times n paths"]  # before any move. Path 0 has no noise; the plain ones follow
    moved: Float[Array, "times n paths"]
    kicked: Float[Array, "n paths"]  # x0 after noise alone, so that the start is well inside
    touched: Bool[Array, "2 n"]
    decay: Float[Array, "steps n"]  # the log of what a step leaves of a change to path 0


def _steering(setting: Setting, t: Array, x: Array, loads: Array) -> Float[Array, " d"]:
    """The driver's slope in z, if y were the terminal value."""
    problem = setting.problem
    slope = problem.b(t)
    if problem.remainder is not None:
        y, rise = jax.linearize(lambda x: problem.flat(problem.terminal(x)), x)
        z = jax.vmap(rise, 0, 1)(loads.T.reshape(-1, *x.shape))
        slope += jax.grad(lambda z: problem.driver(t, x, y, z.ravel()).sum())(z).mean(axis=0)
    most = ratio(jnp.asarray(_MOST_SHIFT, t.dtype), root(problem.horizon))
    return jnp.clip(finite(slope), -most, most)


def _advance(
    setting: Setting, t: Array, length: Array, drifts: Array, x: Array, kind: Array, normals: Array
) -> tuple[Array, Array, Array]:
    """A step of Heun's method, with the stiff part of the drift taken by its exponential."""
    shape, (gain, steered) = setting.process.x0.shape, kind

    def coefficients(t: Array, x: Array) -> tuple[Array, Array, Array]:
        """With the log of what the drift leaves of a small change, on each axis."""

        def twice(x: Array) -> tuple[Array, tuple[Array, Array]]:
            drift, loads = setting.process.generator(t, x.reshape(shape))
            return drift, (drift, loads)

        slopes, both = jax.jacfwd(twice, has_aux=True)(x)
        return both[0], both[1], jnp.minimum(finite(jnp.diagonal(slopes)) * length, -1e-3)

    drift, loads, decay = coefficients(t, x)
    kept = jnp.expm1(decay)
    push = drift - steered * (loads * _steering(setting, t, x.reshape(shape), loads)[None]).sum(1)
    calm = x + drifts * length * kept / decay * push
    spread = gain * jnp.sqrt(length * kept * (kept + 2) / (2 * decay))
    trial = calm + spread * (loads * normals[None]).sum(axis=1)

    later_drift, later_loads, later_decay = coefficients(t + length, trial)
    share = (kept / decay - 1) / decay
    bend = share * (length * (later_drift - drift) - decay * (trial - x))
    bend /= 1 + share * jnp.maximum(decay - later_decay, 0)  # where the drift has stiffened
    # Amplified noise is taken in Stratonovich's sense, or it drags the paths to where it is low.
    turn = spread * ((later_loads - loads) * normals[None]).sum(axis=1) / 2
    most = jnp.abs(trial - calm)
    extra = drifts * bend + jnp.clip(turn * (1 - 1 / jnp.maximum(gain, 1) ** 2), -most, most)
    # Noise cannot carry the state to where there is none, or where the equation has no meaning.
    noisy, was_noisy = (jnp.abs(each).sum(axis=1) > 0 for each in (later_loads, loads))
    alive = jnp.isfinite(extra) & (noisy | ~was_noisy)
    # Nor can it grow without bound within a step, as it would in Euler's where it is superlinear.
    alive &= ~was_noisy | (jnp.abs(later_loads).sum(1) < _MOST_RISE * jnp.abs(loads).sum(1))
    return jnp.where(alive, trial + extra, calm), decay, trial


def _paths(setting: Setting, times: Array, box: Array, gain: float) -> _Paths:
    problem, x0 = setting.problem, setting.process.x0
    number, (low, high) = np.arange(_PATHS), box[..., None]
    gains = np.where(number < _PLAIN, number > 0, gain)
    kinds = np.stack([gains, (number >= _PLAIN) & (number % 4 > 1)]).astype(times.dtype)
    key = jax.random.key(0, impl="threefry2x32")
    bits = jax.random.bits(key, (len(times), problem.noises, _PATHS // 2), "uint32")
    normals = normals_of(bits, times.dtype)
    normals = jnp.stack([normals, -normals], axis=-1).reshape(len(times), -1, _PATHS)

    def move(t: Array, x: Array) -> Array:
        return jax.vmap(lambda x: problem.moved(t, x.reshape(x0.shape)).ravel(), 1, 1)(x)

    def step(x: Array, inputs: tuple) -> tuple[Array, tuple]:
        t, length, drifts, normals = inputs
        moved = jnp.clip(move(t, x), low, high)
        each = jax.vmap(_advance, (None, None, None, None, 1, 1, 1), 1)
        free, decay, trial = each(setting, t, length, drifts, moved, jnp.asarray(kinds), normals)
        touched = jnp.stack([jnp.fmin(free, trial) <= low, jnp.fmax(free, trial) >= high])
        # A wall reflects a path, but no further than to where it came from.
        wall = jnp.clip(free, low, high)
        inside = jnp.clip(2 * wall - free, jnp.minimum(wall, moved), jnp.maximum(wall, moved))
        return jnp.where(drifts > 0, inside, x), (inside, moved, touched, decay[:, 0])

    # An extra first step, without the drift and without the plain paths, kicks x0.
    normals = normals.at[0, :, :_PLAIN].set(0)
    twice = np.maximum(np.arange(len(times)) - 1, 0)
    drifts = (np.arange(len(times)) > 0).astype(times.dtype)
    start = jnp.broadcast_to(jnp.clip(x0.reshape(-1, 1), low, high), (x0.size, _PATHS))
    inputs = times[twice], jnp.diff(times)[twice].at[0].set(_KICK * times[-1]), drifts, normals
    x, moved, touched, decay = scan(step, start, inputs)[1]
    touched = touched.any(axis=(0, 3)) & jnp.isfinite(box)
    return _Paths(
        x.at[0].set(start), moved.at[:-1].set(moved[1:]).at[-1].set(x[-1]), x[0], touched, decay[1:]
    )


def _travelling(setting: Setting, times: Array, paths: _Paths) -> tuple[Frame, Array]:
    """Frames that follow path 0 and its noise, and whether the sweep is better off in them.

    Their first axis is for before and after the moves.
    """
    start = paths.moved[0, :, 0]
    centres = jnp.stack([paths.x[..., 0].at[0].set(start), paths.moved[..., 0]])

    def noise(x: Array) -> Array:
        loads = setting.process.generator(times[-1] / 2, x.reshape(setting.process.x0.shape))[1]
        return jnp.linalg.norm(loads, axis=1)

    alone = jnp.where(
        np.eye(len(start), dtype=bool)[None], centres.reshape(-1, 1, len(start)), start[None, None]
    )
    noises = jnp.diagonal(jax.vmap(jax.vmap(noise))(alone), axis1=1, axis2=2)
    scale = jnp.where(jnp.all(noises > 0, axis=0, keepdims=True), noises / noises[:1], 1).reshape(
        centres.shape
    )
    # Mean reversion forgets where the state has been, and then y is smooth there.
    memory = jnp.exp(jax.lax.cumsum(paths.decay, axis=0, reverse=True))
    steps = jnp.abs(centres[0, 1:] - centres[1, :-1]) + jnp.abs(centres[1] - centres[0])[:-1]
    far = jnp.sum(steps * memory, axis=0) > _FAR_TRAVEL * paths.x[-1, :, :_PLAIN].std(axis=1)
    return Frame(centres - scale * start[None, None], scale), far & ~paths.touched.any(axis=0)


def _coordinates(paths: _Paths, frames: Frame) -> Float[Array, "2 times n paths"]:
    x = jnp.stack([paths.x.at[0].set(paths.kicked), paths.moved])
    return (x - frames.origin[..., None]) / frames.scale[..., None]


def _range(paths: _Paths, frames: Frame) -> Float[Array, "2 n"]:
    u = _coordinates(paths, frames)
    middle = u[1, 0, :, 0]
    away = jnp.nan_to_num(u - middle[None, None, :, None])
    reaches = jnp.stack([-away.min(axis=(0, 1)), away.max(axis=(0, 1))])
    reach = jnp.minimum(reaches.max(2), _MOST_REACH * reaches[..., :_PLAIN].max(axis=(0, 2))[None])
    # The paths have errors of their own, and a state may have no noise at all.
    travel = jnp.abs(frames.origin + (frames.scale - 1) * middle[None, None]).max(axis=(0, 1))
    size = jnp.abs(middle) + travel
    still = reach.sum(axis=0) <= 100 * jnp.finfo(u.dtype).eps * size
    least = jnp.where(still, jnp.where(size > 0, size, 1) / 32, travel / 1000)
    return middle[None] + np.array([[-1], [1]], u.dtype) * jnp.maximum(reach, least[None])


def _edges(samples: Array, low: Array, high: Array, number: int) -> Float[Array, " number+1"]:
    """Mostly by the normal scores of the samples, so that a log-normal state gets a log scale."""
    within = (samples >= low) & (samples <= high)
    samples = jnp.sort(jnp.where(within, samples, jnp.clip(finite(samples[0]), low, high)))
    samples = jnp.concatenate([low[None], samples, high[None]])
    lower, median, upper = (samples[len(samples) * n // 4] for n in (1, 2, 3))
    spread = jnp.where(upper - lower > 1e-7 * (high - low), upper - lower, high - low)
    even = np.linspace(-1, 1, number + 1, dtype=low.dtype)
    ranks = (np.arange(len(samples)) + 0.5) / len(samples)
    scores = np.array([NormalDist().inv_cdf(rank) for rank in ranks], samples.dtype)
    both = jnp.stack([scores, jnp.arcsinh((samples - median) / spread)])
    shares = np.array([1 - _EVENNESS, _EVENNESS], low.dtype) @ (
        (both - both[:, :1]) / (both[:, -1:] - both[:, :1])
    )
    widths = jnp.diff(
        jnp.interp((1 + even * (_MIDDLE + (1 - _MIDDLE) * even**2)) / 2, shares, samples)
    )
    least = spread * _NARROWEST[low.dtype.name] / number  # many samples may be equal
    sums = jnp.pad(jnp.maximum(widths, least), (1, 0)).cumsum()
    return low + (high - low) * sums / sums[-1]


def survey(setting: Setting, orders: tuple[int, ...], widening: float) -> Survey:
    live, setting = setting.problem.box()[0], frozen(setting)
    box, steps = frozen(live), len(setting.shifts)
    parts = 2 * ceil(_STEPS / (2 * steps))
    shares = (np.arange(parts) / parts).astype(box.dtype)[None]
    times = setting.times[:-1, None] + jnp.diff(setting.times)[:, None] * shares
    times = jnp.append(times, setting.times[-1])
    paths = _paths(setting, times, box, _GAINS[len(orders)] * widening)

    frames, travels = _travelling(setting, times, paths)
    origins, scales = (x.reshape(1, -1, len(orders)) for x in frames)
    reached = origins + scales * _range(paths, frames)[:, None]
    travels &= (reached[0].min(axis=0) > box[0]) & (reached[1].max(axis=0) < box[1])
    frames = Frame(
        *(jnp.where(travels[None, None], *both) for both in zip(frames, (0, 1), strict=True))
    )
    ends = _range(paths, frames)
    walls = paths.touched | (jnp.stack([ends[0] <= box[0], ends[1] >= box[1]]) & ~travels[None])
    ends = jnp.where(walls, live, ends)

    moments = np.linspace(0, len(times) - 1, _MOMENTS + 1).astype(int)
    u = _coordinates(paths, frames)[0]
    axes = []
    for j, order in enumerate(orders):
        low, high = frozen(ends[:, j])
        edges = _edges(
            u[moments, j].ravel(), low, high, len(lobatto.elements(order, box.dtype).places)
        )
        # As a wall moves, all the elements stretch with it.
        shares, (start, stop) = (edges - low) / (high - low), ends[:, j]
        axes.append(Axis(start * (1 - shares) + stop * shares, walls[:, j], order))

    within = jnp.all((u[-1] >= ends[0, :, None]) & (u[-1] <= ends[1, :, None]), axis=0)
    paid = jax.vmap(partial(_paid, setting), 1)(paths.x[-1])
    typical, most = paid[:_PLAIN].mean(), jnp.where(within, paid, 0).max()
    outrun = (typical > 0) & (_RARITY ** (widening**2) * most > _MOST_AT_EDGE * typical)
    lost = ~jnp.all(jnp.isfinite(paths.x[..., :_PLAIN]))
    track = Track.of(times, *(Frame(*pair) for pair in zip(*frames, strict=True)))
    return Survey(tuple(axes), track, lost, outrun)


def _paid(setting: Setting, x: Array) -> Float[Array, ""]:
    """The size of what the terminal value and the driver's own source pay at a final state."""
    problem, x = setting.problem, x.reshape(setting.process.x0.shape)
    value = problem.flat(problem.terminal(x))
    nothing = jnp.zeros(len(value) * problem.noises, x.dtype)
    source = problem.horizon * problem.driver(problem.horizon, x, 0 * value, nothing)
    return (jnp.abs(finite(value)) + jnp.abs(finite(source))).max()
