"""The adjustments and the exposure of any portfolio, on paths."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from ..._inputs import nan_unless
from ..._numerics import frozen, halve, ratio, safe_sqrt, variation
from ...engines.regression.least_squares import summed
from ...engines.status import Status, status_of
from ...equation.dated import closeness
from ...sampling.samplers import Sampler
from ...tracing.inlining import scan
from ..equation import sign_of, underlying_of
from ..markets.base import Market
from . import followed
from .adjustment import Adjusted, Adjustment, Exposure, find_peak
from .marked import Marked, Readings
from .paths import Paths, fitted, hats, simulate
from .positions import Positions, is_followed, spanning
from .regressed import Schedule, mark_by_regression

_JUST_BEFORE = 20  # times the distance at which two times are the same
# Of what is adjusted for, as the error of the steps and of the terms of the regressions. With
# half as many steps as it now gets, an American put's cva was 0.8% off.
_OF_GROSS = 0.01  # of the gross source: the error that no scatter of the paths shows
_MOST_SHIFT = 2.0  # deviations between the paths at the two rates, as for one contract on paths
_BISECTIONS = 40
# A position's numbers for each state of the paths. XLA counts 13 for an American's gradient.
_PER_STATE = 16


class Sizes(NamedTuple):
    sampler: Sampler
    cells: int  # of time, besides those that the dates add
    key: PRNGKeyArray


def _edges(positions: Positions, cells: int, decay: Array | float = 0.0) -> Float[Array, " edges"]:
    """Exposure grows as √t, and any position may be the largest. So some of the edges are in even
    ratios, from well before the first date, or before all has decayed.
    """
    horizon, marks, ratios = positions.horizon, positions.marks, 2 * cells // 5
    first = jnp.min(marks, where=marks > 0, initial=horizon) / horizon
    first = frozen(jnp.maximum(first / jnp.maximum(decay * first * horizon, 1), 1e-4) / 10)
    graded = np.linspace(0, 1, cells - ratios + 1, dtype=horizon.dtype) ** 1.5
    early = first ** np.linspace(1, 0, ratios, endpoint=False, dtype=horizon.dtype)
    return jnp.sort(jnp.concatenate([horizon * graded, horizon * early, marks]))


def _simulate_paths(
    positions: Positions, market: Market, edges: Array, read: Array, sizes: Sizes, mesh: Mesh | None
) -> tuple[Paths, Any]:
    """With a time in the middle of each cell, and those that are `read` or otherwise needed.

    With them comes what a contract sees of the market.
    """
    horizon = positions.horizon
    dynamics = market.on_paths(spanning(horizon), sign_of("seller").astype(horizon.dtype))
    underlying = underlying_of(dynamics, market.spot, horizon)
    steps = halve(edges)
    # Euler's steps, and exercise on the times alone, each leave about 1% with two steps in a cell.
    exercised = any(contract.exercises_any_time for contract, _ in positions.holdings)
    if market.spot.size == 1 and (exercised or dynamics.forward.weak_order == 1):
        steps = halve(steps)
    times = [steps, read, positions.others, *([] if dynamics.breaks is None else [dynamics.breaks])]
    if (paid := getattr(market, "discrete_dividends", None)) is not None:
        # An American may be exercised just before one.
        times += [paid.times, paid.times - _JUST_BEFORE * closeness(horizon) * horizon]
    held = [jnp.zeros(0, horizon.dtype)]
    for contract, quantity in positions.holdings:
        if not is_followed(contract, market):

            def dates(contract: Any) -> Array:
                schedule = Schedule.of(contract, underlying)
                return schedule.dates if schedule.discontinuous else schedule.dates[:0]

            held.append((jax.vmap(dates) if quantity.ndim else dates)(contract).ravel())
    grid = jnp.sort(jnp.clip(jnp.concatenate(times), 0, horizon))
    return simulate(dynamics, grid, jnp.concatenate(held), *sizes[::2], mesh), underlying


def _mark_positions(
    positions: Positions, market: Market, underlying: Any, paths: Paths, readings: Readings
) -> Marked:
    def of_one(contract: Any, quantity: Array) -> Marked:
        if is_followed(contract, market):
            return followed.mark_from_grid(contract, market, paths, readings).scaled(quantity)
        return mark_by_regression(contract, underlying, paths, readings).scaled(quantity)

    parts, together = [], False
    for holding in positions.holdings:
        if holding.contract.is_final and is_followed(holding.contract, market):
            together = True
        else:
            parts.append(holding.total(of_one, _PER_STATE * paths.states.size))
    parts += [followed.mark_europeans(positions, market, paths, readings)] if together else []
    return jax.tree.map(lambda *each: sum(each[1:], each[0]), *parts)


def _status(marked: Marked, result: Array) -> Array:
    lost = ~jnp.isfinite(frozen(result)).all()
    return status_of({Status.NOT_FINITE: lost, Status.STEP_TOO_LONG: marked.failures > 0})


def solve_adjustments(
    mesh: Mesh | None,
    positions: Positions,
    market: Market,
    adjustment: Adjustment,
    clean: Array,
    sizes: Sizes,
) -> Adjusted:
    """By the midpoint rule, so that no value is read on a date where it jumps."""
    market, edges = market.lending(), _edges(positions, sizes.cells, adjustment.levels.values[0, 1])
    # Values are read in the middle of each cell, never on a date where they jump.
    middles, lengths = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)
    paths, underlying = _simulate_paths(positions, market, edges, edges[:0], sizes, mesh)
    readings = Readings.at(paths, middles, edges[1:] if adjustment.reads_hedge else None)
    marked = _mark_positions(positions, market, underlying, paths, readings)
    rows = ratio(jnp.diff(jax.vmap(adjustment.levels.integral)(edges), axis=0), lengths[:, None])
    decays = rows[:, 1] * lengths
    spans = lengths * jnp.where(decays == 0, 1 - decays / 2, ratio(-jnp.expm1(-decays), decays))
    step = partial(_back, paths, adjustment, frozen(jnp.abs(marked.start - clean)))
    scores = paths.scores[readings.places]
    cells = _Cell(readings, marked.values, marked.hedges, scores, marked.noise, rows, decays, spans)
    nothing = jnp.zeros((adjustment.count, len(paths.weights)), edges.dtype)
    totals, (sources, doubts) = scan(
        jax.checkpoint(step, prevent_cse=False), nothing, cells, reverse=True
    )
    weights = spans * jnp.exp(decays - jnp.cumsum(decays))
    scatter = summed(frozen(totals * paths.weights[None]) @ paths.nulls.T, mesh)
    errors = 2 * jnp.linalg.norm(scatter, axis=1) + frozen(weights @ doubts)
    resolved = jnp.array(True)
    if readings.leverage is not None:
        leverage = paths.mean(readings.leverage**2)
        shift = safe_sqrt(jnp.sum(frozen(rows[:, 2] ** 2 * leverage * lengths**2 / 2)))
        resolved = (shift <= _MOST_SHIFT) & (paths.spanned | jnp.all(rows[:, 2] == 0))
    parts = weights @ sources
    status = _status(marked, parts)
    return Adjusted(nan_unless(status == 0, parts), errors, status, resolved)


class _Cell(NamedTuple):
    reading: Readings
    value: Float[Array, " paths"]
    hedge: Float[Array, " paths"]
    scores: Float[Array, " paths"]
    noise: Array
    row: Array
    decay: Array  # over its whole length
    span: Array  # its length, with each moment discounted to its start


def _back(
    paths: Paths, adjustment: Adjustment, defect: Array, later: Array, cell: _Cell
) -> tuple[Array, tuple[Array, Array]]:
    """One step of the adjustments along each path, with the mean of their source and its error.

    `defect` is by how much the values on the paths miss the clean one at time 0.
    """
    (place, scores, leverage), value, hedge = cell.reading, cell.value, cell.hedge
    cash = frozen(value - hedge)
    terms = [hats(paths.standardised(x), 7, 2.4) for x in (frozen(value), paths.level(place))]
    # With the sign of what is funded among the terms, their misfit leaves the mean source right.
    terms += [(cash > 0).astype(cash.dtype)[None], paths.standardised(cash)[None]]
    regression, carried = paths.regression(terms, scores), jnp.exp(-cell.decay / 2) * later
    own = fitted(regression, carried)
    hedges = 0 * own
    if leverage is not None:
        slopes = (carried - own) * leverage[None]
        hedges = fitted(regression, slopes)
    own += cell.span / 2 * adjustment.source(cell.row, value, hedge, own, hedges)
    source = adjustment.source(cell.row, value, hedge, own, hedges)

    def beside(change: Array) -> Array:
        moved = adjustment.source(cell.row, value + change, hedge, own, hedges)
        return paths.mean(frozen(moved - source))

    doubt = jnp.abs(beside(cell.noise) + beside(-cell.noise)) / 2 + jnp.abs(beside(defect))
    doubt += _OF_GROSS * paths.mean(jnp.abs(frozen(source)))
    earlier = jnp.exp(-cell.decay) * later + cell.span * source
    return earlier, (paths.expected(source, cell.scores[None]), doubt)


def exposure(
    mesh: Mesh | None,
    positions: Positions,
    market: Market,
    times: Array,
    quantile: Array,
    sizes: Sizes,
) -> tuple[Exposure, Array]:
    """With its status. Each time is read just before, so that what is then due still counts."""
    market, horizon, edges = market.lending(), positions.horizon, _edges(positions, sizes.cells)
    sooner = jnp.clip(times - 2 * _JUST_BEFORE * closeness(horizon) * horizon, 0, horizon)
    paths, underlying = _simulate_paths(positions, market, edges, sooner, sizes, mesh)
    readings = Readings.at(paths, sooner)
    marked = _mark_positions(positions, market, underlying, paths, readings)
    values, scores = marked.values, paths.scores[readings.places]
    positive, negative = (paths.expected(jnp.maximum(x, 0), scores) for x in (values, -values))
    found = Exposure(positive, negative, _quantiles(paths, values, scores, quantile))
    status = _status(marked, positive)
    return nan_unless(status == 0, found), status


def _quantiles(paths: Paths, values: Array, scores: Array, quantile: Array) -> Array:
    """Of their positive parts. The paths within 1% of it in probability give its derivatives."""
    still = frozen(values)

    def level_at(share: Array) -> Array:
        def is_too_low(levels: Array) -> Array:
            return paths.mean((still <= levels[:, None]).astype(still.dtype)) < share

        most = paths.mean(jnp.maximum(still, 0)) / (1 - share)  # by Markov's inequality
        return find_peak(is_too_low, most, _BISECTIONS)

    margin = jnp.minimum(0.01, (1 - quantile) / 2)
    low, peak, high = jax.vmap(level_at)(
        frozen(quantile + margin * np.arange(-1, 2, dtype=still.dtype))
    )
    near = ((still >= low[:, None]) & (still <= high[:, None])).astype(still.dtype)
    below = paths.expected((still <= peak[:, None]).astype(still.dtype), scores)
    motion = ratio(paths.mean(near * values) + (high - low) * (quantile - below), paths.mean(near))
    return peak + jnp.where(peak > 0, variation(motion), 0)
