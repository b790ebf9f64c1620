"""A few hundred rough paths show where the state can be.

Most have their noise amplified, so that they reach as far as one true path in a million or more.
Half of those also follow the drift that the driver's slope in z adds. Nothing is differentiated.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._numerics import finite, ratio, safe_sqrt
from ....equation import jets
from ....equation.box import just_inside
from ....equation.jumping import Jumping
from ....equation.processes.base import Process
from ....sampling.samplers import normals_of
from ....tracing.inlining import scan
from ...stepwise.operations import Setting
from .chart import StateChart

_PATHS, PLAIN = 192, 64
_KICK = 0.2  # of the horizon
_MOST_RISE = 30.0  # the factor by which a path's noise may grow within a step
_MOST_OVERSHOOT = 3.0  # times the noise of Euler's step, for a step in the logarithm
_MOST_SHIFT = 12.0  # deviations, by the driver
# The share of the amplified paths that rare jumps leave alone, the power by which the others' sums
# rise, and the deviations of the last. Beyond that y goes on straight.
_SPARED, _LADDER, _JUMP_RARITY = 0.5, 2, 4.5
_SHUFFLE = 37  # has no factor in common with their number


class PilotPaths(NamedTuple):
    x: Float[Array, "times n paths"]  # before any move. Path 0 has no noise; the plain ones follow
    moved: Float[Array, "times n paths"]
    kicked: Float[Array, "n paths"]  # x0 after noise alone, so that the start is well inside
    touched: Bool[Array, "2 n"]
    decay: Float[Array, "steps n"]  # the log of what a step leaves of a change to path 0
    rare: Float[Array, " n"]  # how far the paths from the process's remote start go at first

    def charted(self, chart: StateChart, times: Array, box: Array) -> "PilotPaths":
        """Half of the amplified ones also take the chart's tilts."""
        each, tilts = jax.vmap(chart.coordinate, 1, 1), chart.tilts(times)
        pair = np.arange(_PATHS) // 2
        tilted = (pair >= PLAIN // 2) & (pair % 2 == 0)
        tilts = jnp.where(tilted[None, None], tilts[..., pair // 2 % tilts.shape[-1]], 0)
        x, moved = (jax.vmap(each)(paths) + tilts for paths in (self.x, self.moved))
        touched = self.touched & jnp.isfinite(chart.box(box))
        return self._replace(x=x, moved=moved, kicked=each(self.kicked), touched=touched)


def _steering(setting: Setting, t: Array, x: Array, loads: Array, way: Array) -> Array:
    """The drift that the driver's slope in z adds, if y were the terminal value.

    If the driver tells how steep it can be, `way` is the sign to give that. With 0 there is none.
    """
    problem, rest = setting.problem, setting.problem.remainder
    slope, pull = problem.b(t), None if rest is None else rest.pull(t, x)
    if problem.y_sets_noise:
        most = ratio(_MOST_SHIFT * safe_sqrt(jnp.sum(loads**2, axis=1)), safe_sqrt(problem.horizon))
        added = jets.added_drift(problem, t, x).mean(axis=0) - loads @ slope
        return way**2 * jnp.clip(added, -most, most)
    if rest is not None and pull is None:
        y, rise = jax.linearize(lambda x: problem.flat(problem.terminal(x)), x)
        z = jax.vmap(rise, 0, 1)(loads.T.reshape(-1, *x.shape))
        slope += jax.grad(lambda z: problem.driver(t, x, y, z.ravel()).sum())(z).mean(axis=0)
    most = ratio(jnp.asarray(_MOST_SHIFT, t.dtype), safe_sqrt(problem.horizon))
    slope = way**2 * jnp.clip(finite(slope), -most, most)
    return -(loads * (slope if pull is None else slope + way * pull.ravel())[None]).sum(axis=1)


def _coefficients(process: Process, t: Array, x: Array) -> tuple[Array, Array, Array]:
    """The drift, the diffusion, and the slope of each entry of the drift along its own axis."""

    def twice(x: Array) -> tuple[Array, tuple[Array, Array]]:
        drift, loads = process.generator(t, x.reshape(process.x0.shape))
        return drift, (drift, loads)

    slopes, both = jax.jacfwd(twice, has_aux=True)(x)
    return both[0], both[1], finite(jnp.diagonal(slopes))


def _stride(
    setting: Setting, t: Array, length: Array, drifts: Array, x: Array, kind: Array, normals: Array
) -> tuple[Array, Array, Array]:
    """As `_advance`, for a process with steady steps of its own."""
    process, (gain, way) = setting.problem.forward.process(), kind
    state = process.confined(x.reshape(process.x0.shape))
    drift, loads, slopes = _coefficients(process, t + length / 2, state.ravel())
    calm = length * drift * ratio(jnp.expm1(slopes * length), slopes * length, otherwise=1)
    free = process.amplified(t, length, state, safe_sqrt(length) * normals, gain).ravel()
    # A step in the logarithm must not leap far past Euler's, as it would where the vol is vast.
    most = (
        x[0]
        + jnp.abs(calm[0])
        + _MOST_OVERSHOOT * gain * safe_sqrt(length) * jnp.abs(loads[0] * normals).sum()
    )
    free = free.at[0].min(most)
    push = length * _steering(setting, t, state, loads, way)
    free = jnp.where(gain > 0, free, x + calm)
    # What is added to the step must not carry a state through a bound that it has only neared.
    low = setting.problem.forward.bounds()[0].ravel()
    free = jnp.fmax(free + jnp.where(drifts > 0, push, -calm), (free + low) / 2)
    return free, jnp.minimum(slopes * length, 0), free


def _advance(
    setting: Setting, t: Array, length: Array, drifts: Array, x: Array, kind: Array, normals: Array
) -> tuple[Array, Array, Array]:
    """A step of Heun's method, with the stiff part of the drift taken by its exponential."""
    shape, (gain, way) = setting.process.x0.shape, kind

    def coefficients(t: Array, x: Array) -> tuple[Array, Array, Array]:
        """With the log of what the drift leaves of a small change, on each axis."""
        drift, loads, slopes = _coefficients(setting.process, t, x)
        return drift, loads, jnp.minimum(slopes * length, -1e-3)

    drift, loads, decay = coefficients(t, x)
    kept = jnp.expm1(decay)
    push = drift + _steering(setting, t, x.reshape(shape), loads, way)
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


def pilot_paths(setting: Setting, times: Array, box: Array, gain: float) -> PilotPaths:
    problem, x0 = setting.problem, setting.process.x0
    number, (low, high) = np.arange(_PATHS), box[..., None]
    gains = np.where(number < PLAIN, number > 0, gain)
    ways = np.where(number < PLAIN, 0, np.array([0, 0, 1, -1])[number % 4])
    kinds, advance = jnp.asarray(np.stack([gains, ways]), times.dtype), _advance
    if problem.reads_hessian:
        kinds = kinds.at[0].multiply(jets.noise_ratio(problem))
    if setting.process.steady:
        advance = _stride
    near = just_inside(box, box[:, None])[..., None]  # where a move past a bound leaves the state
    key = jax.random.key(0, impl="threefry2x32")
    bits = jax.random.bits(key, (len(times), problem.noises, _PATHS // 2), "uint32")
    normals = normals_of(bits, times.dtype)
    normals = jnp.stack([normals, -normals], axis=-1).reshape(len(times), -1, _PATHS)

    def move(t: Array, x: Array) -> Array:
        return jax.vmap(lambda x: problem.moved(t, x.reshape(x0.shape)).ravel(), 1, 1)(x)

    def step(x: Array, inputs: tuple) -> tuple[Array, tuple]:
        t, length, drifts, normals = inputs
        moved = jnp.clip(move(t, x), low, high)
        each = jax.vmap(advance, (None, None, None, None, 1, 1, 1), 1)
        free, decay, trial = each(setting, t, length, drifts, moved, jnp.asarray(kinds), normals)
        seen = jnp.stack([free, trial, moved if problem.has_move else free])
        touched = jnp.stack([jnp.nanmin(seen, 0) <= near[0], jnp.nanmax(seen, 0) >= near[1]])
        # A wall reflects a path, but no further than to where it came from.
        wall = jnp.clip(free, low, high)
        inside = jnp.clip(2 * wall - free, jnp.minimum(wall, moved), jnp.maximum(wall, moved))
        return jnp.where(drifts > 0, inside, x), (inside, moved, touched, decay[:, 0])

    # An extra first step, without the drift and without the plain paths, kicks x0.
    normals = normals.at[0, :, :PLAIN].set(0)
    twice = np.maximum(np.arange(len(times)) - 1, 0)
    drifts = (np.arange(len(times)) > 0).astype(times.dtype)
    start = jnp.broadcast_to(jnp.clip(x0.reshape(-1, 1), low, high), (x0.size, _PATHS))
    remote = setting.problem.forward.process().remote(times[-1]) - x0
    shares = np.where(number % 16 == 0, (number > PLAIN) * (number / _PATHS) ** 4, 0)
    begun = start + remote.reshape(-1, 1) * shares[None].astype(times.dtype)
    inputs = times[twice], jnp.diff(times)[twice].at[0].set(_KICK * times[-1]), drifts, normals
    x, moved, touched, decay = scan(step, begun, inputs)[1]
    touched = touched.any(axis=(0, 3)) & jnp.isfinite(box)
    rare = jnp.where(jnp.any(remote != 0), jnp.abs(x[0] - start).max(axis=1), 0)
    moved = moved.at[:-1].set(moved[1:]).at[-1].set(x[-1])
    paths = PilotPaths(x.at[0].set(start), moved, x[0], touched, decay[1:], rare)
    return _with_jumps(setting, paths, box) if problem.has_jumps else paths


def _with_jumps(setting: Setting, paths: PilotPaths, box: Array) -> PilotPaths:
    """Some of the amplified paths jump at once, by sums of sizes that rise to the rarest."""
    problem, number = setting.problem, np.arange(_PATHS)
    jumping, horizon = cast(Jumping, problem.jumping), problem.horizon
    spared = _SPARED * jnp.exp(-jumping.law._rate * horizon)
    ranks = np.where(
        number < PLAIN, 0, (number * _SHUFFLE % (_PATHS - PLAIN) + 1) / (_PATHS - PLAIN)
    )
    shares = jnp.maximum((ranks.astype(spared.dtype) - spared) / (1 - spared), 0) ** _LADDER
    totals = jumping.law._tail(horizon, _JUMP_RARITY, float(setting.process.steady))[
        number // 4 % 2
    ]

    def jumped(x: Array, share: Array, total: Array) -> Array:
        landed = jumping.carried(horizon, jumping.confined(x), share * total, share * _JUMP_RARITY)
        return jnp.where(share > 0, jnp.clip(landed, *box), x)

    each = jax.vmap(jax.vmap(jumped, (1, 0, 0), 1), (0, None, None))
    x, moved = (v.at[1:].set(each(v[1:], shares, totals)) for v in (paths.x, paths.moved))
    return paths._replace(x=x, moved=moved)
