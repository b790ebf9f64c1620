"""Euler's steps in the logarithm, with all that depends on time alone tabulated beforehand."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import frozen, ratio, safe_sqrt, variation
from ...equation.processes import correlation as correlations
from ...equation.processes.stepped import Stepped, periods
from ...tracing.inlining import scan

# The nodes are even in u = d / (1 + |d|), for d deviations from the spot. They end at 32 of those.
_CELLS, _END = 256, 32 / 33
_PLACES = np.linspace(-_END, _END, _CELLS + 1)
_LEAST_LEFT = 1e-6  # of a spot that a dividend would wipe out
_MOST_LOG = 60.0  # whose exponential single precision still holds

Series = list[Array]  # Taylor's coefficients up to the third


class SpotNodes(NamedTuple):
    centre: Float[Array, " assets"]  # in log spot
    unit: Float[Array, " assets"]  # of d

    @property
    def logs(self) -> Float[Array, "nodes assets"]:
        deviations = (_PLACES / (1 - np.abs(_PLACES))).astype(self.unit.dtype)
        return self.centre[None] + self.unit[None] * deviations[:, None]

    def read(
        self, table: Float[Array, "nodes assets *rest"], logs: Float[Array, " assets"]
    ) -> tuple:
        """The entries at the node below, and the share of the way to the next."""
        d = (logs - self.centre) / self.unit
        place = jnp.clip((d / (1 + jnp.abs(d)) + _END) * (_CELLS / 2 / _END), 0, _CELLS - 1e-3)
        cell = place.astype("int32")
        index = cell * len(logs) + np.arange(len(logs), dtype="int32")
        rows = table.reshape(-1, *table.shape[2:]).at[index]
        return rows.get(mode="clip", wrap_negative_indices=False), place - cell.astype(place.dtype)

    def value(self, table: Float[Array, "nodes assets"], logs: Array) -> Float[Array, " assets"]:
        low, share = self.read(table, logs)
        return low + share * self.read(jnp.diff(table, axis=0), logs)[0]


class WalkStep(NamedTuple):
    """The same for all paths."""

    length: Array
    growth: Float[Array, " assets"]  # of the log forward
    vols: Float[Array, "nodes assets"]
    slopes: Float[Array, "nodes assets 3"]  # of those in the log spot
    cash: Float[Array, " assets"] | None  # paid at its end

    def taken(
        self, nodes: SpotNodes, logs: Series, noise: Array, push: Array | None = None
    ) -> Series:
        """The log spots, as a series in a where the noise is `noise` + a · `push`."""
        here = frozen(logs[0])
        first, second, third = nodes.read(self.slopes, here)[0].T
        change, h = variation(logs[0]), self.length
        vol = nodes.value(self.vols, here) + variation(
            change * (first + change * (second + change * third))
        )
        later = [logs[0] + self.growth + vol * (noise - vol * h / 2)]
        if push is not None:
            slopes = (
                first + change * (2 * second + 3 * change * third),
                second + 3 * change * third,
                third,
            )
            v, net = _composed(slopes, logs), noise - vol * h
            later += [
                logs[1] + v[0] * net + vol * push,
                logs[2] + v[1] * net + v[0] * (push - v[0] * h / 2),
                frozen(logs[3] + v[2] * net + v[1] * (push - v[0] * h)),
            ]
        if self.cash is None:
            return later
        share = self.cash * jnp.exp(jnp.minimum(-later[0], _MOST_LOG))
        survives, share = share < 1 - _LEAST_LEFT, jnp.minimum(share, 1 - _LEAST_LEFT)
        left = 1 - share
        slopes = 1 / left, -share / left**2 / 2, share * (1 + share) / left**3 / 6
        rest = [] if push is None else _composed(slopes, later)
        return [later[0] + jnp.log(left), *(jnp.where(survives, x, 0) for x in rest)]


def _composed(slopes: tuple[Array, Array, Array], x: Series) -> Series:
    """The terms past the constant of f(x), given Taylor's coefficients of f."""
    first, second, third = slopes
    return [
        first * x[1],
        first * x[2] + second * x[1] ** 2,
        first * x[3] + x[1] * (2 * second * x[2] + third * x[1] ** 2),
    ]


class TabulatedWalk(Stepped):
    """A process on one grid of times. Its `steps` have a row for each."""

    process: Stepped
    nodes: SpotNodes
    steps: WalkStep
    factor: Array | None

    holds_all: ClassVar[bool] = True

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        return self.process.generator(t, x)

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        return self.process.advance(t, length, x, increment)

    def driving(self, times: Array, increments: Array) -> Array:
        return self.process.driving(times, increments)

    def states(self, times: Array, indices: Array, summary: Array) -> Array:
        def advance(logs: Array, row: tuple[WalkStep, Array]) -> tuple[Array, Array]:
            return (row[0].taken(self.nodes, [logs], row[1])[0],) * 2

        start = jnp.log(self.x0).ravel()
        path = jnp.concatenate([start[None], scan(advance, start, (self.steps, summary))[1]])
        spots = jnp.where((indices == 0)[:, None], self.x0.reshape(1, -1), jnp.exp(path[indices]))
        return jax.vmap(self.process.confined)(spots.reshape(-1, *self.x0.shape))

    def holding(self, times: Array, seen: Array, normals: Array, shifts: Array) -> tuple:
        """Each asset is pushed along its own noise. One walk gives the end of each period as a
        cubic in that push, which is enough for derivatives of second order.
        """
        last, closes, direction = periods(times, seen)
        deviations = safe_sqrt(jnp.diff(times))
        noises = self.driving(times, normals * deviations[:, None] - shifts)

        def advance(logs: Series, row: tuple) -> tuple[Series, Series]:
            step, noise, push, closes = row
            later = step.taken(self.nodes, logs, noise, push)
            again = [frozen(later[0]), 0, 0, 0]
            return [jnp.where(closes, *pair) for pair in zip(again, later, strict=True)], later

        start = jnp.log(self.x0).ravel()
        rows = self.steps, noises, direction * deviations, closes
        ends = scan(advance, [start, *[jnp.zeros_like(start)] * 3], rows)[1]
        miss, first, second, third = (x[jnp.maximum(seen - 1, 0)] for x in ends)
        miss, slope = variation(miss), frozen(first)
        along = -ratio(miss, slope)  # and a chord step makes the second derivative right
        along -= ratio(miss + along * (first + along * second), slope)
        stretch = ratio(slope, first + along * (2 * second + 3 * along * third), otherwise=1)
        logs = jnp.log(stretch).sum(axis=1)
        if self.factor is not None:
            along = along @ correlations.inverse(self.factor).T
            logs -= jnp.where(jnp.any(slope != 0, axis=1), jnp.log(jnp.diag(self.factor)).sum(), 0)
        counts = jnp.diff(seen, prepend=0) > 0
        member = (last[:, None] == seen[None] - 1) & counts[None]
        return jnp.where(member, direction[:, None], 0) @ along, jnp.where(counts, logs, 0).sum()
