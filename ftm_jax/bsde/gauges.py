"""What the steps need to know of a driver's remainder, measured once at the horizon."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import ratio, root
from ..sampling.samplers import REACH
from .problem import Problem

CORE = 8.0  # the core is where |normals|² exceeds its mean by less than this
_UNBOUNDED = 1e12


class Gauges(NamedTuple):
    growth: Float[Array, ""]  # how much wider y and z may range than they do in the core
    kinked_slope: Float[Array, ""]  # the slope in z beside a kink, or 0 if no kink is seen


def radius_beyond(normals: Array, excess: float) -> Bool[Array, "1 points"]:
    return jnp.sum(normals**2, axis=0, keepdims=True) > len(normals) + excess


def extent(values: Array, among: Array) -> tuple[Array, Array]:
    """The middle and the half width of each row's range among some points."""
    inside = jnp.where(among, values, values[:, jnp.argmax(among), None])
    low, high = inside.min(axis=1, keepdims=True), inside.max(axis=1, keepdims=True)
    return (high + low) / 2, (high - low) / 2


def measure(
    problem: Problem, normals: Array, states: Array, values: Array, terminal: Float[Array, "m size"]
) -> Gauges:
    """From x and ξ at some points, and from ξ's coefficients.

    y widens as its two sources do, ξ and the driver at fixed y and z, and as the driver compounds
    it. It never widens less than a straight line, which any function of W(t) is for small t.
    """
    end, mean, m = problem.bsde.horizon, terminal[:, 0], problem.components
    z = jnp.zeros(m * problem.noises, problem.dtype)
    driver = jax.vmap(lambda x, y: problem.driver(end, x, y, z), (-1, None), 1)
    source, decay = jax.jvp(lambda y: driver(states, y), (mean,), (jnp.ones_like(mean),))
    rates = jnp.nan_to_num(jax.lax.stop_gradient(-end * decay), posinf=0, neginf=0)
    rows = jnp.concatenate([values, source, rates])
    (middle, whole), (core_middle, core) = (
        extent(rows, ~radius_beyond(normals, excess)) for excess in (REACH**2, CORE)
    )
    wider = jnp.where(whole > 0, ratio(whole, core, otherwise=_UNBOUNDED), 0)[: 2 * m]
    line = ((len(normals) + REACH**2) / (len(normals) + CORE)) ** 0.5
    faster = jnp.minimum((middle + whole - core_middle - core)[2 * m :].max(), 30)
    growth = jnp.minimum(jnp.maximum(wider.max(), line) * jnp.exp(faster), _UNBOUNDED)
    return Gauges(growth, jax.lax.stop_gradient(_kinked_slope(problem, terminal)))


def _kinked_slope(problem: Problem, terminal: Float[Array, "m size"]) -> Float[Array, ""]:
    """A kink shows as two straight wings with different slopes."""
    end, size = problem.bsde.horizon, problem.components * problem.noises
    typical = root(ratio(jnp.sum(terminal[:, 1:] ** 2), end))  # of z, by Itô's isometry
    lengths = typical * jnp.array([-6, -4, -2, 2, 4, 6], problem.dtype)

    def driver(length: Array) -> Array:
        z = jnp.full(size, length * size**-0.5)
        return problem.driver(end, problem.process.x0, terminal[:, 0], z).sum()

    far_left, left, _, right, far_right = ratio(jnp.diff(jax.vmap(driver)(lengths)), 2 * typical)
    kinked = jnp.abs(far_left - left) + jnp.abs(far_right - right) < jnp.abs(right - left) / 10
    return jnp.where(kinked, jnp.maximum(jnp.abs(left), jnp.abs(right)), 0)
