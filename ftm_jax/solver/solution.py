"""The result of a solve: the processes y and z, as coefficients."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._inputs import Module, concrete, nan_unless, real, require, updated
from ..engines.space import Errors, Found, Reader
from ..engines.status import Status
from ..equation.dated import closeness
from ..equation.processes.base import Process
from ..sampling.points import chunk_size
from ..tracing.compiling import compiled
from ..tracing.inlining import each, inlined
from .grade import Grade
from .method import Method, Plan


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
        error: a quick estimate of how far y0 is from the truth, with y0's shape. It has no
            derivative, and is NaN after a failure. `estimate_error` is more thorough.
    """

    y0: Array
    z0: Array
    status: Int[Array, ""]
    times: Float[Array, " steps+1"]
    coefficients: Array
    z_coefficients: Array
    iterates: Iterates | None
    error: Array
    _plan: Plan = eqx.field(repr=False)
    _reader: Reader = eqx.field(repr=False)
    _process: Process = eqx.field(repr=False)
    _shifts: Float[Array, "steps d"] = eqx.field(repr=False)
    _held: Array | None = eqx.field(repr=False)
    _errors: Errors | None = eqx.field(repr=False)  # the parts of `error`, if it was checked
    _grade: Grade = eqx.field(repr=False)
    _slope: Array | None = eqx.field(repr=False)  # of the driver in z, if its paths share one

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
def failed_if_refused(solution: Solution) -> Solution:
    """As a failure, if its estimate is too large for a result that nobody can look at."""
    refused, names = (
        solution._grade.refused,
        ("y0", "z0", "coefficients", "z_coefficients", "error"),
    )
    values = nan_unless(~refused, {name: getattr(solution, name) for name in names})
    status = jnp.where(refused, Status.INACCURATE.value, solution.status)
    return updated(solution, status=status, **values)


@compiled
@inlined
def _at(solution: Solution, t: Array, x: Array) -> tuple[Array, Array]:
    y, z = solution._reader.at(solution._found(), t, x)
    valid = (t >= 0) & (t <= solution.times[-1] * (1 + closeness(t))) & (solution.status == 0)
    return nan_unless(valid, (y.reshape(solution.y0.shape), z.reshape(solution.z0.shape)))


@compiled
def along(solution: Solution, increments: Array, held: bool) -> tuple[Array, Array, Array]:
    """With `held`, y is the reader's `continuation`."""
    reader, found, (steps, noises) = solution._reader, solution._found(), solution._shifts.shape
    number = len(increments)
    size = min(number, chunk_size(reader.numbers_per_path(found)))
    chunks = jnp.pad(increments.reshape(number, -1), ((0, -number % size), (0, 0)))
    chunks = jnp.moveaxis(chunks.reshape(-1, size, steps, noises), 1, -1)

    def on_paths(chunk: Array) -> tuple[Array, Array, Array]:
        x, y, z = reader.along(found, chunk)
        return x, reader.continuation(found, chunk) if held else y, z

    x, y, z = (
        jnp.moveaxis(values, -1, 1).reshape(-1, steps + 1, *like.shape)[:number]
        for values, like in zip(
            each(on_paths, chunks),
            (solution._process.x0, solution.y0, solution.z0),
            strict=True,
        )
    )
    return x, y, z[:, :-1]
