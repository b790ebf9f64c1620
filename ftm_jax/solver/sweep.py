"""The backward sweep: a scan over the steps, from the terminal value's coefficients to time 0."""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..spaces.base import Setting, Space, Y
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


class _Kept(NamedTuple):
    """What each step leaves."""

    found: Stepped
    centre: Float[Array, "steps m"]
    z_centre: Float[Array, "steps m d"]
    size: Float[Array, " steps"]


def sweep(space: Space, scheme: Scheme, terminal: Y) -> Swept:
    """From y_N = Γ ξ, each step of the scheme gives

    z_k = E[y_{k+1} ΔW / τ | F_k]
    y_k = E[y_{k+1} | F_k] − τ Γ f(t_k, x_k, y_k, z_k)
    """
    begun = scheme.begin(space, terminal, Times.of(space.setting))
    kept = space.scan(partial(_back, scheme), *begun)[1]
    return _swept(space, terminal, jax.tree.map(lambda x: x[: len(space.setting.shifts)], kept))


def sweep_twice(space: Space, scheme: Scheme, terminal: Y, order: int) -> Swept:
    """Richardson's mixture of a sweep and one with halved steps, in a space that serves both.

    They run one after the other in a single loop, which is compiled once.
    """
    whole, count = Times.of(space.setting), len(space.setting.shifts)
    both = jax.tree.map(lambda *x: jnp.concatenate(x), whole, whole.halved(space.setting))
    first, steps = scheme.begin(space, terminal, both)

    def back(space: Space, state: Any, inputs: tuple[Times, Array]) -> tuple[Any, _Kept]:
        state = jax.tree.map(partial(jnp.where, inputs[1]), first, state)
        return _back(scheme, space, state, inputs[0])

    kept = space.scan_twice(back, first, (steps, np.arange(3 * count) == count - 1))[1]
    rough, better = (jax.tree.map(itemgetter(x), kept) for x in np.s_[:count, count::2])
    mixture = jax.tree.map(partial(mixed, order), better, rough)
    strain = space.strain(better.centre, rough.centre, better.size)
    # What grows without cause does so at a rate that depends on the steps.
    larger, smaller = (fn(better.size[0], rough.size[0]) for fn in (jnp.maximum, jnp.minimum))
    grown = (larger > 2 * smaller) & (larger > 2 * space.size(terminal))
    strain = jnp.where(grown, jnp.inf, strain)
    swept = _swept(space, terminal, mixture._replace(size=jnp.maximum(rough.size, better.size)))
    return swept._replace(strain=jnp.maximum(strain, kept.found.strain.max()))


def mixed(order: int, better: Array, rough: Array) -> Array:
    return better + (better - rough) / (2**order - 1)


def _back(scheme: Scheme, space: Space, state: Any, times: Times) -> tuple[Any, _Kept]:
    state, found = scheme.step(Step(space, times), state)
    y, z, held = space.stored(found.y), space.stored(found.z, of_z=True), space.stored(found.held)
    centres = space.centre(found.y), space.centre(found.z)
    return state, _Kept(found._replace(y=y, z=z, held=held), *centres, space.size(found.y))


def _swept(space: Space, terminal: Y, kept: _Kept) -> Swept:
    setting, ((y, z, strain, held, iterates), centres, z_centres, sizes) = space.setting, kept
    y0, z0 = _settle_start(setting, *space.start(y[0], (centres[0], z_centres[0])))
    if iterates is not None:
        iterates = jax.vmap(lambda *yz: _settle_start(setting, *yz))(iterates[0][0], iterates[1][0])
    y = jnp.concatenate([space.recentred(y[0], y0)[None], y[1:], terminal[None]])
    z = z.at[0].set(space.recentred(z[0], z0))
    centres = jnp.concatenate([y0[None], centres[1:], space.centre(terminal)[None]])
    sizes = jnp.append(sizes, space.size(terminal))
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
