"""Whether a space has followed the driver's slope in z.

That slope shifts W, and y0 is a mean over the shifted paths. So a few paths are steered by the
solution's own slope. If they go far, the space must still know y where they end.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numerics import finite, frozen, safe_sqrt
from ...equation.on_paths import terminal_value
from ...sampling.samplers import normals_of
from ...tracing.inlining import scan
from ..space import Found
from .operations import Operations, Walk

_PATHS = 64
_MOST = 0.75  # of the paths: so many agree only through a bias
_OF_SPREAD, _OF_VALUE = 0.05, 1e-3  # a miss of ξ counts if it is past both


def steers_out_of_space(ops: Operations, found: Found, absorbs_b: bool) -> Bool[Array, ""]:
    ops, found = frozen((ops, found))
    problem, process, times, shifts, *_ = ops.setting
    rest, m = problem.remainder, problem.components
    if rest is None or rest.is_sharp or not rest.reads(3) or problem.exit is not None:
        return jnp.array(False)
    confined = jax.vmap(process.confined, -1, -1)

    def slope(t: Array, x: Array, y: Array, z: Array) -> Array:
        by_z = jax.grad(lambda z: problem.driver(t, problem.moved(t, x), y, z).sum())(z)
        return by_z.reshape(m, -1).mean(axis=0) + (0 if absorbs_b else problem.b(t))

    def step(walk: Walk, k: Array) -> tuple[Walk, tuple[Array, ...]]:
        t, length, x = times[k], times[k + 1] - times[k], confined(walk.x)
        y, z = ops.probe(found, k, walk._replace(x=x))
        pull = finite(jax.vmap(partial(slope, t), -1, -1)(x, y, z))
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), k)
        normals = normals_of(jax.random.bits(key, pull.shape, "uint32"), t.dtype)
        increments = safe_sqrt(length) * normals - length * pull
        advance = jax.vmap(process.advance, (None, None, -1, 1), -1)
        later = advance(t, length, walk.x, increments - shifts[k][:, None])
        walk = Walk(later, walk.w + increments, walk.increments.at[k].set(increments))
        return walk, (x, length * jnp.sum(pull**2, axis=0), jnp.isnan(y).any(axis=0))

    zeros = jnp.zeros((*shifts.shape, _PATHS), times.dtype)
    start = Walk(jnp.repeat(process.x0[..., None], _PATHS, axis=-1), zeros[0], zeros)
    end, (x, squares, lost) = scan(step, start, jnp.arange(len(shifts), dtype="int32"))
    end = end._replace(x=confined(end.x))
    paths = jnp.concatenate([x, end.x[None]])
    paid = jax.vmap(partial(terminal_value, problem, times), -1, 1)(paths)
    missed = paid - ops.probe(found, jnp.int32(len(shifts)), end)[0]

    paid = finite(paid)
    spread = jnp.abs(paid - paid.mean(axis=1, keepdims=True)).mean(axis=1)
    allowed = jnp.maximum(_OF_SPREAD * spread, _OF_VALUE * jnp.abs(ops.centre(found.y[0])))
    wrong = jnp.stack([missed, -missed]) > allowed[None, :, None]
    wrong |= lost.any(axis=0)[None, None]
    far = squares.sum(axis=0) > ops.free_shift**2
    return jnp.any(jnp.mean(wrong & far[None, None], axis=-1, dtype=times.dtype) > _MOST)
