"""The Black–Scholes market, with different rates for lending and borrowing."""

from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._inputs import common_shape, concrete, nan_unless, positive, real, updated
from ..._numerics import frozen, ratio, safe_sqrt
from ...equation.laws import Jumps
from ...equation.processes import correlation as correlations
from ...equation.processes.base import Forward
from ...equation.processes.geometric import GeometricBrownian
from ...equation.stepwise import Stepwise
from ...tracing.cautions import warn_caller
from ..contracts.base import Contract
from ..contracts.clauses import Paid
from ..dates import counted_from
from . import constant_rate, curves
from .base import Dynamics
from .curved import Curved
from .curves import Curve, Forwards, Level
from .dividends import Dividends
from .funded import Funded
from .funding import funding, has_one_rate, most_shift, shift_of
from .jumps import of_spot

_PERCENTAGES = {"vol": 9.0, "rate": 3.0}  # above which no market has stayed for long
_REACH, _WIDEST = 3.5, 1.5  # in standard deviations; the most that one is, of the log spot


def warn_of_percent(**terms: Level) -> None:
    for name, level in terms.items():
        known = concrete(curves.values_of(level))
        if known is not None and (least := known.min()) > _PERCENTAGES[name]:
            warn_caller(
                f"{name} {least:g} means {least:.0%} a year; for {least:g} percent, give "
                f"{least / 100:g}",
                UserWarning,
            )


