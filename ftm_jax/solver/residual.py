"""The effect on y0 of the part of the terminal value that the basis misses.

That part has mean 0, so it reaches y0 only through the driver. By Itô's isometry its variance ρ² is
also that of the missing part of z, summed over time. So y and z are moved by that much on fresh
paths, and the driver's response is measured. No solve at a higher order is needed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics import finite, rank, ratio, safe_sqrt
from ..equation.on_paths import terminal_value
from ..equation.problem import Problem
from .method import Plan
from .solution import Solution

_PATHS, _DRIVER_PATHS, _MOMENTS, _MOVES = 1024, 128, 6, 8


def _rms(values: Array, axis: int | tuple[int, ...]) -> Array:
    return jnp.sqrt(jnp.mean(values**2, axis=axis))


def residual_effect(
    problem: Problem, plan: Plan, solution: Solution, key: PRNGKeyArray
) -> Float[Array, " m"]:
    times, order, dtype = solution.times, plan.space.order, problem.dtype
    steps, m, d, horizon = plan.count, problem.components, problem.noises, solution.times[-1]
    for_paths, for_moves = jax.random.split(key)
    normals = jax.random.normal(for_paths, (_PATHS, steps, d), dtype)
    increments = normals * safe_sqrt(jnp.diff(times))[None, :, None] - solution._shifts[None]
    x, y, z = solution.along(increments.reshape(_PATHS, steps, *problem.forward.noise_shape))
    y, z = y.reshape(_PATHS, steps + 1, m), z.reshape(_PATHS, steps, m, d)
    missed = _rms(jax.vmap(lambda path: terminal_value(problem, times, path))(x) - y[:, -1], 0)

    signs = jax.random.rademacher(for_moves, (_MOVES, m, d + 1), dtype) * missed[None, :, None]
    shares = jnp.asarray((np.arange(_MOMENTS) + 0.5) / _MOMENTS, dtype)
    moments = jnp.clip(rank(times, shares * horizon), 0, steps - 1)

    def response(k: Array, share: Array) -> tuple[Array, Array, Array]:
        """Of the driver: the change common to all paths, the rest, and its convexity."""
        # Going back in time, a term of degree n fades like (t / T)^(n/2).
        dy, dz = (
            signs[..., 0] * share ** ((order + 1) / 2),
            ratio(signs[..., 1:], safe_sqrt(horizon * d)),
        )

        def driver(x: Array, y: Array, z: Array) -> Array:
            value = jnp.zeros_like(y) if plan.scheme.absorbs_b else z @ problem.b(times[k])
            return value + problem.driver(times[k], x, y, z.ravel())

        def moved(dy: Array, dz: Array) -> Array:
            xs, ys, zs = (v[:_DRIVER_PATHS, k] for v in (x, y, z))
            return jax.vmap(driver)(xs, ys + dy[None], zs + dz[None])

        dys = jnp.concatenate([0 * dy[:1], dy, -dy, 0 * dy, 0 * dy])
        dzs = jnp.concatenate([0 * dz[:1], 0 * dz, 0 * dz, dz, -dz])
        values = jax.vmap(moved)(dys, dzs)
        change = (values[1:] - values[:1]).reshape(2, 2, _MOVES, _DRIVER_PATHS, m)
        change = finite(change)  # a move may leave the driver's domain
        odd, even = (change[:, 0] - change[:, 1]) / 2, change.mean(axis=1)
        common = odd.mean(axis=2, keepdims=True)
        by_y, by_z = _rms(odd - common, (1, 2))
        # A move in a random direction shows 1/√d of the response to the worst one.
        return (
            d**0.5 * _rms(common[1], (0, 1)),
            by_y + d**0.5 * by_z,
            jnp.abs(even.mean(axis=(1, 2))).sum(axis=0),
        )

    common, varying, convexity = (horizon * r.mean(0) for r in jax.vmap(response)(moments, shares))
    # A slope common to all paths shifts W by s deviations, and the weight exp(sW − s²/2) has
    # variance s^(2n) / n! in degree n.
    squared = ratio(common, missed) ** 2
    beyond = gammainc(jnp.asarray(order + 1, dtype), squared)
    shifted = missed * jnp.exp((squared + jnp.log(beyond)) / 2)
    # Only the slope's own high degrees meet the missing part. With a kink they fade at this rate.
    return shifted + 1.5 * (order + 1) ** -0.75 * varying + 2 * convexity
