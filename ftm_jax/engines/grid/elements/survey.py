"""Where the nodes go: their range, their elements, and how they travel."""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._numerics import frozen
from ....chaos import lobatto
from ...stepwise.operations import Setting
from ..frames import Frame, Track
from .axis import Axis
from .chart import StateChart
from .edges import edges_of, zeros_of
from .pilot import PLAIN, PilotPaths, pilot_paths

_STEPS, _MOMENTS = 64, 6
_GAINS = {1: 2.4, 2: 1.7, 3: 1.5}  # of the noise, by the number of states
_RARITY = 1e-8  # the chance that is assumed for a true path to get as far as the pilot's
_MOST_AT_EDGE = 0.03  # of a function's typical size, that its size there times that chance may be
_FAR_PATHS, _FAR_RARITY = 8, 1e-3  # so many get as far as about this share of the true paths
_FAR_TRAVEL = 4.0  # deviations, past which the nodes travel with the state
_MOST_REACH = 300.0  # times that of the plain paths


class Tails(NamedTuple):
    """Where the paths end."""

    states: Float[Array, "n paths"]
    rarity: Float[Array, " paths"]  # about the chance to get as far, and 0 beyond the range
    too_wide: Bool[Array, ""]  # for any function

    def outrun(self, size: Callable[[Array], Array]) -> Bool[Array, ""]:
        """Whether a function of the flat state has its mass beyond the range."""
        sizes = jax.vmap(size, 1)(self.states)
        plain, most = sizes[:PLAIN].mean(), jnp.max(self.rarity * sizes)
        # The plain paths may barely reach a strike, and then their mean says nothing.
        near_most = jnp.sum(_MOST_AT_EDGE * _FAR_RARITY * sizes >= most, dtype="int32")
        at_edge = (most > _MOST_AT_EDGE * plain) & (near_most < _FAR_PATHS)
        return self.too_wide | (plain > 0) & at_edge


class Survey(NamedTuple):
    chart: StateChart
    axes: tuple[Axis, ...]
    track: Track
    lost: Bool[Array, ""]  # no range holds the paths
    tails: Tails
    corners: Bool[Array, " nodes"] | None  # which nodes of the first axis are on an event's corners


def _travelling(
    setting: Setting, chart: StateChart, times: Array, paths: PilotPaths
) -> tuple[Frame, Array]:
    """Frames that follow path 0 and its noise, and whether the sweep is better off in them.

    Their first axis is for before and after the moves.
    """
    start = paths.moved[0, :, 0]
    centres = jnp.stack([paths.x[..., 0].at[0].set(start), paths.moved[..., 0]])

    def noise(v: Array) -> Array:
        loads = chart.generator(times[-1] / 2, chart.state(v))[1]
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
    far = jnp.sum(steps * memory, axis=0) > _FAR_TRAVEL * paths.x[-1, :, :PLAIN].std(axis=1)
    # A spot's drift would carry a kink across the nodes where its noise is weak, as at a variance
    # of 0. An obstacle stands still, though.
    if setting.process.steady and setting.problem.obstacle is None:
        far = far.at[0].set(True)
    if (jumping := setting.problem.jumping) is not None:  # they must not depend on the frame
        far &= jumping.jump.of_first and not setting.problem.reads_jumps
    return Frame(centres - scale * start[None, None], scale), far & ~paths.touched.any(axis=0)


def _coordinates(paths: PilotPaths, frames: Frame) -> Float[Array, "2 times n paths"]:
    x = jnp.stack([paths.x.at[0].set(paths.kicked), paths.moved])
    return (x - frames.origin[..., None]) / frames.scale[..., None]


def _range(paths: PilotPaths, frames: Frame, widening: float) -> Float[Array, "2 n"]:
    u = _coordinates(paths, frames)
    middle = u[1, 0, :, 0]
    away = jnp.nan_to_num(u - middle[None, None, :, None])
    reaches = jnp.stack([-away.min(axis=(0, 1)), away.max(axis=(0, 1))])
    usual = jnp.maximum(reaches[..., :PLAIN].max(axis=(0, 2)), paths.rare)
    reach = jnp.minimum(reaches.max(2), _MOST_REACH**widening**3 * usual[None])
    # The paths have errors of their own, and a state may have no noise at all.
    travel = jnp.abs(frames.origin + (frames.scale - 1) * middle[None, None]).max(axis=(0, 1))
    size = jnp.abs(middle) + travel
    still = reach.sum(axis=0) <= 100 * jnp.finfo(u.dtype).eps * size
    least = jnp.where(still, jnp.where(size > 0, size, 1) / 32, travel / 1000)
    return middle[None] + np.array([[-1], [1]], u.dtype) * jnp.maximum(reach, least[None])


