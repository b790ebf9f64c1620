"""Markets that move while each strike and expiry keeps its implied volatility."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs import concrete, internal, updated
from ..pricing.markets.base import Market
from ..pricing.markets.black_scholes import BlackScholes
from ..pricing.markets.curves import Curve, lifted_root, slopes, values_of
from ..pricing.markets.joint import Joint
from ..pricing.markets.local_vol import LocalVol
from ..tracing.known import Known
from .smile import Smile, smile_of

# Below this, the moved smile has an arbitrage or nearly so. The local vol then stops at 7 times.
_LEAST_DENSITY = 0.02
_LEAST_LEFT = 0.1  # of an implied volatility in the wings, and of the local one
_KNOTS = 96  # with these, a steep curve of two knots keeps a change of value to 1e-3


class Restruck(Known):
    """Dupire's formula for a smile, after its forward, its level or the time has moved."""

    vol: Known
    smile: Smile
    rise: Array  # of the log spot
    added: Array  # to the implied volatilities
    waited: Array  # years

    def kinks_with(self, place: int) -> bool:
        return self.vol.kinks_with(place)

    @property
    def _valid(self) -> Array:
        return getattr(self.vol, "_valid", jnp.array(True))

    def __call__(self, t: Array, spot: Array) -> Array:
        local = self.vol(t, spot).astype(spot.dtype).reshape(())
        (y, old), left = self.smile.at(t, spot), jnp.maximum(t - self.waited, 0)
        new = old._replace(vol=jnp.maximum(old.vol + self.added, _LEAST_LEFT * old.vol))
        moved = y - self.rise + self.smile.forward.growth_rate.integral(self.waited)
        before, after = (
            jnp.maximum(x, _LEAST_DENSITY) for x in (old.density(t, y), new.density(left, moved))
        )
        share = 1 - self.waited / jnp.maximum(t, self.waited + jnp.finfo(t.dtype).eps)
        growth = new.vol * (new.vol + share * (local**2 * before / old.vol - old.vol))
        least = (_LEAST_LEFT * local) ** 2 + jnp.finfo(t.dtype).eps ** 2
        return jnp.sqrt(jnp.maximum(growth / after, least))


class StickyLocalVol(LocalVol):
    """It has one more greek, "strike_delta". If it `_sticks`, "delta" is that too."""

    _moves: Restruck = internal()
    _sticks: bool = eqx.field(static=True, default=False, init=False)

    __init__ = LocalVol.__init__

    @classmethod
    def of(cls, market: LocalVol, horizon: Any, sticks: bool) -> Self:
        horizon = (
            np.asarray(horizon, market.spot.dtype) if concrete(horizon) is not None else horizon
        )
        smile, zero = smile_of(market, horizon), np.zeros((), market.spot.dtype)
        if (table := concrete(smile.table)) is not None and np.isnan(table).any():
            raise ValueError(
                "the implied volatilities of this local volatility cannot be found, so they cannot "
                "be held; check that it is positive and finite"
            )
        self = object.__new__(cls)
        moves = Restruck(None, smile, zero, zero, zero)  # type: ignore[arg-type]
        vars(self).update(vars(market), _moves=moves, _sticks=sticks)
        return self

    @property
    def moves_with_spot(self) -> bool:
        return self._sticks

    def _local_vol(self) -> Restruck:
        return updated(self._moves, vol=self.vol)

    def shifts(self) -> dict[str, Array]:
        return super().shifts() | {"strike_delta": jnp.zeros_like(self.spot)}

    def shifted(self, shifts: dict[str, Array]) -> Self:
        both = shifts["delta"] + shifts["strike_delta"]
        rise = jnp.log1p((both if self._sticks else shifts["strike_delta"]) / self.spot)
        moves = updated(self._moves, rise=self._moves.rise + rise)
        return updated(super().shifted(shifts | {"delta": both}), _moves=moves)


def can_stick(market: Market) -> bool:
    return isinstance(market, BlackScholes | LocalVol | Joint) and not market.has_jumps


