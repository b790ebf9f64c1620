"""The backward sweep on the nested grids, and what they tell of its error."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._inputs import nan_unless
from ...._numerics import frozen, ratio
from ....equation import jets
from ....equation.problem import Problem
from ....tracing.inlining import scan
from ....tracing.known import Rough
from ...space import Errors, Found, Job, Outcome
from ...status import Status, status_of
from . import hats
from .differences import Y, weighted
from .history import History, with_slope
from .mesh import Mesh, place_nodes, start_of
from .nesting import COARSE, COMPANIONS, FINE, FINEST, MIDDLE, NARROW, SHORT_STEPS
from .newton import UNSETTLED
from .stepping import Step, Stepper

# Where y is smooth, the coarser extrapolation is 8 to 16 times as far off as the finer.
_OF_DIFFERENCE = 0.5
# A free boundary or a kinked volatility makes the error swing with the nodes, so that the two may
# agree by chance. Then all of their difference counts, and this share of Richardson's correction.
_OF_CORRECTION = 0.05
_BESIDE_A_JUMP = 0.2  # the same under a driver: digitals with two rates needed up to 0.13
_OF_FIRST_ORDER = 3.0  # the same where a jump is placed only to within a cell; a digital's was 2.8
_OF_NARROWING = 0.1  # the narrow grid loses 30 to 700 times as much of a tail
_NEARBY = 2  # coarse nodes to either side, as two errors may agree by chance at one
# Of the size of y near the start: an error past the first is refused, and one past the second asks
# for a finer grid. Where y is smooth, that leaves a true error of 1e-5 or less.
# With 5% for the first, a barrier that the spot drifts into passed when it was 28% off.
_MOST_ERROR, _FAIR_ERROR = 1e-2, 1e-4
_OF_CORE = 1e-2  # of y's size among the typical starts, which is the scale of a y0 near 0
_OF_ALL = 1e-7  # of its size at any time short of the rim, which is the scale of a remote payment
_OF_PAYMENT = 1e-3  # so an option far out of the money may be off by about 1e-6 of the spot
_NEGLIGIBLE = 1e-12  # of the largest y, if that is far out and y is about 0 in the core
# A call also doubles from node to node, but not once it has paid for so many cells. Short of its
# strike, a smoothed payoff is a far smaller share of its size at the end than any power of x is.
_LEAD, _UNPAID = 3, 1e-30
_MANY_STEPS = 128


class _Swept(NamedTuple):
    y0: Float[Array, " m"]
    z0: Float[Array, "m d"]
    history: History
    errors: Errors
    coarse: Bool[Array, ""]  # they are larger than those of a default method should be
    unresolved: Bool[Array, ""]  # the grids disagree, or Newton's method has failed
    outrun: Bool[Array, ""]  # y has its mass beyond the range
    backward: Bool[Array, ""] | None  # the equation is not parabolic


def solve(job: Job, cells: int) -> Outcome:
    problem, grid = job.problem, job.grid()
    process, swept = problem.process(), _sweep(problem, grid.times, grid.marks(problem)[1], cells)
    mesh = swept.history.mesh
    lost = mesh.lost | jets.lacks_noise(problem) if problem.reads_hessian else mesh.lost
    failures = {
        Status.NOT_FINITE: ~jnp.isfinite(swept.y0.sum() + swept.z0.sum()),
        Status.STEP_TOO_LONG: swept.unresolved,
        Status.TAILS_TOO_HEAVY: swept.outrun,
        Status.SHIFT_TOO_LARGE: swept.outrun & mesh.shifted_far,
        **({} if swept.backward is None else {Status.NOT_PARABOLIC: swept.backward}),
        Status.NO_RANGE: lost,
        Status.INVALID_INPUT: ~(grid.valid & process.valid),
    }
    status = status_of(failures)
    # A coarse grid's ripples can pass for mass beyond its range.
    curable = (status == Status.STEP_TOO_LONG.value) | (status == Status.TAILS_TOO_HEAVY.value)
    wants_finer = curable | (status == 0) & swept.coarse
    y0, z0 = nan_unless(status == 0, (swept.y0, swept.z0))
    y, z = y0[None, :, None], z0[None, ..., None]
    if not job.y0_only:
        y, z = nan_unless(status == 0, swept.history.coefficients())
    shifts = jnp.zeros((len(grid.times) - 1, problem.noises), problem.dtype)
    found = Found(process, grid.times, shifts, y, z, None)
    return Outcome(y0, z0, status, found, swept.history, None, swept.errors, wants_finer)


def _sweep(problem: Problem, times: Array, happens: list[Array], cells: int) -> _Swept:
    mesh = place_nodes(problem, times, happens, cells, len(COMPANIONS))
    stepper, mixed = Stepper.of(problem, mesh), mesh.nesting.extrapolated
    terminal, in_core = stepper.terminal(happens), mesh.within(mesh.core)[None]

    def back(state: tuple[Y, Y], step: Step) -> tuple[tuple[Y, Y], tuple]:
        later = jnp.abs(frozen(state[0]))
        typical = jnp.where(in_core, later, _NEGLIGIBLE * later).max(axis=1, keepdims=True)
        held, rate, middle, unsettled = stepper.integrate(*state, step, typical)
        kept = mixed(jnp.stack([held, middle, state[0]])), unsettled, _sizes(mesh, frozen(held))
        backward = (
            _is_backward(*frozen((stepper, step, state[0]))) if problem.reads_hessian else None
        )
        return (stepper.settle(held, step), rate), (*kept, backward)

    begun, steps = (terminal, 0 * frozen(terminal)), Step.all(problem, mesh, times, happens)
    # A gradient keeps every stage. That is soonest compiled, but 0.7 GB for a put in a surface.
    is_large = problem.forward.kinked or len(times) > _MANY_STEPS
    body = jax.checkpoint(back, prevent_cse=False) if is_large else back
    (y, _), (values, unsettled, sizes, backward) = scan(body, begun, steps, reverse=True)
    first, final = ([flags[end] for flags in happens] for end in (0, -1))

    def at_start(x: Array) -> Array:
        read = hats.read_value(mesh, mixed(y), problem.moved(times[0], x, first).reshape(()))
        value = problem.settled(times[0], x, read, first)
        return jnp.where(problem.horizon > 0, value, problem.final(x, x, final))

    y0, z0 = with_slope(problem, at_start, times[0], problem.forward.x0)
    start = frozen(start_of(problem, happens))
    time, truncation, narrowing, nearby = _errors(mesh, frozen(y), start, _uncancelled(problem))
    if problem.y_sets_noise:
        truncation += _interpolation_error(mesh, frozen(y), start)
    decided = problem.horizon == 0
    if problem.exit is not None:
        decided |= problem.exit.reached(problem.moved(times[0], problem.forward.x0, first))
    time, truncation, narrowing = (jnp.where(decided, 0, x) for x in (time, truncation, narrowing))

    coarse = mesh.nesting.parts[COARSE]
    in_core, in_rim = (mesh.within(span)[None, None, coarse] for span in (mesh.core, mesh.rim))
    typical = jnp.where(in_core, sizes, 0).max(axis=2)
    size = nearby + _OF_CORE * typical[0] + _OF_ALL * typical.max()
    distances = ratio(jnp.abs(frozen(mesh.nodes[coarse]) - start), mesh.core[1] - mesh.core[0])
    # A value that is paid only far out is all in the tail, but then it is of no account. That does
    # not hold for one that is in the tail because its payment grows fast.
    remote = typical[-1] <= 1e-6 * nearby
    remote &= ~_grows_fast(*frozen((problem, mesh)), final, distances)
    size += jnp.where(remote, _OF_ALL * jnp.where(in_rim, sizes, 0).max(axis=(0, 2)), 0)
    # The grids may disagree on a value that is tiny beside the distant payment that it comes from.
    payment = jnp.where(typical[-1] <= nearby, (sizes[-1] / (1 + distances[None])).max(axis=1), 0)
    floor = size + _OF_PAYMENT * payment
    error, is_settled = time + truncation, decided | (unsettled.max() <= UNSETTLED)
    outrun = (
        (narrowing > jnp.maximum(_MOST_ERROR * nearby, error))
        & ~remote
        & (narrowing > _OF_ALL * size)
    )
    return _Swept(
        y0,
        z0,
        History(problem, mesh, times, happens, values),
        Errors(jnp.zeros_like(time), time, truncation + _OF_NARROWING * narrowing, floor),
        jnp.any(error > _FAIR_ERROR * size),
        jnp.any(error > _MOST_ERROR * floor) | ~is_settled,
        outrun.any(),
        None if backward is None else backward.any() & ~decided,
    )


def _is_backward(stepper: Stepper, step: Step, y: Y) -> Bool[Array, ""]:
    """At the end of a step, and short of the rim."""
    (problem, mesh, differences, _), frame = stepper, step.track.late
    layout, t = mesh.nesting, step.start + step.length / 2
    slope, bend = (weighted(differences[n], y) / frame.scale ** (n + 1) for n in (0, 1))
    jet = jets.Jet(y.T, slope.T[..., None], bend.T[..., None, None])
    x = frame.state(mesh.nodes).reshape(-1, *problem.forward.x0.shape)
    counts = mesh.within(mesh.rim) & ~(layout.first | layout.last)
    x, jet, counts = jax.tree.map(lambda each: each[layout.parts[MIDDLE]], (x, jet, counts))
    return jnp.any(counts & jax.vmap(partial(jets.is_backward, problem, t))(x, jet))


def _sizes(mesh: Mesh, y: Y) -> Float[Array, "m coarse"]:
    """The least |y| of three grids, so that one which blows up does not excuse its own error."""
    coarse, middle, fine = (jnp.abs(y[:, mesh.nesting.parts[n]]) for n in (COARSE, MIDDLE, FINE))
    return jnp.minimum(coarse, jnp.minimum(middle[:, ::2], fine[:, ::FINEST]))


def _grows_fast(
    problem: Problem, mesh: Mesh, final: list[Array], distances: Float[Array, " coarse"]
) -> Bool[Array, " m"]:
    """Whether what is paid at the horizon far outgrows the distance, at either end of the range."""

    def paid(x: Array) -> Float[Array, " m"]:
        size, x = problem.paid_size(x), x.reshape(problem.forward.x0.shape)
        return jnp.maximum(size, jnp.abs(problem.final(x, x, final))) if problem.events else size

    inwards = np.minimum([0, 1, _LEAD], mesh.cells).astype("int32")
    ends = np.stack([inwards, mesh.cells - inwards], axis=1)
    states = mesh.track.late.at(-1).state(mesh.nodes[mesh.nesting.parts[COARSE]][ends])
    last, before, inner = jax.vmap(jax.vmap(paid))(states) / (1 + distances[ends])[..., None]
    return jnp.any((last > 2 * before) & (inner > _UNPAID * last), axis=0)


def _uncancelled(problem: Problem) -> float:
    """The share of Richardson's correction that may be left as an error."""
    rest = problem.remainder
    unplaced = rest is not None and rest.jumps_with(1, 2) and not rest.jumps_with(4)
    if problem.reads_jet and unplaced:
        return _OF_FIRST_ORDER
    if problem.roughness == Rough.JUMP and (rest is not None or problem.forward.coupled):
        # The nodes gather only at the jumps of the horizon, and only for a driver in the Hessian.
        dated = any(event.times is not None for event in problem.events)
        unplaced = problem.forward.coupled or (problem.reads_hessian and dated)
        return _OF_FIRST_ORDER if unplaced else _BESIDE_A_JUMP
    swings = problem.has_continuous_event or problem.forward.kinked or problem.reads_hessian
    return _OF_CORRECTION * swings