def survey(setting: Setting, orders: tuple[int, ...], widening: float) -> Survey:
    chart = StateChart.of(setting)
    live, corners, setting = setting.problem.box()[0], setting.problem.corners(), frozen(setting)
    box, steps = frozen(live), len(setting.shifts)
    parts = 2 * ceil(_STEPS / 2 / steps)  # so that the pilot passes the middle of each step
    shares = (np.arange(parts) / parts).astype(box.dtype)[None]
    times = setting.times[:-1, None] + jnp.diff(setting.times)[:, None] * shares
    times = jnp.append(times, setting.times[-1])
    of_state = pilot_paths(setting, times, box, _GAINS[len(orders)] * widening)
    paths, box, live = of_state.charted(frozen(chart), times, box), chart.box(box), chart.box(live)

    frames, travels = _travelling(setting, frozen(chart), times, paths)
    origins, scales = (x.reshape(1, -1, len(orders)) for x in frames)
    reached = origins + scales * _range(paths, frames, widening)[:, None]
    slack = 100 * jnp.finfo(box.dtype).eps * jnp.abs(paths.x[..., 0]).max(axis=0)  # a spot nears 0
    travels &= (reached[0].min(axis=0) > box[0] - slack) & (reached[1].max(axis=0) < box[1])
    met = (corners > reached[0, :, 0].min()) & (corners < reached[1, :, 0].max())
    travels = travels.at[0].set(travels[0] & ~met.any())
    if setting.problem.has_jumps:  # which may reach an exit from anywhere
        travels = travels.at[0].set(travels[0] & ~setting.problem.box()[1][:, 0].any())
    frames = Frame(
        *(jnp.where(travels[None, None], *both) for both in zip(frames, (0, 1), strict=True))
    )
    ends = _range(paths, frames, widening)
    walls = paths.touched | (jnp.stack([ends[0] <= box[0], ends[1] >= box[1]]) & ~travels[None])
    ends = jnp.where(walls, live, ends)

    moments = np.linspace(0, len(times) - 1, _MOMENTS + 1).astype(int)
    u = _coordinates(paths, frames)[0]

    def kinks(u: Array) -> Array:
        v = frames.origin[1, -1] + frames.scale[1, -1] * u
        return setting.problem.terminal.kinks(frozen(chart).state(v))

    axes = []
    for j, order in enumerate(orders):
        low, high = frozen(ends[:, j])
        count = len(lobatto.elements(order, box.dtype).places)
        edges = edges_of(u[moments, j].ravel(), u[moments, j, 0].mean(), low, high, count)
        # As a wall moves, all the elements stretch with it.
        shares, (start, stop) = (edges - low) / (high - low), ends[:, j]
        axes.append(Axis(start * (1 - shares) + stop * shares, walls[:, j], order))

    points, on_corners = corners, None
    if len(orders) > 1 and setting.problem.terminal.of_first:
        # Where the other states take its noise away, the first keeps the kinks of ξ.
        points = jnp.append(corners, zeros_of(kinks, frozen(axes[0].edges)))
    if len(points):
        axes[0], on_corners = axes[0].through(points)

    within = jnp.all((u[-1] >= ends[0, :, None]) & (u[-1] <= ends[1, :, None]), axis=0)
    too_wide = setting.process.deviation(times[-1]) > chart.most_deviation
    too_wide &= ~jnp.all(paths.touched & (box != 0))
    tails = Tails(of_state.x[-1], within.astype(u.dtype) * _RARITY ** (widening**2), too_wide)
    lost = ~jnp.all(jnp.isfinite(paths.x[..., :PLAIN]))
    arriving, moved, starts = frames.at(0), frames.at(1), np.s_[:-1:parts]
    middle, late = (arriving.at(np.s_[first::parts]) for first in (parts // 2, parts))
    track = Track(arriving.at(starts), moved.at(starts), middle, late)
    return Survey(chart, tuple(axes), track, lost, tails, on_corners if len(corners) else None)
