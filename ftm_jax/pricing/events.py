"""Knocking out and early exercise, as functions of one point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics import ratio, root
from ..bsde.equation import Compensating, Resolution, closeness
from ..sampling.cells import at_zero, indicator, positive_part

# −ζ(1/2)/√(2π): Broadie, Glasserman and Kou's continuity correction for discrete barriers
_OVERSHOOT = 0.5826
_SHARP = 0.02  # the least change of slope, as a share of the slopes, that makes a kink
_LAST_JUMP = 1.3  # over y at the barrier one date before: 2 for a lone pair, 1 deep in a run


class Barriers(Compensating):
    lower: Array | None
    upper: Array | None
    dates: Array
    vol: Array

    @property
    def jumps(self) -> bool:
        return True

    def kinks(self, spot: Array) -> Array:
        """Positive between the barriers."""
        spot = spot.reshape(())
        above = [] if self.lower is None else [spot - self.lower]
        return jnp.stack(above + ([] if self.upper is None else [self.upper - spot]))

    def __call__(
        self, t: Array, spot: Array, y: Array, resolution: Resolution | None = None
    ) -> Array:
        room = self.kinks(spot)
        if resolution is not None:
            room += spot.reshape(()) * self._spill(t, resolution.order)
        return y * indicator(room).prod()

    def _spill(self, t: Array, order: int) -> Array:
        """How far, in log spot, the series has smeared the next date's jump past the barrier.

        The terms above the order would have kept that mass inside, so the barrier makes room.
        """
        end = self.dates[-1]
        following = jnp.min(jnp.where(self.dates > t + closeness(end) * end, self.dates, 2 * end))
        faded = order * ratio(following - t, following + t)
        tail = jnp.exp(-faded) - root(jnp.pi * faded) * jax.lax.erfc(root(faded))
        return _LAST_JUMP * self.vol * root(t / order) * tail / jnp.pi


class Exercise(Compensating):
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
