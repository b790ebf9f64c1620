"""Contracts that the holder may end early."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._inputs import increasing
from ..._numerics import ratio, root
from ...equation.dated import Event, Resolution
from ...sampling.cells import at_zero, indicator, positive_part
from ...tracing.functions import Known
from ..payoffs import as_payoff
from .base import Contract, Dated, Maturing
from .clauses import Paid, Underlying

# −ζ(1/2)/√(2π): Broadie, Glasserman and Kou's continuity correction for discrete barriers
_OVERSHOOT = 0.5826
_SHARP = 0.02  # the least change of slope, as a share of the slopes, that makes a kink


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
            underlying.vol.reshape(()),
            underlying.never_negative(payoff, maturity),
            None if payoff._convex else underlying.breaks(payoff, maturity),
            underlying.carry if payoff._convex else None,
        )


class American(Maturing, Exercisable):
    """The holder may take payoff(spot) at any time up to the maturity. One asset."""

    __init__ = Maturing.__init__  # or type checkers would demand an Array

    def events(self, underlying: Underlying) -> tuple[Event]:
        return (Event(self._exercise(underlying)),)

    def floor(self, underlying: Underlying) -> Array:
        return underlying.paid(self.payoff)(underlying.spot)


class Bermudan(Dated, Exercisable):
    """The holder may take payoff(spot) on any of the dates. One asset."""

    def __init__(self, payoff: Any, dates: Any):
        self.payoff, self.dates = as_payoff(payoff), increasing("dates", dates)

    def events(self, underlying: Underlying) -> tuple[Event]:
        return (Event(self._exercise(underlying), self.dates),)

    def floor(self, underlying: Underlying) -> None:
        return None


class Exercise(Known):
    """y ← max(y, payoff), but only where holding on is not certain to be worth as much.

    Elsewhere, the ripples of a truncated series would pass for gains from exercise.
    """

    paid: Callable[[Array], Array]
    maturity: Array
    vol: Array
    never_negative: Bool[Array, ""]
    breaks: Array | None  # the spots at which a payoff that may not be convex kinks or jumps
    carry: tuple[Array, Array] | None  # the rate and the dividend, for a convex payoff

    @property
    def jumps(self) -> bool:
        return self.breaks is not None

    def resolved(self, resolution: Resolution | None) -> Callable:
        return partial(self, resolution=resolution)

    def __call__(
        self, t: Array, spot: Array, y: Array, resolution: Resolution | None = None
    ) -> Array:
        if self.breaks is not None:
            step = None if resolution is None else resolution.step
            deviation = None if step is None else self.vol * root(step)
            gain = self._gain_by_piece(self.breaks, spot, y, deviation)
            return y + jnp.where(t < self.maturity, gain, 0)
        now = self.paid(spot)
        if self.carry is None:
            may_pay = now > 0
        else:  # by Jensen's inequality, holding is worth at least the payoff of the forward
            (rate, dividend), left = self.carry, self.maturity - t
            forward = spot * jnp.exp((rate - dividend) * left)
            may_pay = now > jnp.exp(-rate * left) * self.paid(forward)
            may_pay &= now > 0
        return y + jnp.where(may_pay & (t < self.maturity), positive_part(now - y), 0)

    def _gain_by_piece(
        self, breaks: Array, spot: Array, y: Array, deviation: Array | None
    ) -> Array:
        """Exercise can pay right up to a break, so each smooth piece is continued past its ends."""
        x, inside = spot.reshape(()), jnp.finfo(y.dtype).eps ** 0.55 * breaks
        paid = jax.vmap(lambda x: self.paid(x.reshape(spot.shape)))
        edges, touched = breaks, jnp.zeros_like(y)
        if deviation is not None:
            edges, touched = _between_steps(paid, breaks, inside, deviation, x, y)
        beyond = jnp.concatenate([jnp.ones_like(y)[None], indicator(x - edges), 0 * y[None]])
        lows = jnp.pad(breaks + inside, (1, 0))
        highs = jnp.pad(breaks - inside, (0, 1), constant_values=jnp.inf)
        nearest = jnp.where(x < lows, lows, jnp.where(x > highs, highs, x))
        value, rise = jax.jvp(paid, (nearest,), (x - nearest,))
        gains = jnp.where(
            (value > 0) | ~self.never_negative, positive_part(value + rise - y - touched), 0
        )
        return touched - jnp.diff(beyond) @ gains


def _between_steps(
    paid: Callable[[Array], Array],
    breaks: Array,
    inside: Array,
    deviation: Array,
    x: Array,
    y: Array,
) -> tuple[Array, Array]:
    """Where the pieces end, and what y gains, for a holder who can stop on touching a break.

    Steps overshoot a jump, so it comes nearer. At a concave kink, y gains in proportion to the
    time that a path from x spends there, until it equals the payoff at the kink.
    """
    far_left, left, right, far_right = (paid(breaks + n * inside) for n in (-9, -1, 1, 9))
    rise, fall = left - far_left, right - far_right
    slopes = jnp.abs(rise) + jnp.abs(fall)
    is_jump = jnp.abs(right - left) > slopes
    edges = breaks * jnp.exp(
        -_OVERSHOOT * deviation * jnp.where(is_jump, jnp.sign(right - left), 0)
    )
    is_cap = ~is_jump & (rise + fall > _SHARP * slopes)
    distance = jnp.log(x / breaks)
    short = jnp.maximum(at_zero(distance, paid(breaks) - y), 0)
    v = jnp.abs(ratio(distance, deviation, otherwise=10))
    time_spent = jnp.exp(-(v**2) / 2) - (jnp.pi / 2) ** 0.5 * v * jax.lax.erfc(v * 0.5**0.5)
    return edges, jnp.where(is_cap, short * time_spent, 0).sum()
