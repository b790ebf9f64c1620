"""The edges of the elements on an axis, from samples of the state."""

from collections.abc import Callable
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._numerics import finite, interpolate, ratio

_EVENNESS = 0.3  # the share of the edges that the range decides, and not the samples
_MIDDLE = 0.6  # the width of the middle elements, beside even ones
# The least width of an element, beside even ones between the quartiles. Narrow ones are stiff, and
# the factors of a step lose digits on them.
_NARROWEST = {"float64": 1 / 64, "float32": 1.0}


def edges_of(
    samples: Array, usual: Array, low: Array, high: Array, number: int
) -> Float[Array, " number+1"]:
    """Mostly by the normal scores of the samples, so that a log-normal state gets a log scale."""
    # The farthest sample may have set an end. If rounding decided its fate, prices would jump.
    slack = 16 * jnp.finfo(low.dtype).eps * (jnp.abs(low) + jnp.abs(high))
    within = (samples >= low - slack) & (samples <= high + slack)
    samples = jnp.sort(jnp.clip(jnp.where(within, samples, finite(samples[0])), low, high))
    samples = jnp.concatenate([low[None], samples, high[None]])
    lower, median, upper = (samples[len(samples) * n // 4] for n in (1, 2, 3))
    tied = 1e-7 * (high - low) + 100 * jnp.finfo(low.dtype).eps * jnp.abs(median)
    spread = jnp.where(upper - lower > tied, upper - lower, high - low)
    # If many rest on the lower wall, the others are rare, and the `usual` state sets the scale.
    rest = lower - low < 1e-9 * (high - low)
    spread = jnp.where(rest, jnp.maximum(usual - low, 1e-4 * (high - low)), spread)
    even = np.linspace(-1, 1, number + 1, dtype=low.dtype)
    ranks = (np.arange(len(samples)) + 0.5) / len(samples)
    scores = np.array([NormalDist().inv_cdf(rank) for rank in ranks], samples.dtype)
    both = jnp.stack([scores, jnp.arcsinh((samples - median) / spread)])
    shares = np.array([1 - _EVENNESS, _EVENNESS], low.dtype) @ (
        (both - both[:, :1]) / (both[:, -1:] - both[:, :1])
    )
    # Many samples may rest on a wall, and no elements are spent on that.
    resting = jnp.minimum(samples[1:] - low, high - samples[:-1]) < 1e-7 * spread
    shares = jnp.pad(jnp.where(resting, 0, jnp.diff(shares)), (1, 0)).cumsum()
    wanted = (1 + even * (_MIDDLE + (1 - _MIDDLE) * even**2)) / 2 * shares[-1]
    widths = jnp.diff(interpolate(wanted, shares, samples))
    least = spread * _NARROWEST[low.dtype.name] / number  # other samples may be equal too
    sums = jnp.pad(jnp.maximum(widths, least), (1, 0)).cumsum()
    return low + (high - low) * sums / sums[-1]


def zeros_of(level: Callable[[Array], Array], edges: Array) -> Float[Array, " levels"]:
    """Just beside the first zero of each level, so that one element has it. Infinite if none."""
    values = jax.vmap(level)(edges)
    changes = jnp.diff(values > 0, axis=0)
    first = jnp.argmax(changes, axis=0)
    before, after = (jnp.take_along_axis(values, first[None] + n, axis=0)[0] for n in (0, 1))
    share = ratio(before, before - after) + jnp.finfo(edges.dtype).eps ** 0.5
    return jnp.where(changes.any(axis=0), edges[first] + share * jnp.diff(edges)[first], jnp.inf)
