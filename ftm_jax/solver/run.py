"""One solve by a complete method."""

from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from ..equation.problem import Problem
from ..sampling.points import on_every_device
from ..tracing.compiling import compiled
from ..tracing.inlining import inlined
from .method import Plan
from .solution import Iterates, Solution


def checked_key(key: PRNGKeyArray | None) -> PRNGKeyArray | None:
    """A typed key, also for the raw numbers of `jax.random.PRNGKey`."""
    if key is None:
        return None
    if getattr(key, "dtype", None) == "uint32":
        with suppress(TypeError):
            key = jax.random.wrap_key_data(key)
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    if key.ndim:
        raise ValueError(f"key must be one key, got an array of shape {key.shape}; use jax.vmap")
    return key


@compiled
@inlined
def run(
    problem: Problem, plan: Plan, key: PRNGKeyArray | None, mesh: Mesh | None, *, y0_only: bool
) -> Solution:
    """Solves by a complete method. With `y0_only`, nothing else in the result may be used."""
    return on_every_device(_run, mesh, problem, plan, key, y0_only)


def _run(
    mesh: Mesh | None, problem: Problem, plan: Plan, key: PRNGKeyArray | None, y0_only: bool
) -> Solution:
    outcome = plan.space.solve(plan.job(problem, key, mesh, y0_only))
    process, times, shifts, y, z, held = outcome.found
    shaped = partial(_shaped, problem)
    return Solution(
        *shaped(0, outcome.y0, outcome.z0),
        outcome.status,
        times,
        *shaped(2, jnp.moveaxis(y, -1, 1), jnp.moveaxis(z, -1, 1)),
        None if outcome.iterates is None else Iterates(*shaped(1, *outcome.iterates)),
        plan,
        outcome.reader,
        process,
        shifts,
        held,
        outcome.errors,
        outcome.wants_finer,
    )


def _shaped(problem: Problem, leading: int, y: Array, z: Array) -> tuple[Array, Array]:
    y_shape, z_shape = (x.shape[:leading] + problem.shape for x in (y, z))
    return y.reshape(y_shape), z.reshape(z_shape + problem.forward.noise_shape)
