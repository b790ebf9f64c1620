"""Laws of jumps: how often they come, and how large they are."""

import abc
from dataclasses import fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from .._inputs import Module, nonnegative, positive, real, require
from .._numerics import frozen, ratio
from .quantiles import gamma_quantile, poisson_quantile

# Normal marks span so many deviations, and are about twice as dense in the middle as even ones.
_SPAN, _GATHERING = 7.0, 2.2
# Exponential marks are the quantiles of a law with so many times the mean. Gauss's rule then stays
# accurate for exp(size) up to a mean of about 0.6.
_STRETCH = 4


class Marks(NamedTuple):
    """A rule of quadrature: ∫φ(e) dν is weights @ φ(sizes)."""

    sizes: Float[Array, "marks *size"]
    weights: Float[Array, " marks"]


class Drawn(NamedTuple):
    """The jumps of one step."""

    counts: Float[Array, " kinds"]
    total: Float[Array, "*size"]
    log_chance: Array  # of the counts, which no path can differentiate. Only its derivatives count


class Jumps(Module):
    """A compound Poisson process, as a sum of independent ones for a few kinds of jump."""

    @classmethod
    def _parameters(cls) -> tuple[str, ...]:
        """The names of its constructor's arguments."""
        return tuple(field.name for field in fields(cls))

    @property
    @abc.abstractmethod
    def _rates(self) -> Float[Array, " kinds"]: ...

    @property
    @abc.abstractmethod
    def _normals(self) -> int:
        """That draw a step's jumps: one for the count of each kind, and the rest for the sizes."""

    @property
    def _rate(self) -> Array:
        return self._rates.sum()

    @property
    @abc.abstractmethod
    def _valid(self) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def _marks(self, count: int) -> Marks:
        """An even number of them, unless the law has its own."""

    @abc.abstractmethod
    def _growth(self) -> Array:
        """∫(exp(e) − 1) dν, and NaN if that is infinite."""

    @abc.abstractmethod
    def _total(self, counts: Float[Array, " kinds"], normals: Array) -> Float[Array, "*size"]:
        """Of the sizes of so many jumps."""

    def _drawn(self, length: Array, normals: Float[Array, " normals"]) -> Drawn:
        rates, normals = self._rates, frozen(normals)
        means = rates * length
        counts = jax.vmap(poisson_quantile)(frozen(means), normals[: len(rates)])
        # At a rate of 0 no path shows what a jump would do. The root makes that derivative NaN.
        logs = counts * jnp.log(jnp.where(means > 0, means, 1)) - means + 0 * jnp.sqrt(rates)
        return Drawn(counts, self._total(counts, normals[len(rates) :]), logs.sum())

    def _control_variate(self, length: Array, normals: Array, drawn: Drawn) -> tuple[Array, Array]:
        """A weight and the size of one jump, so that weight · φ(size) has a mean of 0 for any φ.

        Steps with one jump give their own. Those with none make up for them, with a size that they
        draw from the range that is left to their first normal.
        """
        means, normals = frozen((self._rates * length, normals))
        number, mean, kinds = drawn.counts.sum(), means.sum(), len(means)
        share = ratio(ndtr(normals[0]), jnp.exp(-means[0]))
        kind = jnp.sum(jnp.cumsum(means)[:-1] < share * mean, dtype="int32")
        other = self._total(
            (np.arange(kinds, dtype="int32") == kind).astype(mean.dtype), normals[kinds:]
        )
        weight = jnp.where(number == 0, -mean, (number == 1).astype(mean.dtype)) / (1 + mean)
        return weight, jnp.where(number == 1, drawn.total, other)

    def _tail(self, horizon: Array, deviations: float, tilt: float) -> Float[Array, "2 *size"]:
        """The least and the greatest sum of the sizes, but for a chance of exp(−deviations² / 2).

        It is Chernoff's bound. Upwards, each path may weigh exp(tilt · sum).
        """
        sizes, weights = self._marks(32)
        flat = sizes.reshape(len(sizes), -1)
        unit = jnp.abs(flat).max(axis=0, keepdims=True)
        slopes = ratio(jnp.asarray(np.geomspace(0.02, 200, 32)[:, None], flat.dtype), unit)

        def beyond(way: int, tilt: float) -> Array:
            growth = jnp.expm1(jnp.minimum((way * slopes + tilt)[:, None] * flat[None], 80))
            cost = deviations**2 / 2 + horizon * jnp.sum(weights[None, :, None] * growth, axis=1)
            return way * jnp.maximum(ratio(cost, slopes).min(axis=0), 0)

        return jnp.stack([beyond(-1, 0.0), beyond(1, tilt)]).reshape(2, *sizes.shape[1:])


def _one(name: str, value: Array) -> Array:
    if value.ndim:
        raise ValueError(f"{name} must be one number, got shape {value.shape}; use jax.vmap")
    return value


