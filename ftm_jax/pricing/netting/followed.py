"""A contract on one asset along the paths, from its own solve on the grid."""

from collections.abc import Callable
from itertools import product
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._inputs import updated
from ..._numerics import frozen, ratio, safe_sqrt, seldom
from ...equation.bsde import BSDE
from ...equation.problem import Problem
from ...solver.method import Method
from ...tracing.inlining import each, scan
from ...tracing.known import Known
from ..contracts.base import Contract
from ..equation import build, sign_of
from ..markets.base import Market
from ..settlement import touch_chances
from . import grid
from .marked import Marked, Readings, alive, ramp
from .paths import Paths
from .positions import Positions

# Reading a grid takes hundreds of operations, so paths read a lattice that is even in the `level`
# and in the root of any variance. A cell is about 0.01 deviations of one state, or 0.05 of two.
_LATTICES = {1: (1024,), 2: (192, 24)}
_REACH = 8.0  # standard deviations. Beyond them the lattice goes on straight
# Of a ramp, in the noise since the last date and since time 0. A wider one would move the boundary.
_OF_GAP, _OF_TIME = 0.15, 0.1
_MORE_STEPS = 8  # than the dates of an American, which are all the times of the paths


def on_paths(
    paths: Paths, states: Array, fn: Callable[[Array], Array]
) -> Float[Array, "rows paths"]:
    """A function of the states at one time, by linear interpolation.

    Loops take those as their items. The gradient of an index into all the states would fill an
    array of all of them in each round.
    """
    flat, sizes = states.reshape(len(states), -1).T, _LATTICES[states[0].size]
    axes, cells, shares, floor = [], [], [], paths.floor(flat[0])
    for number, (x, size) in enumerate(zip(flat, sizes, strict=True)):
        u = safe_sqrt(x) if number else jnp.arcsinh(x / floor)
        low, high = _range(paths, frozen(u))
        nodes = low + (high - low) * np.linspace(0, 1, size, dtype=u.dtype)
        position = (u - low) * ((size - 1) / (high - low))
        axes.append(nodes**2 if number else floor * jnp.sinh(nodes))
        cells.append(jnp.clip(position.astype("int32"), 0, size - 2))
        shares.append(position - cells[-1].astype(u.dtype))
    lattice = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, *states.shape[1:])
    table, total = jax.vmap(fn)(lattice), jnp.zeros((), states.dtype)
    for corner in product((0, 1), repeat=len(sizes)):
        index, weight = cast(Any, 0), cast(Any, 1)
        for up, size, cell, share in zip(corner, sizes, cells, shares, strict=True):
            index, weight = index * size + cell + up, weight * (share if up else 1 - share)
        total += weight[:, None] * table.at[index].get(mode="clip", wrap_negative_indices=False)
    return total.T


def _range(paths: Paths, u: Float[Array, " paths"]) -> tuple[Array, Array]:
    mean = paths.mean(u)
    reach, ends = _REACH * safe_sqrt(paths.mean((u - mean) ** 2)), jnp.stack([-u.min(), u.max()])
    ends = ends if paths.mesh is None else jax.lax.pmax(ends, paths.mesh.axis_names)
    return jnp.maximum(-ends[0], mean - reach), jnp.minimum(ends[1], mean + reach) + 1e-3


def _read(paths: Paths, readings: Readings, end: Array, fn: Callable) -> tuple[Array, Array]:
    """The values fn(t, x) before the end, and their hedges."""

    def at(moment: tuple[Array, Array]) -> Array:
        t, states = moment

        def both(x: Array) -> Array:
            spot = jnp.where(np.arange(x.size).reshape(x.shape) == 0, x, 0)
            return jnp.stack(jax.jvp(lambda x: fn(t, x).reshape(()), (x,), (spot,)))

        nothing = jnp.zeros((2, len(paths.weights)), t.dtype)
        return seldom(lambda _: on_paths(paths, states, both), t < end - paths.near, nothing)

    found = each(at, (paths.times[readings.places], paths.states[readings.places]))
    return found[:, 0], found[:, 1]


def _table(bsde: BSDE, method: Method | None = None) -> tuple[Known, Array, Array]:
    """y(t, x) before any event at t, y0, and 1 if the solve failed."""
    found = grid.solve_on_grid(Problem(bsde), method)
    table = found._reader.table(found._found())  # type: ignore[attr-defined]
    return table, found.y0.reshape(()), (found.status != 0).astype("int32")


