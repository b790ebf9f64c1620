"""Replication on fresh paths: hold what z says, fund the cash at two rates, see what is left."""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._inputs import count
from .._numerics import finite, ratio
from ..engines.status import Status
from ..equation.problem import Problem
from ..equation.processes import correlation
from ..equation.stepwise import Stepwise
from ..solver import defaults
from ..solver.method import Method
from ..solver.solution import Solution, along
from ..solver.solve import solve
from ..tracing.compiling import compiled
from ..tracing.target import target
from .contracts.base import Contract
from .equation import hedging_bsde, prepared
from .markets.funded import Funded
from .settlement import settlement

MOST_STEPS, MOST_PATHS = 10_000, 10_000_000
_USUAL_STEPS = 52
_BATCH_NUMBERS = 2**21  # spots on a CPU
_PER_SPOT = 32  # numbers that a path holds for each. It is an estimate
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
    market: Funded,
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
    if not isinstance(market, Funded):
        raise ValueError(f"a hedge is not simulated in a {type(market).__name__} market")
    if market.has_jumps:
        raise ValueError("a hedge is not simulated in a market with jumps")
    bsde = hedging_bsde(contract, market, side=side)
    contract, market = prepared(contract, market)
    problem = Problem(bsde)
    _check(problem, market)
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
    spots = intervals * market.spot.size
    batch = min(paths, target().batch(max(1, _BATCH_NUMBERS // spots), _PER_SPOT * spots))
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


def _check(problem: Problem, market: Funded) -> None:
    if problem.states > market.spot.size:
        raise ValueError(
            f"a hedge needs a market with one factor for each asset, so not {type(market).__name__}"
        )
    if problem.horizon == 0:
        raise ValueError("maturity is 0, so there is nothing to hedge")
    least, shift = _measures(problem)
    if not least > 0:
        raise ValueError(
            "a hedge needs every vol above 0 and a correlation that is not singular; otherwise z "
            "does not say how much of each asset to hold"
        )
    if shift > _MOST_SHIFT:
        raise ValueError(
            f"the drift takes the paths {shift:.1f} standard deviations from where the hedge is "
            f"resolved, and the limit is {_MOST_SHIFT:g}; give a drift nearer to "
            f"{float(problem.a(problem.horizon)[0]):.4g} less the dividend"
        )


@compiled
def _measures(problem: Problem) -> tuple[Array, Array]:
    """The least noise that an asset has of its own, and how far the price of risk shifts W."""
    process, times = (
        problem.process(),
        problem.horizon * np.linspace(0.01, 0.99, 50, dtype=problem.dtype),
    )
    least = jnp.diagonal(process.generator(times[0], process.x0)[1]).min()
    return least, jnp.sqrt(
        problem.horizon * jnp.sum(jax.vmap(problem.b)(times) ** 2, axis=1).mean()
    )


@compiled
def _follow(
    problem: Problem,
    solution: Solution,
    market: Funded,
    trades: Bool[Array, " steps"],
    sign: float,
    paths: int,
    key: PRNGKeyArray,
) -> tuple[Array, Array, Array]:
    times, assets, process = solution.times, market.spot.size, problem.process()
    lengths = jnp.diff(times)
    normals = jax.random.normal(key, (paths, len(lengths), assets), times.dtype)
    increments = normals * jnp.sqrt(lengths)[None, :, None]
    decides = not all(event.moves for event in problem.events)
    _, holding, z = along(solution, increments, decides)
    x = jax.vmap(partial(process.path, times))(increments)
    dropped = jax.vmap(jax.vmap(problem.moved), (None, 0))(times, x)
    draws = jax.random.uniform(jax.random.fold_in(key, 1), (paths, len(lengths)), times.dtype)
    end, paid, reached = jax.vmap(partial(settlement, problem, times))(
        x, dropped, finite(holding), draws
    )

    def in_assets(t: Array, x: Array, z: Array) -> Array:
        """Several assets are log-normal, so their start serves for any state."""
        x = x if assets == 1 else process.x0
        return z.ravel() @ correlation.inverse(ratio(process.generator(t, x)[1], x.reshape(-1, 1)))

    inside = times[:-1] + 1e-4 * lengths
    wanted = sign * jax.vmap(jax.vmap(in_assets), (None, 0, 0))(inside, dropped[:, :-1], finite(z))
    table = market._forwards()
    lent, borrowed, reinvested = (
        jax.vmap(Stepwise(table.knots, table.values.get(name, table.values["rate"])).integral)(
            times
        )
        for name in ("rate", "borrow_rate", "dividend")
    )
    spot, dropped, reached = (each.reshape(paths, -1, assets) for each in (x, dropped, reached))
    kept = ratio(dropped, spot)[:, :-1]  # the rest is paid out in cash
    yields = jnp.exp(jnp.diff(reinvested.reshape(1, len(times), -1), axis=1))
    growth = ratio(reached[:, 1:], dropped[:, :-1]) * yields

    def gain(wanted: Array, kept: Array, growth: Array, end: Array, paid: Array) -> Array:
        def advance(state: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], Array]:
            (cash, before), (wanted, kept, growth, earned, owed, trade) = state, step
            held = jnp.where(trade, wanted, before * kept)
            cash += jnp.sum(before - held)
            cash *= jnp.exp(jnp.where(cash < 0, owed, earned))
            return (cash, held * growth), cash + jnp.sum(held * growth)

        premium = sign * solution.y0
        steps = wanted, kept, growth, jnp.diff(lent), jnp.diff(borrowed), trades
        wealth = jax.lax.scan(advance, (premium, jnp.zeros(assets, times.dtype)), steps)[1]
        return (jnp.concatenate([premium[None], wealth])[end] - sign * paid) * jnp.exp(-lent[end])

    hedged, unhedged = (jax.vmap(gain)(w, kept, growth, end, paid) for w in (wanted, 0 * growth))
    return hedged, unhedged, spot[:, -1]
