"""Continuous piecewise polynomials, held by their values at Gauss–Lobatto nodes."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

DEGREE = 8  # the highest of any element


class ElementRules(NamedTuple):
    """Each on [−1, 1]. One of a lower degree has a spare slot before its last, of weight 0."""

    places: np.ndarray  # of each element's nodes among all
    nodes: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray  # [e, i, j] is the derivative of polynomial j at node i
    series: np.ndarray  # [e, j, k] is Chebyshev coefficient k of polynomial j


def _element(degree: int, slots: int) -> list[np.ndarray]:
    top = legendre.Legendre.basis(degree)
    nodes = np.concatenate([[-1], np.sort(top.deriv().roots().real), [1]])
    series = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    slopes = chebyshev.chebval(nodes, chebyshev.chebder(series)).T
    weights = 2 / (degree * (degree + 1) * top(nodes) ** 2)
    node = np.minimum(np.arange(slots), degree)
    spread = np.eye(slots)[:, np.append(np.arange(degree), slots - 1)]  # the last node is last
    series = np.pad(spread @ series.T, ((0, 0), (0, slots - degree - 1)))
    return [node, nodes[node], spread @ weights, spread @ slopes @ spread.T, series]


@lru_cache(maxsize=32)
def elements(order: int, dtype: np.dtype) -> ElementRules:
    """As few as have order + 1 nodes in all."""
    degrees = [len(part) for part in np.array_split(range(order), -(-order // DEGREE))]
    kinds = {degree: _element(degree, degrees[0] + 1) for degree in set(degrees)}
    places, *rest = map(np.stack, zip(*(kinds[degree] for degree in degrees), strict=True))
    places = places + np.cumsum([0, *degrees[:-1]])[:, None]
    return ElementRules(places.astype("int32"), *(x.astype(dtype) for x in rest))


@lru_cache(maxsize=32)
def top_terms(order: int, dtype: np.dtype) -> Float[np.ndarray, "nodes nodes"]:
    """The matrix that gives the part of each element's highest degree, and is 0 on the edges.

    That part is a multiple of Pₙ − Pₙ₋₂, so all the lower moments stay as they are without it.
    """
    matrix = np.zeros((order + 1, order + 1))
    for places, nodes, *_ in zip(*elements(order, np.dtype(float)), strict=True):
        own, slots = np.unique(places, return_index=True)
        if (degree := len(own) - 1) >= 2:
            table = legendre.legvander(nodes[slots], degree)
            matrix[np.ix_(own, own)] += np.outer(
                table[:, -1] - table[:, -3], np.linalg.inv(table)[-1]
            )
    return matrix.astype(dtype)


def polynomials(series: Float[Array, "slots slots"], s: Array) -> Float[Array, " slots"]:
    """Those of one element, at one point of it, by Clenshaw's recurrence."""
    last, before = series[:, -1], jnp.zeros((), s.dtype)
    for k in range(len(series) - 2, 0, -1):
        last, before = series[:, k] + 2 * s * last - before, last
    return series[:, 0] + s * last - before
