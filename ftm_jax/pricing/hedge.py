"""Replication on fresh paths: hold what z says, fund the cash at two rates, see what is left."""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._inputs import count, updated
from ..equation.problem import Problem
from ..equation.processes.gaussian import Gaussian
from ..solver import defaults
from ..solver.method import Method
from ..solver.solution import Solution, Status
from ..solver.solve import solve
from ..tracing.compiling import compiled
from .contracts.base import Contract
from .equation import hedging_bsde
from .markets.black_scholes import BlackScholes

MOST_STEPS, MOST_PATHS = 10_000, 10_000_000
_USUAL_STEPS = 52
_BATCH_NUMBERS = 2**21
_MOST_SHIFT = 3.0  # standard deviations between the paths and the centre of the chaos


class Hedge(NamedTuple):
    """What is left on each path once the contract is settled, discounted at the lending rate.

    Attributes:
        price: the premium, which the seller receives and the buyer pays.
        steps: how many times the holdings were set.
        hedged, unhedged: the gain of the side that hedges, with the assets and with cash alone.
        spot: at maturity.
    """

    price: float
    steps: int
    hedged: Float[np.ndarray, " paths"]
    unhedged: Float[np.ndarray, " paths"]
    spot: Float[np.ndarray, "paths assets"]


def simulate(
    contract: Contract,
    market: BlackScholes,
    *,
    side: str = "seller",
    steps: int | None = None,
    paths: int = 10_000,
    key: PRNGKeyArray | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Hedge:
    """Hedges one contract `steps` times, on paths that follow the market's drift.

    The holder exercises where that is worth more than holding on. `progress` is told how many of
    the paths are done.
    """
    paths = count("paths", paths, MOST_PATHS, least=2)
    bsde = hedging_bsde(contract, market, side=side)
    problem = Problem(bsde)
    _check(problem)
    usual = defaults.plan(problem, None).count
    if steps is None:
        steps = usual if contract.reads_path else _USUAL_STEPS
    steps = count("steps", steps, MOST_STEPS)
    # Trading seldom must not coarsen the solver's grid, or the premium would be off.
    stride = ceil(usual / steps)
    solution = solve(bsde, Method(steps=steps * stride))
    if solution.status:
        raise ValueError(Status(int(solution.status)).message)

    key = jax.random.key(1) if key is None else key
    intervals = len(solution.times) - 1
    batch = min(paths, max(1, _BATCH_NUMBERS // (intervals * market.spot.size)))
    trades, sign = np.arange(intervals) % stride == 0, 1.0 if side == "seller" else -1.0
    parts = []
    for done in range(0, paths, batch):
        part = _follow(
            problem, solution, market, trades, sign, batch, jax.random.fold_in(key, done)
        )
        parts.append(jax.device_get(part))
        progress(min(done + batch, paths), paths)
    hedged, unhedged, spot = (np.concatenate(part)[:paths] for part in zip(*parts, strict=True))
    return Hedge(float(solution.y0), int(trades.sum()), hedged, unhedged, spot)


def _process(problem: Problem) -> Gaussian:
    return cast(Gaussian, problem.forward.process())


def _check(problem: Problem) -> None:
    if problem.horizon == 0:
        raise ValueError("maturity is 0, so there is nothing to hedge")
    if not np.all(np.asarray(_process(problem).pivots) > 0):
        raise ValueError(
            "a hedge needs every vol above 0 and a correlation that is not singular; otherwise z "
            "does not say how much of each asset to hold"
        )
    rate, risk_price = problem.a(problem.horizon)[0], problem.b(problem.horizon)
    shift = np.linalg.norm(np.ravel(risk_price)) * np.sqrt(float(problem.horizon))
    if shift > _MOST_SHIFT:
        raise ValueError(
            f"the drift takes the paths {shift:.1f} standard deviations from where the hedge is "
            f"resolved, and the limit is {_MOST_SHIFT:g}; give a drift nearer to {float(rate):.4g} "
            "less the dividend"
        )


@compiled
def _follow(
    problem: Problem,
    solution: Solution,
    market: BlackScholes,
    trades: Bool[Array, " steps"],
    sign: float,
    paths: int,
    key: PRNGKeyArray,
) -> tuple[Array, Array, Array]:
    times, assets = solution.times, market.spot.size
    lengths = jnp.diff(times)
    normals = jax.random.normal(key, (paths, len(lengths), assets), times.dtype)
    increments = (normals * jnp.sqrt(lengths)[None, :, None]).reshape(paths, -1, *market.spot.shape)
    x, _, z = solution.along(increments)
    end, paid = _settlement(problem, solution, increments, x, z)

    spot = x.reshape(paths, -1, assets)
    unload = jax.jacfwd(_process(problem).unload)(jnp.zeros(assets, times.dtype))
    wanted = sign * z.reshape(paths, -1, assets) @ unload
    reinvested = jnp.exp(lengths[:, None] * jnp.broadcast_to(market.dividend, (1, assets)))
    growth = spot[:, 1:] / spot[:, :-1] * reinvested[None]
    borrow_rate = market.rate if market.borrow_rate is None else market.borrow_rate

    def gain(wanted: Array, growth: Array, end: Array, paid: Array) -> Array:
        def advance(state: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], Array]:
            (cash, held), (wanted, growth, length, trade) = state, step
            kept = jnp.where(trade, wanted, held)
            cash += jnp.sum(held - kept)
            cash *= jnp.exp(jnp.where(cash < 0, borrow_rate, market.rate) * length)
            return (cash, kept * growth), cash + jnp.sum(kept * growth)

        premium = sign * solution.y0
        start = (premium, jnp.zeros(assets, times.dtype))
        wealth = jax.lax.scan(advance, start, (wanted, growth, lengths, trades))[1]
        left = jnp.concatenate([premium[None], wealth])[end] - sign * paid
        return left * jnp.exp(-market.rate * times[end])

    hedged, unhedged = (jax.vmap(gain)(w, growth, end, paid) for w in (wanted, 0 * growth))
    return hedged, unhedged, spot[:, -1]


def _places(times: Array, dates: Array) -> Array:
    return jnp.argmin(jnp.abs(times[None] - dates[:, None]), axis=1)


def _settlement(
    problem: Problem, solution: Solution, increments: Array, x: Array, z: Array
) -> tuple[Array, Array]:
    """On each path, the index of the time at which the contract ends, and what it then pays."""
    times, last = solution.times, jnp.full(len(x), len(solution.times) - 1)
    read = x[:, -1] if problem.seen is None else x[:, _places(times, problem.seen)]
    payoff = jax.vmap(problem.terminal)(read)
    if not problem.events:
        return last, payoff

    (event,) = problem.events  # it ends the contract where it changes the value
    holding = jnp.concatenate([_holding(problem, solution, increments, x, z), payoff[:, None]], 1)
    after = jax.vmap(jax.vmap(event.fn), (None, 0, 0))(times, x, holding)
    if event.times is not None:
        dated = jnp.zeros(len(times), bool).at[_places(times, event.times)].set(True)
        after = jnp.where(dated[None], after, holding)
    end = jnp.argmax((after != holding).at[:, -1].set(True), axis=1)
    return end, jnp.take_along_axis(after, end[:, None], axis=1)[:, 0]


def _holding(problem: Problem, solution: Solution, increments: Array, x: Array, z: Array) -> Array:
    """The worth of not exercising at the start of each step, on one asset.

    y itself cannot tell: where exercise pays, it is the payoff plus ripples of either sign. So the
    next y is brought one step back, which multiplies degree n by (t_k / t_{k+1})^(n/2).
    """
    times, later = solution.times, solution.coefficients[1:]
    lengths, degrees = jnp.diff(times), jnp.arange(later.shape[1], dtype=times.dtype)
    damping = (times[:-1] / times[1:])[:, None] ** (degrees[None] / 2)
    expected = later * damping * jnp.exp(-problem.a(times[0]) * lengths)[:, None]
    earlier = updated(solution, coefficients=jnp.pad(expected, ((0, 1), (0, 0))))
    y, funding = earlier.along(increments)[1][:, :-1], problem.remainder
    if funding is None:
        return y
    return y - lengths[None] * jax.vmap(jax.vmap(funding), (None, 0, 0, 0))(
        times[:-1], x[:, :-1], y, z
    )
