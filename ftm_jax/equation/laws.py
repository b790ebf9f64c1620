"""Laws of jumps: how often they come, and how large they are."""

import abc
from math import lgamma
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from .._inputs import Module, nonnegative, positive, real, require
from .._numerics import frozen, ratio, safe_sqrt

# Normal marks span so many deviations, and are about twice as dense in the middle as even ones.
_SPAN, _GATHERING = 7.0, 2.2
# Exponential marks are the quantiles of a law with so many times the mean. Gauss's rule then stays
# accurate for exp(size) up to a mean of about 0.6.
_STRETCH = 4
_MOST_COUNTED, _MANY = 32, 12.0  # one step in a million has more jumps, if it expects so many
_LATTICE = (1, 37, 1361, 9973)  # makes four nearly independent uniform numbers of one


class Marks(NamedTuple):
    """A rule of quadrature: ∫φ(e) dν is weights @ φ(sizes)."""

    sizes: Float[Array, "marks *size"]
    weights: Float[Array, " marks"]


class Drawn(NamedTuple):
    """The jumps of one step."""

    number: Array
    total: Float[Array, "*size"]
    log_chance: Array  # of what no path can differentiate. Only its derivatives have a meaning
    counts: Float[Array, " marks"] | None = None  # of each size, if the law is discrete


class Jumps(Module):
    """A compound Poisson process."""

    @property
    @abc.abstractmethod
    def _rate(self) -> Array:
        """Of jumps of any size."""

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
    def _sizes(self, count: Array, normal: Array) -> Drawn: ...

    def _drawn(self, length: Array, normals: Float[Array, " 2"]) -> Drawn:
        rate, normals = self._rate, frozen(normals)
        mean = rate * length
        count = _poisson(frozen(mean), normals[0])
        found = self._sizes(count, normals[1])
        # At a rate of 0 no path shows what a jump would do. The root makes that derivative NaN.
        own = count * jnp.log(jnp.where(mean > 0, mean, 1)) - mean + 0 * jnp.sqrt(rate)
        return found._replace(log_chance=found.log_chance + own)

    def _given_any(self, length: Array, normals: Float[Array, " 2"]) -> tuple[Array, Array]:
        """Whether a step has any jump, less the chance of that; and their total, given that it has.

        The two are independent. A step with none takes a total from the range of its own normal.
        """
        mean, normals = frozen((self._rate * length, normals))
        some, jumps = -jnp.expm1(-mean), _poisson(mean, normals[0]) > 0
        tail = some * (1 - ratio(ndtr(normals[0]), 1 - some))
        other = -ndtri(jnp.clip(tail, jnp.finfo(mean.dtype).eps, 1 - jnp.finfo(mean.dtype).eps))
        count = jnp.maximum(_poisson(mean, jnp.where(jumps, normals[0], other)), 1)
        return jumps.astype(mean.dtype) - some, self._sizes(count, normals[1]).total

    def _tail(
        self, horizon: Array, deviations: float, tilt: float = 0.0
    ) -> Float[Array, "2 *size"]:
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


def _poisson(mean: Array, normal: Array) -> Array:
    """The quantile, or for a large mean its expansion by Cornish and Fisher."""
    counts = np.arange(_MOST_COUNTED, dtype=mean.dtype)
    logs = counts * jnp.log(jnp.maximum(mean, jnp.finfo(mean.dtype).tiny)) - mean
    below = jnp.cumsum(jnp.exp(logs - np.array([lgamma(n + 1) for n in counts], mean.dtype)))
    few = jnp.sum((below < ndtr(normal)) & (below < below[-1]), dtype=mean.dtype)
    many = jnp.round(mean + jnp.sqrt(mean) * normal + (normal**2 - 1) / 6)
    return jnp.where(mean > _MANY, jnp.maximum(many, 0), few)


def _uniforms(normal: Array) -> Float[Array, " slots"]:
    least = jnp.finfo(normal.dtype).eps
    return jnp.clip(ndtr(normal) * np.array(_LATTICE, normal.dtype) % 1, least, 1 - least)


def _sum_of(count: Array, draws: Float[Array, "slots *size"], mean: Array) -> Array:
    """Of so many. Past the slots, it has the right mean and variance."""
    used = np.arange(len(draws), dtype=count.dtype).reshape(-1, *(1,) * mean.ndim) < count
    spread = safe_sqrt(ratio(count, jnp.minimum(count, len(draws))))
    return count * mean + spread * jnp.where(used, draws - mean[None], 0).sum(axis=0)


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
    def _rate(self) -> Array:
        return self.intensity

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

    def _sizes(self, count: Array, normal: Array) -> Drawn:
        return Drawn(count, count * self.mean + jnp.sqrt(count) * self.std * normal, 0 * count)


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
    def _rate(self) -> Array:
        return self.intensity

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

    def _sizes(self, count: Array, normal: Array) -> Drawn:
        chances = _uniforms(normal)
        rises = chances > 1 - self.up
        tails = jnp.where(rises, 1 - chances, chances) / jnp.where(rises, self.up, 1 - self.up)
        sizes = jnp.where(rises, -self.mean_up, self.mean_down) * jnp.log(tails)
        mean = self.up * self.mean_up - (1 - self.up) * self.mean_down
        return Drawn(count, _sum_of(count, sizes, mean), 0 * count)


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
    def _rate(self) -> Array:
        return self.intensities.sum()

    @property
    def _valid(self) -> Array:
        return jnp.all(self.intensities >= 0)

    def _marks(self, count: int) -> Marks:
        return Marks(self.sizes, self.intensities)

    def _growth(self) -> Array:
        return self.intensities @ jnp.expm1(self.sizes)

    def _sizes(self, count: Array, normal: Array) -> Drawn:
        chances = ratio(self.intensities, self._rate)
        passed = jnp.cumsum(frozen(chances))[None, :-1] < _uniforms(normal)[:, None]
        chosen = jnp.sum(passed, axis=1, dtype="int32")[:, None]
        each = (chosen == np.arange(len(chances), dtype="int32")[None]).astype(count.dtype)
        counts = _sum_of(count, each, frozen(chances))
        logs = counts @ jnp.log(jnp.where(chances > 0, chances, 1))
        logs += 0 * jnp.sqrt(self.intensities).sum()  # as for a rate of 0
        return Drawn(count, jnp.tensordot(counts, self.sizes, 1), logs, counts)


def checked_jumps(jumps: Any) -> Jumps | None:
    if jumps is not None and not isinstance(jumps, Jumps):
        raise TypeError(
            f"jumps must be NormalJumps, ExponentialJumps or DiscreteJumps, got {jumps!r}"
        )
    return jumps
