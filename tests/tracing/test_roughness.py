"""What a trace tells of kinks and jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ftm_jax.tracing.functions import trace
from ftm_jax.tracing.known import Rough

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
    ],
    Rough.KINK: [
        jnp.std,
        lambda x: jnp.linalg.norm(x[:1] - x[1:]),
        lambda x: jnp.sqrt(x @ x),
        lambda x: jnp.interp(x[0], LEVELS, LEVELS),
        lambda x: x[0] / (1 + abs(x[0])),
        lambda x: jnp.maximum(x[0], 0) ** 1.5,
        lambda x: jnp.where((u := x[0]) > 1, u - 1, 0),
    ],
    Rough.SMOOTH: [
        jnp.var,
        lambda x: jnp.sqrt(1 + x @ x),
        lambda x: jnp.linalg.norm(x) ** 2,
        lambda x: jnp.sqrt(jnp.exp(x).prod()),
        lambda x: jax.nn.softplus(x[0]) / (1 + x[1] ** 2),
    ],
}


@pytest.mark.parametrize(("kind", "fn"), [(k, fn) for k, fns in FUNCTIONS.items() for fn in fns])
def test_a_terminal_value_is_read_rightly(kind, fn):
    assert trace("terminal", fn, jax.ShapeDtypeStruct((2,), float), state=0).hidden == kind
