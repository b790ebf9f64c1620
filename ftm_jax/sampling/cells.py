"""A positive part and a step that automatic differentiation gets right.

At a fixed point, max(u, 0) has second derivative 0, although its integral bends as the kink moves.
The solver maps drivers and events over its points under a named axis, through which these two
functions see the other points. Anywhere else they are the plain functions.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

from .._numerics import ratio, safe_sqrt, variation

GRIDS, SCATTER = ("ftm_line", "ftm_square", "ftm_cube"), "ftm_scatter"


@dataclass(frozen=True)
class Cells:
    """The name of the axis for a grid whose sides may differ."""

    shape: tuple[int, ...]
    starts: tuple[int, ...] = (0,)  # on a line: where each of several grids begins
    sharp: bool = False  # whether only the second derivative of a positive part is averaged


def _everywhere(u: Array, axis: Hashable) -> Array | None:
    try:
        return jax.lax.all_gather(u, axis)
    except NameError:
        return None


def _cells(values: Array, axis: Any) -> tuple[Array, Array]:
    """For a function on a whole grid: what to add to make it straight through its nearest zero,
    and its change over a cell.
    """
    dimension = GRIDS.index(axis) + 1 if axis in GRIDS else len(axis.shape)
    if dimension == 1:
        # By the parabola through three nodes, so that all nodes agree on where the zero is.
        first = np.isin(np.arange(len(values)), getattr(axis, "starts", 0))
        first = first.reshape(-1, *[1] * (values.ndim - 1))
        rises = jnp.diff(values, axis=0, prepend=values[:1], append=values[-1:])
        before = jnp.where(first, rises[1:], rises[:-1])
        after = jnp.where(np.roll(first, -1), rises[:-1], rises[1:])
        slope, bend = jnp.abs(before + after) / 2, after - before
        widths = safe_sqrt(jnp.clip(slope**2 - 2 * values * bend, slope**2 / 4, 4 * slope**2))
        return values * ratio(widths - slope, widths + slope), widths
    sides = getattr(axis, "shape", (round(len(values) ** (1 / dimension)),) * dimension)
    cube = values.reshape(sides + values.shape[1:])
    slopes = jnp.array(jnp.gradient(cube, axis=tuple(range(dimension))))
    return jnp.zeros_like(values), safe_sqrt(jnp.sum(slopes**2, axis=0)).reshape(values.shape)


def _bandwidth(u: Array) -> Array | None:
    values = _everywhere(jax.lax.stop_gradient(u), SCATTER)
    return None if values is None else 0.5 * jnp.median(jnp.abs(values), axis=0)


def _distances(u: Array, width: Array) -> tuple[Array, Array]:
    """How far |u| / width is below 1 and below 2."""
    distance = jnp.where(u > 0, u, -u)
    near = distance < 2 * width
    outer = jnp.where(near, 2 - distance / jnp.where(near, width, 1), 0)
    return jnp.where(outer > 1, outer - 1, 0), outer


# Both functions are averaged with Keys' cubic interpolation kernel. Its shifts sum to 1 and its
# second moment is 0, so a sum over the grid has no bias wherever the kink falls.


def _ramp_excess(u: Array, width: Array) -> Array:
    p, q = _distances(u, width)
    return width * (p**4 * (1 / 12 - p / 10) + q**4 * (q / 40 - 1 / 24))


def _step_excess(u: Array, width: Array) -> Array:
    p, q = _distances(u, width)
    excess = p**3 * (1 / 3 - p / 2) + q**3 * (q / 8 - 1 / 6)
    return jnp.where(u > 0, -excess, excess)


def positive_part(u: ArrayLike) -> Array:
    """max(u, 0), for use in a driver or an event that will be differentiated twice.

    On a quadrature grid it is averaged over the cell. On other points its value and
    first derivative are exact, and its second derivative is a kernel estimate.
    """
    return _positive_part.bind(jnp.asarray(u))


def _ramp(u: Array) -> Array:
    return jnp.where(u <= 0, 0, u)


def _scattered_ramp(u: Array) -> Array:
    width = _bandwidth(u)
    assert width is not None
    return _with_density(u, jax.lax.stop_gradient(u), width)


def _with_density(u: Array, place: Array, width: Array) -> Array:
    """The exact positive part, with the kernel as its second derivative."""
    p, q = _distances(place, width)
    density = ratio(p**2 * (1 - 2 * p) + q**2 * (q - 1) / 2, width)
    return _ramp(u) + variation(density * variation(u) ** 2 / 2)


def _mapped(axis: Any, operands: tuple[Array], places: tuple[int | None]) -> tuple[Array, Any]:
    (u,), (place,) = operands, places
    if place is None or not (axis.name in (*GRIDS, SCATTER) or isinstance(axis.name, Cells)):
        return _positive_part.bind(u), place
    if axis.name == SCATTER:
        return jax.vmap(_scattered_ramp, place, place, axis_name=SCATTER)(u), place
    u = jnp.moveaxis(u, place, 0)
    corrections, widths = _cells(jax.lax.stop_gradient(u), axis.name)
    if not getattr(axis.name, "sharp", False):
        return _ramp(u) + _ramp_excess(u + corrections, widths), 0
    # An average is not monotone, and would spread the spike that a kink of y puts in its Hessian.
    return _with_density(u, jax.lax.stop_gradient(u) + corrections, widths), 0


# A user's function is traced for one point. As a primitive, this can meet the others afterwards.
_positive_part = Primitive("positive_part")
_positive_part.def_impl(_ramp)
_positive_part.def_abstract_eval(lambda u: u)
mlir.register_lowering(_positive_part, mlir.lower_fun(_ramp, multiple_results=False))
ad.defjvp(_positive_part, lambda tangent, u: jnp.where(u <= 0, 0, tangent))
batching.fancy_primitive_batchers[_positive_part] = _mapped


def indicator(u: Array) -> Array:
    """1 where u > 0 and 0 elsewhere, with the derivatives that its integral has."""
    step = (u > 0).astype(u.dtype)
    for axis in GRIDS:
        if (values := _everywhere(u, axis)) is not None:
            correction, cell = (x[jax.lax.axis_index(axis)] for x in _cells(values, axis))
            return step + _step_excess(u + correction, cell)
    if (width := _bandwidth(u)) is not None:
        return step + variation(step + _step_excess(u, width))
    return step
