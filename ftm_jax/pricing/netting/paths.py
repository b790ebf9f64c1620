"""The paths that all positions share, and means and regressions over them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._numerics import frozen, rank, ratio, safe_sqrt, variation
from ...engines.regression.least_squares import Regression, summed
from ...equation.dated import closeness, moved
from ...equation.processes import correlation
from ...equation.processes.base import Process
from ...sampling.bridge import bridge
from ...sampling.points import Chunk, device_count
from ...sampling.samplers import Sampler
from ...tracing.inlining import scan
from ..markets.base import Dynamics

_LEAST_VOL = 0.03  # of a typical one, where a hedge is found from the noise that moves the spot
_FEW_NOISES = 4
_OF_FORWARD = 0.02  # below which hardly any payoff bends

Along = Float[Array, "times paths"]


class Paths(NamedTuple):
    """Under a mesh, this device's share of them. A state is that after any dividend."""

    times: Float[Array, " times"]
    states: Float[Array, "times paths *shape"]
    scores: Along  # 0, with the derivatives of the log of each path's weight up to then
    levered: Along  # the noise of the portfolio of least variance, over that variance
    discounts: Float[Array, " times"]
    draws: Float[Array, " paths"]  # uniform, for what happens only with some chance
    weights: Float[Array, " paths"]
    nulls: Float[Array, "rules paths"]
    spanned: Bool[Array, ""]  # whether each asset has a noise of its own
    assets: int
    points: int
    mesh: Mesh | None

    @property
    def near(self) -> Array:
        return frozen(closeness(self.times) * self.times[-1])

    def place(self, t: Array) -> Int[Array, "*dates"]:
        """Of times that it holds."""
        return rank(frozen(self.times[:-1]), frozen(t) - self.near)

    def spots(self, place: Array) -> Float[Array, "*dates paths assets"]:
        return self.states.reshape(*self.scores.shape, -1)[place][..., : self.assets]

    def floor(self, spots: Float[Array, "*assets paths"]) -> Float[Array, "*assets"]:
        return _OF_FORWARD * frozen(self.mean(spots))

    def level(self, place: Array) -> Float[Array, " paths"]:
        """The mean log spot, but straight below the `floor`, as dividends can take a spot to 0."""
        spots = frozen(self.spots(place)).T
        return jnp.arcsinh(spots / self.floor(spots)[:, None]).mean(axis=0)

    def leverage(self, start: Array, end: Array) -> Float[Array, "spans paths"]:
        """Its product with a change of value has the mean Σ spot · ∂value/∂spot."""
        return ratio(
            self.levered[end] - self.levered[start], (self.times[end] - self.times[start])[:, None]
        )

    def mean(self, x: Float[Array, "*rows paths"]) -> Float[Array, "*rows"]:
        return summed(x @ self.weights, self.mesh)

    def expected(self, x: Float[Array, "*rows paths"], scores: Array) -> Float[Array, "*rows"]:
        """The mean, with the derivatives of the paths' weights too."""
        centred = frozen(x - self.mean(x)[..., None])
        return self.mean(x + centred * jnp.broadcast_to(scores, x.shape))

    def standardised(self, x: Float[Array, " paths"]) -> Float[Array, " paths"]:
        """It is 0 where all that varies is rounding."""
        mean = self.mean(x)
        spread = safe_sqrt(self.mean((x - mean) ** 2))
        return ratio(
            x - mean, jnp.where(spread > 100 * jnp.finfo(x.dtype).eps * abs(mean), spread, 0)
        )

    def scores_after(self, places: Array) -> Float[Array, "places paths"]:
        return self.scores[-1:] - self.scores[places]

    def regression(
        self, terms: list[Float[Array, "terms paths"]], scores_after: Array
    ) -> Regression:
        """The conditional expectation at a time. The terms need no derivatives: what moves them
        is known at that time, and the derivative of the target is projected instead.
        """
        rows = frozen(jnp.concatenate([jnp.ones_like(self.weights)[None], *terms]))
        weights = self.weights * (1 + scores_after)
        return Regression.of(rows, weights, self.points, self.mesh)


def fitted(regression: Regression, values: Array) -> Array:
    return regression.fit(values) @ regression.rows


def hats(u: Float[Array, " paths"], count: int, reach: float) -> Float[Array, "count paths"]:
    """Hat functions on even knots from −reach to reach, which add up to 1 beyond those too."""
    place = jnp.clip((u + reach) * ((count - 1) / (2 * reach)), 0, count - 1)
    return jnp.maximum(1 - jnp.abs(place[None] - np.arange(count, dtype=u.dtype)[:, None]), 0)


