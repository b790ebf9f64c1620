"""Paths of one or more assets whose local variances are read from a table.

A step takes its growth, its mean variance and its dividends from whatever falls inside it. So the
grid need not hold the assets' own dates, and the steps do not multiply with the assets.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._inputs import nan_unless, updated
from ..._numerics import frozen, ratio, safe_sqrt
from ...equation.dated import closeness
from ...equation.driver import AffineDriver
from ...equation.processes import correlation as correlations
from ...equation.processes.stepped import Stepped
from ...equation.stepwise import Stepwise
from ..contracts.base import Contract
from .base import Dynamics
from .curves import Forwards
from .dividends import Dividends
from .processes import Positive, rounded_slopes
from .walk import SpotNodes, TabulatedWalk, WalkStep

_LEAST_DEVIATION = 0.01
_RATE_SLACK = 1e-5  # between two assets' log discount factors


class Asset(Protocol):
    """A market of one asset, with one rate."""

    spot: Array
    discrete_dividends: Dividends | None

    def _forwards(self) -> Forwards: ...

    def _typical_vol(self, maturity: Array) -> Array: ...

    def _vol_table(self, maturity: Array, spots: Array) -> Stepwise:
        """With a value for each of the spots, or NaN if the market is not valid."""


class DividendTable(NamedTuple):
    times: Float[Array, "assets dates"]
    kept: Float[Array, "assets dates"]  # the share of the spot
    cash: Float[Array, "assets dates"]  # over the growth of the forward until then
    near: Array

    def between(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The share that is kept, and the cash."""
        due = (self.times > start + self.near) & (self.times <= end + self.near)
        kept = jnp.maximum(jnp.where(due, self.kept, 1).prod(axis=1), jnp.finfo(end.dtype).eps)
        return kept, jnp.where(due, self.cash, 0).sum(axis=1)


class Tabulated(Positive, Stepped):
    """Each table has the assets along its first axis."""

    variance: Stepwise
    nodes: SpotNodes
    vol: Float[Array, " assets"]  # a typical one
    factor: Array | None
    payouts: DividendTable | None
    read_now: bool = eqx.field(static=True)

    least_steps: ClassVar[int] = 32
    # A fitted smile is sharpest at first. With even steps, an Asian in one was 2e-3 off, not 4e-4.
    spacing: ClassVar[tuple[float, float]] = (0.1, 1.6)
    takes_nodes: ClassVar[bool] = False

    def points(self, discontinuous: bool) -> int:
        """For a noise of 5e-4 in prices, and of 5e-3 in the greeks of an autocallable."""
        return 2**18 if self.x0.size > 4 else 2**17 if discontinuous or self.x0.ndim else 2**16

    @property
    def follows_kinks(self) -> bool:
        return self.read_now

    def deviation(self, horizon: Array) -> Array:
        return self.vol.max() * safe_sqrt(horizon)

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        x = self.confined(x).ravel()
        growth, variance = (
            jax.vmap(lambda own: own(t))(s) for s in (self.growth_rate, self.variance)
        )
        loads = jnp.diag(x * self.nodes.value(safe_sqrt(variance).T, jnp.log(x)))
        return x * growth, loads if self.factor is None else loads @ self.factor

    def driving(self, times: Array, increments: Array) -> Array:
        return increments if self.factor is None else increments @ self.factor.T

    def _step(self, t: Array, length: Array) -> WalkStep:
        end, nodes = t + length, self.nodes
        shares = jax.vmap(lambda own: ratio(own.spans(end) - own.spans(t), length))(self.variance)
        vols = safe_sqrt(jnp.einsum("ar,arn->na", shares, self.variance.values))
        each = jax.vmap(nodes.value, (None, 0))
        middles = (nodes.logs[1:] + nodes.logs[:-1]) / 2
        slopes = jnp.stack(rounded_slopes(lambda away: each(vols, middles + away), length), axis=-1)
        before, after = (_grown(self.growth_rate, time) for time in (t, end))
        if self.payouts is None:
            return WalkStep(length, after - before, vols, slopes, None)
        kept, cash = self.payouts.between(t, end)
        return WalkStep(length, after - before + jnp.log(kept), vols, slopes, cash * jnp.exp(after))

    def on(self, times: Array) -> TabulatedWalk:
        steps = jax.vmap(self._step)(times[:-1], jnp.diff(times))
        return TabulatedWalk(self.x0, self.valid, self, self.nodes, steps, self.factor)

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        return self.follow(t, length, x, self.driving(t, increment))

    def follow(self, t: Array, length: Array, x: Array, row: Array) -> Array:
        logs = self._step(t, length).taken(self.nodes, [jnp.log(self.confined(x)).ravel()], row)
        return jnp.exp(logs[0]).reshape(x.shape)


