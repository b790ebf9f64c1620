"""The result of a solve: the processes y and z, as coefficients."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._inputs import Module, concrete, nan_unless, real, require
from ..engines.grid.history import History
from ..engines.grid.sweep import Errors
from ..equation.dated import closeness
from ..equation.processes.base import Process
from ..sampling.points import chunk_size
from ..spaces.base import Found, Space
from ..tracing.compiling import compiled
from ..tracing.inlining import each, inlined
from .method import Method, Plan


class Status(enum.IntEnum):
    """How a solve ended. Unless it is `OK`, y and z are NaN."""

    OK = 0
    INVALID_INPUT = 1
    STEP_TOO_LONG = 2
    NOT_FINITE = 3
    SHIFT_TOO_LARGE = 4
    TAILS_TOO_HEAVY = 5
    NO_RANGE = 6

    @property
    def message(self) -> str:
        return (
            "the solve succeeded",
            "an input is out of range, such as a negative volatility or horizon, a correlation "
            "matrix that is none, or dates out of order; outside jit, the error names it",
            "a time step is too long for this driver or this drift; use more steps, or move a "
            "stiff linear part into an AffineDriver",
            "the terminal value, the driver, an event or a feature gave NaN or infinity; check "
            "them far from x0, or use double precision",
            "the driver's slope in z moves W further than this space can follow, as it does at low "
            "volatility or in a strong control; raise the order, give FeatureChaos the features "
            "that y depends on, or move that drift into the forward process. SecondOrder takes an "
            "AffineDriver's b·z exactly, and with two rates leave the space out",
            "a value has its mass beyond the nodes, as it does once vol · √time is past about 4, "
            "or 2.6 on correlated nodes; shorten the time, or cap the value and use StateChaos",
            "no range holds the state: its paths explode, or its drift or diffusion is NaN where "
            "they go; shorten the horizon, or give the SDE its bounds, or an Exit",
        )[self]


class Iterates(NamedTuple):
    """y0 and z0 of each Picard iterate, first to last."""

    y0: Array
    z0: Array


class Solution(Module):
    """The processes y and z on a grid.

    Attributes:
        y0, z0: their values at time 0.
        status: 0 on success; `Status(int(status)).message` says what went wrong otherwise.
        times: the grid.
        method: the `Method` that was used, with nothing left out.
        coefficients: of y, with shape (times, terms) + y's shape. In the Hermite spaces term
            0 is the constant. In `MarkovChaos` they are the values at the nodes. In
            `FeatureChaos` term 0 is the mean, and the rest are for `at` and `along` to read.
        z_coefficients: of z, with shape (steps, its terms) + z's shape. `FeatureChaos` keeps only
            the mean.
        iterates: with `Picard`, (y0, z0) of every iterate; otherwise None.
    """

    y0: Array
    z0: Array
    status: Int[Array, ""]
    times: Float[Array, " steps+1"]
    coefficients: Array
    z_coefficients: Array
    iterates: Iterates | None
    _plan: Plan = eqx.field(repr=False)
    _space: Space | History = eqx.field(repr=False)
    _process: Process = eqx.field(repr=False)
    _shifts: Float[Array, "steps d"] = eqx.field(repr=False)
    _held: Array | None = eqx.field(repr=False)
    _errors: Errors | None = eqx.field(default=None, repr=False)  # if the sweep knows its own
    _wants_finer: Array | None = eqx.field(default=None, repr=False)  # and a finer grid would help

    @property
    def method(self) -> Method:
        return self._plan.method()

    def at(self, t: Any, x: Any) -> tuple[Array, Array]:
        """y and z at one time and one state, after any events at that time.

        Use `jax.vmap` for many. They are NaN where the state is too far from anywhere that the
        process goes. `PathChaos` has no y(t, x).
        """
        t, x, start = real("t", t), real("x", x), self._process.x0
        if self.times.ndim != 1:
            raise ValueError("this is a batch of solutions; call at inside jax.vmap")
        if t.ndim or x.shape != start.shape:
            raise ValueError(
                f"at takes one time and one state of x0's shape {start.shape}, got shapes "
                f"{t.shape} and {x.shape}; use jax.vmap for many"
            )
        if (times := concrete(self.times)) is not None:
            most = times[-1] * (1 + closeness(times))
            require("t", t, lambda t: (t >= 0) & (t <= most), f"from 0 to the horizon {times[-1]}")
        return _at(self, t, x)

    def _found(self) -> Found:
        steps, noises = self._shifts.shape
        y, z = (jnp.moveaxis(c, 1, -1) for c in (self.coefficients, self.z_coefficients))
        y, z = y.reshape(steps + 1, -1, y.shape[-1]), z.reshape(steps, -1, noises, z.shape[-1])
        return Found(self._process, self.times, self._shifts, y, z, self._held)

    def along(self, increments: Any) -> tuple[Array, Array, Array]:
        """x, y and z on new paths.

        Args:
            increments: ΔW over each step of `times`, not normalised, with shape (paths, steps)
                followed by the noise's.

        Returns:
            x and y at every time, with shape (paths, steps + 1, ...), and z at the start of every
            step, with shape (paths, steps, ...).
        """
        increments = real("increments", increments)
        if self.times.ndim != 1:
            raise ValueError("this is a batch of solutions; call along inside jax.vmap")
        shape = (len(self.times) - 1, *self.z0.shape[self.y0.ndim :])
        if increments.shape[1:] != shape:
            raise ValueError(
                f"increments must have shape (paths, {', '.join(map(str, shape))}), one for each "
                f"step of `times`, got {increments.shape}"
            )
        return along(self, increments, False)


@compiled
@inlined
def _at(solution: Solution, t: Array, x: Array) -> tuple[Array, Array]:
    y, z = solution._space.at(solution._found(), t, x)
    valid = (t >= 0) & (t <= solution.times[-1] * (1 + closeness(t))) & (solution.status == 0)
    return nan_unless(valid, (y.reshape(solution.y0.shape), z.reshape(solution.z0.shape)))


@compiled
def along(solution: Solution, increments: Array, held: bool) -> tuple[Array, Array, Array]:
    """With `held`, y is the space's `continuation`."""
    space, found, (steps, noises) = solution._space, solution._found(), solution._shifts.shape
    number = len(increments)
    width = found.z.shape[-1] + space.dimension(steps, noises) * found.y.shape[1]
    size = min(number, chunk_size(width))
    chunks = jnp.pad(increments.reshape(number, -1), ((0, -number % size), (0, 0)))
    chunks = jnp.moveaxis(chunks.reshape(-1, size, steps, noises), 1, -1)

    def on_paths(chunk: Array) -> tuple[Array, Array, Array]:
        x, y, z = space.along(found, chunk)
        return x, space.continuation(found, chunk) if held else y, z

    x, y, z = (
        jnp.moveaxis(values, -1, 1).reshape(-1, steps + 1, *like.shape)[:number]
        for values, like in zip(
            each(on_paths, chunks),
            (solution._process.x0, solution.y0, solution.z0),
            strict=True,
        )
    )
    return x, y, z[:, :-1]
