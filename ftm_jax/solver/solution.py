"""The result of a solve: the processes y and z, as coefficients."""

import enum
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._inputs import real
from ..equation.processes.base import Process
from ..sampling.points import chunk_size
from ..tracing.compiling import compiled
from ..tracing.inlining import each
from .method import Method, Plan


class Status(enum.IntEnum):
    """How a solve ended. Unless it is `OK`, y and z are NaN."""

    OK = 0
    INVALID_INPUT = 1
    STEP_TOO_LONG = 2
    NOT_FINITE = 3
    SHIFT_TOO_LARGE = 4
    TAILS_TOO_HEAVY = 5

    @property
    def message(self) -> str:
        return (
            "the solve succeeded",
            "an input is out of range, such as a negative volatility or horizon, a correlation "
            "matrix that is none, or dates out of order; outside jit, the error names it",
            "a time step is too long for this driver; use more steps, or move a stiff linear part "
            "into an AffineDriver",
            "the terminal value, the driver or an event gave NaN or infinity at some point; check "
            "them far from x0, or use double precision",
            "the driver's b·z term moves W further than this order and these steps can follow, as "
            "it does at low volatility; use the scheme SecondOrder, which takes that term exactly",
            "vol · √time is past about 4, where a value that grows with x has its mass beyond the "
            "points for the driver and events; shorten the time, or cap the value",
        )[self]


class Iterates(NamedTuple):
    """y0 and z0 of each Picard iterate, first to last."""

    y0: Array
    z0: Array


class Solution(eqx.Module):
    """The processes y and z on a grid.

    Attributes:
        y0, z0: their values at time 0.
        status: 0 on success; `Status(int(status)).message` says what went wrong otherwise.
        times: the grid.
        method: the `Method` that was used, with nothing left out.
        coefficients: of y, with shape (times, terms) + y's shape. Term 0 is the constant.
        z_coefficients: of z, with shape (steps, terms of one order less) + z's shape.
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
    _process: Process = eqx.field(repr=False)
    _shifts: Float[Array, "steps d"] = eqx.field(repr=False)

    @property
    def method(self) -> Method:
        return self._plan.method()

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
        return _along(self, increments)


@compiled
def _along(solution: Solution, increments: Array) -> tuple[Array, Array, Array]:
    times, space, (steps, noises) = solution.times, solution._plan.space, solution._shifts.shape
    y, z = (
        jnp.moveaxis(c, 1, -1).reshape(len(c), -1, c.shape[1])
        for c in (solution.coefficients, solution.z_coefficients)
    )
    z = jnp.pad(z, ((0, 1), (0, 0), (0, 0)))

    def on_paths(increments: Float[Array, "steps d paths"]) -> tuple[Array, Array, Array]:
        x = jax.vmap(partial(solution._process.path, times), -1, -1)(increments)
        return x, *space.evaluate(y, z, times, increments + solution._shifts[..., None], x)

    number, width = len(increments), z.shape[-1] + space.dimension(steps, noises) * y.shape[1]
    size = min(number, chunk_size(width))
    chunks = jnp.pad(increments.reshape(number, -1), ((0, -number % size), (0, 0)))
    chunks = jnp.moveaxis(chunks.reshape(-1, size, steps, noises), 1, -1)
    x, y, z = (
        jnp.moveaxis(values, -1, 1).reshape(-1, steps + 1, *like.shape)[:number]
        for values, like in zip(
            each(on_paths, chunks),
            (solution._process.x0, solution.y0, solution.z0),
            strict=True,
        )
    )
    return x, y, z[:, :-1]
