"""What the sweep asks of a space: a finite-dimensional subspace of L²(F_t) for each time t."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._inputs import Module, count, internal, updated
from ..equation.problem import Problem
from ..equation.processes.base import Process
from ..sampling.samplers import Sampler, Sobol
from ..tracing.inlining import scan

MAX_ORDER = 1024
MAX_TERMS = 2_000_000
MAX_BYTES = 2**31
EVEN = (1.0, 1.0)

Y = Float[Array, "m terms"]
Z = Float[Array, "m d z_terms"]


class Setting(NamedTuple):
    """An equation on a grid, and the points to use."""

    problem: Problem
    process: Process
    times: Float[Array, " steps+1"]
    shifts: Float[Array, "steps d"]  # ∫b dt over each step; the space is that of W plus these
    seen: Int[Array, " seen"]  # where the times that the terminal value reads are
    happens: list[Bool[Array, " steps+1"]]  # each event, at each time
    sampler: Sampler
    key: PRNGKeyArray
    mesh: Mesh | None

    @property
    def reached(self) -> Float[Array, "steps+1 d"]:
        """The sum of the shifts up to each time."""
        padded = jnp.pad(self.shifts, ((1, 0), (0, 0)))
        return padded if self.problem.affine["b"] is None else padded.cumsum(axis=0)


class Moment(NamedTuple):
    """A time in a step, and the sum of the shifts up to it."""

    step: Int[Array, ""]
    time: Float[Array, ""]
    shift: Float[Array, " d"]


class Space(Module):
    """Functions held as coefficients, with terms on the last axis.

    Unless a space overrides `centre`, `recentred` and `variance`, its term 0 is the constant 1 and
    its terms are orthonormal.
    """

    order: int = eqx.field(static=True)
    setting: Setting = internal()

    continuous: ClassVar[bool] = True
    """Whether it has functions for the times inside a step, and not only for those of the grid."""

    def __init__(self, order: int):
        self.order = count("order", order, MAX_ORDER)

    # Its size and cost, from types and shapes alone.

    @abc.abstractmethod
    def terms(self, steps: int, noises: int) -> tuple[int, int]:
        """How many terms y has at the horizon, and how many z has for each noise."""

    def dimension(self, steps: int, noises: int) -> int:
        """How many numbers make one of its points."""
        return noises

    def default_steps(self, problem: Problem, order: int) -> tuple[int, tuple[float, float]]:
        """A count of steps for a scheme of this order, and the spacing that suits it."""
        return 32 if order == 2 else 128, EVEN

    def default_sampler(self, problem: Problem, steps: int, mean_only: bool) -> Sampler:
        return Sobol(2**17 if self.dimension(steps, problem.noises) <= 40 or mean_only else 2**16)

    def refinements(self, sampler: Sampler, steps: int, noises: int) -> list[Self]:
        """Larger spaces to compare with, the most telling first."""
        return [type(self)(2 * self.order)] if 2 * self.order <= MAX_ORDER else []

    def check(self, problem: Problem, sampler: Sampler, steps: int, remedy: str = "") -> None:
        """Raises if it cannot hold this problem, before anything is allocated."""
        variables = self.dimension(steps, problem.noises)
        name = f"the basis {type(self).__name__}({self.order}) in {variables:,} variables"
        remedy = f"reduce the order, the steps or the number of Brownian motions{remedy}"
        terms, z_terms = self.terms(steps, problem.noises)
        if terms > MAX_TERMS:
            size = f"{terms:,}" if terms < 10**15 else f"about 10^{len(str(terms)) - 1}"
            raise ValueError(f"{name} has {size} terms, past the limit of {MAX_TERMS:,}; {remedy}")
        each_step = problem.components * (terms + problem.noises * z_terms)
        needed = (steps + 1) * each_step * problem.dtype.itemsize + 16 * terms * self.order
        if needed > MAX_BYTES:
            raise ValueError(
                f"{name} needs {needed / 2**30:.1f} GiB of memory over {steps:,} steps, past the "
                f"limit of {MAX_BYTES // 2**30} GiB; {remedy}"
            )
        sampler.check(variables, self.order, type(self).__name__)

    # Its operations, once it is bound to a setting.

    def bind(self, setting: Setting) -> Self:
        return updated(self, setting=setting)

    @abc.abstractmethod
    def terminal(self, mean_only: bool) -> Y:
        """Γ ξ. With `mean_only`, nothing but its expectation will be used."""

    @abc.abstractmethod
    def expect(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        """E[y | F_start], for y known at `end`, within one step."""

    @abc.abstractmethod
    def slope(self, y: Y, step: Array, start: Array, end: Array) -> Z:
        """E[y ΔW / τ | F_start]."""

    @abc.abstractmethod
    def project(self, fn: Callable[..., Array], now: Moment, y: Y, z: Z | None = None) -> Y:
        """Γ fn(x, y, z), or Γ fn(x, y) without a z. fn takes one point, with y and z flat."""

    def lift(self, z: Float[Array, "m z_terms"]) -> Y:
        """A function in the terms of z, in those of y."""
        return z

    def centre(self, y: Float[Array, "*batch terms"]) -> Float[Array, "*batch"]:
        """A typical value of y or z, linear in it, which at time 0 is the value at x0."""
        return y[..., 0]

    def recentred(self, y: Float[Array, "*batch terms"], centre: Float[Array, "*batch"]) -> Array:
        """y or z, plus the constant that gives it this centre."""
        return y.at[..., 0].set(centre)

    def variance(self, y: Y) -> Float[Array, ""]:
        """Summed over the components."""
        return jnp.sum(y[:, 1:] ** 2)

    def coarsen(self, y: Array, of_z: bool = False) -> Array:
        """y, conditioned on the grid that has every other time of this one."""
        return y

    def scan(self, back: Callable[..., tuple], state: Any, steps: Any) -> tuple:
        """`lax.scan` of back(space, state, step), from the last step to the first."""
        return scan(lambda *both: back(self, *both), state, steps, reverse=True)

    def outrun(self) -> Bool[Array, ""]:
        """Whether y has its mass beyond the points of `project`."""
        return jnp.array(False)

    # It needs no setting to be read on new paths.

    @abc.abstractmethod
    def evaluate(
        self,
        y: Float[Array, "times m terms"],
        z: Float[Array, "times n z_terms"],
        times: Float[Array, " times"],
        increments: Float[Array, "steps d paths"],
        states: Float[Array, "times *shape paths"],
    ) -> tuple[Float[Array, "times m paths"], Float[Array, "times n paths"]]:
        """y and z at every time, given the increments of W plus the shifts, and x."""
