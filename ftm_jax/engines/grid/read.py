"""A price that is read from state prices."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics import frozen, ratio

# Of the mean size of what is paid at the nodes. An option far out of the money is then
# poor only if it is off by about 1e-6 of the spot.
_FLOOR = 3e-4


class Read(NamedTuple):
    value: Float[Array, ""]
    outrun: Bool[Array, ""]  # it has its mass beyond the range
    share: Float[Array, ""]  # its estimated error, beside it

    @classmethod
    def of(cls, value: Array, outrun: Array, error: Array, paid: Float[Array, " nodes"]) -> "Read":
        size, error, paid = jnp.abs(frozen(value)), frozen(error), jnp.abs(frozen(paid))
        return cls(value, outrun, ratio(error, jnp.maximum(size, _FLOOR * paid.mean())))
