"""Features for an equation whose user gives none, from its traces and a few rough paths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._inputs import Module
from ..._numerics import finite, ratio, safe_sqrt
from ...equation.problem import Problem
from ...tracing.compiling import compiled
from ...tracing.inlining import inlined, scan
from ...tracing.known import Known
from .offered import branches

_PATHS, _STEPS = 256, 8
_MOST_BRANCHES, _MOST_DIRECTIONS = 2, 3
_NEARLY_ALL = 0.995  # of the mean square of the slopes: directions that hold this need no more help
_LEADING = 0.2  # of it: otherwise, a direction that holds this joins the terminal value


class Suggested(Module):
    """The numbers that the terminal value branches on, or that value; and some weighted sums."""

    terminal: Known | None
    on_branches: bool
    directions: Float[Array, "k n"]
    of_logarithms: bool

    def __call__(self, t: Array, x: Array) -> Float[Array, " features"]:
        sums = self.directions @ (jnp.log(x) if self.of_logarithms else x).ravel()
        if self.terminal is None:
            return sums
        own = branches(self.terminal, x) if self.on_branches else self.terminal.features(t, x)
        return jnp.concatenate([own[:_MOST_BRANCHES].astype(x.dtype), sums])


def suggested_features(problem: Problem) -> Callable:
    """The directions are those of Constantine's active subspace, and are not differentiated."""
    terminal, x0 = problem.terminal, problem.forward.x0
    slopes, logarithmic = np.asarray(_slopes(problem)), problem.forward.process().proportional
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    shares = sizes**2 / max(np.sum(sizes**2), np.finfo(sizes.dtype).tiny)
    on_branches = 0 < jax.eval_shape(lambda x: branches(terminal, x), x0).size <= _MOST_BRANCHES
    count = 1 + int(np.sum(np.cumsum(shares) < _NEARLY_ALL))
    if count <= _MOST_DIRECTIONS and not on_branches:
        return Suggested(None, False, jax.device_put(directions[:count]), logarithmic)
    count = 0 if on_branches else min(int(np.sum(shares > _LEADING)), _MOST_DIRECTIONS - 1)
    return Suggested(terminal, on_branches, jax.device_put(directions[:count]), logarithmic)


@compiled
@inlined
def _slopes(problem: Problem) -> Float[Array, "rows n"]:
    """In the level of the state: of ξ at the horizon and at the start, and of the driver.

    Each of the three kinds has a sum of squares of 1.
    """
    process, length = problem.process(), problem.horizon / _STEPS
    normals = jax.random.normal(jax.random.key(0), (_PATHS, _STEPS, problem.noises), problem.dtype)

    def advance(x: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        return process.advance(step[0] * length, length, x, step[1] * safe_sqrt(length)), None

    def on_path(normals: Array) -> Float[Array, "3 n"]:
        def end(x0: Array) -> Array:
            return process.confined(
                scan(advance, x0, (np.arange(_STEPS, dtype=x0.dtype), normals))[0]
            )

        x, back = jax.vjp(end, process.x0)
        y, by_x = (
            problem.flat(problem.terminal(x)),
            jax.grad(lambda x: problem.terminal(x).sum())(x),
        )
        z = jnp.tile(by_x.ravel() @ process.generator(problem.horizon, x)[1], len(y))
        of_driver = jax.grad(lambda x: problem.driver(problem.horizon / 2, x, y, z).sum())(x)
        found = jnp.stack([by_x, back(by_x)[0], of_driver])
        units = jnp.stack([x, process.x0, x]) if process.proportional else 1
        return finite(found * units).reshape(3, -1)

    slopes = jax.vmap(on_path)(normals)
    sizes = jnp.sqrt(jnp.sum(slopes**2, axis=(0, 2), keepdims=True))
    return ratio(slopes, sizes).reshape(-1, problem.states)
