"""The operations of one step, on values that are carried along paths.

Over a step, y(end) = E[y | F_start] + z·ΔW + a residual. One least-squares fit gives the first two.
The driver and the events act on the fit, and their slopes there act on the residual, which is
carried on. So no fit is fitted again, and an error in a fit reaches y0 only squared. For early
exercise, that is Longstaff and Schwartz's rule with the hedge as a control variate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._inputs import internal
from ..._numerics import frozen, ratio, safe_sqrt
from ...equation.jumping import Jumping
from ...sampling.cells import SCATTER
from ..stepwise.operations import Moment, Operations, Y, Z
from .least_squares import Regression
from .paths import Leg
from .terms import FeatureTerms

MEAN, PAID, FIRST = 0, 1, 2
"""The columns of a stored y: its mean, its multiple of ξ, and the first of its coefficients."""


class Points(NamedTuple):
    leg: Leg
    weights: Float[Array, " points"]
    terms: FeatureTerms
    x: Float[Array, "*shape points"]  # after any move
    regression: Regression | None  # on the points that are fitted, and not on fresh ones


class Carried(Operations):
    """Within a step, y has columns for a fit, its values and the residuals. z has the last two."""

    _points: Points | None = internal()

    @property
    def _here(self) -> Points:
        assert self._points is not None
        return self._points

    def _parts(self, y: Array) -> list[Array]:
        number = len(self._here.weights)
        return jnp.split(y, [y.shape[-1] - 2 * number, y.shape[-1] - number], axis=-1)

    def values(self, y: Array) -> Float[Array, "*batch points"]:
        return jnp.add(*self._parts(y)[1:])

    def _split(self, y: Y) -> tuple[Array, Array, Array, Array]:
        (leg, _, terms, x, _), fit = self._here, self._parts(y)[0]
        mean, slope = terms.evaluate(fit, x, len(leg.increments))
        residual = self.values(y) - mean - jnp.sum(slope * leg.increments[None], axis=1)
        residual *= leg.likelihood[None]
        if leg.jump_control is not None:
            residual -= self._jump_control(fit, mean)
        return fit, mean, slope, residual

    def _jump_control(self, fit: Array, mean: Array) -> Float[Array, "m points"]:
        """What the fit makes of a step's jump. Like the hedge, it has a mean of 0."""
        problem, (leg, _, terms, x, _) = self.setting.problem, self._here
        weight, size = cast(tuple, leg.jump_control)
        landing = jax.vmap(cast(Jumping, problem.jumping).landing, (None, -1, -1), -1)
        after = terms.evaluate(fit, landing(terms.time, x, size), problem.noises)[0]
        return weight[None] * (after - mean)

    def expect(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        fit, mean, _, residual = self._split(y)
        return jnp.concatenate([fit, mean, residual], axis=-1)

    def slope(self, y: Y, step: Array, start: Array, end: Array) -> Z:
        *_, slope, residual = self._split(y)
        rates = ratio(self._here.leg.increments, end - start)
        return jnp.concatenate([slope, residual[:, None] * rates[None]], axis=-1)

    def lift(self, z: Array) -> Y:
        return jnp.pad(z, ((0, 0), (sum(basis.size for basis in self._here.terms.bases), 0)))

    def project(self, fn: Callable[..., Array], now: Moment, y: Y, z: Z | None = None) -> Y:
        given = [y] if z is None else [y, z.reshape(-1, z.shape[-1])]
        if z is not None and self.setting.problem.reads_jumps:
            given.append(self._jumped(now.time, y))
        _, fitted, residuals = zip(*map(self._parts, given), strict=True)

        def at_point(x: Array, fitted: tuple, residuals: tuple) -> tuple[Array, Array]:
            return jax.jvp(lambda *given: fn(x, *given), fitted, residuals)

        x = self._here.leg.x if z is None else self._here.x  # an event makes its own moves
        both = jax.vmap(at_point, -1, 1, axis_name=SCATTER)(x, fitted, residuals)
        return self.lift(jnp.concatenate(both, axis=-1))

    def _jumped(self, t: Array, y: Y) -> Array:
        """u, in the form of z. The fit gives its value, and the paths that jump what that lacks."""
        problem, (leg, _, terms, x, _) = self.setting.problem, self._here
        jumping, (fit, _, residual) = cast(Jumping, problem.jumping), self._parts(y)
        sizes = jumping.law._marks(problem.marks).sizes
        landed = jax.vmap(jumping.landings, (None, -1, None), -1)(t, x, sizes)
        values = jax.vmap(lambda x: terms.evaluate(fit, x, problem.noises)[0])(
            jnp.concatenate([x[None], landed])
        )
        u = values[1:] - values[:1]
        excess_counts = cast(Array, leg.excess_counts)[:, None]
        moved = residual + self._jump_control(fit, values[0])
        lacking = (
            excess_counts * moved[None] - (1 + frozen(excess_counts)) * u
        )  # the excess has a mean of 0
        return jnp.concatenate([u, lacking], axis=-1).reshape(-1, 2 * u.shape[-1])

    @property
    def series_order(self) -> None:
        return None

    def centre(self, y: Array) -> Array:
        """Only fresh points count."""
        if self._points is None:
            return super().centre(y)
        mean = self.values(y) @ self._here.weights
        return mean if self._here.regression is None else jnp.zeros_like(mean)

    def size(self, y: Y) -> Array:
        if self._points is None:
            return super().size(y[:, :PAID])
        return super().size(safe_sqrt(self._parts(frozen(y))[1] ** 2 @ self._here.weights))

    def variance(self, y: Y) -> Array:
        """Of the values on fresh points, so with that of all the residuals to come."""
        if self._points is None:
            return jnp.zeros(len(y), y.dtype)
        return (self.values(y) - self.centre(y)[:, None]) ** 2 @ self._here.weights * self._is_fresh

    @property
    def _is_fresh(self) -> float:
        return float(self._here.regression is None)

    def stored(self, y: Array, of_z: bool = False) -> Any:
        """Fresh points give the mean, and the others what the step has added to the fit."""
        (leg, _, terms, x, regression), mean = self._here, self.centre(y)[..., None]
        if of_z:
            return mean
        fit, fitted, _ = self._parts(y)
        if regression is not None:
            fit += regression.fit(fitted - terms.evaluate(fit, x, len(leg.increments))[0])
        return jnp.concatenate([mean, 0 * mean, fit * float(regression is not None)], axis=-1)
