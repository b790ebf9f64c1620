"""The operations on coefficients that the time schemes are written in."""

import abc
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._inputs import Module, internal, updated
from ..._numerics import frozen, seldom
from ...equation.problem import Problem
from ...equation.processes.base import Process
from ...sampling.samplers import Sampler
from ...tracing.inlining import scan
from ..space import Found, Job, Space
from ..times import Grid

if TYPE_CHECKING:
    from .sweep import Swept
    from .trial import Trial

Y = Float[Array, "m terms"]
Z = Float[Array, "m d z_terms"]


def shifts_of(problem: Problem, times: Array, absorbs_b: bool) -> Float[Array, "steps d"]:
    if not absorbs_b or problem.affine["b"] is None:
        return jnp.zeros((len(times) - 1, problem.noises), times.dtype)
    return jax.vmap(partial(problem.integral, "b"))(times[:-1], times[1:])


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

    @classmethod
    def of(cls, job: Job, process: Process, on: Grid, absorbs_b: bool) -> "Setting":
        shifts, marks = shifts_of(job.problem, on.times, absorbs_b), on.marks(job.problem)
        return cls(job.problem, process, on.times, shifts, *marks, job.sampler, job.key, job.mesh)

    def process_at(self, y: Float[Array, " m"]) -> Process:
        """The process, with the noise that it has at this y."""
        return self.problem.given(y).process() if self.problem.forward.coupled else self.process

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


class Walk(NamedTuple):
    """Some paths, up to a time of the grid."""

    x: Float[Array, "*shape paths"]  # before any move
    w: Float[Array, "d paths"]  # W plus the shifts
    increments: Float[Array, "steps d paths"]  # of that, and 0 for those to come


class Projected(NamedTuple):
    """Γ ξ."""

    y: Y
    error: Float[Array, " m"]  # of its mean
    variance: Float[Array, " m"]  # of ξ itself


class Operations(Module):
    """Functions held as coefficients, with terms on the last axis.

    Unless a subclass overrides `centre`, `recentred` and `variance`, term 0 is the constant 1 and
    the terms are orthonormal.
    """

    space: Space
    setting: Setting
    _rough: Bool[Array, ""] | None = internal()  # in a sweep with a companion, whether this is that

    free_shift: ClassVar[float] = 2.0
    """The deviations by which a driver may shift W, whatever the order."""

    @property
    def series_order(self) -> int | None:
        """The order of the series that holds y, unless y is a regression."""
        return self.space.order

    def halved(self, setting: Setting) -> Self:
        """For the same equation with halved steps, whose results `coarsen` brings back."""
        return updated(self, setting=setting)

    def reader(self) -> Self:
        """With only what it needs to be read."""
        return type(self)(self.space, cast(Setting, None))

    @abc.abstractmethod
    def terminal(self, mean_only: bool) -> Y:
        """Γ ξ. With `mean_only`, nothing but its expectation will be used."""

    def projected(self, mean_only: bool) -> Projected:
        """`terminal`, with what its points tell."""
        y = self.terminal(mean_only)
        return Projected(y, jnp.zeros(len(y), y.dtype), self.variance(y))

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

    def recentred(self, y: Float[Array, "*batch terms"], centre: Float[Array, "*batch"]) -> Array:
        """y or z, plus the constant that gives it this centre."""
        return y.at[..., 0].set(centre)

    def variance(self, y: Y) -> Float[Array, " m"]:
        return jnp.sum(y[:, 1:] ** 2, axis=1)

    def stored(self, y: Array, of_z: bool = False) -> Array:
        """What a solution keeps of a step's y or z."""
        return y

    def coarsen(self, y: Array, of_z: bool = False) -> Array:
        """y, conditioned on the grid that has every other time of this one."""
        return y

    def scan(self, back: Callable[..., tuple], state: Any, steps: Any) -> tuple:
        """`lax.scan` of back(self, state, step), from the last step to the first."""
        return scan(lambda *both: back(self, *both), state, steps, reverse=True)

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

        At the horizon only y has a meaning. If it cannot tell, it gives its centres.
        """
        both = self.centre(found.y[k]), self.centre(found.z[k]).ravel()
        return tuple(jnp.repeat(x[:, None], walk.w.shape[1], axis=1) for x in both)  # type: ignore[return-value]

    # What the estimate of the error asks.

    any_steps: ClassVar[bool] = False
    """Whether its coefficients mean the same on any grid."""

    @property
    def thins(self) -> bool:
        """Whether a sweep that is `thinned` tells what its space misses."""
        return False

    def thinned(self, y: Array) -> Array:
        """y, which in a companion lacks its highest terms."""
        return y

    def run_trial(self, found: Found) -> "Trial | None":
        """Some fresh paths, if only they can tell what its space misses."""
        return None

    def missed(self, trial: "Trial | None", swept: "Swept") -> tuple[Array | float, ...]:
        """What it alone knows of the errors of y0 from the points, the steps and the space."""
        return 0.0, 0.0, 0.0

    # What its `reader` is asked.

    def numbers_per_path(self, found: Found) -> int:
        return found.z.shape[-1] + self.space.dimension(*found.shifts.shape) * found.y.shape[1]

    def at(
        self, found: Found, t: Array, x: Array
    ) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        raise ValueError(
            f"in {type(self.space).__name__}, y is not a function of (t, x), so there is no `at`; "
            "use `along`, or solve in MarkovChaos, StateChaos or FeatureChaos"
        )

    def along(
        self, found: Found, increments: Float[Array, "steps d paths"]
    ) -> tuple[Array, Array, Array]:
        x = jax.vmap(partial(found.process.path, found.times), -1, -1)(increments)
        z = jnp.pad(found.z.reshape(len(found.z), -1, found.z.shape[-1]), ((0, 1), (0, 0), (0, 0)))
        return x, *self.evaluate(found.y, z, found.times, increments + found.shifts[..., None], x)

    def continuation(self, found: Found, increments: Array) -> Float[Array, "times m paths"]:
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
