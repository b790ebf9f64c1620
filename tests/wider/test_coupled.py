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


def test_burgers_equation():
    forward = ftm.CoupledSDE(0.25, lambda t, x, y, z: -y, lambda t, x, y: 0.15)
    # By the transform of Cole and Hopf.
    ends = np.linspace(-2, 2.5, 20001)
    weights = np.exp((np.cos(2 * np.pi * ends) / np.pi - (ends - 0.25) ** 2) / (2 * 0.15**2))
    exact = weights @ (0.25 - ends) / weights.sum()
    assert_solves(ftm.BSDE(forward, NO_DRIVER, lambda x: jnp.sin(2 * jnp.pi * x), 1), exact, 1e-4)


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