def mark_europeans(
    positions: Positions, market: Market, paths: Paths, readings: Readings
) -> Marked:
    """All of them, from one sweep."""
    end = jnp.maximum(positions.payments[-1], paths.times[-1] / 1000)
    bsde, offset = grid.clean_equation(positions, market, end)
    (table, start, failed), rate = _table(bsde), grid.lending_rate(market)

    def earned(t: Array) -> Array:
        return offset * jnp.exp(rate.integral(t) - rate.integral(end))

    values, hedges = _read(paths, readings, end, lambda t, x: table(t, x) - earned(t))
    return Marked(values, hedges, start - earned(0 * end), 0 * frozen(values[:, 0]), failed)


def mark_from_grid(contract: Contract, market: Market, paths: Paths, readings: Readings) -> Marked:
    """An American is taken as a Bermudan on the times of the paths. That one exercises a little
    sooner, by just what makes up for the paths that cross the boundary between two times.
    """
    bsde, _, underlying = build(contract, market, sign_of("seller"), True)
    end, method, at_once = contract.maturity, None, None
    if bsde.events and (own := bsde.events[0]).times is None:
        # The paths have a time just before each dividend, but for one that is paid now.
        moves = [event for event in bsde.events if event.moves]
        at_once = updated(own, times=0 * end[None]) if moves else None
        events = updated(own, times=jnp.minimum(paths.times, end)), *moves, at_once
        bsde = updated(bsde, events=tuple(filter(None, events)))
        method = Method(steps=Problem(bsde).periods + _MORE_STEPS)
    table, start, failed = _table(bsde, method)
    values, hedges = _read(paths, readings, end, table)
    if bsde.exit is not None:
        share = alive(paths, paths.times, _touches(paths, bsde), readings.places)
    else:
        dates = cast(Array, bsde.events[0].times)
        share = alive(paths, dates, _stops(paths, bsde, table), readings.places)
    if at_once is not None:
        holding = table(0 * end, paths.states[0, 0])[0]
        share = jnp.where(
            cast(Any, at_once.fn).gain(0 * end, bsde.forward.x0, holding) > 0, 0, share
        )
    values, hedges = share * values, share * hedges
    if bsde.exit is not None and contract.delivers(underlying) is not None:
        later = _read(paths, readings, end, bsde.exit.value)
        values, hedges = values + (1 - share) * later[0], hedges + (1 - share) * later[1]
    return Marked(values, hedges, start, 0 * frozen(values[:, 0]), failed)


def _stops(paths: Paths, bsde: BSDE, table: Known) -> Float[Array, "dates paths"]:
    """The chance that its event ends it on each of its dates."""
    event, process = cast(Any, bsde.events[0]), bsde.forward.process()
    gaps = frozen(jnp.diff(event.times, prepend=-bsde.horizon))

    def on(date: tuple[Array, Array, Array]) -> Array:
        t, gap, states = date

        def gain(x: Array) -> Array:
            level = lambda x: event.fn.gain(t, x, table(t, x)[0])  # noqa: E731
            along = jax.vmap(lambda way: jax.jvp(level, (x,), (way,)), 0, (None, 0))
            value, slopes = along(frozen(process.directions(t, x)))
            return jnp.stack([value, safe_sqrt(jnp.sum(slopes**2))])

        def chances(_: Array) -> Array:
            value, slope = on_paths(paths, states, gain)
            return ramp(
                value, slope * frozen(jnp.minimum(_OF_GAP * gap**0.5, _OF_TIME * safe_sqrt(t)))
            )

        matters = (gap > paths.near) & (t < bsde.horizon - paths.near)
        return seldom(chances, matters, jnp.zeros_like(paths.draws))

    return each(on, (event.times, gaps, paths.states[paths.place(event.times)]))


def _touches(paths: Paths, bsde: BSDE) -> Float[Array, "times paths"]:
    """The chance that the spot meets a barrier in the step up to each time."""
    exit, process = cast(Any, bsde.exit), bsde.forward.process()
    faces = exit.box.ends(process.x0).reshape(2, -1)[:, 0]

    def in_step(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[tuple, Array]:
        (start, before), (end, after) = earlier, later

        def variance(x: Array) -> Array:
            loads = process.generator((start + end) / 2, x)[1][0]
            return jnp.sum(ratio(loads, x.ravel()[0]) ** 2)[None] * (end - start)

        first, last = (x.reshape(len(x), -1)[:, 0] for x in (before, after))
        spread = (on_paths(paths, before, variance) + on_paths(paths, after, variance))[0] / 2
        low, high = jax.vmap(touch_chances, (None, 0, 0, 0), 1)(faces, first, last, spread)
        beyond = (last <= faces[0]) | (last >= faces[1])
        return later, jnp.where(beyond, 1, 1 - (1 - low) * (1 - high))

    begun, moments = (paths.times[0], paths.states[0]), (paths.times, paths.states)
    return scan(jax.checkpoint(in_step, prevent_cse=False), begun, moments)[1]
