"""The backward sweep: a scan over the steps, from the terminal value's coefficients to time 0."""

from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chaos.basis import Basis
from . import processes
from .pointwise import Pointwise
from .setting import Setting
from .step import Step


class Swept(NamedTuple):
    """`y` and `z` stand apart from the rest, so a program that wants only y0 never stores them."""

    y: Float[Array, "steps+1 m size"]
    z: Float[Array, "steps m d lower"]
    means: Float[Array, "steps+1 m"]  # of y; the first is y0
    z0: Float[Array, "m d"]
    sizes: Float[Array, " times"]  # the largest coefficient of y, and infinite for a NaN
    strain: Float[Array, ""]
    iterates: tuple[Array, Array] | None


def _size(y: Array) -> Float[Array, ""]:
    return jnp.max(jnp.where(jnp.isnan(y), jnp.inf, jnp.abs(jax.lax.stop_gradient(y))))


def sweep(setting: Setting, terminal: Float[Array, "m size"]) -> Swept:
    space, scheme, problem = setting.plan.space, setting.plan.scheme, setting.problem

    def scan(state: Array, steps: range, basis: Basis, points: Pointwise | None) -> tuple:
        def back(state: Array, inputs: tuple) -> tuple[Array, tuple]:
            step = Step(problem, space, basis, points, *inputs)
            state, y, z, strain, iterates = scheme.step(step, state)
            return state, (y, z, iterates, y[:, 0], z[..., 0], _size(y), strain)

        if points is not None and points.chunks.number > 1:
            back = jax.checkpoint(back, prevent_cse=False)
        inputs = _inputs(setting, steps)
        state, outputs = jax.lax.scan(back, state[..., : basis.size], inputs, reverse=True)
        y, z, iterates, *rest = jax.tree.map(lambda x: x[: len(steps)], outputs)
        y, z = _widened(y, setting.basis), _widened(z, setting.basis.lower)
        return state, (y, z, *rest), iterates

    stages = _stages(setting)
    bases = [space.basis(steps.stop, problem.noises) for steps in stages]
    state, parts = scheme.start(terminal), []
    for stage in zip(stages, bases, setting.pointwise(bases, terminal), strict=True):
        state, part, iterates = scan(state, *stage)
        parts.append(part)

    y, z, means, z_means, sizes, strain = map(jnp.concatenate, zip(*parts[::-1], strict=True))
    y0, z0 = _settle_start(setting, means[0], z_means[0])
    if iterates is not None:
        iterates = jax.vmap(lambda *yz: _settle_start(setting, *yz))(iterates[0][0], iterates[1][0])
    y = jnp.concatenate([y.at[0, :, 0].set(y0), terminal[None]])
    sizes = jnp.append(sizes, _size(terminal))
    means = jnp.concatenate([y0[None], means[1:], terminal[None, :, 0]])
    return Swept(y, z.at[0, ..., 0].set(z0), means, z0, sizes, strain.max(), iterates)


def _stages(setting: Setting) -> list[range]:
    """Runs of steps, latest first. Early steps of a path have few variables, so cost less."""
    sampled = setting.problem.remainder is not None or bool(setting.flags)
    shrinks = setting.by_path and sampled and setting.basis.size > 300
    ends = sorted({ceil(setting.grid.steps * share) for share in (0, 0.6 * shrinks, 1)})
    return [range(first, last) for first, last in zip(ends[:-1], ends[1:], strict=True)][::-1]


def _inputs(setting: Setting, steps: range) -> tuple:
    """The fields of `Step` that change from one step to the next."""
    times, reached = setting.grid.times, jnp.cumsum(setting.shifts, axis=0)
    index = jnp.arange(len(times), dtype="int32")
    fields = (index, times[:-1], times[1:], reached - setting.shifts, setting.flags)
    inputs = jax.tree.map(lambda x: x[steps.start : steps.stop], fields)
    if setting.by_path or setting.problem.remainder is None or not setting.plan.scheme.absorbs_b:
        return inputs
    # A step of length 0 at the horizon gives the first real step a remainder to predict with.
    extra = (0, times[-1], times[-1], reached[-1], jax.tree.map(lambda _: False, setting.flags))
    return jax.tree.map(lambda x, e: jnp.append(x, jnp.asarray(e, x.dtype)[None], 0), inputs, extra)


def _settle_start(setting: Setting, y: Array, z: Array) -> tuple[Array, Array]:
    """The events at time 0, where x is known. z follows by the chain rule."""
    problem, start = setting.problem, setting.grid.times[0]

    def after(w: Array, which: int, y: Array, z: Array) -> Array:
        x = processes.path(problem.process, jnp.stack([start, start]), w[None])[1]
        return problem.event(which, start, x, y + z @ w)

    for which, happens in enumerate(setting.happening(0)):
        arguments = (jnp.zeros(problem.noises, problem.dtype), which, y, z)
        y = jnp.where(happens, after(*arguments), y)
        z = jnp.where(happens, jax.jacfwd(after)(*arguments), z)
    return y, z


def _widened(coefficients: Array, basis: Basis) -> Array:
    extra = basis.size - coefficients.shape[-1]
    return jnp.pad(coefficients, [(0, 0)] * (coefficients.ndim - 1) + [(0, extra)])
