"""The parts of a step that need points: the driver's remainder, and events."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._numerics import root
from ..chaos.basis import Basis, Table
from ..chaos.product import ProductBasis
from ..sampling.cells import GRIDS, SCATTER
from ..sampling.points import Chunks
from .equation import Resolution
from .gauges import CORE, Gauges, extent, radius_beyond
from .problem import Problem
from .processes import Gaussian
from .projection import project

KEPT_NUMBERS = 2**23  # points and tables up to this size are made once, not at every step
_UNTAPERED = 48
_MARGIN = 1.25


class Sample(NamedTuple):
    normals: Float[Array, "dimension points"]
    weights: Float[Array, " points"]
    path: Array | None  # in `PathChaos`, the state at every time, with points last


class Moment(NamedTuple):
    """A time in a step, and ∫b dt up to it."""

    step: Int[Array, ""]
    time: Float[Array, ""]
    shift: Float[Array, " d"]


def states(problem: Problem, sample: Sample, now: Moment) -> Array:
    if sample.path is not None:
        return sample.path[now.step]
    process, end = problem.process, jnp.ones(1, "int32")
    assert isinstance(process, Gaussian)

    def state(normals: Array) -> Array:
        summary = process.load(root(now.time) * normals - now.shift)
        return process.states(jnp.stack([0 * now.time, now.time]), end, summary[None])[0]

    return jax.vmap(state, 1, -1)(sample.normals)


def _bounded(values: Array, normals: Array, growth: Array, *, slope: bool) -> Array:
    """Far out a truncated series is noise, which a driver that is not Lipschitz would blow up.

    So outside the core, values keep to the core's range, widened as the exact data widen.
    """
    far = radius_beyond(normals, CORE)
    middle, half = extent(values, ~far)
    if slope:  # it can be constant in the core, and change sign at a kink outside
        middle, half = 0 * middle, half + jnp.abs(middle)
    low, high = middle - _MARGIN * growth * half, middle + _MARGIN * growth * half
    far &= half > 0
    return jnp.where(far & (values > high), high, jnp.where(far & (values < low), low, values))


def _tapered(coefficients: Float[Array, "m terms"], degrees: np.ndarray, order: int) -> Array:
    """Fades out the top of a long series, whose sharp end would ripple far from any kink.

    A driver with a kink of its own would rectify those ripples into a bias.
    """
    if order <= _UNTAPERED:
        return coefficients
    height = jnp.maximum(jnp.asarray(degrees, coefficients.dtype) - _UNTAPERED, 0)
    return coefficients * jnp.exp(-12 * (height / (order - _UNTAPERED)) ** 20)[None]


class Pointwise:
    """Projections on one basis, over one set of points."""

    def __init__(
        self,
        problem: Problem,
        basis: Basis,
        samples: Chunks,
        gauges: Gauges | None,
        constant: Float[Array, "1 terms"] | None,
        mesh: Mesh | None,
    ):
        """`constant` is the projection of 1 over these points, if they are random."""
        self.problem, self.basis, self.gauges, self.mesh = problem, basis, gauges, mesh
        self.constant = None if constant is None else constant[:, : basis.size]
        self.axis = GRIDS[basis.variables - 1] if isinstance(basis, ProductBasis) else SCATTER
        self.chunks = samples.then(lambda s: (s, basis.table(s.normals[: basis.variables])))
        numbers = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(self.chunks.first)))
        worth_keeping = (
            mesh is None and basis.order > 2 and numbers * samples.number <= KEPT_NUMBERS
        )
        if samples.number == 1 or worth_keeping:
            self.chunks = self.chunks.kept()

    def _project(self, fn: Callable[[Sample, Table], Array]) -> Float[Array, "m size"]:
        weighted = self.chunks.then(lambda c: (c[1], fn(*c) * c[0].weights[None]))
        result = project(self.basis, weighted, self.mesh)
        if self.constant is None:
            return result
        # The same as taking the mean out of the values first, which removes much of the noise.
        return (result - result[:, :1] * self.constant).at[:, 0].set(result[:, 0])

    def driver(self, now: Moment, y: Array, z: Float[Array, "m d lower"]) -> Array:
        """Γ remainder(t, x, y, z)."""
        assert self.gauges is not None
        growth = self.gauges.growth
        y = _tapered(y, self.basis.degrees, self.basis.order)
        flat_z = _tapered(
            z.reshape(-1, z.shape[-1]), self.basis.lower.degrees + 1, self.basis.order
        )

        def values(sample: Sample, table: Table) -> Array:
            ys, zs = self.basis.evaluate_pair(y, flat_z, table)
            ys = _bounded(ys, table.normals, growth, slope=False)
            zs = _bounded(zs, table.normals, growth, slope=True)
            driver = jax.vmap(self.problem.driver, (None, -1, 1, 1), 1, axis_name=self.axis)
            return driver(now.time, states(self.problem, sample, now), ys, zs)

        return self._project(values)

    def event(self, which: int, now: Moment, length: Array, y: Array) -> Array:
        """Γ (fn(t, x, y) − y). Projecting only the change keeps y exact where nothing happens."""
        dated = self.problem.bsde.events[which].times is not None
        resolution = Resolution(self.basis.order, None if dated else length)

        def values(sample: Sample, table: Table) -> Array:
            def change(x: Array, y: Array) -> Array:
                return self.problem.event(which, now.time, x, y, resolution) - y

            x, ys = states(self.problem, sample, now), self.basis.evaluate(y, table)
            return jax.vmap(change, (-1, 1), 1, axis_name=self.axis)(x, ys)

        return self._project(values)
