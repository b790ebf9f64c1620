"""A contract's clauses as the terminal value and the events of a BSDE."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics import ratio, root, variation
from ..bsde.equation import Continuous, Event, PathDependent
from ..bsde.kinks import Rough, locate
from ..sampling.cells import indicator, positive_part
from .contracts import American, Asian, Bermudan, Contract, KnockOut
from .market import BlackScholes
from .payoffs import Call, Payoff, Put, Straddle

_REACH = 8.0
# −ζ(1/2)/√(2π): Broadie, Glasserman and Kou's continuity correction for discrete barriers
_OVERSHOOT = 0.5826


class Paid(eqx.Module):
    """A payoff as a terminal value: one number, whatever shape one asset was given in."""

    payoff: Payoff

    def __call__(self, spot: Array) -> Array:
        value = self.payoff(spot)
        if value.size != 1:
            raise ValueError(
                f"payoff must give one number for {spot.size} assets, got shape {value.shape}; "
                "wrap it in Basket, BestOf or WorstOf"
            )
        return value.reshape(())

    def kinks(self, spot: Array) -> Array:
        return self.payoff.kinks(spot)

    @property
    def jumps(self) -> bool:
        return self.payoff.jumps


class Averaged(eqx.Module):
    paid: Paid
    located: Array | None  # the averages at which a payoff that declares no kinks has them
    geometric: bool = eqx.field(static=True)

    def _average(self, path: Array) -> Array:
        return jnp.exp(jnp.log(path).mean(axis=0)) if self.geometric else path.mean(axis=0)

    def __call__(self, path: Array) -> Array:
        return self.paid(self._average(path))

    def kinks(self, path: Array) -> Array:
        average = self._average(path)
        own = self.paid.kinks(average)
        if self.located is None:
            return own
        return jnp.concatenate([own, average.reshape(()) - self.located])


class Barriers(eqx.Module):
    lower: Array | None
    upper: Array | None

    def kinks(self, spot: Array) -> Array:
        """Positive between the barriers."""
        spot = spot.reshape(())
        above = [] if self.lower is None else [spot - self.lower]
        return jnp.stack(above + ([] if self.upper is None else [self.upper - spot]))

    def __call__(self, t: Array, spot: Array, y: Array) -> Array:
        return y * indicator(self.kinks(spot)).prod()


class Exercise(Continuous):
    """y ← max(y, payoff), but only where holding on is not certain to be worth as much.

    Elsewhere, the ripples of a truncated series would pass for gains from exercise.
    """

    paid: Paid
    maturity: Array
    vol: Array
    never_negative: Bool[Array, ""]
    breaks: Array | None  # the spots at which a payoff that may not be convex kinks or jumps
    carry: tuple[Array, Array] | None  # the rate and the dividend, for a convex payoff

    def every(self, length: Array) -> Callable:
        return partial(self, overshoot=_OVERSHOOT * self.vol * root(length))

    def __call__(self, t: Array, spot: Array, y: Array, overshoot: Array | float = 0.0) -> Array:
        if self.breaks is not None:
            gain = self._gain_by_piece(self.breaks, spot, y, overshoot)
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
        self, breaks: Array, spot: Array, y: Array, overshoot: Array | float
    ) -> Array:
        """Exercise can pay right up to a break, so each smooth piece is continued past its ends."""
        x, inside = spot.reshape(()), jnp.finfo(y.dtype).eps ** 0.55 * breaks
        paid = jax.vmap(lambda x: self.paid(x.reshape(spot.shape)))
        # A holder who watches all the time stops at a jump. Steps overshoot it, so it comes nearer.
        jumps = paid(breaks + inside) - paid(breaks - inside)
        is_jump = (
            jnp.abs(jumps) > jnp.abs(paid(breaks + 9 * inside) - paid(breaks - 9 * inside)) / 2
        )
        edges = breaks * jnp.exp(-overshoot * jnp.where(is_jump, jnp.sign(jumps), 0))
        beyond = jnp.concatenate([jnp.ones_like(y)[None], indicator(x - edges), 0 * y[None]])
        lows = jnp.pad(breaks + inside, (1, 0))
        highs = jnp.pad(breaks - inside, (0, 1), constant_values=jnp.inf)
        nearest = jnp.where(x < lows, lows, jnp.where(x > highs, highs, x))
        value, rise = jax.jvp(paid, (nearest,), (x - nearest,))
        gains = jnp.where((value > 0) | ~self.never_negative, positive_part(value + rise - y), 0)
        return -jnp.diff(beyond) @ gains


def _spots(contract: Contract, market: BlackScholes) -> Callable[[Array], Array]:
    """One asset's spot at s standard deviations, over a range that also covers its drift."""
    carry = jnp.abs(market.rate - market.dividend) + market.vol**2 / 2
    width = market.vol * jnp.sqrt(contract.maturity) + carry * contract.maturity / _REACH
    spot, width = jax.lax.stop_gradient((market.spot, width))
    return lambda s: spot * jnp.exp(width * s)


def never_negative(contract: Contract, market: BlackScholes) -> Bool[Array, ""]:
    """Whether one asset's payoff is at least 0 at every spot that matters."""
    spots, paid = _spots(contract, market), Paid(contract.payoff)
    deviations = jnp.linspace(-_REACH, _REACH, 513, dtype=market.spot.dtype)
    return jnp.all(jax.vmap(lambda s: paid(spots(s)))(deviations) >= 0)


def _breaks(contract: Contract, market: BlackScholes) -> Array:
    """The spots at which one asset's payoff is roughest, in rising order."""
    spots, paid = _spots(contract, market), Paid(contract.payoff)
    found = locate(lambda s: paid(spots(s)), jnp.asarray(_REACH, market.spot.dtype))

    def following(place: Array) -> Array:
        """A place that is a declared kink moves with the strike."""
        levels, slopes = jax.jvp(paid.kinks, (place,), (place,))
        if levels.size == 0:
            return place
        offsets = ratio(levels, jax.lax.stop_gradient(slopes), otherwise=1)
        offset = offsets[jnp.argmin(jnp.abs(offsets))]
        return place * (1 - jnp.where(jnp.abs(offset) < 1e-4, variation(offset), 0))

    return jax.vmap(following)(jax.vmap(spots)(jnp.sort(found))).ravel()


def terminal(contract: Contract, market: BlackScholes) -> Callable | PathDependent:
    paid, declares = Paid(contract.payoff), contract.payoff._declares_all(market.spot.size)
    if not isinstance(contract, Asian) or len(contract.dates) == 1:
        return paid if declares else Rough(paid)
    located = _breaks(contract, market) if not declares and market.spot.size == 1 else None
    return PathDependent(Averaged(paid, located, contract.average == "geometric"), contract.dates)


def events(contract: Contract, market: BlackScholes, rate: Array | None) -> tuple[Event, ...]:
    """`rate` is the one that funds the hedge, if there is only one."""
    if isinstance(contract, KnockOut):
        return (Event(Barriers(contract.lower, contract.upper), contract.dates),)
    if not isinstance(contract, American | Bermudan):
        return ()
    convex = isinstance(contract.payoff, Call | Put | Straddle)
    exercise = Exercise(
        Paid(contract.payoff),
        contract.maturity,
        market.vol.reshape(()),
        never_negative(contract, market),
        None if convex else _breaks(contract, market),
        (rate, market.dividend) if convex and rate is not None else None,
    )
    return (Event(exercise, contract.dates if isinstance(contract, Bermudan) else None),)
