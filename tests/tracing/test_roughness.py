"""What a trace tells of kinks and jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ftm_jax.tracing.functions import trace
from ftm_jax.tracing.known import Rough
from ftm_jax.tracing.levels import SMOOTH, levels_of

LEVELS = np.array([0.0, 1.0])
FUNCTIONS = {
    Rough.JUMP: [
        lambda x: jax.lax.scan(lambda a, s: (jnp.where(s > 0, a, 0.0), None), 1.0, x)[0],
        lambda x: jax.lax.fori_loop(0, 2, lambda i, a: jnp.where(x[i] > 0, a, 0.0), 1.0),
        lambda x: jax.lax.cond(x[0] > 0, lambda: 1.0, lambda: 0.0),
        lambda x: jnp.interp(x[0], LEVELS, LEVELS, left=1.0),
        lambda x: x[0] / abs(x[0]),
        lambda x: x[0] / jnp.linalg.norm(x),
        lambda x: jnp.maximum(x[0], 0) / (abs(x[0]) + 1e-12),
        *(jnp.sign, jnp.floor, jnp.ceil, jnp.round),
        lambda x: jax.lax.rem(x[0], x[1]),
        lambda x: jnp.arctan2(x[0], x[1]),
    ],
    Rough.KINK: [
        jnp.std,
        lambda x: jnp.linalg.norm(x[:1] - x[1:]),
        lambda x: jnp.sqrt(x @ x),
        lambda x: jnp.interp(x[0], LEVELS, LEVELS),
        lambda x: x[0] / (1 + abs(x[0])),
        lambda x: jnp.maximum(x[0], 0) ** 1.5,
        lambda x: jnp.where((u := x[0]) > 1, u - 1, 0),
        *(jnp.max, jnp.min, jnp.sort, jax.lax.cummax, jax.lax.cummin, jax.nn.relu),
        jax.checkpoint(lambda x: jnp.minimum(x, 0)),
        lambda x: jax.lax.clamp(0.0, x, 1.0),
        lambda x: jax.lax.top_k(x, 1)[0],
        lambda x: x.at[0].max(x[1]),
        lambda x: x.at[0].min(x[1]),
        lambda x: jax.lax.reduce_window(x, -np.inf, jax.lax.max, (2,), (1,), "VALID"),
        lambda x: jax.lax.reduce_window(x, np.inf, jax.lax.min, (2,), (1,), "VALID"),
    ],
    Rough.SMOOTH: [
        jnp.var,
        lambda x: jnp.sqrt(1 + x @ x),
        lambda x: jnp.linalg.norm(x) ** 2,
        lambda x: jnp.sqrt(jnp.exp(x).prod()),
        lambda x: jax.nn.softplus(x[0]) / (1 + x[1] ** 2),
        # These branch inside, and are known by their names and files in JAX's source.
        *(jax.scipy.stats.norm.cdf, jax.scipy.special.log_ndtr, jnp.sinc),
        *(lambda x, fn=fn: fn(x[0], x[1]) for fn in (jnp.logaddexp, jnp.logaddexp2, jnp.hypot)),
    ],
}


@pytest.mark.parametrize(("kind", "fn"), [(k, fn) for k, fns in FUNCTIONS.items() for fn in fns])
def test_a_terminal_value_is_read_rightly(kind, fn):
    assert trace("terminal", fn, jax.ShapeDtypeStruct((2,), float), state=0).hidden == kind


@jax.custom_vjp
def with_a_rule(u):
    return abs(u)


with_a_rule.defvjp(lambda u: (abs(u), u), lambda u, change: (change * jnp.sign(u),))


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        *((fn, [2]) for fn in (jax.jit(abs), jax.checkpoint(abs), jax.nn.relu, with_a_rule)),
        (jax.named_scope(SMOOTH)(abs), []),
    ],
)
def test_levels_are_found_inside_every_kind_of_call(fn, expected):
    levels, constants = levels_of(lambda u: (fn(u - 1), jnp.zeros(0)), jnp.array(0.0))
    assert levels(constants, jnp.array(3.0)).tolist() == expected