class NormalJumps(Jumps):
    """Jumps whose sizes are normal, as in Merton's model.

    Args:
        intensity: how many come in a unit of time, on average.
    """

    intensity: Array
    mean: Array
    std: Array

    def __init__(self, intensity: Any, mean: Any, std: Any):
        self.intensity = _one("intensity", nonnegative("intensity", intensity))
        self.mean, self.std = _one("mean", real("mean", mean)), _one("std", nonnegative("std", std))

    @property
    def _rates(self) -> Array:
        return self.intensity[None]

    @property
    def _normals(self) -> int:
        return 2

    @property
    def _valid(self) -> Array:
        return (self.intensity >= 0) & (self.std >= 0)

    def _marks(self, count: int) -> Marks:
        """The trapezoidal rule, which unlike Gauss's keeps its points where a kink may matter."""
        even = _GATHERING * ((2 * np.arange(count) + 1) / count - 1)
        scores = _SPAN * np.sinh(even) / np.sinh(_GATHERING)
        chances = np.cosh(even) * np.exp(-(scores**2) / 2)
        chances /= chances.sum()
        scores /= np.sqrt(chances @ scores**2)
        scores, chances = (x.astype(self.std.dtype) for x in (scores, chances))
        return Marks(self.mean + self.std * scores, self.intensity * chances)

    def _growth(self) -> Array:
        return self.intensity * jnp.expm1(self.mean + self.std**2 / 2)

    def _total(self, counts: Array, normals: Array) -> Array:
        return counts[0] * self.mean + jnp.sqrt(counts[0]) * self.std * normals[0]


class ExponentialJumps(Jumps):
    """Jumps up or down whose sizes are exponential, as in Kou's model.

    Args:
        intensity: how many come in a unit of time, on average.
        up: the chance that one is a rise.
        mean_up, mean_down: of the size of a rise and of a fall. Both are positive.
    """

    intensity: Array
    up: Array
    mean_up: Array
    mean_down: Array

    def __init__(self, intensity: Any, up: Any, mean_up: Any, mean_down: Any):
        self.intensity = _one("intensity", nonnegative("intensity", intensity))
        self.up = _one("up", real("up", up))
        require("up", self.up, lambda x: (x >= 0) & (x <= 1), "a chance, from 0 to 1")
        self.mean_up = _one("mean_up", positive("mean_up", mean_up))
        self.mean_down = _one("mean_down", positive("mean_down", mean_down))

    @property
    def _rates(self) -> Array:
        return self.intensity * jnp.stack([self.up, 1 - self.up])

    @property
    def _normals(self) -> int:
        return 4

    @property
    def _valid(self) -> Array:
        means = (self.mean_up > 0) & (self.mean_down > 0)
        return (self.intensity >= 0) & (self.up >= 0) & (self.up <= 1) & means

    def _marks(self, count: int) -> Marks:
        nodes, weights = np.polynomial.legendre.leggauss(count // 2)
        chances = weights * (1 - nodes) ** (_STRETCH - 1)
        chances /= chances.sum()
        sizes = -np.log((1 - nodes) / 2)
        sizes, chances = (x.astype(self.up.dtype) for x in (sizes / (chances @ sizes), chances))
        return Marks(
            jnp.concatenate([-self.mean_down * sizes[::-1], self.mean_up * sizes]),
            self.intensity * jnp.concatenate([(1 - self.up) * chances[::-1], self.up * chances]),
        )

    def _growth(self) -> Array:
        rises = self.up * self.mean_up / jnp.where(self.mean_up < 1, 1 - self.mean_up, jnp.nan)
        return self.intensity * (rises - (1 - self.up) * self.mean_down / (1 + self.mean_down))

    def _total(self, counts: Array, normals: Array) -> Array:
        rises, falls = jax.vmap(gamma_quantile)(counts, normals)
        return self.mean_up * rises - self.mean_down * falls


class DiscreteJumps(Jumps):
    """Jumps of a few fixed sizes.

    Args:
        intensities: how many of each come in a unit of time, on average.
        sizes: one for each. In an `SDE`, each may be a vector.
    """

    intensities: Array
    sizes: Array

    def __init__(self, intensities: Any, sizes: Any):
        if not isinstance(intensities, list | tuple) and jnp.ndim(intensities) == 0:
            intensities, sizes = [intensities], [sizes]
        self.intensities, self.sizes = nonnegative("intensities", intensities), real("sizes", sizes)
        if self.sizes.shape[:1] != self.intensities.shape or self.sizes.ndim > 2:
            raise ValueError(
                f"sizes must have a number or a row for each of the intensities, got shapes "
                f"{self.sizes.shape} and {self.intensities.shape}"
            )

    @property
    def _rates(self) -> Array:
        return self.intensities

    @property
    def _normals(self) -> int:
        return len(self.intensities)

    @property
    def _valid(self) -> Array:
        return jnp.all(self.intensities >= 0)

    def _marks(self, count: int) -> Marks:
        return Marks(self.sizes, self.intensities)

    def _growth(self) -> Array:
        return self.intensities @ jnp.expm1(self.sizes)

    def _total(self, counts: Array, normals: Array) -> Array:
        return jnp.tensordot(counts, self.sizes, 1)


LAWS: tuple[type[Jumps], ...] = (NormalJumps, ExponentialJumps, DiscreteJumps)


def checked_jumps(jumps: Any) -> Jumps | None:
    if jumps is not None and not isinstance(jumps, Jumps):
        raise TypeError(
            f"jumps must be NormalJumps, ExponentialJumps or DiscreteJumps, got {jumps!r}"
        )
    return jumps
