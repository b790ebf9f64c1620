"""A step back in time on the nested grids, and the events on a date."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._inputs import updated
from ...._numerics import frozen, ratio, seldom
from ....equation.dated import closeness
from ....equation.problem import Problem
from ....tracing.functions import traced_in
from ....tracing.inlining import scan
from ....tracing.known import Known, Rough
from ..frames import Track
from . import hats
from .differences import Differences, Y
from .jumps import JumpTerm
from .mesh import Mesh
from .nesting import FINE, FINEST
from .stage import Stage
from .travel import coefficients

# Alexander's SDIRK2. It is L-stable, so kinks do not ring, and it needs no restart after a date.
GAMMA = 1 - 0.5**0.5
CARRIED = (1 - GAMMA) / GAMMA  # of the first stage's change, into the second
# Jumps are explicit, as in Ascher, Ruuth and Spiteri's (2, 2, 2) scheme. The second stage reads
# them from y with so many times that change.
AHEAD = 1 / (2 * GAMMA**2)


class Rows(NamedTuple):
    """The stages of a step, last in time first. A coarser grid sits some of them out."""

    left: Float[np.ndarray, "stages grids"]  # the share of the step that is before each
    since: Float[np.ndarray, "stages grids"]  # the share back from the stage before
    weight: Float[np.ndarray, "stages grids"]  # τ, as a share of the step
    second: Bool[np.ndarray, " stages"]
    halfway: Bool[np.ndarray, " stages"]
    first: Bool[np.ndarray, "stages grids"]  # whether it is of that grid's first part of the step
    factors: Float[Array, "stages *components grids"] | None = None
    damped: Bool[Array, "stages grids"] | None = None  # whether it is a step of implicit Euler

    @classmethod
    def of(cls, mesh: Mesh) -> "Rows":
        number, substeps = np.arange(2 * FINEST), mesh.nesting.substeps[None]
        done, second = (number // 2 + 1)[:, None], number % 2 == 1
        acts = done * substeps % FINEST == 0
        share, rest = acts / substeps, np.where(second, 0, 1 - GAMMA)[:, None]
        shares = (
            1 - done / FINEST + rest * share,
            np.where(rest, GAMMA, 1 - GAMMA) * share,
            GAMMA * share,
        )
        left, since, weight = (each.astype(mesh.nodes.dtype) for each in shares)
        return cls(left, since, weight, second, number == FINEST - 1, done * substeps == FINEST)


class Step(NamedTuple):
    """What changes from one step to the next, for all steps or for one."""

    start: Array
    length: Array
    track: Track
    happens: list[Array]  # each event, at the start; but those at time 0 act on x0 alone
    is_fresh: Array | None  # for a driver in the Hessian: whether it ends on a date or the horizon
    variances: Float[Array, "2 nodes"] | None = None  # at its Gauss points, if they are averaged

    @classmethod
    def all(cls, problem: Problem, mesh: Mesh, times: Array, happens: list[Array]) -> "Step":
        numbers, is_fresh = np.arange(len(times) - 1), None
        if problem.reads_hessian:
            pairs = zip(happens, problem.events, strict=True)
            dated = [flags[1:] for flags, event in pairs if event.times is not None]
            is_fresh = jnp.stack([jnp.asarray(numbers == numbers[-1]), *dated]).any(axis=0)
        at_starts = [flags[:-1] & (numbers > 0) for flags in happens]
        return cls(times[:-1], jnp.diff(times), mesh.track, at_starts, is_fresh)


class Stepper(NamedTuple):
    problem: Problem
    mesh: Mesh
    differences: Differences
    jumps: JumpTerm | None

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh) -> "Stepper":
        jumps = JumpTerm.of(problem, mesh) if problem.has_jumps else None
        return cls(problem, mesh, Differences.of(mesh), jumps)

    def tabulated(self, step: Step) -> Step:
        """With a variance that has kinks averaged under each hat, once for all the stages.

        The mean is harmonic, as over a short way it is the time taken that adds up.
        """
        problem, mesh, *_ = self
        if not problem.forward.kinked:
            return step
        lower, upper = hats.cell_ends(mesh, mesh.nodes)
        rule, weights = hats.gauss(4, problem.dtype)  # with 3, a jagged surface is 3e-5 off

        def averaged(share: Array) -> Array:
            def slowness(u: Array) -> Array:
                x = step.track.at(share)[0].state(u)
                loads = coefficients(problem, step.start + share * step.length, x)[1]
                return 1 / jnp.sum((loads / x) ** 2)

            values = jax.vmap(jax.vmap(slowness))(
                lower[None] + rule[:, None] * (upper - lower)[None]
            )
            moments = (
                jnp.sum((weights * hat)[:, None] * values, axis=0) for hat in (1 - rule, rule)
            )
            return 1 / hats.hat_means(mesh, *moments)

        return step._replace(variances=jax.vmap(averaged)(hats.gauss(2, problem.dtype)[0]))

    def stage(self, step: Step, row: Rows) -> Stage:
        # Coefficients may jump at the times of the grid, so they are taken just inside the step.
        inset = frozen(jnp.minimum(closeness(step.start) * self.problem.horizon, step.length / 16))
        left, weight = (each[self.mesh.nesting.grid] for each in (row.left, row.weight))
        t = step.start + left * step.length + jnp.where(left == 0, inset, 0)
        frame, motion = step.track.at(left)  # type: ignore[arg-type]
        swept = weight * motion.state(self.mesh.nodes)
        variance = None
        if step.variances is not None:
            early, late = step.variances
            variance = (early + late) / 2 + (left - 0.5) * 3**0.5 * (late - early)
            variance = jnp.where(variance < 0, 0, variance)
        # The library's own coefficients change only at the breaks, so one look-up serves all.
        users = traced_in((self.problem.forward, self.problem.affine, self.problem.remainder))
        clock = t if any(fn.reads(0) for fn in users) else step.start + step.length / 2
        return Stage.of(*self[:3], t, clock, weight * step.length, frame, swept, variance)

    def rows(self, step: Step) -> Rows:
        """With what the driver's a·y makes of y in each stage: Lawson's integrating factor."""
        problem, rows = self.problem, Rows.of(self.mesh)
        if step.is_fresh is not None:
            # SDIRK2 overshoots at a fresh kink, and a policy would keep that. Euler's is monotone.
            damped = step.is_fresh & rows.first
            weight: Any = jnp.where(damped, rows.since, rows.weight)
            rows = rows._replace(weight=weight, damped=damped)
        if problem.affine["a"] is None:
            return rows
        one = jnp.ones(problem.components, problem.dtype)
        one = jnp.diag(one) if problem.a(step.start).ndim == 2 else one
        starts = step.start + rows.left * step.length
        by_grid = jax.vmap(partial(problem.discount, one), 0, -1)
        return rows._replace(factors=jax.vmap(by_grid)(starts, starts + rows.since * step.length))

    def discount(self, row: Rows, y: Y) -> Y:
        if row.factors is None:
            return y
        factors = row.factors[..., self.mesh.nesting.grid]
        return jnp.sum(factors * y[None], axis=1) if factors.ndim == 3 else factors * y

    def integrate(self, y: Y, rate: Y, step: Step, typical: Array) -> tuple[Y, Y, Y, Array]:
        """y at the start of a step, its last rate of change, y at the step's middle, and the worst
        that Newton's method left. The `rate` gives that method its first guess.
        """
        step = self.tabulated(step)

        def advance(state: tuple, row: Rows) -> tuple[tuple, None]:
            y, rate, middle, worst, begun = state
            stage = self.stage(step, row)
            carries = row.second
            if row.damped is not None:
                carries &= ~row.damped[None, self.mesh.nesting.grid]
            known = self.discount(row, jnp.where(carries, begun + CARRIED * (y - begun), y))
            tau = frozen(stage.tau)[None]
            given = known
            if self.jumps is not None:
                ahead = self.discount(row, jnp.where(carries, begun + AHEAD * (y - begun), y))
                integral, jumped = self.jumps(stage.t, ahead)
                given, stage = known + stage.tau[None] * integral, stage._replace(jumped=jumped)
            solved, left = stage.solved(given, known + tau * rate, typical)
            y = jnp.where(row.weight[None, self.mesh.nesting.grid] > 0, solved, y)
            rate = jnp.where(tau > 0, ratio(frozen(solved - known), tau), rate)
            middle = jnp.where(row.halfway, y, middle)
            return (y, rate, middle, jnp.maximum(worst, left), known), None

        return scan(advance, (y, rate, y, jnp.zeros((), y.dtype), y), self.rows(step))[0][:4]

    def settle(self, y: Y, step: Step) -> Y:
        """y after the events on the date at which a step starts, if it is one."""
        events = self.problem.events
        dated = [n for n, event in enumerate(events) if event.times is not None]
        if not dated:
            return y
        on_date = jnp.stack([step.happens[n] for n in dated]).any()
        return seldom(partial(self._on_date, step, dated[0]), on_date, y)

    def _on_date(self, step: Step, first: int, y: Y) -> Y:
        """All the events at once, so that no kink is projected twice. y already obeys those before
        the `first`, and projecting only the change keeps it exact where nothing happens.
        """
        problem, happens, mesh = _inside(self.problem, first), step.happens[first:], self.mesh
        ends, t = hats.cell_ends(mesh, mesh.nodes), step.start

        def change(cell: Array, share: Array) -> tuple[Array, Array]:
            u = hats.between(ends, cell, share)
            x = _state(problem, step.track.arriving.state(u))
            here = later = hats.read(mesh, y, u, cell, 4)
            levels = _declared(problem, t, x, happens)
            if problem.has_move:
                moved = step.track.early.coordinate(problem.moved(t, x, happens))
                later = hats.read(mesh, y, moved, cell, 4)
                if mesh.corners is not None:  # y stays kinked there
                    levels = jnp.append(
                        levels, moved - mesh.nodes[mesh.nesting.parts[FINE]][mesh.corners]
                    )
            return problem.settled(t, x, later, happens) - here, levels

        # A move carries the joints of y's pieces into the cells, and y may still be steep there.
        points = 4 if problem.has_move and problem.roughness == Rough.JUMP else 2
        return y + self._project(mesh, change, False, _may_jump(problem), points)

    def terminal(self, happens: list[Array]) -> Y:
        """Γ ξ, after the events at the horizon. An obstacle holds from the first stage on."""
        skipped = int(self.problem.obstacle is not None)
        problem, flags = _inside(self.problem, skipped), [each[-1] for each in happens[skipped:]]
        frame, end = self.mesh.track.late.at(-1), problem.horizon
        ends = hats.cell_ends(self.mesh, frame.state(self.mesh.nodes))

        def final(cell: Array, share: Array) -> tuple[Array, Array]:
            x = _state(problem, hats.between(ends, cell, share))
            own = problem.terminal.kinks(problem.moved(end, x, flags))
            return problem.final(x, x, flags), jnp.append(own, _declared(problem, end, x, flags))

        # A projection would bend a smooth value at the ends.
        if problem.reads_hessian and not self.problem.roughness:
            cells = jnp.arange(len(self.mesh.nodes), dtype="int32")
            return jax.vmap(final, (0, None), 1)(cells, jnp.zeros_like(end))[0]
        declares = problem.terminal.declares and not problem.events
        return self._project(self.mesh, final, declares, _may_jump(problem))

    @property
    def _project(self) -> Callable[..., Y]:
        """Beside a kink Γ dips below the function, and an obstacle or a policy would keep that."""
        keeps_dips = self.problem.has_continuous_event or self.problem.reads_hessian
        return hats.cut_means if keeps_dips else hats.project


def _inside(problem: Problem, first: int) -> Problem:
    """From its `first` event on. Only a move can take a node beyond an exit."""
    exit = problem.exit if problem.has_move else None
    return updated(problem, events=problem.events[first:], exit=exit)


def _state(problem: Problem, x: Array) -> Array:
    return problem.forward.process().confined(x.reshape(problem.forward.x0.shape))


def _may_jump(problem: Problem) -> bool:
    return problem.roughness == Rough.JUMP or problem.exit is not None


def _declared(problem: Problem, t: Array, x: Array, happens: list[Array]) -> Array:
    """The levels that the events declare, and those at which a move meets a bound."""
    levels = [jnp.zeros(0, x.dtype)]
    for which, event in enumerate(problem.events):
        at = problem.moved(t, x, happens, which)
        levels.append(cast(Known, event.fn).kinks(at))
        if event.moves:
            levels.append(
                jnp.ravel(event.fn(t, at)).astype(x.dtype) - problem.forward.bounds()[0].ravel()
            )
    return jnp.concatenate(levels)
