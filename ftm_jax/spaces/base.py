"""What the sweep asks of a space: a finite-dimensional subspace of L²(F_t) for each time t."""

import abc
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._inputs import Module, count, internal, updated
from .._numerics import frozen, seldom
from ..equation.dated import closeness
from ..equation.problem import Problem
from ..equation.processes.base import Process
from ..sampling.samplers import Sampler, Sobol
from ..tracing.inlining import scan

MAX_ORDER = 1024
MAX_TERMS = 2_000_000
MAX_BYTES = 2**31
POINTS_PER_TERM = 16  # with fewer, a higher order adds more noise than it removes bias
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


class Walk(NamedTuple):
    """Some paths, up to a time of the grid."""

    x: Float[Array, "*shape paths"]  # before any move
    w: Float[Array, "d paths"]  # W plus the shifts
    increments: Float[Array, "steps d paths"]  # of that, and 0 for those to come


class Space(Module):
    """Functions held as coefficients, with terms on the last axis.

    Unless a space overrides `centre`, `recentred` and `variance`, its term 0 is the constant 1 and
    its terms are orthonormal.
    """

    order: int = eqx.field(static=True)
    setting: Setting = internal()
    _wider: bool = eqx.field(static=True, default=False, init=False, repr=False)  # in its guards

    continuous: ClassVar[bool] = True
    """Whether it has functions for the times inside a step, and not only for those of the grid."""

    exact: ClassVar[bool] = True
    """Whether `expect` is exact. If not, `SecondOrder` leaves whole steps to `integrate`."""

    finds_kinks: ClassVar[bool] = True
    """Whether its derivatives follow the kinks that a terminal value declares."""

    free_shift: ClassVar[float] = 2.0
    """The deviations by which a driver may shift W, whatever the order."""

    def __init__(self, order: int):
        self.order = count("order", order, MAX_ORDER)

    def __check_init__(self) -> None:
        """Equinox can mistake the structure of a module that leaves fields at their defaults."""
        vars(self).update({field.name: getattr(self, field.name) for field in fields(self)})

    @property
    def highest_order(self) -> int:
        return self.order

    @property
    def series_order(self) -> int | None:
        """The order of the series that holds y, unless y is a regression."""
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

    def traced(self, t: Like, x: Like) -> Self:
        """With its user's functions traced for arguments like these."""
        return self

    # Its size and cost, from types and shapes alone.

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

    def refinements(
        self, problem: Problem, sampler: Sampler, steps: int
    ) -> list[tuple[Self, float]]:
        """Ever larger spaces, each with the share of the error that should be left in it."""
        return [(updated(self, order=2 * self.order, _wider=True), 0.5)]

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

    # Its operations, once it is bound to a setting.

    def bind(self, setting: Setting) -> Self:
        return updated(self, setting=setting)

    def unbound(self) -> Self:
        """With only what it needs to be read."""
        return updated(type(self)(1), order=self.order)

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

    def settle(self, now: Moment, y: Y, happens: list[Bool[Array, ""]]) -> Y:
        """y after the events that happen now. The moves are in the paths."""
        for which, event in enumerate(self.setting.problem.events):
            apply = partial(self._after_event, which, now)
            if event.times is None:
                y = jnp.where(happens[which], apply(y), y)
            elif not event.moves:
                y = seldom(apply, happens[which], y)
        return y

    def _after_event(self, which: int, now: Moment, y: Y) -> Y:
        """Projecting only the change keeps y exact where nothing happens."""
        problem = self.setting.problem

        def change(x: Array, y: Array) -> Array:
            x = problem.moved(now.time, x, after=which)
            return problem.event(which, now.time, x, y, self.series_order) - y

        return y + self.project(change, now, y)

    def integrate(self, y: Y, step: Array, start: Array, end: Array) -> Y:
        """y at `start` under the whole equation, but for its events."""
        raise NotImplementedError

    def lift(self, z: Float[Array, "m z_terms"]) -> Y:
        """A function in the terms of z, in those of y."""
        return z

    def centre(self, y: Float[Array, "*batch terms"]) -> Float[Array, "*batch"]:
        """A typical value of y or z, linear in it, which at time 0 is the value at x0."""
        return y[..., 0]

    def start(
        self, y: Y, centres: tuple[Array, Array]
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        """y and z at x0, from y at time 0 or from the centres of both."""
        return centres

    def size(self, y: Y) -> Float[Array, ""]:
        """Its largest coefficient, and infinite for a NaN."""
        return jnp.max(jnp.where(jnp.isnan(y), jnp.inf, jnp.abs(frozen(y))))

    def strain(self, centres: Array, rough: Array, sizes: Array) -> Float[Array, ""]:
        """From the centres of a fine and a rough sweep. Past all the `sizes`, they have failed."""
        return 3 * jnp.max(jnp.abs(centres - rough))

    def recentred(self, y: Float[Array, "*batch terms"], centre: Float[Array, "*batch"]) -> Array:
        """y or z, plus the constant that gives it this centre."""
        return y.at[..., 0].set(centre)

    def variance(self, y: Y) -> Float[Array, ""]:
        """Summed over the components."""
        return jnp.sum(y[:, 1:] ** 2)

    def stored(self, y: Array, of_z: bool = False) -> Array:
        """What a solution keeps of a step's y or z."""
        return y

    def coarsen(self, y: Array, of_z: bool = False) -> Array:
        """y, conditioned on the grid that has every other time of this one."""
        return y

    def scan(self, back: Callable[..., tuple], state: Any, steps: Any) -> tuple:
        """`lax.scan` of back(space, state, step), from the last step to the first."""
        return scan(lambda *both: back(self, *both), state, steps, reverse=True)

    def scan_twice(self, back: Callable[..., tuple], state: Any, steps: tuple) -> tuple:
        """`scan` over the steps followed by their halves. `steps` starts with their `Times`."""
        return self.scan(back, state, steps)

    def outrun(self) -> Bool[Array, ""]:
        """Whether y has its mass beyond the points of `project`."""
        return jnp.array(False)

    def lost(self) -> Bool[Array, ""]:
        """Whether it found no range that holds the state."""
        return jnp.array(False)

    def probe(
        self, found: Found, k: Array, walk: Walk
    ) -> tuple[Float[Array, "m paths"], Float[Array, "m*d paths"]]:
        """y and z at a time of the grid, and NaN where it does not know them.

        At the horizon only y has a meaning. A space that cannot tell gives its centres.
        """
        both = self.centre(found.y[k]), self.centre(found.z[k]).ravel()
        return tuple(jnp.repeat(x[:, None], walk.w.shape[1], axis=1) for x in both)  # type: ignore[return-value]

    # It is read when it is `unbound`.

    def at(
        self, found: Found, t: Array, x: Array
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        """y and z at one point, and NaN where it does not know them."""
        raise ValueError(
            f"in {type(self).__name__}, y is not a function of (t, x), so there is no `at`; use "
            "`along`, or solve in MarkovChaos, StateChaos or FeatureChaos"
        )

    def along(
        self, found: Found, increments: Float[Array, "steps d paths"]
    ) -> tuple[Array, Array, Array]:
        """x, y and z at every time, with the paths last."""
        x = jax.vmap(partial(found.process.path, found.times), -1, -1)(increments)
        z = jnp.pad(found.z.reshape(len(found.z), -1, found.z.shape[-1]), ((0, 1), (0, 0), (0, 0)))
        return x, *self.evaluate(found.y, z, found.times, increments + found.shifts[..., None], x)

    def continuation(self, found: Found, increments: Array) -> Float[Array, "times m paths"]:
        """y on those paths if no event but the moves acted at that time. It is 0 at the horizon."""
        assert found.held is not None
        held = jnp.pad(found.held, ((0, 1), (0, 0), (0, 0)))
        return self.along(found._replace(y=held), increments)[1]

    def evaluate(
        self,
        y: Float[Array, "times m terms"],
        z: Float[Array, "times n z_terms"],
        times: Float[Array, " times"],
        increments: Float[Array, "steps d paths"],
        states: Float[Array, "times *shape paths"],
    ) -> tuple[Float[Array, "times m paths"], Float[Array, "times n paths"]]:
        """For `along`: y and z at every time, from the increments of W plus the shifts, and x."""
        raise NotImplementedError
