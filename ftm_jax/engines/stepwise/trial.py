"""A trial of a solution on a few fresh paths. Nothing here is differentiated.

The driver's slope in z shifts W, and its slope in y discounts. To first order, the error of y0 is
the mean of what y misses on paths that are shifted and discounted so.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics import finite, ratio, safe_sqrt
from ...equation.on_paths import terminal_value
from ...equation.problem import Problem
from ...sampling.samplers import normals_of
from ...tracing.inlining import scan
from ..space import Found
from .operations import Operations, Walk

_PATHS = 64
_MOST = 0.75  # of the paths: so many agree only through a bias
_OF_SPREAD, _OF_VALUE = 0.05, 1e-3  # a miss of ξ counts if it is past both
_NUDGE = 1e-3  # of y, for a secant: large enough that single precision leaves it four digits
_MOMENTS = 4  # at which the driver's curvature is tried
# The share of a miss that lies along z. With all of it there, two rates on a hundred assets look
# ten times worse than they are.
_ALONG = 0.35
_LEAST_COMMON = 0.6  # of the mean square of the slopes, that their mean must hold to stand for them


def is_steered(problem: Problem) -> bool:
    """Whether only a trial can tell how far the driver shifts W."""
    return problem.has_free_slope and problem.exit is None and not problem.reads_hessian


def slope_in_z(problem: Problem, t: Array, x: Array, y: Array, z: Array) -> Float[Array, " d"]:
    """Of the remainder, as the mean over the components."""
    if problem.remainder is None or not problem.remainder.reads(3):
        return jnp.zeros_like(z[0])
    return jax.grad(lambda z: problem.driver(t, x, y, z.ravel()).sum())(z).mean(axis=0)


class Trial(NamedTuple):
    """The first paths are steered by the solution's own slope. Any others are their plain twins."""

    times: Float[Array, " steps+1"]
    x: Float[Array, "steps *shape paths"]
    rows: Float[Array, "steps rows paths"]  # y, and whatever else was probed with it
    z: Float[Array, "steps m*d paths"]
    costs: Float[Array, "steps m paths"]  # the driver, but for its a·y and any b·z that is absorbed
    decays: Float[Array, "steps m paths"]  # its slope in y
    pulls: Float[Array, "steps d paths"]  # and in z, by which the path was steered
    paid: Float[Array, "m paths"]
    missed: Float[Array, "m paths"]  # of that

    @classmethod
    def of(cls, ops: Operations, found: Found, paths: int = _PATHS, twins: bool = False) -> "Trial":
        problem, process, times, shifts, *_ = ops.setting
        m, confined = problem.components, jax.vmap(process.confined, -1, -1)
        steered = np.arange((1 + twins) * paths) < paths

        def driver(t: Array, unshifted: Array, x: Array, y: Array, z: Array) -> tuple[Array, ...]:
            def cost(y: Array, z: Array) -> Array:
                return problem.driver(t, problem.moved(t, x), y, z.ravel()) + z @ unshifted

            # A secant, as a driver that does not read z need not be differentiable.
            z, a, nudge = z.reshape(m, -1), problem.a(t), _NUDGE * (jnp.abs(y) + _NUDGE)
            value, higher = jax.vmap(cost, (0, None))(jnp.stack([y, y + nudge]), z)
            decay = (higher - value) / nudge + (a if a.ndim == 1 else jnp.diagonal(a))
            return value, decay, unshifted + slope_in_z(problem, t, problem.moved(t, x), y, z)

        def step(walk: Walk, k: Array) -> tuple[Walk, tuple[Array, ...]]:
            t, length, x = times[k], times[k + 1] - times[k], confined(walk.x)
            rows, z = ops.probe(found, k, walk._replace(x=x))
            unshifted = jnp.where(jnp.any(shifts != 0), 0, problem.b(t))
            cost, decay, pull = jax.vmap(partial(driver, t, unshifted), -1, -1)(x, rows[:m], z)
            pull = jnp.where(steered[None], finite(pull), 0)
            key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), k)
            normals = normals_of(jax.random.bits(key, (len(pull), paths), "uint32"), t.dtype)
            increments = safe_sqrt(length) * jnp.tile(normals, (1, 1 + twins)) - length * pull
            advance = jax.vmap(process.advance, (None, None, -1, 1), -1)
            later = advance(t, length, walk.x, increments - shifts[k][:, None])
            walk = Walk(later, walk.w + increments, walk.increments.at[k].set(increments))
            return walk, (x, rows, z, cost, decay, pull)

        zeros = jnp.zeros((*shifts.shape, len(steered)), times.dtype)
        start = Walk(jnp.repeat(process.x0[..., None], len(steered), axis=-1), zeros[0], zeros)
        end, seen = scan(step, start, jnp.arange(len(shifts), dtype="int32"))
        end = end._replace(x=confined(end.x))
        states = jnp.concatenate([seen[0], end.x[None]])
        paid = jax.vmap(partial(terminal_value, problem, times), -1, 1)(states)
        missed = paid - ops.probe(found, jnp.int32(len(shifts)), end)[0][:m]
        return cls(times, *seen, paid, missed)  # type: ignore[call-arg]

    def _squares(self) -> Float[Array, " paths"]:
        """Of the deviations by which each of the first paths is shifted."""
        return jnp.diff(self.times) @ jnp.sum(self.pulls[..., :_PATHS] ** 2, axis=1)

    def leaves_the_space(self, ops: Operations, found: Found) -> Bool[Array, ""]:
        """If the paths go far, the space must still know y where they end."""
        paid, missed = finite(self.paid[:, :_PATHS]), self.missed[:, :_PATHS]
        spread = jnp.abs(paid - paid.mean(axis=1, keepdims=True)).mean(axis=1)
        allowed = jnp.maximum(_OF_SPREAD * spread, _OF_VALUE * jnp.abs(ops.centre(found.y[0])))
        wrong = jnp.stack([missed, -missed]) > allowed[None, :, None]
        wrong |= jnp.isnan(self.rows[..., :_PATHS]).any(axis=(0, 1))[None, None]
        far = self._squares() > ops.free_shift**2
        return jnp.any(jnp.mean(wrong & far[None, None], axis=-1, dtype=paid.dtype) > _MOST)

    def common_slope(self) -> Float[Array, " d"]:
        """The mean of the driver's slope in z, or 0 if that says little of it."""
        horizon = self.times[-1]
        mean = ratio(jnp.diff(self.times) @ self.pulls[..., :_PATHS].mean(axis=2), horizon)
        return jnp.where(horizon * mean @ mean > _LEAST_COMMON * self._squares().mean(), mean, 0)

    def discounts(self) -> Float[Array, "steps+1 m paths"]:
        """What is left at time 0 of an error at each time."""
        decays = finite(self.decays) * jnp.diff(self.times)[:, None, None]
        return jnp.exp(-jnp.pad(decays, ((1, 0), (0, 0), (0, 0))).cumsum(axis=0))

    def convexity(self, problem: Problem, missed: Float[Array, " m"]) -> Float[Array, " m"]:
        """The effect of the driver's curvature on y0, if y lacks a part with this deviation.

        By Itô's isometry, z lacks as much over the whole time. It is taken to lie partly along
        z, and otherwise in a random direction.
        """
        m, horizon, steps = problem.components, self.times[-1], len(self.x)
        moments = (2 * np.arange(_MOMENTS) + 1) * steps // (2 * _MOMENTS)

        def bend(t: Array, x: Array, y: Array, z: Array, random: Array) -> Array:
            z = z.reshape(m, -1)
            way = ratio(_ALONG * z, safe_sqrt(jnp.sum(z**2, axis=1, keepdims=True))) + random[None]
            lengths = safe_sqrt(horizon * jnp.sum(way**2, axis=1))
            dy, dz = missed * ratio(t, horizon), way * ratio(missed, lengths)[:, None]

            def moved(signs: Array) -> Array:
                return problem.driver(t, x, y + signs[0] * dy, (z + signs[1] * dz).ravel())

            values = jax.vmap(moved)(jnp.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], t.dtype))
            # A move may leave the driver's domain.
            return finite((values[1::2] + values[2::2]) / 2 - values[:1])

        x, y, z = (each[moments][..., :_PATHS] for each in (self.x, self.rows[:, :m], self.z))
        shape = _MOMENTS, problem.noises, _PATHS
        signs = np.random.default_rng(0).choice([-1, 1], shape) / problem.noises**0.5
        each = jax.vmap(jax.vmap(bend, (None, -1, -1, -1, -1), -1))
        bends = each(self.times[moments], x, y, z, jnp.asarray(signs, horizon.dtype))
        weighted = bends * self.discounts()[moments][:, None, :, :_PATHS]
        return horizon * jnp.abs(weighted.mean(axis=3)).sum(axis=1).mean(axis=0)
