"""What the solver asks of a forward process."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jaxtyping import Array, Bool, Float, Int

from ..._inputs import Module
from ..jumping import Jumping

Times = Float[Array, " steps+1"]
Indices = Int[Array, " seen"]
Increments = Float[Array, "steps d"]


class Process(Module):
    """A map from Brownian increments to states.

    It has two halves. `summary` is linear in the increments, so along a line through the space of
    paths it is computed once, and only `states` is computed at each node.
    """

    x0: Array
    valid: Bool[Array, ""]  # whether the parameters, which may be traced, are in their ranges

    steady: ClassVar[bool] = False
    """Whether `advance` is fair on long steps and large increments, and keeps to the bounds."""

    proportional: ClassVar[bool] = False
    """Whether it is positive, with a drift and a noise that are about in proportion to it."""

    holds_all: ClassVar[bool] = False
    """Whether `holding` keeps every entry of the state still, so that paths need no derivatives."""

    @abc.abstractmethod
    def summary(self, times: Times, indices: Indices, increments: Increments) -> Array: ...

    @abc.abstractmethod
    def states(self, times: Times, indices: Indices, summary: Array) -> Array:
        """x at times[indices]."""

    @abc.abstractmethod
    def generator(self, t: Array, x: Array) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
        """The drift and the diffusion."""

    @abc.abstractmethod
    def advance(self, t: Array, length: Array, x: Array, increment: Float[Array, " d"]) -> Array:
        """x after one step."""

    def amplified(self, t: Array, length: Array, x: Array, increment: Array, gain: Array) -> Array:
        """A step of a path that is to reach further than true ones do."""
        return self.advance(t, length, x, gain * increment)

    def remote(self, horizon: Array) -> Array:
        """A start from which paths show a rare excursion that none from x0 may make."""
        return self.x0

    def straight(self, increments: Increments) -> Increments:
        """The part of the increments in which `summary` is linear."""
        return increments

    def heading(self, times: Times, indices: Indices, increments: Increments) -> Array:
        """What such a part adds to the summary."""
        return self.summary(times, indices, increments)

    def driving(self, times: Times, increments: Increments) -> Float[Array, "steps row"]:
        """A row for each step, with all that needs no state. It ends with the last increment."""
        return increments

    def follow(self, t: Array, length: Array, x: Array, row: Float[Array, " row"]) -> Array:
        """`advance`, by a row of `driving`."""
        return self.advance(t, length, x, row)

    def log_chance(self, length: Array, increment: Float[Array, " d"]) -> Array | None:
        """Of the jumps that a step draws from its increment, if it draws any.

        A path cannot show how their number moves with the parameters, so its weight must.
        """
        return None

    def log_weight(self, summary: Array) -> Array | None:
        """The sum of those over a path."""
        return None

    def on(self, times: Times) -> "Process":
        """The same, for paths on these times alone."""
        return self

    def holding(
        self, times: Times, seen: Indices, normals: Increments, shifts: Increments
    ) -> tuple[Increments, Float[Array, ""]]:
        """How a point must move with the parameters for the states seen to stay still.

        With it comes the log of the Jacobian. Only the derivatives of the two have a meaning.
        """
        raise NotImplementedError

    def directions(self, t: Array, x: Array) -> Float[Array, "d *shape"]:
        """How each Brownian motion moves x."""
        return self.generator(t, x)[1].T.reshape(-1, *x.shape)

    def pushed(self, t: Array, x: Array, noise: Float[Array, " d"]) -> Array:
        """x after some noise and no time, to first order."""
        return x + jnp.tensordot(noise, self.directions(t, x), 1)

    def level(self, x: Array) -> Float[Array, " n"]:
        """x on the scale on which its law is nearest to a normal one."""
        return x.ravel()

    @property
    def is_correlated(self) -> bool:
        """Whether its level is Gaussian, with correlated entries. Then it has the next two."""
        return False

    def from_level(self, level: Float[Array, " n"]) -> Array:
        raise NotImplementedError

    def level_generator(self, t: Array) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
        raise NotImplementedError

    def confined(self, x: Array) -> Array:
        """The nearest state that is inside its bounds."""
        return x

    def growth(self, summary: Array) -> Float[Array, ""]:
        """The most that log x moves when the summary moves by this much; 0 if x grows slower."""
        return jnp.zeros((), self.x0.dtype)

    def deviation(self, horizon: Array) -> Float[Array, ""]:
        """The `growth` over one standard deviation at the horizon."""
        return jnp.zeros((), self.x0.dtype)

    def path(self, times: Times, increments: Increments) -> Array:
        """The state at every time of the grid."""
        indices = jnp.arange(len(times), dtype="int32")
        return self.states(times, indices, self.summary(times, indices, increments))


class Forward(Module):
    """A Markov process as its user states it."""

    x0: Array
    # The times at which its market's coefficients jump.
    _breaks: Array | None = eqx.field(default=None, init=False, repr=False)

    gaussian: ClassVar[bool] = False
    """Whether `process` gives a `Gaussian`: x(t) is then a function of (t, W(t)), on any grid."""
    weak_order: ClassVar[int | None] = 1
    """Of the error of its paths in the step. None if they are exact on a grid with its breaks."""
    least_steps: ClassVar[int] = 1
    """The fewest steps that a default method takes with it."""
    spacing: ClassVar[tuple[float, float]] = (1.0, 1.0)
    """The first and the last of those on paths, beside even ones."""
    takes_nodes: ClassVar[bool] = True
    """Whether its `generator` says all about it, as a grid needs."""
    holds_across_moves: ClassVar[bool] = False
    """Whether its process gives `holding`, with its equation's moves too."""
    coupled: ClassVar[bool] = False
    """Whether it reads y and z."""

    @property
    def jumping(self) -> Jumping | None:
        """Its jumps, which its `process` leaves out. It must have been `traced`."""
        return None

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """() for one Brownian motion given as a scalar, else (d,)."""
        return self.x0.shape

    @property
    def kinked(self) -> bool:
        """Whether it is `proportional`, with a volatility that is known to have kinks in x."""
        return False

    @property
    def follows_kinks(self) -> bool:
        """Whether points follow declared kinks, by dozens of paths each, and not by the density."""
        return True

    def points(self, discontinuous: bool) -> int | None:
        """How many plain ones a mean needs, if no line through the paths has most variance."""
        return None

    def bounds(self) -> Float[Array, "2 *shape"]:
        """The range that x never leaves."""
        return jnp.stack([jnp.full_like(self.x0, end) for end in (-jnp.inf, jnp.inf)])

    def traced(self, t: Like, x: Like, y: Like | None = None) -> Self:
        """With its user's functions traced for arguments like these."""
        return self

    @abc.abstractmethod
    def process(self) -> Process: ...