def sticky(market: Market, horizon: Any, sticks: bool = False) -> Market:
    """Ready to hold its implied volatilities up to the horizon. One with no smile stays."""
    if isinstance(market, Joint):
        return market.with_each(lambda each: sticky(each, horizon, sticks))
    has_smile = isinstance(market, LocalVol) and can_stick(market)
    return StickyLocalVol.of(market, horizon, sticks) if has_smile else market  # type: ignore[arg-type]


def in_scenario(market: Any, spot: float, vol: float, years: float) -> Market:
    """A `sticky` market, with a relative change of each spot and some volatility added."""
    if isinstance(market, Joint):
        return market.with_each(lambda each: in_scenario(each, spot, vol, years))
    rise, added, waited = np.array([np.log1p(spot), vol, years], market.spot.dtype)
    passed = 0
    if (paid := getattr(market, "discrete_dividends", None)) is not None:
        gone = paid._before(waited)
        market, passed = updated(market, discrete_dividends=paid._without(gone)), gone.sum()
    if isinstance(market, StickyLocalVol):
        smile = market._moves.smile
        _check_vols(smile.table[:, smile.table.shape[1] // 2, 0], vol)
        # A dividend that is gone raises the forward, as a rise of the spot does.
        lifted = rise - smile.forward.dropped.values[passed]
        moves = updated(market._moves, rise=lifted, added=added, waited=waited)
        market = updated(market, _moves=moves)
    elif isinstance(market, BlackScholes) and can_stick(market):
        _check_vols(values_of(market.vol), vol)
        market = updated(market, vol=_held(market.vol, added, waited))
    else:
        _check_vols(market._least_vol(), vol)
        market = market.shifted(jax.tree.map(jnp.zeros_like, market.shifts()) | {"vega": added})
    return updated(market, spot=market.spot * np.exp(rise)).aged(np.asarray(waited))


def with_finer_curve(market: Market, horizon: Any) -> Market:
    """The same market. A scenario holds the implied volatilities of a curve only at its knots."""
    if isinstance(market, Joint):
        return market.with_each(lambda each: with_finer_curve(each, horizon))
    if not isinstance(market, BlackScholes) or not isinstance(vol := market.vol, Curve):
        return market
    if len(vol.times) == 1 or (parts := _KNOTS // len(vol.times)) < 2:
        return market
    ends = jnp.append(vol.times, jnp.maximum(horizon, 2 * vol.times[-1]))
    shares = np.arange(parts, dtype=ends.dtype)[None] / parts
    times = jnp.append(ends[:-1, None] * (ends[1:] / ends[:-1])[:, None] ** shares, ends[-1])
    piece = np.minimum(np.arange(len(times)) // parts, len(vol.times) - 1)
    column = (-1, *(1,) * (vol.values.ndim - 1))
    squares, later = vol.values**2, slopes(vol.times, vol.values**2)
    later = later[np.minimum(piece + 1, len(later) - 1)]
    means = later + (squares[piece] - later) * (vol.times[piece] / times).reshape(column)
    return updated(market, vol=updated(vol, times=times, values=lifted_root(means)))


def _check_vols(vols: Array, added: float) -> None:
    if (known := concrete(vols)) is not None and known.min() + added < 0:
        raise ValueError(
            f"vol of {added:g} would take a volatility of {known.min():.3g} below 0; 0.01 is one "
            "point"
        )


def _held(vol: Any, added: Array, waited: Array) -> Any:
    """What has the same implied volatilities at its dates, plus some, once it has aged."""
    if not isinstance(vol, Curve):
        return vol + added
    times = vol.times.reshape(-1, *(1,) * (vol.values.ndim - 1))
    squares = (vol.values + added) ** 2
    first = squares[jnp.sum(vol.times[:-1] <= waited)][None]
    totals = first * jnp.minimum(times, waited) + squares * jnp.maximum(times - waited, 0)
    return updated(vol, values=jnp.sqrt(jax.lax.cummax(totals) / times))
