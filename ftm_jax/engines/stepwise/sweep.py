"""The backward sweep: a scan over the steps, from the terminal value's coefficients to time 0."""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._inputs import updated
from ..._numerics import frozen, rank
from .operations import Operations, Setting, Y
from .schemes import Scheme, StepResult
from .step import Step, Times

_OF_SLOPE = 0.1  # of the change in z0 √T, which is usually several times that in y0
# Of y, if the companion fails where the sweep itself does not: enough to warn, and not to refuse.
_UNKNOWN = 0.03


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
    variances: Float[Array, "steps+1 m"]
    rough_variances: Float[Array, "steps+1 m"] | None = None  # of the coarser of two that are mixed
    by_steps: Float[Array, " m"] | None = None  # the error of y0 that a sweep on other steps shows
    by_terms: Float[Array, " m"] | None = None  # and that which one on fewer terms does


class Kept(NamedTuple):
    """What each step leaves."""

    found: StepResult
    centre: Float[Array, "steps m"]
    z_centre: Float[Array, "steps m d"]
    size: Float[Array, " steps"]
    variance: Float[Array, "steps m"]


def sweep(ops: Operations, scheme: Scheme, terminal: Y, companion: Setting | None = None) -> Swept:
    """From y_N = Γ ξ, each step of the scheme gives

    z_k = E[y_{k+1} ΔW / τ | F_k]
    y_k = E[y_{k+1} | F_k] − τ Γ f(t_k, x_k, y_k, z_k)

    A rougher `companion` may follow, on a grid of its own and `thinned`, to show the error. It runs
    in the same loop, so it adds little to compile.
    """
    setting, (begun, steps) = ops.setting, scheme.begin(ops, terminal, Times.of(ops.setting))
    count = len(setting.shifts)
    if companion is None:
        kept = ops.scan(partial(step_back, scheme), begun, steps)[1]
        return collect(ops, terminal, jax.tree.map(lambda x: x[:count], kept))

    others = scheme.begin(updated(ops, setting=companion), terminal, Times.of(companion))[1]
    middles = frozen(others.start + others.end) / 2
    others, first = others._replace(number=rank(setting.times[1:-1], middles)), len(middles)
    both = jax.tree.map(lambda *x: jnp.concatenate(x), others, steps)
    place = np.arange(len(both.number))

    def back(ops: Operations, state: Any, inputs: tuple[Times, Array, Array]) -> tuple[Any, Kept]:
        (times, restarts, _), ops = inputs, updated(ops, _rough=inputs[2])
        state = jax.tree.map(lambda a, b: ops.thinned(jnp.where(restarts, a, b)), begun, state)
        return step_back(scheme, ops, state, times)

    kept = ops.scan(back, begun, (both, place == first - 1, place < first))[1]
    own, rough = (jax.tree.map(itemgetter(x), kept) for x in np.s_[first : first + count, :first])
    swept, change = collect(ops, terminal, own), gap_between(setting, own, rough)
    if companion is setting:
        return swept._replace(by_terms=change)
    return swept._replace(by_steps=change)


def size_of_change(
    setting: Setting, y: Float[Array, " m"], z: Float[Array, "m d"]
) -> Float[Array, " m"]:
    """Of a change in y0 and z0. The second counts too, as two y0 may agree by chance."""
    horizon, y, z = frozen((setting.times[-1], y, z))
    return jnp.abs(y) + _OF_SLOPE * jnp.sqrt(horizon * jnp.sum(z**2, axis=1))


def gap_between(setting: Setting, own: Kept, rough: Kept) -> Float[Array, " m"]:
    """Between two sweeps at time 0."""
    own, rough = frozen((own, rough))
    found = size_of_change(
        setting, own.centre[0] - rough.centre[0], own.z_centre[0] - rough.z_centre[0]
    )
    is_sound = (rough.found.strain.max() <= own.size.max()) & jnp.isfinite(found)
    return jnp.where(is_sound, found, _UNKNOWN * jnp.maximum(jnp.abs(own.centre[0]), own.size[0]))


def mixed(order: int, better: Array, rough: Array) -> Array:
    return better + (better - rough) / (2**order - 1)


def step_back(scheme: Scheme, ops: Operations, state: Any, times: Times) -> tuple[Any, Kept]:
    state, found = scheme.step(Step(ops, times), state)
    y, z = ops.stored(found.y), ops.stored(found.z, of_z=True)
    held = y if found.held is found.y else ops.stored(found.held)
    centres = ops.centre(found.y), ops.centre(found.z)
    sizes = ops.size(found.y), ops.variance(frozen(found.y))
    return state, Kept(found._replace(y=y, z=z, held=held), *centres, *sizes)


def collect(ops: Operations, terminal: Y, kept: Kept) -> Swept:
    setting = ops.setting
    (y, z, strain, held, iterates), centres, z_centres, sizes, variances = kept
    y0, z0 = _settle_start(setting, *ops.start(y[0], (centres[0], z_centres[0])))
    if iterates is not None:
        iterates = jax.vmap(lambda *yz: _settle_start(setting, *yz))(iterates[0][0], iterates[1][0])
    y = jnp.concatenate([ops.recentred(y[0], y0)[None], y[1:], terminal[None]])
    z = z.at[0].set(ops.recentred(z[0], z0))
    centres = jnp.concatenate([y0[None], centres[1:], ops.centre(terminal)[None]])
    sizes = jnp.append(sizes, ops.size(terminal))
    variances = jnp.concatenate([variances, ops.variance(frozen(terminal))[None]])
    before = held if setting.happens else None
    return Swept(y, z, before, centres, z0, sizes, strain.max(), iterates, variances)


def _settle_start(setting: Setting, y: Array, z: Array) -> tuple[Array, Array]:
    """The events and the exit at time 0, where x is known. z follows by the chain rule."""
    problem, x0, start = setting.problem, setting.process.x0, setting.times[0]
    if not problem.events and problem.exit is None:
        return y, z
    happens = [flags[0] for flags in setting.happens]
    loads = setting.process_at(y).directions(start, x0)

    def settled(dx: Array, dy: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x, y: problem.settled(start, x, y, happens), (x0, y), (dx, dy))

    y, z = jax.vmap(settled, (0, 1), (None, 1))(loads, z)
    return y, (z if problem.exit is None else jnp.where(problem.exit.reached(x0), 0, z))
