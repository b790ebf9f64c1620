"""The terms of `FeatureChaos`: Hermite polynomials in a few features, and low ones in the state."""

from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import finite, ratio, safe_sqrt
from ...chaos.basis import Basis
from ...equation.problem import Problem
from ...equation.processes import correlation
from ...equation.processes.base import Process, Times
from ...tracing.inlining import scan
from ...tracing.known import Known
from .paths import Noise, States, normals_per_step, stepping, with_jumps

_PILOTS = 1024
_BEYOND = 64  # of the fitted points: about so many lie past each end of a feature's range
_MARGIN = 0.25  # how far past its reach a variable can be read, as a share of that

Values = Float[Array, "variables points"]
Variables = list[Values]
Ends = tuple[Float[Array, "variables 1"], Float[Array, "variables 1"]]


class Scaling(NamedTuple):
    """What makes variables about standard over one step.

    Past their `range` at its start, where few points would hold a polynomial, terms go on straight.
    """

    mean: Float[Array, "variables 1"]
    whitening: Float[Array, "variables variables"] | Float[Array, " variables"]
    range: Ends
    reach: Ends  # over the whole step

    @classmethod
    def of(cls, start: Values, end: Values, jointly: bool, rank: int) -> "Scaling":
        """A variable that is constant, or that the earlier ones determine, becomes 0."""
        values = jnp.concatenate([start, end], axis=1)
        mean = values.mean(axis=1, keepdims=True)
        spread = safe_sqrt(jnp.mean((values - mean) ** 2, axis=1))
        varies = spread > 100 * jnp.finfo(spread.dtype).eps * jnp.abs(mean[:, 0])
        whitening = ratio(varies.astype(spread.dtype), spread)
        if jointly:
            unit = (values - mean) * whitening[:, None]
            factor = correlation.cholesky(unit @ unit.T / unit.shape[1])
            whitening = correlation.inverse(factor) * whitening[None]
        scaling = cls(mean, whitening, (mean, mean), (mean, mean))
        return cls(
            mean,
            whitening,
            _ends(scaling(start), rank if jointly else 1),
            _ends(scaling(values), 1),
        )

    def __call__(self, values: Array) -> Array:
        if self.whitening.ndim == 1:
            return self.whitening[:, None] * (values - self.mean)
        return self.whitening @ (values - self.mean)

    def nearest(self, u: Array) -> Array:
        low, high = self.range
        return jnp.where(u < low, low, jnp.where(u > high, high, u))

    def holds(self, values: Array) -> Array:
        u, (low, high) = self(values), self.reach
        return jnp.all(jnp.maximum(low - u, u - high) <= _MARGIN * (high - low), axis=0)


def _ends(u: Values, rank: int) -> Ends:
    """The values that are this many from the least and from the most."""
    if rank == 1:  # on a CPU, top_k sorts each row
        return u.min(axis=1, keepdims=True), u.max(axis=1, keepdims=True)
    return -jax.lax.top_k(-u, rank)[0][:, -1:], jax.lax.top_k(u, rank)[0][:, -1:]


