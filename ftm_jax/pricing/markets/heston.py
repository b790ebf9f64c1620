"""Heston's market, whose variance is a square-root process."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._inputs import nonnegative, real, require, updated
from ..._numerics import frozen, ratio, safe_sqrt, variation
from ...equation.laws import Jumps
from ...equation.processes.base import Increments, Times
from ...equation.stepwise import Stepwise
from ...tracing.inlining import scan
from ..contracts.base import Contract
from .base import Dynamics
from .curves import Level, lifted_root
from .dividends import Dividends
from .funded import OneAsset
from .jumps import of_spot
from .processes import Diffusing
from .variance import Variance

VOLATILITY = ("v0", "kappa", "theta", "sigma", "rho")
_MOST_CORRELATED = 0.995  # past this, the spot's own noise is too weak to carry derivatives


class Heston(OneAsset):
    """One asset, whose variance v is random. W and B have the correlation rho.

        dS = S ((rate − dividend) dt + √v dW),    dv = kappa (theta − v) dt + sigma √v dB

    The parameters are those of the pricing measure, and need not meet Feller's condition.

    Args:
        v0, theta: the variance now and in the long run, as 0.04 for a volatility of 20%.
        rate, borrow_rate, dividend, discrete_dividends, date: as for `BlackScholes`.
        jumps: as for `BlackScholes`. Normal ones give Bates's model.

    Example:
        >>> market = ftm.Heston(100, v0=0.04, kappa=1.5, theta=0.04, sigma=0.8, rho=-0.7, rate=0.03)
    """

    spot: Array
    v0: Array
    kappa: Array
    theta: Array
    sigma: Array
    rho: Array
    rate: Level
    borrow_rate: Level | None
    dividend: Level
    discrete_dividends: Dividends | None
    jumps: Jumps | None

    def __init__(
        self,
        spot: Any,
        v0: Any,
        kappa: Any,
        theta: Any,
        sigma: Any,
        rho: Any,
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
        self.v0, self.kappa = nonnegative("v0", v0), nonnegative("kappa", kappa)
        self.theta, self.sigma = nonnegative("theta", theta), nonnegative("sigma", sigma)
        self.rho = real("rho", rho)
        require("rho", self.rho, lambda x: abs(x) <= 1, "between -1 and 1")
        self._require_numbers(*VOLATILITY)

    def shifted(self, shifts: dict[str, Array]) -> Self:
        shift = shifts["vega"]
        return updated(
            super().shifted(shifts), v0=self.v0 + shift * (2 * safe_sqrt(self.v0) + shift)
        )

    def _least_vol(self) -> Array:
        return self.v0**0.5

    @property
    def _variance(self) -> Variance:
        return Variance(self.kappa, self.theta, self.sigma)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2,)

    def _paths(self, growth_rate: Stepwise) -> "Stochastic":
        signs = jnp.stack([self.v0, self.kappa, self.theta, self.sigma, 1 - jnp.abs(self.rho)])
        return Stochastic(
            x0=jnp.stack([self.spot, self.v0]),
            valid=(self.spot > 0) & jnp.all(signs >= 0),
            growth_rate=growth_rate,
            variance=self._variance,
            rho=self.rho,
        )

    def _typical_vol(self, maturity: Array) -> Array:
        return frozen(safe_sqrt(ratio(self._variance.total(self.v0, maturity), maturity)))

    def dynamics(self, contract: Contract, sign: Array, any_drift: bool) -> Dynamics:
        dynamics = super().dynamics(contract, sign, any_drift)
        if not contract.reads_path:
            return dynamics
        x0 = dynamics.forward.x0
        blind = jnp.where(jnp.abs(self.rho) > _MOST_CORRELATED, jnp.nan, 0).astype(x0.dtype)
        return dynamics._replace(forward=updated(dynamics.forward, x0=x0 + variation(blind * x0)))


class Stochastic(Diffusing):
    """The state is (S, v). The first noise is B, and the second the rest of W."""

    variance: Variance
    rho: Array

    weak_order: ClassVar[int] = 2
    least_steps: ClassVar[int] = 64

    def points(self, discontinuous: bool) -> int:
        return 2**18

    def own_vol(self, t: Array, x: Array) -> Array:
        return jnp.sqrt(x[1]) * lifted_root(1 - self.rho**2)

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        spot, v = x = self.confined(x)
        (kappa, theta, sigma), (first, second) = self.variance, np.eye(2, dtype=x.dtype)
        # Sums of masks fuse into one loop over the nodes, where a stack would be copied.
        drift = first * (spot * self.growth_rate(t)) + second * (kappa * (theta - v))
        of_spot = first * self.rho + second * lifted_root(1 - self.rho**2)
        return drift, jnp.sqrt(v) * (
            spot * jnp.outer(first, of_spot) + sigma * np.outer(second, first)
        )

    def _row(self, length: Array, v: Array, increment: Array) -> Array:
        """The next variance, and the log return's mean and load on the last entry, given B."""
        step = self.variance.step(v, length, ratio(increment[0], safe_sqrt(length)))
        own = (1 - self.rho**2) * step.total + self.rho**2 * step.unexplained
        mean = self.rho * step.martingale - step.total / 2
        return jnp.stack([step.end, mean, safe_sqrt(ratio(own, length)), increment[1]])

    def driving(self, times: Times, increments: Increments) -> Array:
        def step(v: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            row = self._row(inputs[0], v, inputs[1])
            return row[0], row

        return scan(step, self.x0[1], (jnp.diff(times), increments))[1]

    def remote(self, horizon: Array) -> Array:
        return self.x0.at[1].add(self.variance.tail(horizon))

    def deviation(self, horizon: Array) -> Array:
        return safe_sqrt(self.variance.total(self.x0[1], horizon))

    def straight(self, increments: Increments) -> Increments:
        return increments.at[:, 0].set(0)

    def follow(self, t: Array, length: Array, x: Array, row: Array) -> Array:
        change = self.growth_rate(t + length / 2) * length + row[1] + row[2] * row[3]
        return jnp.stack([x[0] * jnp.exp(change), row[0]])

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        return self.follow(t, length, x, self._row(length, x[1], increment))

    def amplified(self, t: Array, length: Array, x: Array, increment: Array, gain: Array) -> Array:
        """The variance's step is skewed, so with rho < 0 more noise would drag the spot down.

        The spot therefore also tries a step in which only the part that is odd in the noise grows.
        """
        gains = jnp.stack([gain, -gain, jnp.ones_like(gain), -jnp.ones_like(gain)])
        rows = jax.vmap(lambda g: self._row(length, x[1], g * increment))(gains)
        changes = rows[:, 1] + rows[:, 2] * rows[:, 3]
        drag = (changes[0] + changes[1] - changes[2] - changes[3]) / 2
        return self.follow(t, length, x, rows[0].at[1].add(-jnp.minimum(drag, 0)))
