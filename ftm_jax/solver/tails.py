"""A direct look at the terminal value, for what no comparison of solves can show.

Every set of points misses the same far tail, and every solve rounds the same numbers.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics import finite, ratio, safe_sqrt
from ..equation.on_paths import argument, terminal_value
from ..equation.problem import Problem
from ..sampling import kinks
from ..sampling.quadrature import REACH
from ..tracing.inlining import each, repeat
from .method import Plan

_CLOUD, _LINES, _BLOCKS = 512, 8, 4
_FAR = 5.0  # standard deviations at which the steepest directions are sought
_NUDGE = 2.0**-10

Value = Callable[[Float[Array, " dimension"]], Float[Array, " m"]]


def _unit(vectors: Array) -> Array:
    return ratio(vectors, jnp.linalg.norm(vectors, axis=-1, keepdims=True))


class Outline:
    """ξ as a function of a few standard normals: those of W over a few blocks of time."""

    def __init__(self, problem: Problem, plan: Plan, times: Array, key: PRNGKeyArray):
        self.problem, self.sampler, self.process = problem, plan.sampler, problem.process()
        self.centres = -plan.shifts(problem, times)
        if problem.seen is None and problem.gaussian:
            times, self.centres = times[:: len(times) - 1], self.centres.sum(0, keepdims=True)
        steps = len(times) - 1
        blocks = min(steps, _BLOCKS)
        inside = np.arange(steps)[:, None] * blocks // steps == np.arange(blocks)[None]
        lengths = jnp.where(inside, jnp.diff(times)[:, None], 0)
        self.times, self.spread = times, ratio(lengths, safe_sqrt(lengths.sum(0, keepdims=True)))
        self.dimension = blocks * problem.noises
        if self.dimension == 1:
            self.cloud = jnp.linspace(-REACH, REACH, _CLOUD, dtype=problem.dtype)[:, None]
            self.weights = jax.nn.softmax(-(self.cloud[:, 0] ** 2) / 2)
        else:  # wider than the normal law, to find values that are rarely paid
            variance = 1 + 4 / self.dimension
            normals = jax.random.normal(key, (_CLOUD, self.dimension), problem.dtype)
            self.cloud = variance**0.5 * normals
            self.weights = jax.nn.softmax((1 - variance) / 2 * jnp.sum(normals**2, axis=1))

    def _path(self, normals: Array) -> Array:
        increments = self.centres + self.spread @ normals.reshape(-1, self.problem.noises)
        return self.process.path(self.times, increments)

    def _value(self, normals: Array, scale: Array | float = 1.0) -> Float[Array, " m"]:
        # Far beyond the solver's points, a function may be undefined without harm.
        value = terminal_value(self.problem, self.times, self._path(normals) * scale)
        return finite(value)

    def magnitude(self) -> Float[Array, " m"]:
        """E|ξ| + E|x ∂ξ/∂x|: the size of the numbers that rounding acts on."""
        scales = jnp.array([1, 1 + _NUDGE], self.problem.dtype)
        plain, nudged = jax.vmap(jax.vmap(self._value, (0, None)), (None, 0))(self.cloud, scales)
        return self.weights @ (jnp.abs(plain) + jnp.abs(nudged - plain) / _NUDGE)

    def growth(self) -> Float[Array, ""]:
        return self.process.deviation(self.times[-1])

    def line(self) -> Float[Array, " dimension"] | None:
        """The direction that a smoothing sampler integrates exactly."""

        def at(normals: Array) -> Array:
            return self.problem.terminal.kinks(
                argument(self.problem, self.times, self._path(normals))
            )

        sampled = self.sampler.smooth and not self.sampler.exact
        if not sampled or not jax.eval_shape(at, self.cloud[0]).size:
            return None
        return kinks.direction(at, self.dimension, self.problem.dtype)

    def missed_mass(self, line: Array | None) -> Float[Array, " m"]:
        """The part of E ξ that lies beyond the sampler's outermost points."""
        sampler, dtype = self.sampler, self.problem.dtype
        value = self._value if line is None else partial(self._averaged, line)
        reach = jnp.asarray(sampler.reach, dtype)
        if sampler.exact and self.dimension == 1 and self.problem.is_linear:
            # The terminal value's nodes follow a geometric process outwards; the driver's do not.
            reach += 2 * self.growth()
        u = (jnp.arange(30, dtype=dtype) + 0.5) / 10  # s = reach + u², dense where the mass is
        s = reach + u**2
        weights = u / 5 * jnp.exp(-(s**2) / 2) * (2 * np.pi) ** -0.5
        inner = jnp.linspace(0, reach, 33, dtype=dtype)

        def beyond(direction: Array) -> Array:
            values = jax.vmap(value)(jnp.concatenate([inner, s])[:, None] * direction[None])
            within, outside = jnp.split(values, [len(inner)])
            # All scrambles can also put a jump between the same two points, unless it is smoothed.
            jump = jnp.abs(jnp.diff(within, axis=0)).max(axis=0) if line is None else 0
            return weights @ jnp.abs(outside - within[-1:]) + weights.sum() * jump

        directions = self._steepest(value, line)
        repeats = jnp.sum(jnp.maximum(directions @ directions.T, 0) ** 2, axis=1)
        return (1 / jnp.maximum(repeats, 1)) @ jax.vmap(beyond)(directions)

    def _averaged(self, line: Array, normals: Array) -> Float[Array, " m"]:
        s = jnp.linspace(-9, 9, 19, dtype=line.dtype)
        points = normals[None] + (s - normals @ line)[:, None] * line[None]
        return jax.nn.softmax(-(s**2) / 2) @ jax.vmap(self._value)(points)

    def _steepest(self, value: Value, line: Array | None) -> Float[Array, "lines dimension"]:
        """Directions in which ξ strays furthest, by ascent from the cloud's extremes.

        Wide differences stand in for the gradient, which a jump does not have.
        """
        dtype = self.problem.dtype
        if self.dimension == 1:
            return jnp.array([[1], [-1]], dtype)
        values = jax.vmap(self._value)(self.cloud)
        mean = (self.weights @ values)[None]
        scale = (self.weights @ jnp.abs(values - mean))[None]

        def stray(values: Array) -> Array:
            return ratio(jnp.abs(values - mean), scale).sum(axis=1)

        moves = jnp.kron(jnp.array([[1], [-1]], dtype), jnp.eye(self.dimension, dtype=dtype))

        def climb(point: Array) -> Array:
            ahead, behind = stray(jax.vmap(value)(point[None] + moves)).reshape(2, -1)
            slope = ratio(ahead - behind, jnp.max(jnp.abs(ahead - behind)))
            return _FAR * _unit(jnp.where(jnp.any(slope != 0), slope, point))

        starts = self.cloud[jax.lax.top_k(stray(values), _LINES)[1]]
        ends = each(lambda start: repeat(3, climb, start), starts)
        return _unit(ends if line is None else ends - (ends @ line)[:, None] * line[None])
