"""Forward processes that read y and z."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.wider import equations
from tests.wider.equations import NO_DRIVER, assert_solves

slow, longest = pytest.mark.slow, pytest.mark.longest


def burgers(start, noise):
    """With y0 by the transform of Cole and Hopf. A shock forms at 0.5."""
    forward = ftm.CoupledSDE(start, lambda t, x, y, z: -y, lambda t, x, y: noise)
    ends = np.linspace(-2, 2.5, 20001)
    weights = np.exp((np.cos(2 * np.pi * ends) / np.pi - (ends - start) ** 2) / (2 * noise**2))
    bsde = ftm.BSDE(forward, NO_DRIVER, lambda x: jnp.sin(2 * jnp.pi * x), 1)
    return bsde, weights @ (start - ends) / weights.sum()


def test_burgers_equation():
    assert_solves(*burgers(0.25, 0.15), 1e-4)


@slow
def test_a_shock_beside_the_start_is_resolved_or_refused():
    assert_solves(*burgers(0.499, 0.05), 2e-3)
    bsde, exact = burgers(0.49, 0.05)
    assert ftm.solve(bsde, ftm.Method(ftm.MarkovChaos(64))).status == ftm.Status.STEP_TOO_LONG
    assert_solves(bsde, exact, 1e-4, ftm.Method(ftm.MarkovChaos(1024), 384))
    driven = ftm.BSDE(ftm.Brownian(0.49, 0.05), lambda t, x, y, z: y * z / 0.05, bsde.terminal, 1)
    assert_solves(driven, exact, 1e-4)


@slow
def test_the_range_follows_a_drift_that_the_driver_makes(compile_quickly):
    forward = ftm.CoupledSDE(0.0, lambda t, x, y, z: y[0], lambda t, x, y: 0.2)
    driver, paid = lambda t, x, y, z: jnp.array([-5.0, 0]), lambda x: jnp.stack([0 * x, jnp.cos(x)])
    got = ftm.solve(ftm.BSDE(forward, driver, paid, 1)).y0
    assert_allclose(got, [5, np.cos(2.5) * np.exp(-0.02)], rtol=1e-4)


def test_a_drift_that_reads_z():
    """y = sin(t + x), and z = cos(t + x)²."""

    def drift(t, x, y, z):
        return -jnp.sin(t + x) * jnp.cos(t + x) * (jnp.sin(t + x) ** 2 + z) / 2

    forward = ftm.CoupledSDE(0.5, drift, lambda t, x, y: jnp.cos(t + x))
    bsde = ftm.BSDE(forward, lambda t, x, y, z: jnp.cos(t + x) - y * z, lambda x: jnp.sin(1 + x), 1)
    solution = assert_solves(bsde, np.sin(0.5), 1e-5)
    assert_allclose(solution.z0, np.cos(0.5) ** 2, rtol=1e-4)
    assert_allclose(solution.at(0.5, 0.3), (np.sin(0.8), np.cos(0.8) ** 2), rtol=1e-3)


@pytest.mark.parametrize(
    "states", [1, pytest.param(2, marks=slow), pytest.param(4, marks=[slow, longest])]
)
def test_along_follows_the_coupled_process(states):
    """With no noise, y stays at y0, which is then the drift's only part."""
    solution = assert_solves(equations.pulled(states), 1.0, 2e-3)
    x, y, _ = solution.along(jnp.zeros((1, len(solution.times) - 1, states)))
    assert_allclose(x[0].mean(axis=1), 0.5 + 0.5 * solution.times, rtol=3e-3)
    assert_allclose(y, 1, rtol=3e-3)


@slow
@pytest.mark.parametrize(
    ("states", "rate", "strength", "tolerance"),
    [
        (4, 0.0, 0.4, 6e-3),
        pytest.param(2, 1.0, 0.4, 1e-5, marks=longest),
        pytest.param(10, 0.0, 0.1, 2e-3, marks=longest),
        pytest.param(10, 1.0, 0.1, 2e-3, marks=longest),
    ],
)
def test_bender_and_zhangs_equation(states, rate, strength, tolerance):
    assert_solves(*equations.bender_zhang(states, rate, strength), tolerance)


@slow
@longest
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_the_iteration_is_differentiable(mode):
    method = ftm.Method(ftm.FeatureChaos(2), 8, ftm.Sobol(2**11))
    assert_allclose(mode(lambda k: ftm.solve(equations.pulled(4, k), method).y0)(0.5), 2, rtol=2e-2)
