"""Jumps in the logarithm of one spot, with the drift that keeps its forward."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._inputs import concrete, require, updated
from ..._numerics import ratio, safe_sqrt
from ...equation.laws import Drawn, ExponentialJumps, Jumps, checked_jumps
from ...equation.processes.base import Increments, Times
from ...equation.processes.stepped import Stepped
from ...tracing.cautions import warn_caller
from .processes import Multiplied, Positive

_PERCENTAGE = 4.0  # a usual jump by a factor of 50 is no market's
_MOST_RISE = 0.8  # a call was 5e-4 too low at 0.85, and 0.8% at 0.9


def of_spot(jumps: Any, spot: Array) -> Jumps | None:
    """Checked, for a market."""
    if (law := checked_jumps(jumps)) is None:
        return None
    if spot.size > 1:
        raise ValueError(f"jumps are for one asset, and the market has {spot.size}")
    if getattr(law, "sizes", spot).ndim > 1:
        raise ValueError("the sizes of jumps are changes of the log spot, so each is one number")
    if isinstance(law, ExponentialJumps):
        condition = "below 1 in a market, or exp(jump) has no mean, and the spot no forward"
        require("mean_up", law.mean_up, lambda x: x < 1, condition)
    _warn_if_extreme(law)
    return law


def _warn_if_extreme(law: Jumps) -> None:
    for name in ("mean", "std", "mean_down"):
        size = concrete(getattr(law, name, 0.0))
        if size is not None and abs(size) > _PERCENTAGE:
            warn_caller(
                f"the jumps' {name} of {size:g} is in the logarithm of the spot; for {size:g} "
                f"percent, give about {size / 100:g}",
                UserWarning,
            )
    if (rise := concrete(getattr(law, "mean_up", 0.0))) is not None and rise > _MOST_RISE:
        warn_caller(
            f"with a mean_up of {rise:g}, much of the forward comes from jumps beyond the solver's "
            "range, so a call may be far too low; price the put, and use parity"
        )


def compensate_drift(process: Any, law: Jumps) -> Any:
    """With the drift that makes up for the jumps."""
    growth = updated(process.growth_rate, values=process.growth_rate.values - law._growth())
    valid = process.valid & law._valid & jnp.isfinite(law._growth())
    return updated(process, growth_rate=growth, valid=valid)


def draw_jumps(inner: Any, law: Jumps) -> "WithDrawnJumps":
    """For paths. A grid takes the jumps as a term of the equation instead."""
    return WithDrawnJumps(
        x0=inner.x0, valid=inner.valid, growth_rate=inner.growth_rate, inner=inner, law=law
    )


class WithDrawnJumps(Positive, Stepped):
    """Another process, after some more noises from which each step draws its jumps."""

    inner: Positive
    law: Jumps

    takes_nodes: ClassVar[bool] = False

    @property
    def weak_order(self) -> int | None:  # type: ignore[override]
        return self.inner.weak_order

    @property
    def least_steps(self) -> int:  # type: ignore[override]
        return self.inner.least_steps

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (self.law._normals + self.x0.size,)

    def points(self, discontinuous: bool) -> int:
        return 2**18

    def deviation(self, horizon: Array) -> Array:
        return self.inner.deviation(horizon)

    def generator(self, t: Array, x: Array) -> tuple[Array, Array]:
        drift, loads = self.inner.generator(t, x)
        return drift, jnp.pad(loads, ((0, 0), (self.law._normals, 0)))

    def straight(self, increments: Increments) -> Increments:
        return jnp.pad(
            self.inner.straight(increments[:, self.law._normals :]),
            ((0, 0), (self.law._normals, 0)),
        )

    def _drawn(self, length: Array, increment: Array) -> Drawn:
        return self.law._drawn(length, ratio(increment[: self.law._normals], safe_sqrt(length)))

    def driving(self, times: Times, increments: Increments) -> Array:
        own = jax.vmap(self._drawn)(jnp.diff(times), increments)
        rest = updated(self.inner, x0=self.x0).driving(times, increments[:, self.law._normals :])
        return jnp.concatenate([own.log_chance[:, None], own.total[:, None], rest], axis=1)

    def log_weight(self, summary: Array) -> Array:
        return summary[:, 0].sum()

    def log_chance(self, length: Array, increment: Array) -> Array:
        return self._drawn(length, increment).log_chance

    def follow(self, t: Array, length: Array, x: Array, row: Array) -> Array:
        return Multiplied()(t, self.inner.follow(t, length, x, row[2:]), row[1])

    def advance(self, t: Array, length: Array, x: Array, increment: Array) -> Array:
        later = self.inner.advance(t, length, x, increment[self.law._normals :])
        return Multiplied()(t, later, self._drawn(length, increment).total)