def _grown(growth_rate: Stepwise, t: Array) -> Float[Array, " assets"]:
    return jax.vmap(lambda own: own.integral(t))(growth_rate)


def _stacked(tables: Sequence[Stepwise]) -> Stepwise:
    """The shorter ones get pieces that never start."""
    most = max(len(table.knots) for table in tables)

    def padded(table: Stepwise) -> Stepwise:
        knots = jnp.pad(table.knots, (0, most - len(table.knots)), constant_values=jnp.inf)
        return Stepwise(knots, table.values[np.minimum(np.arange(most + 1), len(table.knots))])

    return jax.tree.map(lambda *each: jnp.stack(each), *map(padded, tables))


def _payouts(
    assets: Sequence[Asset], growth_rate: Stepwise, maturity: Array
) -> DividendTable | None:
    paid = [asset.discrete_dividends for asset in assets]
    if not (most := max(0 if own is None else len(own.times) for own in paid)):
        return None

    def rows(own: Dividends | None) -> Array:
        if own is None:
            return jnp.zeros((3, most), maturity.dtype)
        table = jnp.stack(jnp.broadcast_arrays(own.times, own.proportion, own.cash))
        return jnp.pad(table, ((0, 0), (0, most - len(own.times))))

    times, proportion, cash = jnp.stack([rows(own) for own in paid], axis=1)
    until = jnp.where(times > 2 * maturity, 0, times)  # or a remote one would overflow
    growth = jax.vmap(lambda own, times: jax.vmap(own.integral)(times))(growth_rate, until)
    return DividendTable(
        times, 1 - proportion, cash * jnp.exp(-growth), closeness(maturity) * maturity
    )


def dynamics_of(
    assets: Sequence[Asset],
    shape: tuple,
    correlation: Array | None,
    contract: Contract,
    y0_only: bool,
) -> Dynamics:
    maturity = contract.maturity
    spot = jnp.stack([asset.spot.reshape(()) for asset in assets])
    vol = jnp.stack([asset._typical_vol(maturity) for asset in assets])
    centre, unit = frozen((jnp.log(spot), jnp.maximum(vol * safe_sqrt(maturity), _LEAST_DEVIATION)))
    spots = jnp.exp((nodes := SpotNodes(centre, unit)).logs).T
    vols = _stacked([asset._vol_table(maturity, spots[i]) for i, asset in enumerate(assets)])
    tables = [asset._forwards() for asset in assets]
    rates, yields = (
        _stacked([Stepwise(table.knots, table.values[name].ravel()) for table in tables])
        for name in ("rate", "dividend")
    )
    growth_rate = updated(rates, values=rates.values - yields.values)
    factor, valid = correlations.factored(correlation, len(assets))
    valid &= jnp.stack([table.valid for table in tables]).all() & jnp.all(spot > 0)
    valid &= jnp.all(vols.values >= 0) & (jnp.ptp(_grown(rates, maturity)) < _RATE_SLACK)
    if (payouts := _payouts(assets, growth_rate, maturity)) is not None:
        kept, cash = payouts.between(-1 - payouts.near, 0 * maturity)
        spot = jnp.maximum(kept * spot - cash, jnp.finfo(spot.dtype).eps * spot)
    forward = Tabulated(
        x0=nan_unless(valid, spot.reshape(shape)),
        valid=valid,
        growth_rate=growth_rate,
        variance=updated(vols, values=vols.values**2),
        nodes=nodes,
        vol=frozen(vol),
        factor=factor,
        payouts=payouts,
        read_now=contract.may_read_now,
    )
    rate = Stepwise(tables[0].knots, tables[0].values["rate"])
    earned = rate.mean(maturity) if y0_only else rate.simplest()
    breaks = None if y0_only or not len(rate.knots) else rate.knots
    driver = updated(AffineDriver(earned, earned), b=None)
    return Dynamics(forward, driver, breaks, rate=rate, vol=vol.reshape(shape))
