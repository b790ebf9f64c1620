"""Europeans as payments on one grid, with their adjustments as further components of y."""

from contextlib import nullcontext
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._inputs import updated
from ..._numerics import frozen, safe_sqrt
from ...engines.grid.space import MarkovChaos
from ...equation.bsde import BSDE
from ...equation.dated import Event, closeness
from ...equation.problem import Problem
from ...equation.stepwise import Stepwise
from ...solver import defaults
from ...solver.method import Method
from ...solver.run import run
from ...solver.solution import Solution
from ...tracing.known import Known, Rough
from ...tracing.levels import SMOOTH
from ..contracts.base import Contract
from ..contracts.clauses import Paid
from ..equation import build, sign_of
from ..markets.base import Market
from .adjustment import Adjusted, Adjustment
from .positions import Holding, Positions, spanning

# The engine judges each component by its own size, and refuses one that is nothing but rounding.
# So all of them are raised by this share of the payments' gross size.
_OFFSET = 1e-2
_SPACING = (0.2, 0.5)  # which gives a week's option four steps in a year's portfolio


def may_be_discontinuous(paid: Known) -> bool:
    return paid.jumps or paid.hidden == Rough.JUMP


class Payments(Known):
    """As an event, it adds what is due to the first component of y."""

    holdings: list[Holding]
    start: Array  # a state, at which those that are not due are read, so that they show no kink
    near: Array
    assets: int = eqx.field(static=True)

    def _paid(self, contract: Contract) -> Paid:
        return Paid(contract.payoff, self.assets)

    def amount(self, t: Array, x: Array) -> Array:
        def due(contract: Contract, quantity: Array) -> Array:
            now = jnp.abs(contract.maturity - t) <= self.near
            return jnp.where(now, quantity * self._paid(contract)(jnp.where(now, x, self.start)), 0)

        total = jnp.zeros((), x.dtype)
        for holding in self.holdings:
            # Only a few levels are followed. On hats a kink can do without, but no jump can.
            spared = x.size == 1 and not may_be_discontinuous(self._paid(holding.contract))
            with jax.named_scope(SMOOTH) if spared else nullcontext():
                total += (jax.vmap(due) if holding.quantity.ndim else due)(*holding).sum()
        return total

    def gross(self, spread: Array) -> Array:
        """The size of all of them, if the logs of the spots move by about so much."""
        is_spot = np.arange(self.start.size).reshape(self.start.shape) < self.assets
        states = [self.start * jnp.exp(jnp.where(is_spot, n * spread, 0)) for n in (-2, 0, 2)]

        def size(contract: Contract, quantity: Array) -> Array:
            return sum(jnp.abs(quantity * self._paid(contract)(x)) for x in states) / 3  # type: ignore[return-value]

        sizes = ((jax.vmap(size) if own.quantity.ndim else size)(*own) for own in self.holdings)
        return frozen(sum(each.sum() for each in sizes))  # type: ignore[return-value]

    def __call__(self, t: Array, x: Array, y: Array) -> Array:
        return y + jnp.where(np.arange(y.size).reshape(y.shape) == 0, self.amount(t, x), 0)

    def kinks(self, x: Array) -> Array:
        """None is ever 0, but with three a cell of hats is integrated in four pieces."""
        return jnp.ones(3 if x.size == 1 else 0, x.dtype)

    @property
    def jumps(self) -> bool:
        return any(may_be_discontinuous(self._paid(holding.contract)) for holding in self.holdings)

    @property
    def of_first(self) -> bool:
        return self.assets == 1


class _Constant(Known):
    values: Float[Array, " m"]
    assets: int = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return self.values

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def entries(self) -> set[int]:
        return set(range(self.assets))  # which the payments read, so they get the most nodes


class _Driver(Known):
    adjustment: Adjustment
    offset: Array
    leverage: Known | None  # what the hedge holds is z times this

    def __call__(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        row, y, held = self.adjustment.levels(t), y - self.offset, 0 * y
        if self.leverage is not None:
            held = (z * self.leverage(t, x)[None]).reshape(len(y), -1).sum(axis=1)
        sources = self.adjustment.source(row, y[0], held[0], y[1:], held[1:])
        return jnp.concatenate([row[0] * y[:1], row[1] * y[1:] - sources])

    @property
    def shape(self) -> tuple[int, ...]:
        return (1 + self.adjustment.count,)

    @property
    def is_sharp(self) -> bool:
        return True

    def reads(self, *places: int) -> bool:
        return places != (1,) and (self.leverage is not None or places != (3,))

    def pull(self, t: Array, x: Array) -> Array | None:
        return None if self.leverage is None else self.adjustment.levels(t)[2] * self.leverage(t, x)


def lending_rate(market: Market) -> Stepwise:
    table = market._forwards()
    return Stepwise(table.knots, table.values["rate"])


def clean_equation(positions: Positions, market: Market, horizon: Array) -> tuple[BSDE, Array]:
    """Of the Europeans alone, with y raised by an offset that earns interest, and that offset."""
    bsde, dynamics, underlying = build(spanning(horizon), market.lending(), sign_of("seller"), True)
    holdings = [holding for holding in positions.holdings if holding.contract.is_final]
    start, assets = frozen(bsde.forward.x0), market.spot.size
    payments = Payments(holdings, start, closeness(horizon) * horizon, assets)
    offset = _OFFSET * payments.gross(underlying.vol.max() * safe_sqrt(horizon))
    events = (Event(payments, positions.payments), *dynamics.events)
    terminal = _Constant(offset[None], assets)
    return BSDE(bsde.forward, bsde.driver, terminal, horizon, events=events), offset


def solve_on_grid(problem: Problem, method: Method | None = None, finer: int = 1) -> Solution:
    """On the grid, with `finer` times the default sizes."""
    method = method or Method()
    space = method.space or MarkovChaos.default(problem, 1, None).resized(2 * (finer - 1))
    steps = finer * space.default_steps(problem, 2)[0] if method.steps is None else method.steps
    method = Method(space, steps, method.sampler, method.scheme, spacing=method.spacing or _SPACING)
    return run(problem, defaults.plan(problem, method), None, None, y0_only=False, checked=True)


def solve_adjustments(
    positions: Positions, market: Market, adjustment: Adjustment, method: Method | None, finer: int
) -> Adjusted:
    bsde, offset = clean_equation(positions, market, positions.horizon)
    leverage, resolved = None, jnp.array(True)
    if adjustment.reads_hedge:
        funded = market.dynamics(spanning(positions.horizon), jnp.ones_like(offset), True)
        leverage, resolved = funded.driver.remainder.leverage, jnp.asarray(funded.resolved)  # type: ignore[attr-defined]
    forward, knots = bsde.forward, adjustment.levels.knots
    if len(knots) > len(market.lending()._forwards().knots):
        breaks = knots if forward._breaks is None else jnp.concatenate([forward._breaks, knots])
        forward = updated(forward, _breaks=jnp.sort(breaks))
    terminal = updated(cast(Known, bsde.terminal), values=jnp.full(1 + adjustment.count, offset))
    driver = _Driver(adjustment, offset, leverage)
    bsde = updated(bsde, forward=forward, driver=driver, terminal=terminal)
    found = solve_on_grid(Problem(bsde), method, finer)
    return Adjusted(found.y0[1:] - offset, found.error[1:], found.status, resolved)
