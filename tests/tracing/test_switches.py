"""Where a function switches is read from its trace, whichever way that is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.equation.breaks import find_breaks
from ftm_jax.tracing.functions import trace

pytestmark = pytest.mark.usefixtures("compile_quickly")

NUMBER = jax.ShapeDtypeStruct((), "float64")
START, END = 0.37, 0.37 + 1e-7
TABLE = np.linspace(0, 1, 10_001)
KNOTS, VALUES = np.array([START, END]), np.array([0.0, 1.0, 0.0])


def found(fn, horizon=1.0, on_paths=False):
    return find_breaks([trace("fn", fn, NUMBER, NUMBER)], jnp.asarray(horizon), on_paths)


def nested_branches(t, x):
    return jax.lax.cond(t > START, lambda: jax.lax.cond(t < END, lambda: x, lambda: 0.0), lambda: x)


def in_a_loop(t, x):
    return jax.lax.scan(lambda total, knot: (total + jnp.where(t > knot, x, 0), None), x, KNOTS)[0]


WINDOWS = {
    "two tests": lambda t, x: jnp.where((t > START) & (t < END), x, 0),
    "a distance": lambda t, x: jnp.where(jnp.abs(t - KNOTS.mean()) < 5e-8, x, 0),
    "a square": lambda t, x: jnp.where((t - KNOTS.mean()) ** 2 < 25e-16, x, 0),
    "a product": lambda t, x: jnp.where((t - START) * (t - END) < 0, x, 0),
    "a table": lambda t, x: x * jnp.take(VALUES, jnp.searchsorted(KNOTS, t)),
    "signs": lambda t, x: x * (jnp.sign(t - START) - jnp.sign(t - END)),
    "steps": lambda t, x: x * jnp.heaviside(t - KNOTS, 0.5).prod(),
    "repeated knots": lambda t, x: (
        x * jnp.interp(t, np.array([0, START, START, END, END, 1]), np.array([0.0, 0, 1, 1, 0, 0]))
    ),
    "a steep ramp": lambda t, x: x * jnp.clip((t - START) / 1e-7, 0, 1),
    "its own jit": jax.jit(lambda t, x: jnp.where((t > START) & (t < END), x, 0)),
    "branches": nested_branches,
    "a loop": in_a_loop,
    "a map": lambda t, x: x * (jax.lax.map(lambda knot: t - knot, KNOTS) > 0).sum(dtype=t.dtype),
    "beside a long table": lambda t, x: WINDOWS["signs"](t, x) + jnp.interp(t, TABLE, TABLE**2),
    "a ramp beside a table": lambda t, x: (
        WINDOWS["a steep ramp"](t, x) + jnp.interp(t, TABLE[::200], TABLE[::200] ** 2)
    ),
    "beside a complex number": lambda t, x: (
        WINDOWS["signs"](t, x) + jnp.exp(2j * t.astype(complex)).real
    ),
    "with no derivative": lambda t, x: WINDOWS["signs"](jnp.nextafter(t, 2.0), x),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_both_ends_of_a_short_window(name):
    assert_allclose(found(WINDOWS[name]), KNOTS, rtol=1e-13)


@pytest.mark.parametrize(
    "fn",
    [
        lambda t, x: x * jnp.floor(252 * t),
        lambda t, x: x * (t % (1 / 252)),
        lambda t, x: x * jnp.arange(600.0)[(252 * t).astype(int)],
        lambda t, x: jnp.where(jnp.sin(252 * np.pi * t) > 0, x, 0),
    ],
)
def test_jumps_that_repeat(fn):
    assert_allclose(found(fn, 2.0), np.arange(1, 504) / 252, rtol=1e-12)


@pytest.mark.parametrize(
    "fn",
    [
        lambda t, x: jnp.exp(-t) * x,
        lambda t, x: jnp.where(x > t, 1.0, 0.0),
        lambda t, x: jnp.where(t < 3, x, 0),
        lambda t, x: x / jnp.maximum(1 - t, 1e-8),
        lambda t, x: x * jnp.interp(t, np.linspace(0, 1, 200), np.arange(200.0) ** 2),
        lambda t, x: x * jax.nn.leaky_relu(t - 0.5),
    ],
)
def test_what_is_no_jump_in_time(fn):
    assert found(fn) is None


def test_a_function_has_jumped_at_the_time_that_is_found():
    fn = WINDOWS["two tests"]
    assert [fn(t, 1.0) for t in found(fn)] == [1, 0]


def test_times_that_are_traced_have_their_derivatives():
    def first(start, horizon):
        return found(lambda t, x: jnp.where(t**2 > start, x, 0), horizon)[0]

    assert_allclose(jax.jit(jax.value_and_grad(first))(0.25, 1.0), (0.5, 1))
    assert jax.jit(first)(0.25, 0.4) == 0.4


def test_other_traced_numbers_leave_the_count_exact():
    count = jax.jit(lambda size: len(found_under_jit(lambda t, x: size * jnp.floor(4 * t))))
    assert count(2.0) == 3


def found_under_jit(fn):
    return find_breaks([trace("fn", fn, NUMBER, NUMBER)], np.array(1.0), False)


def test_jumps_that_cannot_all_be_followed_give_a_warning():
    daily = lambda t, x: x * jnp.floor(252 * t)  # noqa: E731
    with pytest.warns(ftm.AccuracyWarning, match="more than 32 times"):
        assert found(daily, on_paths=True) is None
    with pytest.warns(ftm.AccuracyWarning, match="cannot be counted"):
        jax.eval_shape(lambda horizon: found(daily, horizon), 1.0)
