"""Derivatives, batches, single precision and the error estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.markov.equations import FREE, call, cir_bond, drawn, spot
from tests.references import diffusions
from tests.references.closed_forms import black_scholes
from tests.spaces.test_hidden_kinks import assert_derivatives, differences

BOND = (0.03, 0.5, 0.04, 0.5, 5.0)


@pytest.mark.slow
def test_the_gradient_of_a_square_root_on_its_bound(compile_quickly):
    def value(p):
        start, speed, mean, vol, maturity, lower = p
        bsde = cir_bond(
            start + lower, speed, mean + lower, vol, maturity, lambda x: jnp.sqrt(x - lower), lower
        )
        return ftm.solve(bsde).y0

    point = (*BOND, 0.01)
    expected = differences(lambda p: diffusions.cir_bond(*p[:5]) * np.exp(-p[5] * p[4]), point)[0]
    assert_allclose(jax.jit(jax.grad(value))(jnp.array(point)), expected, rtol=1e-4)


@pytest.mark.slow
def test_the_hessian_of_a_bond():
    assert_derivatives(
        lambda p: ftm.solve(cir_bond(*p)).y0, lambda p: diffusions.cir_bond(*p), BOND, 1e-5, 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["call", "digital_call"])
def test_the_hessian_through_an_undeclared_kink_in_its_own_strike(kind):
    def value(p):
        start, strike, vol, rate, maturity = p
        payoff = call(strike) if kind == "call" else lambda x: jnp.where(x > strike, 1.0, 0.0)
        return ftm.solve(
            ftm.BSDE(spot(start, rate, vol), ftm.AffineDriver(rate, 0.0), payoff, maturity)
        ).y0

    assert_derivatives(
        value, lambda p: black_scholes(kind, *p), [100, 104, 0.25, 0.03, 1.5], 1e-4, 1e-3
    )


@pytest.mark.slow
def test_second_derivatives_through_a_kinked_driver():
    def value(p):
        def driver(t, x, y, z):
            return 0.01 * y - 0.05 * ftm.positive_part(z / p[1] - y)

        return ftm.solve(ftm.BSDE(spot(p[0], 0.01, p[1]), driver, ftm.Straddle(100), 2.0)).y0

    point = jnp.array([100.0, 0.2])
    second, first = jax.jit(jax.jacfwd(lambda p: (jax.jacfwd(value)(p),) * 2, has_aux=True))(point)
    # By Crank–Nicolson with policy iteration, on 8,001 nodes.
    assert_allclose(first, [0.314221, 103.44], rtol=1e-3)
    assert_allclose(second[0, 0], 0.031407, rtol=1e-2)
    assert_allclose(second[1, 1], 47.5, rtol=3e-2)


@pytest.mark.slow
def test_a_batch_keeps_a_bad_member_apart(compile_quickly):
    starts = np.array([0.01, -0.01, 0.5])
    solutions = jax.vmap(lambda start: ftm.solve(cir_bond(start, *BOND[1:])))(starts)
    assert solutions.status.tolist() == [0, ftm.Status.INVALID_INPUT, 0]
    expected = np.where(starts > 0, diffusions.cir_bond(starts, *BOND[1:]), np.nan)
    assert_allclose(solutions.y0, expected, rtol=1e-5)


@pytest.mark.slow
def test_single_precision():
    with jax.enable_x64(False):
        bond = ftm.solve(cir_bond(*BOND))
        option = ftm.solve(ftm.BSDE(spot(100.0, 0.0, 0.2), FREE, call(105.0), 1.0))
    assert bond.y0.dtype == np.float32
    assert_allclose(bond.y0, diffusions.cir_bond(*BOND), rtol=1e-4)
    assert_allclose(option.y0, black_scholes("call", 100, 105, 0.2, 0, 1), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "steps", "part"), [(16, 48, "truncation"), (96, 4, "time")])
def test_the_estimate_covers_the_error_and_names_its_cause(order, steps, part, compile_quickly):
    """The nodes move with the steps, so `time` also shows some of their error."""
    totals, parts = [], []
    for bsde, y, _ in (drawn(1, seed) for seed in range(6)):
        method = ftm.Method(ftm.MarkovChaos(order), steps)
        estimate = ftm.estimate_error(bsde, method)
        error = abs(ftm.solve(bsde, method).y0 - y(0.0, bsde.forward.x0))
        totals.append(estimate.total / error)
        parts.append(getattr(estimate, part) / error)
    assert min(totals) > 1 and np.median(totals) < 20
    assert np.median(parts) > 1


@pytest.mark.slow
def test_the_estimate_covers_the_range(compile_quickly):
    forward, method = ftm.SDE(0.0, lambda t, x: 0.0, lambda t, x: 1.0), ftm.Method(steps=64)
    bsde = ftm.BSDE(forward, FREE, lambda x: jnp.exp(2.5 * x), 1.0)
    error = abs(ftm.solve(bsde, method).y0 - np.exp(2.5**2 / 2))
    assert error < ftm.estimate_error(bsde, method).total < 30 * error


@pytest.mark.parametrize(
    "below", [lambda x, level: x < level, lambda x, level: level >= x], ids=["rising", "falling"]
)
def test_the_derivative_in_a_jump_that_is_on_an_edge(below, compile_quickly):
    """The middle edge of a symmetric state is at its start."""

    def chance(level):
        forward = ftm.SDE(100.0, lambda t, x: 0.0, lambda t, x: 1.0)
        bsde = ftm.BSDE(forward, FREE, lambda x: jnp.where(below(x, level), 1.0, 0.0), 1.0)
        return ftm.solve(bsde).y0

    assert_allclose(jax.jvp(chance, (100.0,), (1.0,)), [0.5, (2 * np.pi) ** -0.5], rtol=1e-6)
