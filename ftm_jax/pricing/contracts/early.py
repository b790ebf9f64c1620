"""Contracts that the holder may end early."""

from collections.abc import Callable
from math import inf
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._inputs import increasing, updated
from ..._numerics import frozen
from ...equation.dated import Event
from ...equation.obstacle import Reflection, hair, is_peak
from ...sampling.cells import indicator, positive_part
from ...tracing.levels import SMOOTH
from ..dates import schedule
from ..payoffs import as_payoff
from .base import Contract, Dated, Maturing
from .clauses import Paid, Underlying

_INDIFFERENT = 1e-5  # of the payoff. A day's interest at 1% is three times as much


class Exercisable(Contract):
    scales: ClassVar[bool] = True
    keeps_convexity: ClassVar[bool] = True

    def terminal(self, underlying: Underlying) -> Paid:
        return underlying.paid(self.payoff)

    def _exercise(self, underlying: Underlying) -> "Exercise":
        payoff, maturity = self.payoff, self.maturity
        return Exercise(
            underlying.paid(payoff),
            maturity,
            underlying.never_negative(payoff, maturity),
            None
            if payoff._convex or underlying.spot.size > 1
            else underlying.breaks(payoff, maturity),
            underlying.carry if payoff._convex_in_spots() else None,
        )


class American(Maturing, Exercisable):
    """The holder may take payoff(spot) at any time up to the maturity. Up to three assets."""

    most_assets: ClassVar[float] = 3
    exercises_any_time: ClassVar[bool] = True
    __init__ = Maturing.__init__  # or type checkers would demand an Array

    def events(self, underlying: Underlying) -> tuple[Event]:
        exercise = self._exercise(underlying)
        if exercise.breaks is not None:
            exercise = updated(exercise, peaks=exercise.peaks_among(exercise.breaks))
        return (Event(exercise),)

    def floor(self, underlying: Underlying) -> Array:
        return underlying.paid(self.payoff)(underlying.spot)


class Bermudan(Dated, Exercisable):
    """The holder may take payoff(spot) on any of the dates."""

    most_assets: ClassVar[float] = inf

    def __init__(self, payoff: Any, dates: Any):
        self.payoff, self.dates = as_payoff(payoff), schedule("dates", dates, increasing)

    def events(self, underlying: Underlying) -> tuple[Event]:
        return (Event(self._exercise(underlying), self.dates),)

    def floor(self, underlying: Underlying) -> None:
        return None


class Exercise(Reflection):
    """y ← max(y, payoff), but only where holding on is not certain to be worth as much.

    Elsewhere, the ripples of a truncated series would pass for gains from exercise.
    """

    paid: Paid
    maturity: Array
    never_negative: Bool[Array, ""]
    breaks: Array | None  # the spots at which a payoff that may not be convex kinks or jumps
    carry: tuple[Array, Array] | None  # the rate and the dividend, for a convex payoff
    peaks: Array | None = None  # the breaks at which it pays to stop on touching, or infinity

    @property
    def of_first(self) -> bool:
        return self.paid.of_first

    @property
    def jumps(self) -> bool:
        return self.breaks is not None

    @property
    def is_sharp(self) -> bool:
        return self.peaks is not None

    def corners(self) -> Array | None:
        return self.peaks

    def _beside(self, spots: Array, steps: int) -> Array:
        """The payoff a few hairs' breadths from some spots."""
        return jax.vmap(self.paid)(spots * (1 + steps * hair(spots)))

    def peaks_among(self, spots: Array) -> Array:
        """Where the payoff jumps, or has a concave kink."""
        values = (frozen(self._beside(spots, n)) for n in (-9, -1, 1, 9))
        return jnp.where(is_peak(*values), spots, jnp.inf)

    def limits(self, t: Array, x: Array) -> tuple[Array, None]:
        return self.height(x), None

    def height(self, x: Array) -> Array:
        """On a jump, the holder has the better side."""
        now, spot = self.paid(x), x.ravel()[:1]
        if self.peaks is None:
            return now
        with jax.named_scope(SMOOTH):
            better = jnp.maximum(self._beside(spot, -1), self._beside(spot, 1))[0]
            near = jnp.any(jnp.abs(spot - self.peaks) < hair(spot) * spot)
            return jnp.where(
                near & (better > now * (1 + 100 * hair(spot) * jnp.sign(now))), better, now
            )

    def resolved(self, order: int | None) -> Callable:
        return self if order is None or self.breaks is None else self._by_piece

    def __call__(self, t: Array, x: Array, y: Array) -> Array:
        now, may_pay = self.offer(t, x)
        return y + jnp.where(may_pay, positive_part(now - y), 0)

    def gain(self, t: Array, x: Array, y: Array) -> Array:
        """Positive where it ends the contract. A holder who would gain only rounding holds on."""
        now, may_pay = self.offer(t, x)
        gain = now - y - _INDIFFERENT * jnp.abs(frozen(now))
        return jnp.where(may_pay | (gain < 0), gain, 0)

    def offer(self, t: Array, x: Array) -> tuple[Array, Bool[Array, ""]]:
        """The payoff, and whether it may be worth taking."""
        now = self.height(x)
        may_pay = (now > 0) | ~self.never_negative
        if self.carry is not None:
            # By Jensen's inequality, holding is worth at least the payoff of the forward.
            (rate, dividend), left = self.carry, self.maturity - t
            forward = x * jnp.exp((rate - dividend) * left)
            may_pay &= now > jnp.exp(-rate * left) * self.paid(forward)
        return now, may_pay

    def _by_piece(self, t: Array, x: Array, y: Array) -> Array:
        """Exercise can pay right up to a break, so each smooth piece is continued past its ends."""
        assert self.breaks is not None
        spot, inside, paid = x.ravel()[0], hair(y) * self.breaks, jax.vmap(self.paid)
        beyond = jnp.concatenate(
            [jnp.ones_like(y)[None], indicator(spot - self.breaks), 0 * y[None]]
        )
        lows = jnp.pad(self.breaks + inside, (1, 0))
        highs = jnp.pad(self.breaks - inside, (0, 1), constant_values=jnp.inf)
        nearest = jnp.where(spot < lows, lows, jnp.where(spot > highs, highs, spot))
        value, rise = jax.jvp(paid, (nearest,), (spot - nearest,))
        gains = jnp.where((value > 0) | ~self.never_negative, positive_part(value + rise - y), 0)
        return y - jnp.diff(beyond) @ gains
