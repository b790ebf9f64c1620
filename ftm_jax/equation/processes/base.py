"""What the solver asks of a forward process."""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import ShapeDtypeStruct
from jaxtyping import Array, Bool, Float, Int

from ..._inputs import Module

Times = Float[Array, " steps+1"]
Indices = Int[Array, " seen"]


class Process(Module):
    """A map from Brownian increments to states.

    It has two halves. `summary` is linear in the increments, so along a line through the space of
    paths it is computed once, and only `states` is computed at each node.
    """

    x0: Array
    valid: Bool[Array, ""]  # whether the parameters, which may be traced, are in their ranges

    @abc.abstractmethod
    def summary(self, indices: Indices, increments: Float[Array, "steps d"]) -> Array: ...

    @abc.abstractmethod
    def states(self, times: Times, indices: Indices, summary: Array) -> Array:
        """x at times[indices]."""

    @abc.abstractmethod
    def generator(self, t: Array, x: Array) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
        """The drift and the diffusion."""

    @abc.abstractmethod
    def advance(self, t: Array, length: Array, x: Array, increment: Float[Array, " d"]) -> Array:
        """x after one step."""

    def directions(self, t: Array, x: Array) -> Float[Array, "d *shape"]:
        """How each Brownian motion moves x."""
        return self.generator(t, x)[1].T.reshape(-1, *x.shape)

    def confined(self, x: Array) -> Array:
        """The nearest state that is inside its bounds."""
        return x

    def growth(self, summary: Array) -> Float[Array, ""]:
        """The most that log x moves when the summary moves by this much; 0 if x grows slower."""
        return jnp.zeros((), self.x0.dtype)

    def deviation(self, horizon: Array) -> Float[Array, ""]:
        """The `growth` over one standard deviation at the horizon."""
        return jnp.zeros((), self.x0.dtype)

    def path(self, times: Times, increments: Float[Array, "steps d"]) -> Array:
        """The state at every time of the grid."""
        indices = jnp.arange(len(times), dtype="int32")
        return self.states(times, indices, self.summary(indices, increments))


class Forward(Module):
    """A Markov process as its user states it."""

    x0: Array

    gaussian: ClassVar[bool] = False
    """Whether `process` gives a `Gaussian`: x(t) is then a function of (t, W(t)), on any grid."""

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """() for one Brownian motion given as a scalar, else (d,)."""
        return self.x0.shape

    def bounds(self) -> Float[Array, "2 *shape"]:
        """The range that x never leaves."""
        return jnp.stack([jnp.full_like(self.x0, end) for end in (-jnp.inf, jnp.inf)])

    def traced(self, t: ShapeDtypeStruct, x: ShapeDtypeStruct) -> Self:
        """With its user's functions traced for arguments like these."""
        return self

    @abc.abstractmethod
    def process(self) -> Process: ...
