"""When a contract ends on a simulated path, and what it then pays."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics import ratio
from ..equation.problem import Problem


def settlement(
    problem: Problem,
    times: Float[Array, " times"],
    x: Float[Array, "times *shape"],
    dropped: Float[Array, "times *shape"],
    holding: Float[Array, " times"],
    draws: Float[Array, " steps"],
) -> tuple[Int[Array, ""], Array, Float[Array, "times *shape"]]:
    """The index of the time at which it ends, the payment, and x with any touch put on its barrier.

    Args:
        x, dropped: the path before and after any dividend at each time.
        holding: what the contract is worth if it goes on. An event that changes this ends it.
        draws: uniform numbers, which decide whether the path touches a barrier inside a step.
    """
    happens = [jax.vmap(e.is_at, (0, None))(times, problem.horizon) for e in problem.events]
    read = x[-1]
    if problem.seen is not None:
        read = x[jnp.argmin(jnp.abs(times[None] - problem.seen[:, None]), axis=1)]
    after = jax.vmap(problem.settled)(times, x, holding[:, None], happens)[:, 0]
    ends = (after != holding).at[-1].set(True)
    after = after.at[-1].set(problem.final(read, x[-1], [flags[-1] for flags in happens])[0])
    if (exit := problem.exit) is not None:
        middles = (times[1:] + times[:-1]) / 2
        touches, at = jax.vmap(_touch, (None, 0, 0, 0, 0, 0))(
            problem, middles, jnp.diff(times), dropped[:-1], x[1:], draws
        )
        ends = (ends | jax.vmap(exit.reached)(dropped)).at[1:].max(touches)
        after = after.at[1:].set(jnp.where(touches, jax.vmap(exit.value)(middles, at), after[1:]))
        x = x.at[1:].set(at)
    end = jnp.argmax(ends)
    return end, after[end], x


def touch_chances(faces: Float[Array, " 2"], first: Array, last: Array, variance: Array) -> Array:
    """That a Brownian bridge in log spot, with this variance in all, meets each barrier."""
    exists = (faces > 0) & (faces < jnp.inf) & (variance > 0)
    faces = jnp.where(exists, faces, 1)
    rooms = jnp.log(faces / first) * jnp.log(faces / last)
    return jnp.where(exists, jnp.exp(-2 * jnp.maximum(ratio(rooms, variance), 0)), 0)


def _touch(
    problem: Problem, t: Array, length: Array, start: Array, end: Array, draw: Array
) -> tuple[Array, Array]:
    """Whether the spot meets a barrier, and where the step then stops."""
    assert problem.exit is not None
    faces, first, last = problem.exit.box.ends(start).ravel(), start.reshape(()), end.reshape(())
    variance = length * (problem.process().generator(t, start)[1].reshape(()) / first) ** 2
    low, high = touch_chances(faces, first, last, variance)
    stop = jnp.where(draw < low, faces[0], jnp.where(draw >= 1 - high, faces[1], last))
    return (draw < low) | (draw >= 1 - high), stop.reshape(end.shape)
