"""The backward sweep: a scan over the steps, from the terminal value's coefficients to time 0."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .operations import Operations, Setting, Y
from .schemes import Scheme, Stepped
from .step import Step, Times


class Swept(NamedTuple):
    """`y` and `z` stand apart from the rest, so a program that wants only y0 never stores them."""

    y: Float[Array, "steps+1 m terms"]
    z: Float[Array, "steps m d z_terms"]
    held: Float[Array, "steps m terms"] | None  # y before the events, if there are any
    centres: Float[Array, "steps+1 m"]  # of y; the first is y0
    z0: Float[Array, "m d"]
    sizes: Float[Array, " times"]  # the largest coefficient of y, and infinite for a NaN
    strain: Float[Array, ""]
    iterates: tuple[Array, Array] | None


class Kept(NamedTuple):
    """What each step leaves."""

    found: Stepped
    centre: Float[Array, "steps m"]
    z_centre: Float[Array, "steps m d"]
    size: Float[Array, " steps"]


def sweep(ops: Operations, scheme: Scheme, terminal: Y) -> Swept:
    """From y_N = Γ ξ, each step of the scheme gives

    z_k = E[y_{k+1} ΔW / τ | F_k]
    y_k = E[y_{k+1} | F_k] − τ Γ f(t_k, x_k, y_k, z_k)
    """
    begun = scheme.begin(ops, terminal, Times.of(ops.setting))
    kept = ops.scan(partial(step_back, scheme), *begun)[1]
    return collect(ops, terminal, jax.tree.map(lambda x: x[: len(ops.setting.shifts)], kept))


def mixed(order: int, better: Array, rough: Array) -> Array:
    return better + (better - rough) / (2**order - 1)


def step_back(scheme: Scheme, ops: Operations, state: Any, times: Times) -> tuple[Any, Kept]:
    state, found = scheme.step(Step(ops, times), state)
    y, z, held = ops.stored(found.y), ops.stored(found.z, of_z=True), ops.stored(found.held)
    centres = ops.centre(found.y), ops.centre(found.z)
    return state, Kept(found._replace(y=y, z=z, held=held), *centres, ops.size(found.y))


def collect(ops: Operations, terminal: Y, kept: Kept) -> Swept:
    setting, ((y, z, strain, held, iterates), centres, z_centres, sizes) = ops.setting, kept
    y0, z0 = _settle_start(setting, *ops.start(y[0], (centres[0], z_centres[0])))
    if iterates is not None:
        iterates = jax.vmap(lambda *yz: _settle_start(setting, *yz))(iterates[0][0], iterates[1][0])
    y = jnp.concatenate([ops.recentred(y[0], y0)[None], y[1:], terminal[None]])
    z = z.at[0].set(ops.recentred(z[0], z0))
    centres = jnp.concatenate([y0[None], centres[1:], ops.centre(terminal)[None]])
    sizes = jnp.append(sizes, ops.size(terminal))
    return Swept(
        y, z, held if setting.happens else None, centres, z0, sizes, strain.max(), iterates
    )


def _settle_start(setting: Setting, y: Array, z: Array) -> tuple[Array, Array]:
    """The events and the exit at time 0, where x is known. z follows by the chain rule."""
    problem, x0, start = setting.problem, setting.process.x0, setting.times[0]
    if not problem.events and problem.exit is None:
        return y, z
    happens = [flags[0] for flags in setting.happens]
    loads = setting.process.directions(start, x0)

    def settled(dx: Array, dy: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x, y: problem.settled(start, x, y, happens), (x0, y), (dx, dy))

    y, z = jax.vmap(settled, (0, 1), (None, 1))(loads, z)
    return y, (z if problem.exit is None else jnp.where(problem.exit.reached(x0), 0, z))
