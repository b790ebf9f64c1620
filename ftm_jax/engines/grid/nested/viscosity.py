"""Just enough added diffusion to keep a stage monotone where y is not resolved.

Central differences ring at a front that is steeper than its cells, and a driver that reads z can
then blow up. Jameson, Schmidt and Turkel's sensor confines the diffusion to such places, so a
smooth y keeps its second order. Its size is not differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...._numerics import frozen, ratio
from .differences import Differences, Nodal, Y
from .mesh import Mesh
from .nesting import neighbours
from .newton import Bands

_GAIN = 2.0  # all of the diffusion acts once the sensor reads a half


class Viscosity(NamedTuple):
    ends: Array
    second: tuple[Nodal, Nodal]
    sensor: Y  # 0 where y is straight, and 1 where it turns

    @classmethod
    def of(cls, mesh: Mesh, differences: Differences, y: Y) -> "Viscosity":
        y, second, ends = *frozen((y, differences.second)), mesh.nesting.first | mesh.nesting.last
        before, after = (
            w[None] * (other - y) for w, other in zip(second, neighbours(y), strict=True)
        )
        turn = jnp.where(
            ends[None], 0, ratio(jnp.abs(before + after), jnp.abs(before) + jnp.abs(after))
        )
        near = jnp.maximum(turn, jnp.maximum(*neighbours(turn)))
        return cls(ends[None], second, jnp.minimum(_GAIN * near, 1) ** 2)

    def added(self, y: Y, defect: Y, bands: Bands) -> tuple[Y, Bands]:
        """At an end, it cancels a drift that leads out of the range, which would be unstable."""
        wrong = [jnp.maximum(frozen(band), 0) for band in (bands.lower, bands.upper)]
        pairs = list(zip(wrong, self.second, strict=True))
        size = self.sensor * jnp.maximum(*(ratio(band, w[None]) for band, w in pairs))
        down, up = (jnp.where(self.ends, band, size * w[None]) for band, w in pairs)
        before, after = neighbours(y)
        bands = Bands(bands.lower - down, bands.diagonal + down + up, bands.upper - up)
        return defect - down * (before - y) - up * (after - y), bands
