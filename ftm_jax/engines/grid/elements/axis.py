"""The elements on one axis of the state."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev, legendre

from ...._inputs import Module
from ...._numerics import frozen
from ....chaos import lobatto
from ....tracing.levels import SMOOTH
from ..corners import through

_FINER = 4


class Axis(Module):
    edges: Float[Array, " elements+1"]
    walls: Bool[Array, " 2"]  # whether each end is a bound or an exit, and not just far enough
    order: int = eqx.field(static=True)

    @property
    def elements(self) -> lobatto.ElementRules:
        return lobatto.elements(self.order, self.edges.dtype)

    @property
    def halves(self) -> Float[Array, " elements"]:
        return jnp.diff(self.edges) / 2

    def through(self, points: Float[Array, " points"]) -> tuple["Axis", Bool[Array, " nodes"]]:
        """With the nearest free edge on each point that is inside, and which nodes those are."""
        edges, places = through(self.edges, points, stretch=True)
        taken = jnp.asarray(self.elements.places[:, 0])[places]
        nodes = np.arange(self.order + 1, dtype="int32")
        on_points = jnp.any(nodes[:, None] == taken[None], axis=1) & (nodes > 0)
        return Axis(edges, self.walls, self.order), on_points

    def assembled(self, parts: Float[Array, "elements slots *rest"]) -> Array:
        """The sum at each node, over the elements that have it."""
        zeros = jnp.zeros((self.order + 1, *parts.shape[2:]), parts.dtype)
        return zeros.at[self.elements.places].add(parts)

    def masses(self) -> Float[Array, " nodes"]:
        return self.assembled(self.halves[:, None] * self.elements.weights)

    def nodes(self) -> Float[Array, " nodes"]:
        """The two at the ends stand just inside, where a square root has a derivative."""
        places, nodes, *_ = self.elements
        element, slot = np.divmod(np.unique(places, return_index=True)[1], places.shape[1])
        inside = 1 - np.finfo(nodes.dtype).eps ** 0.5 / 8
        shares = 1 + nodes[element, slot]
        shares[[0, -1]] = 1 - inside, 1 + inside
        return self.edges[element] + self.halves[element] * shares

    def _finer(self) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "finer slots"]]:
        """A Gauss rule with more points than an element has nodes, and Chebyshev's polynomials."""
        series = self.elements.series
        s, weights = (x.astype(series.dtype) for x in legendre.leggauss(_FINER * len(series[0])))
        return s, weights, chebyshev.chebvander(s, len(series[0]) - 1)

    def finer(self) -> Float[Array, "elements finer"]:
        """The points of that rule."""
        return self.edges[:-1, None] + self.halves[:, None] * (1 + self._finer()[0][None])

    def at_finer(self, y: Float[Array, "nodes lines"]) -> Float[Array, "elements finer lines"]:
        return self._finer()[2][None] @ (self.elements.series.mT @ y[self.elements.places])

    def from_finer(self, y: Float[Array, "elements finer lines"]) -> Float[Array, "nodes lines"]:
        """Γ of a function whose kinks are mild, or are averaged over the cells of those points."""
        _, weights, table = self._finer()
        moments = self.elements.series @ ((table.T * weights)[None] @ y)
        return self.assembled(self.halves[:, None, None] * moments) / self.masses()[:, None]

    def blocks(self) -> Float[Array, "4 elements slots slots"]:
        """Each element's part of 1, the two derivatives in weak form, and the secants at the ends.

        The second derivative has no flux through the ends.
        """
        places, _, weights, slopes, _ = self.elements
        halves, masses = self.halves[:, None, None], self.masses()[places][..., None]
        one, first = (
            weights[:, :, None] * x
            for x in (np.eye(len(slopes[0]), dtype=slopes.dtype)[None], slopes)
        )
        secant = np.zeros_like(first)
        secant[0, 0, [0, -1]] = secant[-1, -1, [0, -1]] = -0.5, 0.5
        second = -(slopes.mT @ first) / halves
        return jnp.stack([one * halves / masses, first / masses, second / masses, secant / halves])

    def derivatives(self) -> Float[Array, "2 nodes nodes"]:
        places, size = self.elements.places, self.order + 1
        zeros = jnp.zeros((2, size, size), self.edges.dtype)
        return zeros.at[:, places[:, :, None], places[:, None]].add(self.blocks()[1:3])

    def secants(self) -> Float[Array, "2 nodes"]:
        """The mean slope over the first element, and over the last."""
        ends = np.eye(self.order + 1, dtype=self.edges.dtype)[self.elements.places[[0, -1]]]
        return (ends[:, -1] - ends[:, 0]) / (2 * self.halves[np.array([0, -1]), None])

    def polynomials(self, element: Array, s: Array) -> Float[Array, " slots"]:
        return lobatto.polynomials(jnp.asarray(self.elements.series)[element], s)

    def element_of(self, u: Array) -> Array:
        return jnp.sum(frozen(u) > frozen(self.edges[1:-1]), dtype="int32")

    def around(self, u: Array) -> tuple[Array, Float[Array, " slots"]]:
        """The nodes that give the value at u, and their weights. Past an end it is straight."""
        element = self.element_of(u)
        s = (u - self.edges[element]) / self.halves[element] - 1
        inside = jnp.where(jnp.abs(s) > 1, jnp.sign(s), s)
        at, rise = jax.jvp(lambda s: self.polynomials(element, s), (inside,), (s - inside,))
        return jnp.asarray(self.elements.places)[element], at + rise


@jax.named_scope(SMOOTH)
def read(axes: tuple[Axis, ...], y: Float[Array, "m terms"], u: Array) -> Float[Array, " m"]:
    """y at one point."""
    places, weights = zip(*(axis.around(u[j]) for j, axis in enumerate(axes)), strict=True)
    y = y.reshape(len(y), *(axis.order + 1 for axis in axes))[:, *jnp.ix_(*places)]
    for each in weights[::-1]:
        y = y @ each
    return y