class BlackScholes(Funded):
    """Log-normal assets. Rates are continuously compounded, and everything is per year.

    `vol`, `rate`, `borrow_rate` and `dividend` may each be a `Curve`. Axes always mean assets;
    batch markets with `jax.vmap`.

    Args:
        spot, vol, dividend: a number, or one for each asset. The dividend is a yield.
        rate: what cash earns.
        borrow_rate: what borrowed cash costs, at least `rate`. None means the one rate.
        drift: of the price itself, by default rate − dividend. It moves paths, not prices.
        correlation: one number for all pairs, or a matrix. None means independent assets.
        discrete_dividends: `Dividends` on dates, for one asset.
        jumps: `NormalJumps`, `ExponentialJumps` or `DiscreteJumps` in the log spot of one asset,
            as in Merton's and Kou's models. The drift makes up for them, so the forward stays.
        date: today's, from which any dates count, as days over 365.
    """

    spot: Array
    vol: Level
    rate: Level
    borrow_rate: Level | None
    dividend: Level
    drift: Array | None
    correlation: Array | None
    discrete_dividends: Dividends | None
    jumps: Jumps | None
    _needs_both_rates: bool = eqx.field(static=True, default=False, init=False, repr=False)

    def __init__(
        self,
        spot: Any,
        vol: Any,
        rate: Any,
        *,
        borrow_rate: Any = None,
        dividend: Any = 0.0,
        drift: Any = None,
        correlation: Any = None,
        discrete_dividends: Dividends | None = None,
        jumps: Jumps | None = None,
        date: Any = None,
    ):
        self.spot, self.vol = positive("spot", spot), curves.level("vol", vol)
        self._set_terms(rate, borrow_rate, dividend, discrete_dividends, date)
        self.jumps = of_spot(jumps, self.spot)
        curves.require_rising_variance(counted_from(self.date, self.vol))
        warn_of_percent(vol=self.vol, rate=self.rate)
        self.drift = None if drift is None else real("drift", drift)
        each = {
            name: np.empty(curves.shape_of(getattr(self, name))) for name in ("vol", "dividend")
        }
        shape = common_shape(spot=self.spot, **each, drift=self.drift)
        if len(shape) > 1 or self.spot.shape != shape:
            raise ValueError(
                f"spot must have one entry for each asset, but has shape {self.spot.shape} where "
                f"vol, dividend and drift make {shape}. To batch markets, use jax.vmap"
            )
        self.correlation = correlations.checked(correlation, shape)

    @property
    def _has_curves(self) -> bool:
        levels = (self.vol, self.rate, self.borrow_rate, self.dividend)
        return any(isinstance(x, Curve) for x in levels)

    @property
    def _is_flat(self) -> bool:
        """Whether its assets are geometric Brownian motions."""
        return self.discrete_dividends is None and not (self._has_curves or self.has_jumps)

    @property
    def transposes(self) -> bool:
        return self.has_jumps and self.is_linear

    @property
    def funds_paths(self) -> bool:
        return not self.has_jumps

    @property
    def is_timeless(self) -> bool:
        return self._is_flat and self.spot.size == 1

    def specialised(self, *books: Contract) -> Self:
        """One constant rate stands in for two only if they are equal, or the vol is very low."""
        finals = [book for book in books if book.is_final]
        if not (self.is_timeless and finals) or self.borrow_rate is None:
            return self
        terms = self.rate, self.borrow_rate, self.vol, *(book.maturity for book in finals)
        known = [x.ravel() for x in map(concrete, terms) if x is not None]
        if len(known) < len(terms):
            return self
        lend, borrow, vol, *maturities = known
        apart = (borrow - lend) * np.sqrt(np.concatenate(maturities))
        most = 0.999 * most_shift(finals[0], 1) * vol  # clear of the limit, however that rounds
        return updated(self, _needs_both_rates=bool(np.all((apart > 0) & (apart < most))))

    def reach(self, horizon: Array) -> Array:
        rates = {name: x.reshape(()) for name, x in self._forwards(vol=self.vol).values.items()}
        lend, deviation = rates["rate"], rates["vol"] * safe_sqrt(horizon)
        drift = (
            jnp.abs(lend - rates["dividend"]) + rates.get("borrow_rate", lend) - lend
        ) * horizon
        # Under a strong drift, y has layers that only a solve's short first steps resolve.
        gentle = (drift <= deviation) & (deviation <= _WIDEST)
        return jnp.where(gentle, _REACH * deviation, 0)

    def _least_vol(self) -> Array:
        return curves.values_of(self.vol)

    def _by_asset(self, values: Array) -> Array:
        """With shape (pieces, assets)."""
        return jnp.broadcast_to(values.reshape(len(values), -1), (len(values), self.spot.size))

    def _implied(self, table: Forwards, maturity: Array) -> Array:
        """The flat volatilities with the same variances at the maturity."""
        vols = self._by_asset(table.values["vol"])
        means = (
            safe_sqrt(Stepwise(table.knots, vols**2).mean(maturity)) if len(vols) > 1 else vols[0]
        )
        return jnp.where(jnp.all(vols >= 0), means, jnp.nan)

    def _typical_vol(self, maturity: Array) -> Array:
        return self._implied(self._forwards(vol=self.vol), maturity)[0]

    def _vol_table(self, maturity: Array, spots: Array) -> Stepwise:
        table = Forwards({"vol": self.vol}, self.spot)
        vols = nan_unless(table.valid, self._by_asset(table.values["vol"]))
        return Stepwise(self._ahead(table.knots), jnp.tile(vols, (1, len(spots))))

    def _flattened(self, table: Forwards, maturity: Array) -> Self:
        """The flat market whose spots have the same law at the maturity."""
        means = {name: Stepwise(table.knots, x).mean(maturity) for name, x in table.values.items()}
        vol, correlation = self._implied(table, maturity), self.correlation
        if "borrow_rate" in means:  # rounding may have crossed them
            means["borrow_rate"] += frozen(jnp.maximum(means["rate"] - means["borrow_rate"], 0))
        if correlation is not None and len(vol) > 1 and isinstance(self.vol, Curve):
            own = ratio(self._by_asset(table.values["vol"]), vol[None])
            overlap = Stepwise(table.knots, own[:, :, None] * own[:, None]).mean(maturity)
            correlation = correlations.as_matrix(
                overlap * correlations.as_matrix(correlation, len(vol)), len(vol)
            )
        means |= {"vol": vol.reshape(self.spot.shape), "spot": nan_unless(table.valid, self.spot)}
        return updated(self, **means, correlation=correlation)

    def dynamics(self, contract: Contract, sign: Array, any_drift: bool) -> Dynamics:
        table, maturity = self._forwards(vol=self.vol), contract.maturity
        only_the_law = any_drift and contract.is_final and has_one_rate(contract, table)
        if only_the_law and self._has_curves and self.discrete_dividends is None:
            return self._flattened(table, maturity).dynamics(contract, sign, any_drift)

        vols, yields = (self._by_asset(table.values[name]) for name in ("vol", "dividend"))
        factor, valid = correlations.factored(self.correlation, self.spot.size)
        spanned = jnp.all(vols > 0, axis=1) & (factor is None or jnp.all(jnp.diagonal(factor) > 0))

        def unloaded(u: Array) -> Stepwise:
            w = ratio(u, vols)
            w = w if factor is None else w @ correlations.inverse(factor).T
            return Stepwise(table.knots, w.reshape(-1, *self.spot.shape))

        leverage, implied = unloaded(jnp.ones_like(vols)), self._implied(table, maturity)
        shift, centring = self._shift(contract, table, leverage, spanned, implied), None
        two_rates = self.borrow_rate is not None and not self._needs_both_rates
        if self._is_flat and contract.is_final and two_rates:
            terms: Any = (self.spot, self.vol, self.dividend, self.rate, self.borrow_rate)
            flat = constant_rate.Flat(Paid(contract.payoff, self.spot.size), maturity, sign, *terms)
            centring = partial(constant_rate.centring, flat, shift)
        funded = funding(contract, table, sign, leverage, shift, self.spot.size, centring)

        drift = neutral = funded.rate[:, None] - yields
        risk_price = None
        if not any_drift and not (self.has_jumps and contract.reads_path):
            given = table.values["rate"][:, None] - yields
            given = given if self.drift is None else self._by_asset(self.drift[None])
            # Without a full set of noises, any other drift would be an arbitrage.
            drift = jnp.where(spanned[:, None], given, neutral)
            risk_price = unloaded(drift - neutral)
        if self._is_flat:
            forward: Forward = GeometricBrownian(
                self.spot, 0 * self.spot, self.vol, self.correlation
            )
            forward = updated(forward, drift=drift[0].reshape(self.spot.shape))
        else:
            growth, scale = Stepwise(table.knots, drift), Stepwise(table.knots, vols)
            valid &= jnp.all(vols >= 0) & jnp.all(self.spot > 0)
            forward = Curved(
                x0=self.spot, valid=valid, factor=factor, growth_rate=growth, vol=scale
            )
        vol = implied.reshape(self.spot.shape)
        dynamics = self._dynamics(contract, forward, table, funded, vol, risk_price)
        equal = None if centring is None else jnp.asarray(self.borrow_rate == self.rate)
        return dynamics._replace(equal_rates=equal)

    def _shift(
        self,
        contract: Contract,
        table: Forwards,
        leverage: Stepwise,
        spanned: Array,
        implied: Array,
    ) -> Array:
        """How many standard deviations of W lie between the paths at the two rates."""
        if self.borrow_rate is None or (self.spot.size == 1 and not contract.reads_path):
            return shift_of(table, contract.maturity, implied[0])
        gaps = table.values["borrow_rate"] - table.values["rate"]
        spans = leverage.spans(contract.maturity)
        per_rate = jnp.where(spanned, jnp.sum(self._by_asset(leverage.values) ** 2, 1), jnp.inf)
        squares = jnp.where((gaps > 0) & (spans > 0), frozen(spans * gaps**2 * per_rate), 0)
        return jnp.sqrt(squares.sum())

    def shifts(self) -> dict[str, Array]:
        if self.spot.size == 1:
            return super().shifts()
        return super().shifts() | {"correlation": correlations.origin(self.correlation, self.spot)}

    def shifted(self, shifts: dict[str, Array]) -> Self:
        return updated(
            super().shifted(shifts),
            vol=curves.raised(self.vol, shifts["vega"]),
            correlation=correlations.shifted(self.correlation, shifts.get("correlation")),
        )
