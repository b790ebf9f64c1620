"""A contract's clauses as the terminal value and the events of a BSDE."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics import fold, ratio, variation
from ..bsde.equation import Event, PathDependent
from ..bsde.kinks import Rough, locate
from .contracts import American, Asian, Bermudan, Contract, KnockOut
from .events import Barriers, Exercise
from .market import BlackScholes
from .payoffs import Call, Payoff, Put, Straddle

_REACH = 8.0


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
        mean = fold(jnp.add, jnp.sum, jnp.log(path) if self.geometric else path) / len(path)
        return jnp.exp(mean) if self.geometric else mean

    def __call__(self, path: Array) -> Array:
        return self.paid(self._average(path))

    def kinks(self, path: Array) -> Array:
        average = self._average(path)
        own = self.paid.kinks(average)
        if self.located is None:
            return own
        return jnp.concatenate([own, average.reshape(()) - self.located])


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
        barriers = Barriers(contract.lower, contract.upper, contract.dates, market.vol.reshape(()))
        return (Event(barriers, contract.dates),)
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