class FeatureTerms(NamedTuple):
    """At one time. `bases` and `scalings` are for each group of features, then for the state."""

    groups: tuple[Known, ...]
    process: Process
    bases: tuple[Basis, ...]
    scalings: tuple[Scaling, ...]
    time: Array
    loads: Float[Array, "n d points"] | None = None  # if they are known at the points to come

    def raw(self, x: States) -> Variables:
        def of_point(x: Array) -> list[Array]:
            features = [group(self.time, x).astype(x.dtype).ravel() for group in self.groups]
            return [*features, self.process.level(x)]

        return jax.vmap(of_point, -1, 1)(x)[: len(self.bases)]

    def _variables(self, x: States) -> Variables:
        return [scaling(values) for scaling, values in zip(self.scalings, self.raw(x), strict=True)]

    def pushed(self, x: States, noise: Noise) -> States:
        if self.loads is not None:
            return x + jnp.sum(self.loads * noise[None], axis=1).reshape(x.shape)
        return jax.vmap(self.process.pushed, (None, -1, 1), -1)(self.time, x, noise)

    def holds(self, x: States) -> Array:
        """Whether paths come near each state."""
        inside = [
            scaling.holds(raw) for scaling, raw in zip(self.scalings, self.raw(x), strict=True)
        ]
        return jnp.stack(inside).all(axis=0)

    def table(self, x: States, increments: Noise) -> Float[Array, "terms points"]:
        """Each term at each point, plus its change over these increments to first order."""
        variables, changes = jax.jvp(
            lambda noise: self._variables(self.pushed(x, noise)),
            (jnp.zeros_like(increments),),
            (increments,),
        )
        rows = []
        for basis, scaling, u, change in zip(
            self.bases, self.scalings, variables, changes, strict=True
        ):
            near = scaling.nearest(u)
            rows.append(jnp.add(*jax.jvp(basis.terms, (near,), (u - near + finite(change),))))
        return jnp.concatenate(rows)

    def evaluate(
        self, coefficients: Float[Array, "m terms"], x: States, noises: int
    ) -> tuple[Float[Array, "m points"], Float[Array, "m d points"]]:
        """A function, and its slope in each Brownian motion."""
        origin = jnp.zeros((noises, x.shape[-1]), x.dtype)
        variables, pulled = jax.vjp(lambda noise: self._variables(self.pushed(x, noise)), origin)
        parts = jnp.split(coefficients, np.cumsum([b.size for b in self.bases])[:-1], axis=1)
        values, slopes = [], []
        for basis, scaling, part, u in zip(
            self.bases, self.scalings, parts, variables, strict=True
        ):
            gradient, near = basis.gradient(part), scaling.nearest(u)
            flat = gradient.reshape(-1, gradient.shape[-1])
            value, slope = basis.evaluate_pair(part, flat, basis.table(near))
            slopes.append(slope.reshape(len(part), *u.shape))
            values.append(value + jnp.sum(slopes[-1] * (u - near)[None], axis=1))
        # A feature such as |x| has no slope at a point where it is 0.
        return sum(values[1:], values[0]), finite(jax.vmap(pulled)(slopes)[0])


class PilotScalings(NamedTuple):
    """The scalings at the start of each of some steps, from a few paths."""

    times: Float[Array, " steps"]
    scalings: tuple[Scaling, ...]
    ends: States

    @classmethod
    def of(
        cls, terms: FeatureTerms, problem: Problem, times: Times, shifts: Array, fitted: int
    ) -> "PilotScalings":
        """A scaling also spans where one step leads, as at the start all paths are in one place."""
        rank = min(ceil(_PILOTS * _BEYOND / fitted), _PILOTS // 16)

        def forward(x: States, given: tuple) -> tuple[States, tuple[Scaling, ...]]:
            t, length, shift, key = given
            advance, loads = stepping(problem, terms.process, t, x)
            now, process = terms._replace(time=t, loads=loads), terms.process
            increments = safe_sqrt(length) * jax.random.normal(key, (len(shift), _PILOTS), t.dtype)
            here = jax.vmap(lambda x: problem.moved(t, process.confined(x)), -1, -1)(x)
            values, changes = jax.jvp(
                lambda noise: now.raw(now.pushed(here, noise)), (0 * increments,), (increments,)
            )
            scalings = tuple(
                Scaling.of(u, u + finite(change), n < len(now.groups), rank)
                for n, (u, change) in enumerate(zip(values, changes, strict=True))
            )
            later = advance(length, increments - shift[:, None])
            if problem.has_jumps:
                shape = normals_per_step(problem) - problem.noises, _PILOTS
                normals = jax.random.normal(jax.random.fold_in(key, 1), shape, t.dtype)
                later = with_jumps(problem, t, length, later, normals)[0]
            return later, scalings

        x0, keys = terms.process.x0, jax.random.split(jax.random.key(0), len(shifts))
        start = jnp.broadcast_to(x0[..., None], (*x0.shape, _PILOTS))
        ends, scalings = scan(forward, start, (times[:-1], jnp.diff(times), shifts, keys))
        return cls(times[:-1], scalings, jax.vmap(terms.process.confined, -1, -1)(ends))

    def at(self, t: Array) -> tuple[Scaling, ...]:
        nearest = jnp.argmin(jnp.abs(self.times - t))
        return jax.tree.map(lambda x: x[nearest], self.scalings)
