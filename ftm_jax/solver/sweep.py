"""The backward sweep: a scan over the steps, from the terminal value's coefficients to time 0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..spaces.base import Setting, Space, Y
from .schemes import Scheme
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


def sweep(space: Space, scheme: Scheme, terminal: Y) -> Swept:
    """From y_N = Γ ξ, each step of the scheme gives

    z_k = E[y_{k+1} ΔW / τ | F_k]
    y_k = E[y_{k+1} | F_k] − τ Γ f(t_k, x_k, y_k, z_k)
    """

    def back(space: Space, state: Any, times: Times) -> tuple[Any, tuple]:
        state, found = scheme.step(Step(space, times), state)
        return state, (*found, space.centre(found.y), space.centre(found.z), space.size(found.y))

    setting = space.setting
    found = space.scan(back, *scheme.begin(space, terminal, Times.of(setting)))[1]
    found = jax.tree.map(lambda x: x[: len(setting.shifts)], found)
    y, z, strain, held, iterates, centres, z_centres, sizes = found

    y0, z0 = _settle_start(setting, *space.start(y[0], (centres[0], z_centres[0])))
    if iterates is not None:
        iterates = jax.vmap(lambda *yz: _settle_start(setting, *yz))(iterates[0][0], iterates[1][0])
    y = jnp.concatenate([space.recentred(y[0], y0)[None], y[1:], terminal[None]])
    z, held = z.at[0].set(space.recentred(z[0], z0)), held if setting.happens else None
    centres = jnp.concatenate([y0[None], centres[1:], space.centre(terminal)[None]])
    return Swept(
        y, z, held, centres, z0, jnp.append(sizes, space.size(terminal)), strain.max(), iterates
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
