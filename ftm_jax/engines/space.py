"""The interface between the solver and an engine.

A `Space` is the user's option. It tells its sizes from types and shapes alone, and hands a `Job` to
its engine. What comes back is an `Outcome`, with a `Reader` for y and z at other places.
"""

import abc
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._inputs import Module, count, updated
from ..equation.dated import closeness
from ..equation.problem import Problem
from ..equation.processes.base import Process
from ..sampling.samplers import Sampler, Sobol
from .times import Grid, build

if TYPE_CHECKING:
    from .stepwise.schemes import Scheme

MAX_ORDER = 1024
MAX_TERMS = 2_000_000
MAX_BYTES = 2**31
POINTS_PER_TERM = 16  # with fewer, a higher order adds more noise than it removes bias
EVEN = (1.0, 1.0)


class Job(NamedTuple):
    """An equation, and all of a method but its space."""

    problem: Problem
    scheme: "Scheme"
    sampler: Sampler
    steps: int | Array
    spacing: tuple[float, float]
    key: PRNGKeyArray
    mesh: Mesh | None
    y0_only: bool  # nothing else in the outcome will be used
    checked: bool  # its errors will

    def grid(self) -> Grid:
        return build(self.problem, self.steps, self.spacing)


class Found(NamedTuple):
    """What a sweep has found."""

    process: Process
    times: Float[Array, " steps+1"]
    shifts: Float[Array, "steps d"]
    y: Float[Array, "steps+1 m terms"]
    z: Float[Array, "steps m d z_terms"]
    held: Float[Array, "steps m terms"] | None  # y before the events, if there are any

    def step_of(self, t: Array) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        """The step that holds a time, and whether the time is its start."""
        near = closeness(self.times) * self.times[-1]
        step = jnp.sum(self.times[1:-1] <= t + near, dtype="int32")
        return step, t <= self.times[step] + near


class Reader(Protocol):
    """y and z away from x0, and NaN where they are not known."""

    def at(
        self, found: Found, t: Array, x: Array
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]: ...

    def along(
        self, found: Found, increments: Float[Array, "steps d paths"]
    ) -> tuple[Array, Array, Array]:
        """x, y and z at every time, with the paths last."""

    def continuation(self, found: Found, increments: Array) -> Float[Array, "times m paths"]:
        """y on those paths if no event but the moves acted at that time. It is 0 at the horizon."""

    def numbers_per_path(self, found: Found) -> int:
        """How many it holds at a time, which sets how many paths are read at once."""


class Errors(NamedTuple):
    """Estimates of the error of y0, from what the sweep has seen."""

    sampling: Float[Array, " m"]
    time: Float[Array, " m"]
    truncation: Float[Array, " m"]
    floor: Float[Array, " m"]  # the size against which they are judged if y0 is smaller


class Outcome(NamedTuple):
    """Unless the status is 0, every y and z in it is NaN."""

    y0: Float[Array, " m"]
    z0: Float[Array, "m d"]
    status: Int[Array, ""]
    found: Found
    reader: Reader
    iterates: tuple[Array, Array] | None = None  # y0 and z0 of each
    errors: Errors | None = None  # if the job is checked
    wants_finer: Bool[Array, ""] | None = None  # if the engine itself knows when that would help
    slope: Float[Array, " d"] | None = None  # the driver's in z, if most paths share it; else 0


class Space(Module):
    """A finite-dimensional subspace of L²(F_t) for each time t."""

    order: int = eqx.field(static=True)
    _wider: bool = eqx.field(static=True, default=False, init=False, repr=False)  # in its guards

    continuous: ClassVar[bool] = True
    """Whether it has functions for the times inside a step, and not only for those of the grid."""

    finds_kinks: ClassVar[bool] = True
    """Whether its derivatives follow the kinks that a terminal value declares."""

    def __init__(self, order: int):
        self.order = count("order", order, MAX_ORDER)

    @abc.abstractmethod
    def solve(self, job: Job) -> Outcome:
        """Runs its engine."""

    # Its neighbours, for the error estimate and the search for a tolerance.

    @property
    def highest_order(self) -> int:
        return self.order

    def with_order(self, order: int) -> Self:
        return type(self)(order)

    def resized(self, rungs: int) -> Self:
        """Two rungs double the order. At low orders, a rung is one more."""
        order = round(self.order * 2 ** (rungs / 2))
        return self.with_order(max(order, self.order + rungs, 1) if rungs > 0 else max(order, 1))

    def resampled(self, sampler: Sampler, rungs: int) -> Sampler:
        """The sampler, with so many rungs more of the points whose error is the larger."""
        return sampler.resized(rungs)

    def enough_points(self, sampler: Sampler) -> Sampler:
        """The sampler, with more nodes if this order needs them."""
        return sampler if sampler.resolves(self.order) else self.enough_points(sampler.resized(1))

    def refinements(
        self, problem: Problem, sampler: Sampler, steps: int
    ) -> list[tuple[Self, float]]:
        """Ever larger spaces, each with the share of the error that should be left in it."""
        return [(updated(self, order=2 * self.order, _wider=True), 0.5)]

    # Its size and cost, from types and shapes alone.

    def traced(self, t: Like, x: Like) -> Self:
        """With its user's functions traced for arguments like these."""
        return self

    @abc.abstractmethod
    def terms(self, problem: Problem, steps: int) -> tuple[int, int]:
        """How many terms y has at the horizon, and how many z has for each noise."""

    def dimension(self, steps: int, noises: int) -> int:
        """How many numbers make one of its points."""
        return noises

    def default_steps(self, problem: Problem, order: int) -> tuple[int, tuple[float, float]]:
        """A count of steps for a scheme of this order, and the spacing that suits it."""
        return 32 if order == 2 else 128, EVEN

    def default_sampler(self, problem: Problem, steps: int, mean_only: bool) -> Sampler:
        return Sobol(2**17 if self.dimension(steps, problem.noises) <= 40 or mean_only else 2**16)

    def leading_error(self, problem: Problem) -> int | None:
        """The order of the error that `SecondOrder` leaves for extrapolation to cancel, if any."""
        explicit = problem.remainder is not None and not self.continuous
        first = explicit or problem.has_continuous_event or problem.forward.weak_order == 1
        return 1 if first else None

    def cancelled(self, problem: Problem, scheme: "Scheme") -> int | None:
        """The order of the error that a second sweep, with halved steps, takes out."""
        return self.leading_error(problem) if scheme.order == 2 else None

    def absorbs_b(self, scheme: "Scheme") -> bool:
        """Whether the affine part of a driver is taken exactly, in the space of W + ∫b dt."""
        return scheme.absorbs_b

    def check(self, problem: Problem, sampler: Sampler, steps: int, remedy: str = "") -> None:
        """Raises if it cannot hold this problem, before anything is allocated."""
        if problem.exit is not None:
            raise ValueError(f"{type(self).__name__} cannot stop at an Exit; use MarkovChaos")
        variables = self.dimension(steps, problem.noises)
        name = f"the basis {type(self).__name__}({self.order}) in {variables:,} variables"
        remedy = f"reduce the order, the steps or the number of Brownian motions{remedy}"
        terms, z_terms = self.terms(problem, steps)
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