def _interpolation_error(mesh: Mesh, y: Y, start: Array) -> Float[Array, " m"]:
    """The error of reading y. Where it has far less noise than the forward process, it may keep a
    kink that every grid has right on its nodes.
    """
    fine = mesh.nesting.parts[FINE]
    from_half = hats.read_value(mesh, y[:, fine][:, ::2], start)
    return 2 * jnp.abs(hats.read(mesh, y, start, fine.start, 6) - from_half)  # as of first order


def _errors(mesh: Mesh, y: Y, start: Array, uncancelled: float) -> tuple[Array, ...]:
    """Near the start: those from the steps, the cells and a narrower range, and the size of y."""
    layout = mesh.nesting
    coarse, short_steps, narrow = (y[:, layout.parts[n]] for n in (COARSE, SHORT_STEPS, NARROW))
    cell = jnp.sum(frozen(mesh.nodes[layout.parts[COARSE]][1:-1]) <= start, dtype="int32")
    is_near = jnp.abs(2 * (np.arange(mesh.cells + 1, dtype="int32") - cell) - 1) < 2 * _NEARBY
    differences = [
        layout.extrapolated(y)[:, ::2] - layout.extrapolated(y, MIDDLE, COARSE),
        short_steps - coarse,
        y[:, layout.parts[MIDDLE]][:, ::2] - short_steps,
        narrow - coarse,
        _sizes(mesh, y),
    ]
    total, by_steps, by_cells, narrowing, size = jnp.where(
        is_near[None, None], jnp.abs(jnp.stack(differences)), 0
    ).max(axis=2)
    correction = (by_steps + by_cells) / 12  # a quarter of the middle grid's
    total = total + uncancelled * correction if uncancelled else _OF_DIFFERENCE * total
    # What is left is shared out as the errors that the extrapolation took away.
    time = total * ratio(by_steps, by_steps + by_cells)
    return time, total - time, narrowing, size
