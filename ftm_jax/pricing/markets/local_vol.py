"""A volatility that is a function of the time and the spot."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float

from ..._inputs import concrete, internal, nan_unless, require, updated
from ..._numerics import frozen, safe_sqrt, variation
from ...equation.breaks import find_breaks
from ...equation.laws import Jumps
from ...equation.stepwise import Stepwise
from ...tracing.callables import as_pytree
from ...tracing.functions import Traced, trace
from ...tracing.known import Known
from ..contracts.base import Contract
from ..dates import counted_from
from . import tabulated
from .base import Dynamics
from .curves import Level
from .dividends import Dividends
from .funded import OneAsset
from .jumps import of_spot
from .processes import Diffusing, rounded_slopes
from .surface import Surface

# The least keeps the hedge in z. The most stops a spot whose noise would carry it through 0.
_LEAST_VOL, _MOST_VOL = 1e-8, 1e3
_PROBED = 4.0  # deviations from the spot, within which a function must not be negative
_ROWS = 32  # of a function's table, besides those at its jumps


class LocalVol(OneAsset):
    """One asset with dS = S ((rate − dividend) dt + vol(t, S) dW).

    Args:
        vol: a function of one time and one spot, or a `Surface`.
        rate, borrow_rate, dividend, discrete_dividends, jumps, date: as for `BlackScholes`.

    Example:
        >>> market = ftm.LocalVol(100, lambda t, spot: 0.2 * (spot / 100) ** -0.5, 0.03)
    """

    spot: Array
    vol: Callable
    rate: Level
    borrow_rate: Level | None
    dividend: Level
    discrete_dividends: Dividends | None
    jumps: Jumps | None
    _lift: Array | None = internal()  # of the whole volatility, which only vega sets
    _breaks: Array | None = internal()  # the times at which a function jumps, up to the maturities

    def __init__(
        self,
        spot: Any,
        vol: Callable,
        rate: Any,
        *,
        borrow_rate: Any = None,
        dividend: Any = 0.0,
        discrete_dividends: Dividends | None = None,
        jumps: Jumps | None = None,
        date: Any = None,
    ):
        self._set_asset(spot, rate, borrow_rate, dividend, discrete_dividends, date)
        self.jumps = of_spot(jumps, self.spot)
        if not callable(vol):
            raise TypeError(f"vol must be a function of (t, spot) or a Surface, got {vol!r}")
        self.vol = as_pytree("vol", vol)
        if isinstance(vol, Surface):
            counted_from(self.date, vol)  # which raises if it has dates that cannot be counted
        if not isinstance(vol, Surface) and (start := concrete(self.spot)) is not None:
            now = self.traced(Like((), start.dtype)).vol(0 * start, start)
            require("vol at time 0 and the spot", now, lambda x: x >= 0, "zero or positive")

    def traced(self, t: Like) -> Self:
        vol = trace("vol", self.vol, t, t)
        if vol.shape not in ((), (1,)):
            raise ValueError(f"vol must give one number for a time and a spot, got {vol.shape}")
        return updated(self, vol=vol)

    def specialised(self, *books: Contract) -> Self:
        if not isinstance(self.vol, Traced) or not self.vol.reads(0):
            return self
        known = [concrete(book.maturity) for book in books]
        last = (
            jnp.stack([book.maturity.max() for book in books]).max()
            if any(each is None for each in known)
            else max(np.max(each) for each in known)  # type: ignore[type-var, arg-type]
        )
        on_paths = any(book.reads_path for book in books)
        return updated(self, _breaks=find_breaks([self.vol], last, on_paths))

    def shifted(self, shifts: dict[str, Array]) -> Self:
        return updated(super().shifted(shifts), _lift=shifts["vega"])

    def _local_vol(self) -> Any:
        return self.vol

    def _vol_breaks(self) -> Array:
        """The times at which it jumps."""
        breaks = self.vol.times[:-1] if isinstance(self.vol, Surface) else self._breaks
        return jnp.zeros(0, self.spot.dtype) if breaks is None else self._ahead(breaks)

    def _vol_table(self, maturity: Array, spots: Array) -> Stepwise:
        knots, end = self._vol_breaks(), frozen(maturity)
        paths = self._paths(Stepwise(knots[:0], end[None]))
        if not isinstance(paths.vol, Surface):
            shares = np.arange(1, _ROWS, dtype=end.dtype) / _ROWS
            knots = jnp.sort(jnp.concatenate([knots, end * shares]))
        edges = jnp.minimum(jnp.pad(frozen(knots), 1, constant_values=(0, jnp.inf)), end)
        each = jax.vmap(jax.vmap(paths.own_vol, (None, 0)), (0, None))
        valid = paths.valid & (isinstance(self.vol, Surface) or ~self._is_negative(maturity))
        return Stepwise(knots, nan_unless(valid, each((edges[1:] + edges[:-1]) / 2, spots)))

    def _paths(self, growth_rate: Stepwise) -> "Local":
        vol = self._local_vol()
        valid = (self.spot > 0) & getattr(vol, "_valid", True)
        lift = jnp.zeros_like(self.spot) if self._lift is None else self._lift
        return Local(
            x0=self.spot,
            valid=valid,
            growth_rate=growth_rate,
            vol=vol,
            age=self._elapsed,
            lift=lift,
        )

    def _probed(self, maturity: Array, spots: Array) -> Float[Array, "times spots"]:
        times = maturity * (np.arange(16, dtype=spots.dtype) + 0.5) / 16
        each = jax.vmap(jax.vmap(frozen(self.vol), (None, 0)), (0, None))
        return each(*frozen((times, spots))).astype(spots.dtype).reshape(len(times), -1)

    def _typical_vol(self, maturity: Array) -> Array:
        return safe_sqrt(jnp.mean(self._probed(maturity, self.spot[None]) ** 2))

    def _is_negative(self, maturity: Array) -> Array:
        deviations = np.linspace(-_PROBED, _PROBED, 65, dtype=self.spot.dtype)
        spots = self.spot * jnp.exp(self._typical_vol(maturity) * safe_sqrt(maturity) * deviations)
        return jnp.any(self._probed(maturity, spots) < 0)

    def dynamics(self, contract: Contract, sign: Array, any_drift: bool) -> Dynamics:
        maturity, is_table = contract.maturity, isinstance(self.vol, Surface)
        tabulates = is_table and any_drift and contract.reads_path and not self.has_jumps
        if tabulates and len(contract.dates) > 1:  # type: ignore[attr-defined]
            return tabulated.dynamics_of([self], (), None, contract, any_drift)
        dynamics = super().dynamics(contract, sign, any_drift)
        breaks = [self._vol_breaks(), *([] if dynamics.breaks is None else [dynamics.breaks])]
        if not is_table:
            fine = ~self._is_negative(maturity)
            forward = updated(dynamics.forward, x0=nan_unless(fine, dynamics.forward.x0))
            dynamics = dynamics._replace(forward=forward, resolved=dynamics.resolved & fine)
        times = jnp.sort(jnp.concatenate(breaks))
        return dynamics._replace(breaks=times if len(times) else None)

    def on_paths(self, contract: Contract, sign: Array) -> Dynamics:
        if self.has_jumps:
            return super().on_paths(contract, sign)
        return tabulated.dynamics_of([self], (), None, contract, True)

    def refusal(self, contract: Contract) -> str:
        market = self.traced(Like((), self.spot.dtype))
        if market._is_negative(contract.maturity.max().astype(self.spot.dtype)):
            return (
                f"vol must be zero or positive, but is negative within {_PROBED:g} standard "
                "deviations of the spot; give it a floor with jnp.maximum"
            )
        return super().refusal(contract)


class Local(Diffusing):
    """Its paths are Euler's in the logarithm."""

    vol: Known
    age: Array
    lift: Array

    least_steps: ClassVar[int] = 32

    @property
    def kinked(self) -> bool:
        return self.vol.kinks_with(1)

    def deviation(self, horizon: Array) -> Array:
        return self.own_vol(horizon / 2, self.x0) * safe_sqrt(horizon)

    def own_vol(self, t: Array, x: Array) -> Array:
        vol = self.vol(t + self.age, x).astype(x.dtype).reshape(()) + self.lift
        return jnp.where(vol < _LEAST_VOL, _LEAST_VOL, jnp.where(vol > _MOST_VOL, _MOST_VOL, vol))

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        x = self.confined(x)
        return (x * self.growth_rate(t))[None], (x * self.own_vol(t, x))[None, None]

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        middle = t + length / 2
        spot = self.confined(x)
        if self.kinked:
            beside = lambda away: self.own_vol(middle, frozen(spot) * jnp.exp(away))  # noqa: E731
            (first, second, third), change = (
                rounded_slopes(beside, length),
                variation(jnp.log(spot)),
            )
            vol = beside(0.0) + variation(change * (first + change * (second + change * third)))
        else:
            vol = self.own_vol(middle, spot)
        return x * jnp.exp((self.growth_rate(middle) - vol**2 / 2) * length + vol * increment[0])
