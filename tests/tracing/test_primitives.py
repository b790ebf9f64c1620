"""Operations that wrap others are looked into, and unknown ones are not taken for smooth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import ShapeDtypeStruct as Like
from jax.extend.core import Primitive
from scipy.stats import norm

import ftm_jax as ftm
from ftm_jax.tracing.functions import trace
from ftm_jax.tracing.known import Rough

NUMBER = Like((), np.dtype(float))


@jax.custom_vjp
def ramp(x):
    return jnp.maximum(x, 0)


ramp.defvjp(lambda x: (ramp(x), x), lambda x, slope: (slope * (x > 0),))


@pytest.mark.parametrize(
    ("fn", "rough"),
    [
        (jax.nn.relu, Rough.KINK),
        (ramp, Rough.KINK),
        (jax.checkpoint(jnp.abs), Rough.KINK),
        (jax.nn.softplus, Rough.SMOOTH),
        (jax.scipy.special.logit, Rough.SMOOTH),
    ],
)
def test_a_wrapped_function_is_read_and_has_one_key(fn, rough):
    first, second = (trace("fn", lambda x: fn(x), NUMBER) for _ in range(2))
    assert first.hidden == rough and first.shows_kinks and first.program == second.program


def test_rules_that_differ_have_different_keys():
    def with_slope(slope):
        fn = jax.custom_jvp(lambda x: x)
        fn.defjvp(lambda x, dx: (x[0], slope(dx[0])))
        return trace("fn", fn, NUMBER).program

    assert with_slope(lambda dx: dx) != with_slope(jnp.negative)


def test_an_unknown_operation_may_jump_where_its_operand_moves():
    new = Primitive("new")
    new.def_abstract_eval(lambda x: x)
    found = trace("fn", lambda t, x: new.bind(t) + x, NUMBER, NUMBER)
    assert found.jumps_with(0) and not found.jumps_with(1) and not found.shows_kinks


def test_outside_code_with_a_rule_of_its_own_is_taken_at_its_word():
    fn = jax.custom_jvp(lambda x: jax.pure_callback(lambda y: y, NUMBER, x))
    fn.defjvp(lambda x, dx: (fn(x[0]), dx[0]))
    assert not trace("fn", lambda x: fn(x), NUMBER).jumps_with(0)


def test_a_relu_is_solved_across_its_kink_and_compiled_once(compilations):
    def solved(start):
        driver = ftm.AffineDriver(0.0, 0.0)
        return ftm.solve(ftm.BSDE(ftm.Brownian(start), driver, lambda x: jax.nn.relu(x), 1.0)).y0

    assert solved(0.3) == pytest.approx(0.3 * norm.cdf(0.3) + norm.pdf(0.3), rel=1e-9)
    compilations.clear()
    assert solved(0.0) == pytest.approx(norm.pdf(0), rel=1e-9) and not compilations
