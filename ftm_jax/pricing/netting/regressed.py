"""Any other contract along the paths, by regression of what it pays.

Nothing is known of a payoff but its values. So the features are what it would pay if each path went
on as a few others do: the mean of that is nearly its value, and is 0 once it has ended.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import frozen, ratio, safe_sqrt
from ...engines.regression.least_squares import Regression, summed
from ...equation.dated import Event, PathDependent
from ...tracing.inlining import scan
from ..contracts.base import Contract, Dated
from ..contracts.clauses import Underlying
from ..contracts.early import Exercise
from ..contracts.exotic import OfPath
from .grid import may_be_discontinuous
from .marked import Marked, Readings, alive, passed, ramp
from .paths import Paths, fitted, hats

_SEQUELS = 32  # enough for an autocallable's exposure to 1%
# The deepest fall of the log spot, so that one which dividends wipe out does not swamp the rest.
_DEEPEST = -5.0
_OF_SPREAD = 0.05  # of the gains from exercise, as the width of the ramp


class Schedule(NamedTuple):
    dates: Float[Array, " dates"]  # on which it reads the spots
    amounts: Callable[[Array], Float[Array, " dates"]]  # of those, if it is never exercised
    now: Callable[[Array], Array]  # what is paid today, on a spot that is already among its past
    discontinuous: bool
    exercise: Event | None

    @classmethod
    def of(cls, contract: Contract, underlying: Underlying) -> "Schedule":
        fn, seen = cast(Any, PathDependent.parts(contract.terminal(underlying)))
        events: Any = contract.events(underlying)
        exercise = next((own for own in events if isinstance(own.fn, Exercise)), None)
        barriers = [own.fn for own in events if own is not exercise]
        dated = isinstance(contract, Dated) and exercise is None
        dates = cast(Dated, contract).dates if dated else contract.maturity[None]

        def amounts(spots: Float[Array, "dates assets"]) -> Array:
            if isinstance(fn, OfPath) and fn.growth is not None:
                return fn.amounts(spots)[-len(dates) :]
            spots = spots.reshape(-1, *underlying.spot.shape)
            paid = fn(spots[-1] if seen is None else spots)
            for own in barriers:
                paid = jnp.where(jnp.all(jax.vmap(own.kinks)(spots) > 0), paid, 0)
            return jnp.pad(paid[None], (len(dates) - 1, 0))

        def now(spots: Float[Array, "dates assets"]) -> Array:
            if not isinstance(fn, OfPath) or fn.growth is None:
                return jnp.zeros((), spots.dtype)
            return jnp.where(fn.growth > 0, fn.amounts(spots), 0)[: -len(dates)].sum()

        return cls(dates, amounts, now, may_be_discontinuous(fn) or bool(barriers), exercise)


def _sequels(paths: Paths, place: Array, places: Array) -> Float[Array, "sequels dates assets"]:
    """The growth of the spots on a few paths up to each date, with the mean and spread of all."""
    logs = jnp.log(paths.spots(jnp.maximum(places, place)) / paths.spots(place)[None])
    logs = jnp.moveaxis(jnp.maximum(logs, _DEEPEST), 1, -1)
    few = logs[..., :_SEQUELS]
    if paths.mesh is not None:
        few = summed(jnp.where(jax.lax.axis_index(paths.mesh.axis_names) == 0, few, 0), paths.mesh)
    spread = safe_sqrt(paths.mean((logs - paths.mean(logs)[..., None]) ** 2))
    growth = jnp.exp((few - few.mean(-1, keepdims=True)) * ratio(spread, few.std(-1))[..., None])
    growth *= (paths.mean(jnp.exp(logs)) / growth.mean(-1))[..., None]
    return jnp.moveaxis(growth, -1, 0)


def _regression(schedule: Schedule, paths: Paths, place: Array, scores: Array) -> Regression:
    still, places = frozen(paths), paths.place(schedule.dates)
    to_come = jnp.arange(len(places), dtype="int32") >= passed(paths, schedule.dates, place)
    known = still.spots(jnp.minimum(places, place))
    discounts = jnp.where(to_come, still.discounts[places], 0)

    def paid(growth: Float[Array, "dates assets"]) -> Float[Array, " paths"]:
        total = jax.vmap(lambda spots: jnp.sum(discounts * schedule.amounts(spots * growth)), 1)
        return frozen(total(known))

    def add(sums: tuple[Array, Array], growth: Array) -> tuple[tuple[Array, Array], None]:
        change = paid(growth) - unmoved
        return (sums[0] + change, sums[1] + change**2), None

    sequels = _sequels(still, place, places)
    unmoved = paid(jnp.ones_like(sequels[0]))
    change, square = (x / len(sequels) for x in scan(add, (0 * unmoved,) * 2, sequels)[0])
    mean, spread = unmoved + change, safe_sqrt(square - change**2)
    live = ((mean != 0) | (spread > 0)).astype(mean.dtype)[None]
    value, risk = (ratio(x, safe_sqrt(paths.mean(x**2)))[None] for x in (mean, spread))
    level = paths.standardised(paths.level(place))
    by_level = hats(level, 5, 2.0)
    terms = [
        hats(paths.standardised(mean), 7, 2.4) * live,
        hats(paths.standardised(unmoved), 5, 2.0) * live,
        hats(level, 7, 2.4) * live,
        *(by_level * x for x in (value, risk, 1 - live)),
    ]
    for other in still.states[place].reshape(len(mean), -1).T[paths.assets :]:
        u = paths.standardised(safe_sqrt(other))[None]
        terms += [u * risk, u**2 * risk, u * value, u * live * hats(level, 3, 1.5)]
    return paths.regression(terms, scores)


def _longstaff_schwartz(
    schedule: Schedule, paths: Paths, last: Array
) -> tuple[Array, Array, Array]:
    """The dates of exercise, and on each what is still to be paid and the chance of exercise."""
    event, end = cast(Any, schedule.exercise), schedule.dates[-1]
    dates = jnp.minimum(paths.times, end) if event.times is None else event.times
    matters = jnp.diff(dates, append=end) > paths.near

    def back(later: Array, date: tuple) -> tuple[Array, tuple[Array, Array]]:
        t, matters, place, states, scores = date
        discount = paths.discounts[place]
        holding = fitted(_regression(schedule, paths, place, scores), later) / discount
        gain = jax.vmap(event.fn.gain, (None, 0, 0))(t, states, holding)
        now, may_pay = jax.vmap(event.fn.offer, (None, 0))(t, states)
        spread = safe_sqrt(paths.mean(jnp.where(may_pay, now - holding, 0) ** 2))
        chance = jnp.where(
            matters & may_pay, ramp(gain, jnp.where(t > 0, _OF_SPREAD * frozen(spread), 0)), 0
        )
        later += chance * (discount * now - later)
        return later, (later, chance)

    steps = jax.checkpoint(back, prevent_cse=False)
    places = paths.place(dates)
    rows = dates, matters, places, paths.states[places], paths.scores_after(places)
    to_come, chances = scan(steps, last, rows, reverse=True)[1]
    return dates, to_come, chances


def mark_by_regression(
    contract: Contract, underlying: Underlying, paths: Paths, readings: Readings
) -> Marked:
    schedule = Schedule.of(contract, underlying)
    dates, places = schedule.dates, paths.place(schedule.dates)
    paid = jax.vmap(schedule.amounts, 1, 1)(paths.spots(places)) * paths.discounts[places][:, None]
    if schedule.exercise is None:
        to_come = scan(lambda x, row: (x + row,) * 2, 0 * paid[0], paid, reverse=True)[1]
        chances = jnp.zeros_like(paid)
    else:
        dates, to_come, chances = _longstaff_schwartz(schedule, paths, paid[0])
    to_come = jnp.pad(to_come, ((0, 1), (0, 0)))

    def back(later: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], tuple]:
        """The next reading's miss has a mean of 0, and takes most noise out of the hedge."""
        (place, scores, leverage), count, target = row
        regression = _regression(schedule, paths, place, scores)
        value = fitted(regression, target)
        hedge, scatter = 0 * value, (target - value) ** 2
        if leverage is not None:
            numbers = jnp.arange(len(dates), dtype="int32")
            between = (numbers >= count) & (numbers < later[1])
            lasts = 1 - jnp.minimum(between.astype(value.dtype) @ frozen(chances), 1)
            slopes = (target + lasts * later[0] - value) * leverage
            hedge = fitted(regression, slopes)
            scatter += (slopes - hedge) ** 2
        noise = safe_sqrt(paths.mean(frozen(scatter)) * len(regression.rows) / paths.points)
        found = tuple(x / paths.discounts[place] for x in (value, hedge, noise))
        return (value - target, count), found

    begun = 0 * paid[0], jnp.array(len(dates), "int32")
    steps = jax.checkpoint(back, prevent_cse=False)
    counts = passed(paths, dates, readings.places)
    values, hedges, noise = scan(steps, begun, (readings, counts, to_come[counts]), reverse=True)[1]
    if schedule.exercise is not None:
        share = alive(paths, dates, chances, readings.places)
        values, hedges = share * values, share * hedges
    start = paths.mean(to_come[0] + jax.vmap(schedule.now, 1)(paths.spots(places)))
    return Marked(values, hedges, start, frozen(noise), jnp.zeros((), "int32"))
