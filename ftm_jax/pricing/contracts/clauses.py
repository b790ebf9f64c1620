"""What contracts make their terminal values and events from."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics import frozen, ratio, safe_sqrt, variation
from ...equation.stepwise import Stepwise
from ...sampling.kinks import locate
from ...sampling.quadrature import REACH
from ...tracing.known import Known, Rough
from ..multi_asset import distinct_legs
from ..payoffs import Payoff


def spots_in(states: Array, times: int, assets: int) -> Float[Array, "times assets"]:
    """A market's state starts with the spots."""
    return states.reshape(times, -1)[:, :assets]


class Paid(Known):
    """A payoff as a terminal value: one number, whatever shape one asset was given in."""

    payoff: Payoff
    assets: int = eqx.field(static=True)
    scales: tuple[Array, Array, Array] | None = None  # of features: the spot, vol and maturity

    def _spot(self, x: Array) -> Array:
        return x if x.size == self.assets else x[0]

    def __call__(self, x: Array) -> Array:
        value = self.payoff(self._spot(x))
        if value.size != 1:
            raise ValueError(
                f"payoff must give one number for {self.assets} assets, got shape {value.shape}; "
                "wrap it in Basket, BestOf or WorstOf"
            )
        return value.reshape(())

    def kinks(self, x: Array) -> Array:
        return self.payoff.kinks(self._spot(x))

    def features(self, t: Array, x: Array) -> Array:
        assert self.scales is not None
        (start, vol, maturity), legs = self.scales, distinct_legs(self.payoff)
        spread = vol * safe_sqrt(maturity - frozen(t))
        found = [leg._features(self._spot(x), start, spread) for leg in legs]
        return jnp.concatenate(found) if found else super().features(t, x)

    @property
    def offers_features(self) -> bool:
        return self.assets > 1

    @property
    def has_one_index(self) -> bool:
        return self.declares and self.payoff._has_one_index(self.assets)

    @property
    def of_first(self) -> bool:
        return self.assets == 1

    @property
    def declares(self) -> bool:
        return self.payoff._declares_all(self.assets)

    @property
    def jumps(self) -> bool:
        return self.payoff.jumps

    @property
    def hidden(self) -> Rough:
        return self.payoff._hidden(self.assets)


class Underlying(NamedTuple):
    """What a contract sees of a market. The drift and the volatility are only typical."""

    spot: Array
    drift: Array
    vol: Array
    carry: tuple[Array, Array] | None  # the rate and the yield, if there is one constant of each
    rate: Stepwise | None  # if there is one rate
    state: Array  # at the start
    maturity: Array

    def paid(self, payoff: Payoff) -> Paid:
        return Paid(payoff, self.spot.size, frozen((self.spot, self.vol.mean(), self.maturity)))

    def on_the_spot(self, value: Array | None, otherwise: float) -> Array:
        """A state with this value for one asset's spot, and the other for what else it has."""
        state = jnp.full(self.state.size, otherwise, self.state.dtype)
        return (state if value is None else state.at[0].set(value)).reshape(self.state.shape)

    def _spots(self, maturity: Array, s: Array) -> Array:
        """The spots at s standard deviations, over a range that also covers their drift."""
        spot, drift, vol, maturity = frozen((*self[:3], maturity))
        width = vol * jnp.sqrt(maturity) + (jnp.abs(drift) + vol**2 / 2) * maturity / REACH
        return spot * jnp.exp(width * s)

    def never_negative(self, payoff: Payoff, maturity: Array) -> Bool[Array, ""]:
        """Whether the payoff is at least 0 wherever it matters."""
        deviations = np.linspace(-REACH, REACH, 513)
        if (assets := self.spot.size) > 1:  # together, and apart
            apart = 2 * np.random.default_rng(0).standard_normal((len(deviations), assets))
            deviations = deviations[:, None] / 2 + apart
        deviations = deviations.astype(self.spot.dtype)
        paid = self.paid(frozen(payoff))
        return jnp.all(jax.vmap(lambda s: paid(self._spots(maturity, s)))(deviations) >= 0)

    def breaks(self, payoff: Payoff, maturity: Array) -> Array:
        """The spots at which one asset's payoff is roughest, in rising order."""
        paid, reach = self.paid(payoff), jnp.asarray(REACH, self.spot.dtype)
        found = locate(lambda s: frozen(paid)(self._spots(maturity, s)), reach)

        def following(s: Array) -> Array:
            """A place that is a declared kink moves with the strike."""
            place = self._spots(maturity, s)
            levels, slopes = jax.jvp(paid.kinks, (place,), (place,))
            if levels.size == 0:
                return place
            offsets = ratio(levels, jax.lax.stop_gradient(slopes), otherwise=1)
            offset = offsets[jnp.argmin(jnp.abs(offsets))]
            return place * (1 - jnp.where(jnp.abs(offset) < 1e-4, variation(offset), 0))

        return jax.vmap(following)(jnp.sort(found)).ravel()
