"""A forward process that reads y and z.

Given y as a function of (t, x), its decoupling field, it is a plain SDE.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Float

from ..._inputs import Module, internal, updated
from ...tracing.functions import trace
from .sde import Differential, Euler

Field = Callable[[Array, Array], tuple[Float[Array, " m"], Float[Array, "m n"]]]
"""Of (t, x): y, and its gradient."""


class Fixed(Module):
    y: Float[Array, " m"]
    gradient: Float[Array, "m n"]

    def __call__(self, t: Array, x: Array) -> tuple[Array, Array]:
        return self.y, self.gradient


class Differentiated(Module):
    """The field of a function of (t, x), or of x alone."""

    fn: Callable
    reads_time: bool

    def __call__(self, t: Array, x: Array) -> tuple[Array, Array]:
        def twice(x: Array) -> tuple[Array, Array]:
            return (self.fn(*[t] * self.reads_time, x).astype(x.dtype).ravel(),) * 2

        gradient, y = jax.jacfwd(twice, has_aux=True)(x)
        return y, gradient.reshape(len(y), -1)


class Decoupled(Euler):
    field: Field

    def _coefficients(self, t: Array, x: Array) -> tuple[Any, Any]:
        y, gradient = self.field(t, x)
        loads = jnp.asarray(self.diffusion(t, x, y), x.dtype).reshape(x.size, -1)
        return self.drift(t, x, y, jnp.sum(gradient[..., None] * loads[None], axis=1)), loads


class CoupledSDE(Differential):
    """dx = drift(t, x, y, z) dt + diffusion(t, x, y) dW, where y and z are those of the BSDE.

    The shapes, and `lower` and `upper`, are as for `SDE`.

    Example:
        >>> forward = ftm.CoupledSDE(0.25, lambda t, x, y, z: -y, lambda t, x, y: 0.15)
        >>> wave = lambda x: jnp.sin(2 * jnp.pi * x)
        >>> ftm.solve(ftm.BSDE(forward, lambda t, x, y, z: 0.0, wave, 1)).y0  # Burgers's equation
    """

    _field: Field | None = internal()

    coupled: ClassVar[bool] = True

    def __init__(
        self, x0: Any, drift: Callable, diffusion: Callable, *, lower: Any = None, upper: Any = None
    ):
        self._set(x0, drift, diffusion, lower, upper)

    def traced(self, t: Like, x: Like, y: Like | None = None) -> Self:
        assert y is not None
        diffusion = trace("diffusion", self.diffusion, t, x, y)
        z = Like(y.shape + diffusion.shape[-1:], y.dtype)
        return self._with_traced(trace("drift", self.drift, t, x, y, z), diffusion)

    def following(self, field: Field) -> Self:
        return updated(self, _field=field)

    def process(self) -> Decoupled:
        return Decoupled(**vars(super().process()), field=self._field)  # type: ignore[arg-type]