def _points(
    sampler: Sampler, key: PRNGKeyArray, width: int, like: Array, mesh: Mesh | None
) -> Chunk:
    size = 1 << (-(-sampler.points // device_count(mesh)) - 1).bit_length()
    chunks = sampler.chunks(key, width, size, like.dtype, driver=False)
    items, counts = chunks.dealt(mesh)
    chunk = chunks.load(items[0])
    return chunk._replace(weights=jnp.where(counts[0], chunk.weights, 0))


def _increments(normals: Array, times: Array, loads: Array) -> Float[Array, "steps paths noises"]:
    """Among many noises, the best coordinates go to the one that moves all the spots together.

    A Householder reflection turns the first noise into that one.
    """
    steps, noises = len(times) - 1, loads.shape[1]
    matrix = bridge(frozen(times))
    if noises <= _FEW_NOISES:
        normals = jnp.einsum("st,tnp->spn", matrix, normals.reshape(steps, noises, -1))
    else:
        common = frozen(loads).sum(axis=0)
        normal = ratio(common, jnp.linalg.norm(common)) + np.eye(noises, dtype=times.dtype)[0]
        mirror = jnp.eye(noises, dtype=times.dtype) - 2 * ratio(
            jnp.outer(normal, normal), normal @ normal
        )
        normals = jnp.einsum("st,ntp,nm->spm", matrix, normals.reshape(noises, steps, -1), mirror)
    return normals * safe_sqrt(jnp.diff(times))[:, None, None]


def _steering(loads: Array, assets: int) -> Float[Array, "noises assets"]:
    """Each column is a noise that moves only its own asset's spot."""
    if loads.shape[1] > assets:
        return jnp.eye(loads.shape[1], dtype=loads.dtype)[:, -1:]
    return correlation.inverse(ratio(loads, safe_sqrt(jnp.sum(loads**2, axis=1, keepdims=True))))


def _shares(times: Array, held: Array) -> Float[Array, " steps"]:
    """Each step's share of the time from its start to the next date that is held."""
    times, held = frozen((times, held))
    later = held[None] >= times[1:, None] - closeness(times) * times[-1]
    dates = jnp.where(later, held[None], jnp.inf).min(axis=1, initial=jnp.inf)
    return jnp.clip(ratio(jnp.diff(times), dates - times[:-1]), 0, 1)


def simulate(
    dynamics: Dynamics,
    times: Array,
    held: Float[Array, " held"],
    sampler: Sampler,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Paths:
    """A payoff that jumps has no derivative along a path. So as the market moves, the spots on the
    `held` dates stay still: each step's noise takes back its share of their motion, and the weight
    of the path changes instead. That is the likelihood ratio method. No step looks ahead, which
    the regressions rely on.
    """
    assert dynamics.vol is not None and dynamics.rate is not None
    process: Process = dynamics.forward.process()
    assets, horizon, start = dynamics.vol.size, times[-1], process.x0
    loads = process.generator(0 * horizon, start)[1]
    steering, least = _steering(loads, assets), _LEAST_VOL * frozen(dynamics.vol).ravel()
    width = 1 + (len(times) - 1) * loads.shape[1]
    sampler.check(width, 0, "")
    normals, weights, nulls = _points(sampler, key, width, times, mesh)
    is_spot = np.arange(start.size) < assets

    def dropped(t: Array, x: Array, lasts: Array | bool = True) -> Array:
        happens = [event.is_at(t, horizon) & lasts for event in dynamics.events]
        return moved(dynamics.events, happens, process.confined, t, x)

    def step(x: Array, noise: Array, t: Array, length: Array, share: Array) -> tuple:
        def reached(noise: Array) -> Array:
            later = process.confined(process.advance(t, length, x, noise))
            return dropped(t + length, later, length > closeness(t) * horizon).ravel()

        drawn = process.log_chance(length, noise)
        later, rise = jax.jvp(reached, (noise,), (steering.sum(axis=1),))
        vols, score = ratio(rise[:assets], later[:assets]), jnp.zeros_like(t)
        if len(held):
            excess = share * variation(jnp.log(later[:assets]))
            push = -steering @ ratio(excess, frozen(vols))
            pivots = ratio(vols, jnp.diagonal(steering[-assets:]))
            stretch = jnp.log(jnp.where(pivots > 0, pivots, 1)).sum()
            score = -ratio(noise @ push, length) - share * variation(stretch)
            later *= jnp.exp(-jnp.where(is_spot, jnp.resize(excess, later.shape), 0))
            noise += push
        if drawn is not None:
            score += drawn
        levered = noise @ (steering @ ratio(jnp.ones_like(vols), jnp.maximum(vols, least)))
        return later.reshape(x.shape), score, levered

    def advance(x: Array, inputs: tuple) -> tuple[Array, tuple]:
        found = jax.vmap(step, (0, 0, None, None, None))(x, *inputs)
        return found[0], found

    first = jnp.broadcast_to(dropped(0 * horizon, start), (len(weights), *start.shape))
    increments = _increments(normals[:-1], times, loads)
    rows = increments, times[:-1], jnp.diff(times), _shares(times, held)
    states, *sums = scan(jax.checkpoint(advance, prevent_cse=False), first, rows)[1]
    scores, levered = (_running(x) for x in sums)
    return Paths(
        times,
        jnp.concatenate([first[None], states]),
        variation(scores),
        levered,
        jnp.exp(-jax.vmap(dynamics.rate.integral)(times)),
        jax.scipy.special.ndtr(normals[-1]),
        weights,
        nulls,
        jnp.all(jnp.diagonal(steering[-assets:]) != 0) & jnp.all(dynamics.vol > 0),
        assets,
        sampler.points,
        mesh,
    )


def _running(x: Float[Array, "steps paths"]) -> Along:
    """The sums so far, from 0."""
    sums = scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(x[0]), x)[1]
    return jnp.pad(sums, ((1, 0), (0, 0)))
