"""One solve by a complete method."""

from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._numerics import frozen
from ..engines.space import Errors, Outcome
from ..equation.problem import Problem
from ..sampling.points import on_every_device
from ..tracing.compiling import compiled
from ..tracing.inlining import inlined
from .grade import Grade
from .method import Plan
from .solution import Iterates, Solution

_ROUNDINGS = 32  # in the projection of ξ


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
    problem: Problem,
    plan: Plan,
    key: PRNGKeyArray | None,
    mesh: Mesh | None,
    *,
    y0_only: bool,
    checked: bool = False,
) -> Solution:
    """Solves by a complete method.

    With `y0_only`, nothing else in the result may be used. Unless it is `checked`, it may lack the
    estimate of its error.
    """
    return on_every_device(_run, mesh, problem, plan, key, y0_only, checked)


def _run(
    mesh: Mesh | None,
    problem: Problem,
    plan: Plan,
    key: PRNGKeyArray | None,
    y0_only: bool,
    checked: bool,
) -> Solution:
    outcome = plan.space.solve(plan.job(problem, key, mesh, y0_only, checked))
    process, times, shifts, y, z, held = outcome.found
    shaped, errors = partial(_shaped, problem), outcome.errors
    return Solution(
        *shaped(0, outcome.y0, outcome.z0),
        outcome.status,
        times,
        *shaped(2, jnp.moveaxis(y, -1, 1), jnp.moveaxis(z, -1, 1)),
        None if outcome.iterates is None else Iterates(*shaped(1, *outcome.iterates)),
        errors and _error(problem, plan, outcome, errors),  # type: ignore[arg-type]
        plan,
        outcome.reader,
        process,
        shifts,
        held,
        errors,
        errors and Grade.of(outcome.y0, outcome.status, errors, outcome.wants_finer),  # type: ignore[arg-type]
        outcome.slope,
    )


def _error(problem: Problem, plan: Plan, outcome: Outcome, errors: Errors) -> Array:
    """The engine's estimates, and the rounding of as many operations as make up y0."""
    y0, z0, horizon, errors = frozen((outcome.y0, outcome.z0, problem.horizon, errors))
    size = jnp.abs(y0) + jnp.sqrt(horizon * jnp.sum(z0**2, axis=1)) + errors.floor
    roundings = _ROUNDINGS + plan.count + 4 * plan.space.highest_order * plan.on_nodes
    total = errors.sampling + errors.time + errors.truncation
    return (total + jnp.finfo(y0.dtype).eps * roundings * size).reshape(problem.shape)


def _shaped(problem: Problem, leading: int, y: Array, z: Array) -> tuple[Array, Array]:
    y_shape, z_shape = (x.shape[:leading] + problem.shape for x in (y, z))
    return y.reshape(y_shape), z.reshape(z_shape + problem.forward.noise_shape)
