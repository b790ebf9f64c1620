"""One implicit stage of a step: y = known + τ H(t, x, y, ∂y/∂x, ∂²y/∂x², u), held to its events.

H is the generator less the driver, but for its a·y. Hats have three-point differences, so Newton's
matrix is tridiagonal. At a kink of the driver or on an obstacle, the method is policy iteration.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._numerics import finite, frozen, ratio, variation
from ....equation import jets
from ....equation.problem import Problem
from ....sampling.cells import Cells
from ....tracing.target import target
from ..frames import Frame
from . import hats
from .contact import contacts
from .differences import Differences, Nodal, Y, weighted
from .mesh import Mesh
from .nesting import neighbours
from .newton import Bands, Rounds, find_root, solve_bands
from .travel import coefficients
from .viscosity import is_viscous, viscosity

# The size of a last correction. Either leaves under 1e-7 of y in a solve at the default sizes.
_QUADRATIC, _LINEAR = 2e-4, 1e-7


class Stage(NamedTuple):
    """All that does not depend on y. Each grid is at a time of its own."""

    problem: Problem
    mesh: Mesh
    differences: Differences
    t: Nodal
    clock: Array  # the time for the coefficients: t, or one number if they stand still in a step
    tau: Nodal
    x: Float[Array, "nodes *shape"]
    generator: tuple[Nodal, Nodal]  # times τ, as `Differences`
    slope: tuple[Nodal, Nodal]  # in x
    loads: Float[Array, "nodes d"]
    bend: tuple[Nodal, Nodal]  # the second derivative in x
    jumped: jets.Jumped | None = None  # at each node

    @classmethod
    def of(
        cls,
        problem: Problem,
        mesh: Mesh,
        differences: Differences,
        t: Nodal,
        clock: Array,
        tau: Nodal,
        frame: Frame,
        swept: Nodal,
        averaged: Nodal | None,
    ) -> "Stage":
        """`swept` is how far each node travels in the time τ. The variance of the logarithm may
        have been `averaged`.
        """
        x = frame.state(mesh.nodes)
        drift, loads = jax.vmap(partial(coefficients, problem), (_axis(clock), 0))(clock, x)
        variance = jnp.sum(loads**2, axis=1) if averaged is None else x**2 * averaged
        spread, carried = tau * variance / (2 * frame.scale**2), (tau * drift - swept) / frame.scale
        lower, upper = (spread * q + carried * p for p, q in zip(*differences, strict=True))
        # No drift leads through a wall. Nor through any other end, where that would be unstable.
        ends = mesh.nesting.first | mesh.nesting.last
        generator = tuple(jnp.where(ends & (w < 0), 0, w) for w in (lower, upper))
        slope = tuple(p / frame.scale for p in differences.first)
        states = jax.vmap(problem.forward.process().confined)(
            x.reshape(-1, *problem.forward.x0.shape)
        )
        bend = tuple(q / frame.scale**2 for q in differences.second) if problem.reads_jet else None
        return cls(problem, mesh, differences, t, clock, tau, states, generator, slope, loads, bend)  # type: ignore[arg-type]

    def solved(self, known: Y, guess: Y, typical: Float[Array, "m 1"]) -> tuple[Y, Array]:
        """y, and Newton's last correction beside its size."""
        problem, rest, (on_exit, at_exit) = self.problem, self.problem.remainder, self._exit()
        held, touching = (
            self._events(),
            contacts(problem, self.mesh, self.t, self.x, self.generator),
        )

        stage = self
        if is_viscous(problem, self.mesh):
            # From the guess. If it followed y, a kink in the driver would make the rounds cycle.
            still, first = frozen((self, guess))
            linear = still.bands(first, *still._remainder(first)[1:])
            added = viscosity(problem, self.mesh, still.differences, first, linear)
            stage = self._replace(generator=jax.tree.map(jnp.add, self.generator, added))

        def system(y: Y) -> tuple[Y, Bands]:
            cost, *slopes = self._remainder(y)
            defect = y - known - weighted(stage.generator, y) + cost
            rows = plain = defect, stage.bands(y, *slopes)
            for contact in touching:
                rows = contact.applied(self.generator, y, plain, rows)
            defect, bands = held(y, *rows)
            if on_exit is None:
                return defect, bands
            fixed = (jnp.where(on_exit, *both) for both in zip((0, 1, 0), bands, strict=True))
            return jnp.where(on_exit, y - at_exit, defect), Bands(*fixed)

        # A set of nodes may change from round to round: those on an obstacle, or with one policy.
        switches = problem.has_continuous_event or problem.reads_hessian
        nonlinear = switches or problem.forward.coupled
        coupled = len(known) > 1 and (rest is not None or nonlinear)
        if not (coupled or nonlinear or (rest is not None and rest.reads(2, 3))):
            defect, bands = system(known)
            return known - solve_bands(bands, defect), jnp.zeros((), known.dtype)
        exact = not (coupled or self._jumps)
        # Newton's method squares a small correction, but not while such a set may change.
        tolerance = _QUADRATIC if exact and not switches else _LINEAR
        may_cycle = problem.has_continuous_event and problem.reads_hessian
        skips = switches and target().is_cpu  # an accelerator would wait for the test
        return find_root(system, guess, typical, Rounds(tolerance, exact, skips, may_cycle))

    def bands(
        self, like: Y, by_y: Y | float = 0.0, by_slope: Y | float = 0.0, by_bend: Y | None = None
    ) -> Bands:
        """Of 1 − τ ∂H/∂y, given τ times the remainder's derivatives in y and in its derivatives."""
        lower, upper = (
            jnp.broadcast_to(by_slope * slope[None] - own[None], like.shape)
            for own, slope in zip(self.generator, self.slope, strict=True)
        )
        if by_bend is not None:
            lower, upper = (
                lower + by_bend * self.bend[0][None],
                upper + by_bend * self.bend[1][None],
            )
        return Bands(lower, 1 + by_y - lower - upper, upper)

    @property
    def _jumps(self) -> bool:
        rest = self.problem.remainder
        return rest is not None and rest.jumps_with(1, 2) and not self.problem.reads_jet

    def _exit(self) -> tuple[Any, Any]:
        """The nodes that are on its faces, and its value there."""
        problem, layout = self.problem, self.mesh.nesting
        if problem.exit is None:
            return None, None
        ends, exit = np.flatnonzero(layout.first | layout.last), problem.exit
        values = jax.vmap(lambda t, x: problem.flat(exit.value(t, x)), 0, 1)(
            self.t[ends], self.x[ends]
        )
        on_exit = self.mesh.at_ends(self.mesh.walls & problem.box()[1][:, 0])
        return on_exit[None], values[:, 2 * layout.grid + layout.last]

    def _remainder(self, y: Y) -> tuple[Any, ...]:
        """τ times it, with each component's derivatives in its own y and its own slope."""
        starts = tuple(part.start for part in self.mesh.nesting.parts)
        cells = Cells(self.t.shape, starts, self.problem.reads_hessian)
        if self.problem.reads_jet:
            jet = y, weighted(self.slope, y), weighted(self.bend, y)
            return _with_own_derivatives(partial(self._of_jets, cells), *jet)
        if self.problem.remainder is None:
            return 0.0, 0.0, 0.0

        def cost(y: Y, slope: Y) -> Y:
            each = jax.vmap(self.problem.driver, (_axis(self.clock), 0, 1, 2), 1, axis_name=cells)
            return self.tau[None] * each(self.clock, self.x, y, slope[:, None] * self.loads.T[None])

        value, *derivatives = _with_own_derivatives(cost, y, weighted(self.slope, y))
        return self._projected(y) if self._jumps else value, *derivatives

    def _of_jets(self, cells: Cells, y: Y, slope: Y, bend: Y) -> Y:
        jet = jets.Jet(y.T, slope.T[..., None], bend.T[..., None, None])
        straight = self.mesh.at_ends(~self.mesh.walls)[:, None, None]
        axes = _axis(self.clock), 0, 0, 0, 0
        each = jax.vmap(partial(jets.cost, self.problem), axes, 1, axis_name=cells)
        return self.tau[None] * each(self.clock, self.x, jet, self.jumped, straight)

    def _projected(self, y: Y) -> Y:
        """At the nodes alone, a jump of the driver would be placed only to within a cell."""
        problem, mesh = self.problem, self.mesh
        xs, ys, loads = (hats.cell_ends(mesh, v) for v in (self.x.ravel(), y, self.loads.T))
        slopes = ratio(ys[1] - ys[0], (xs[1] - xs[0])[None])

        def in_cell(cell: Array, share: Array) -> tuple[Array, Array]:
            x, y, load = (hats.between(ends, cell, share) for ends in (xs, ys, loads))
            z = slopes[:, cell, None] * load[None]
            return problem.driver(self.t[cell], x.reshape(self.x.shape[1:]), y, z), jnp.zeros(
                0, x.dtype
            )

        return self.tau[None] * hats.cut_means(mesh, in_cell, declares=False, jumps=True)

    def _events(self) -> Callable[[Y, Y, Bands], tuple[Y, Bands]]:
        """What the events that act at all times make of a defect and its bands: y = event(free),
        where free = y − defect is what the equation alone would make of y.
        """
        problem, obstacle = self.problem, self.problem.obstacle
        acting = [n for n, event in enumerate(problem.events) if event.times is None]
        if not acting:
            return lambda y, defect, bands: (defect, bands)

        def limits(t: Array, x: Array) -> Any:
            return obstacle and jax.tree.map(problem.flat, obstacle.limits(t, x))

        low, high = jax.vmap(limits, 0, 1)(self.t, self.x) or (None, None)

        def lift(free: Y) -> Y:
            after = free
            for which in acting:
                if which == 0 and obstacle is not None:
                    after = after if high is None else jnp.where(after > high, high, after)
                    after = after if low is None else jnp.where(after < low, low, after)
                else:
                    event = jax.vmap(partial(problem.event, which), (0, 0, 1), 1)
                    after = event(self.t, self.x, after)
            return after - free

        def held(y: Y, defect: Y, bands: Bands) -> tuple[Y, Bands]:
            lifted, slope = _with_own_derivatives(lift, y - defect)
            lower, diagonal, upper = ((1 + slope) * band for band in bands)
            rise, down, up = map(variation, self._boundary_motion(y, frozen(lifted)))
            bands = Bands(lower - down, diagonal - slope + down + up, upper - up)
            return defect - lifted - rise, bands

        return held

    def _boundary_motion(self, y: Y, lift: Y) -> tuple[Y, Y, Y]:
        """Zero, with the second derivative that y has because its free boundary moves, and the
        derivatives of that in y at the nodes before and after.

        At a distance e from the boundary, y leaves the obstacle as γ e² / 2. The last node that is
        held stands in for the boundary, so it should rise by that much as the boundary moves. The
        free node beside it tells how far, and its curvature tells γ.
        """
        layout = self.mesh.nesting  # past the end of a grid lies another, and no free node
        lifts, held = neighbours(lift), (lift != 0) & ~(layout.first | layout.last)[None]
        if self.mesh.corners is not None:  # there y does not paste smoothly
            held &= ~jnp.any(layout.place[:, None] == self.mesh.corners[None], axis=1)[None]
        second = frozen(self.differences.second)
        bends, rises, slopes = neighbours(weighted(second, frozen(y))), [], []
        for side, beside in enumerate(neighbours(y)):
            inner = lifts[1 - side]
            is_last = held & (lifts[side] == 0) & (jnp.abs(inner) > jnp.abs(lift) / 2)
            # The lift of a held node tells γ too, more roughly but never as 0.
            least = ratio(jnp.abs(inner), frozen(self.generator[side])[None]) / 2
            bend = jnp.maximum(
                jnp.abs(bends[side] - bends[1 - side])
                * ratio(jnp.ones_like(self.t), second[side])[None],
                least,
            )
            gap = variation(beside - y)
            slopes.append(ratio(jnp.sign(inner), jnp.where(is_last, bend, 0)) * gap)
            rises.append(slopes[-1] * gap / 2)
        return rises[0] + rises[1], slopes[0], slopes[1]


def _axis(clock: Array) -> int | None:
    return 0 if clock.ndim else None


def _with_own_derivatives(fn: Callable[..., Y], *arguments: Y) -> tuple[Y, ...]:
    """For a function of each node alone: with each component's derivatives in its own inputs."""
    value, pull_back = jax.vjp(fn, *arguments)
    masks = np.eye(len(value), dtype=value.dtype)[..., None]
    rows = jax.vmap(pull_back)(jnp.broadcast_to(masks, (len(value), *value.shape)))
    return value, *(finite(jnp.where(masks > 0, each, 0).sum(axis=0)) for each in rows)
