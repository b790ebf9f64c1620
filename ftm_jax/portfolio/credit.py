"""Adjustments for default and for funding, and the exposure that they come from."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._inputs import Module, concrete, nan_unless, nonnegative, real, require, updated
from .._numerics import frozen
from ..equation.stepwise import Stepwise
from ..pricing.dates import Dates, counted_from, time_or_date
from ..pricing.groups import Grouped
from ..pricing.markets import curves
from ..pricing.markets.base import Market
from ..pricing.markets.curves import Curve, Level
from ..pricing.markets.uncertain import UncertainVol
from ..pricing.netting.adjustment import Adjustment, Exposure, Parts
from ..pricing.netting.netted import Netted, clean_value
from ..pricing.portfolio import Portfolio
from ..sampling.cells import positive_part
from ..solver.grade import REFUSED
from ..solver.method import Method
from ..tracing.cautions import warn_caller

_LEVELS = ("hazard", "own_hazard", "borrow", "lend")
_NO_THRESHOLD = 1e18  # whose square single precision still holds
_ROUNDING = 1e-6  # of a forward hazard between two knots with the same chance of survival


class Credit(Module):
    """The terms with one counterparty. Defaults are independent of the market.

    Args:
        hazard, own_hazard: the rate of default of the counterparty, and of the holder. A `Curve`
            holds the mean from now to each of its times.
        recovery, own_recovery: the share of a debt that each still pays on default.
        funding: the holder's spread over the market's rate, or a pair (borrow, lend). Each may be
            a `Curve`.
        threshold: the value beyond which either side posts collateral.

    Example:
        >>> ftm.Credit(ftm.Curve([1, 5], [0.01, 0.02]), own_hazard=0.005, funding=(0.01, 0.0))
    """

    hazard: Level
    recovery: Array
    own_hazard: Level
    own_recovery: Array
    funding: Level | tuple[Level, Level]
    threshold: Array

    def __init__(
        self,
        hazard: Any = 0.0,
        recovery: Any = 0.4,
        *,
        own_hazard: Any = 0.0,
        own_recovery: Any = 0.4,
        funding: Any = 0.0,
        threshold: Any = float("inf"),
    ):
        self.hazard, self.own_hazard = _hazard("hazard", hazard), _hazard("own_hazard", own_hazard)
        self.recovery = _share("recovery", recovery)
        self.own_recovery = _share("own_recovery", own_recovery)
        if isinstance(funding, Curve) or not (
            isinstance(funding, tuple | list) or jnp.ndim(funding)
        ):
            self.funding = _level("funding", funding)
        elif len(funding) == 2:
            self.funding = _level("funding", funding[0]), _level("funding", funding[1])
        else:
            raise ValueError(f"funding must be one spread or a pair (borrow, lend), got {funding}")
        self.threshold = _one("threshold", real("threshold", threshold, finite=False))
        require("threshold", self.threshold, lambda x: x >= 0, "zero or positive")

    def _in_years(self, market: Market) -> "Credit":
        """With a pair of spreads."""

        def counted(part: Any) -> Any:
            return counted_from(market.date, part)

        pair = self.funding if isinstance(self.funding, tuple) else (self.funding,) * 2
        credit = jax.tree.map(
            counted, updated(self, funding=pair), is_leaf=lambda part: isinstance(part, Curve)
        )
        return updated(credit, **{n: _hazard(n, getattr(credit, n)) for n in _LEVELS[:2]})


def _one(name: str, value: Any) -> Any:
    if shape := curves.shape_of(value):
        raise ValueError(f"{name} must be one number at a time, got shape {shape}; use jax.vmap")
    return value


def _level(name: str, value: Any) -> Level:
    return _one(name, curves.level(name, value))


def _share(name: str, value: Any) -> Array:
    share = _one(name, real(name, value))
    require(name, share, lambda x: (x >= 0) & (x <= 1), "between 0 and 1, as 0.4 for 40%")
    return share


def _hazard(name: str, value: Any) -> Level:
    hazard = _level(name, value)
    require(name, curves.values_of(hazard), lambda x: x >= 0, "zero or positive")
    if isinstance(hazard, Curve) and not isinstance(hazard.times, Dates):
        times, values = concrete(hazard.times), concrete(hazard.values)
        if times is not None and values is not None:
            for k in np.flatnonzero(curves.slopes(times, values) < -_ROUNDING)[:1]:
                raise ValueError(
                    f"{name} is negative between the times {times[k - 1]:g} and {times[k]:g}, as "
                    f"{name} · t falls there; a Curve holds the mean from now to each time"
                )
    return hazard


class _Defaults(Adjustment):
    """The parts are cva, dva and fva."""

    threshold: Array

    count: ClassVar[int] = 3

    @classmethod
    def of(cls, market: Market, credit: Credit) -> "_Defaults":
        spreads: Any = credit.funding
        given = dict(zip(_LEVELS, (credit.hazard, credit.own_hazard, *spreads), strict=True))
        table = market._forwards(**given)
        rate, hazard, own, borrow, lend = (table.values[name] for name in ("rate", *_LEVELS))
        losses = 1 - jnp.stack([credit.recovery, credit.own_recovery])
        valid = jnp.all(jnp.minimum(hazard, own) >= -_ROUNDING) & (credit.threshold >= 0)
        valid &= table.valid & jnp.all((losses >= 0) & (losses <= 1))
        rows = [rate, rate + hazard + own, losses[0] * hazard, losses[1] * own, borrow, lend]
        levels = Stepwise(table.knots, nan_unless(valid, jnp.stack(rows, axis=1)))
        return cls(levels, jnp.minimum(credit.threshold, _NO_THRESHOLD))

    def source(self, row: Array, value: Array, hedge: Array, own: Parts, hedges: Parts) -> Parts:
        owed, owing = (
            positive_part(x) - positive_part(x - self.threshold) for x in (value, -value)
        )
        funded = owed - owing - own[0] + own[1] - own[2]
        spread = row[5] * funded + (row[4] - row[5]) * positive_part(funded)
        return jnp.stack([row[2] * owed, row[3] * owing, spread])


class Adjustments(NamedTuple):
    """value = clean − cva + dva − fva, for the holder.

    Attributes:
        clean: the value at the market's rate, if nobody could default.
        cva, dva: what the counterparty's default is expected to cost, and the holder's own to save.
        fva: the cost of funding what is not collateralised.
        error: an estimate of how far any of these may be off. It has no derivative.
    """

    value: Array
    clean: Array
    cva: Array
    dva: Array
    fva: Array
    error: Array


def _with_one_law(market: Market) -> Market:
    if isinstance(market, UncertainVol):
        raise ValueError(
            "adjustments and exposure are means over the paths of the spot, and UncertainVol gives "
            "those no one law; use a BlackScholes at a volatility of your choice"
        )
    return market


def xva(
    portfolio: Portfolio,
    market: Market,
    credit: Credit,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Adjustments:
    """The value of a portfolio that is netted with one counterparty, and its adjustments.

    Europeans on up to three states are solved on the grid, and all other portfolios on paths.
    `jax.grad` works in the market and in the credit.

    Args:
        method: its `sampler` puts any portfolio on paths, and `steps` is a count. With
            `MarkovChaos`, it sets the sizes of the grid.
        key, mesh: for the paths, as in `price`.

    Example:
        >>> held = ftm.Portfolio([(100, ftm.European(ftm.Call(100) - ftm.Put(100), 2))])
        >>> ftm.xva(held, ftm.BlackScholes(100, 0.25, 0.02), ftm.Credit(0.02, funding=0.01))
    """
    if not isinstance(credit, Credit):
        raise TypeError(f"credit must be a Credit, got {credit!r}")
    netted = Netted.of(portfolio, _with_one_law(market), method, key, mesh)
    if market.has_two_rates:
        warn_caller(
            "xva takes the clean value at the market's rate, and does not use its borrow_rate; "
            "give the spread as the funding of the Credit",
            UserWarning,
        )
    netted, credit = netted._replace(market=netted.market.lending()), credit._in_years(market)
    grouped = Grouped.of(portfolio, market)
    grouped.warn_of_expired()
    clean, doubt = clean_value(grouped, key, mesh)
    found = netted.solve_adjustments(_Defaults.of, credit, clean)
    error, size = found.errors.sum(), jnp.abs(found.parts).sum()
    if concrete((error, size, doubt)) is not None and error > REFUSED * size + doubt:
        warn_caller(
            f"the adjustments come to {size:.6g}, and may be off by {error:.2g}, as the positions "
            "nearly cancel or seldom pay; give a method with more points"
        )
    # Rounding must not make a loss negative, nor take away its derivatives at a hazard of 0.
    cva, dva = found.parts[:2] - frozen(jnp.minimum(found.parts[:2], 0))
    fva = found.parts[2]
    return Adjustments(clean - cva + dva - fva, clean, cva, dva, fva, frozen(error + doubt))


def exposure(
    portfolio: Portfolio,
    market: Market,
    times: Any,
    method: Method | None = None,
    *,
    quantile: Any = 0.95,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Exposure:
    """The `positive`, `negative` and `peak` exposure, each with the shape of the times.

    They are of the holder's clean value, before any collateral, and are not discounted. What is due
    at a time still counts then. A position that was exercised or knocked out does not, and after
    the last maturity all three are 0.

    Args:
        times: in years, or dates.
        quantile: the chance that the value is at most the peak.
        method, key, mesh: as for `xva`.

    Example:
        >>> held = ftm.Portfolio([(100, ftm.European(ftm.Call(100) - ftm.Put(100), 2))])
        >>> ftm.exposure(held, ftm.BlackScholes(100, 0.25, 0.02), [0.5, 1, 2]).peak
    """
    netted = Netted.of(portfolio, _with_one_law(market), method, key, mesh)
    times = time_or_date("times", times, nonnegative)
    if isinstance(times, Dates):
        times = times.years_from(market.date)
        require(
            "times", times, lambda x: x >= 0, f"on or after the market's {market.date}, in years"
        )
    quantile = _one("quantile", real("quantile", quantile))
    require("quantile", quantile, lambda x: (x > 0) & (x < 1), "between 0 and 1, as 0.95 for 95%")
    grouped, known = Grouped.of(portfolio, market), concrete(times)
    grouped.warn_of_expired()
    found = netted.exposure(jnp.ravel(times), quantile)
    found = jax.tree.map(lambda x: x.reshape(times.shape), found)
    if not netted.on_grid(1) and (known is None or not known.all()):
        clean = clean_value(grouped, key, mesh)[0]
        now = (jnp.maximum(sign * clean, 0) for sign in (1, -1, 1))
        found = Exposure(*(jnp.where(times == 0, *both) for both in zip(now, found, strict=True)))
    return nan_unless(jnp.all(times >= 0) & (quantile > 0) & (quantile < 1), found)
