"""`AffineDriver`: y_t = E[exp(−∫a) ξ | F_t], under the measure in which W drifts at −b."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import ftm_jax as ftm
from tests.solver.equations import path_errors

MATRIX = np.array([[0.3, -0.8], [0.5, 0.1]])
EXACT = ftm.Method(ftm.StateChaos(2), 3, ftm.Quadrature(8))


def line_and_square(x):
    return jnp.stack([jnp.sum(x), jnp.sum(x**2)])


@pytest.mark.parametrize(
    "space", [ftm.StateChaos(2), ftm.PathChaos(2)], ids=lambda space: type(space).__name__
)
def test_functions_of_time_need_no_small_steps(space):
    driver = ftm.AffineDriver(lambda t: 0.1 + t**2, jnp.cos)
    bsde = ftm.BSDE(ftm.Brownian(0.5), driver, jnp.square, 1.0)

    def exact(t, w):
        discount, mean = np.exp(-0.1 * (1 - t) - (1 - t**3) / 3), 0.5 + w - np.sin(1) + np.sin(t)
        return discount * (mean**2 + 1 - t), discount * 2 * mean

    solution = ftm.solve(bsde, ftm.Method(space, [0, 0.1, 0.6, 1], ftm.Quadrature(16)))
    assert_array_less(path_errors(solution, exact), 1e-7)


def test_a_matrix_couples_the_components_and_b_contracts_the_noise():
    b = np.array([0.2, -0.4])
    bsde = ftm.BSDE(ftm.Brownian([1.0, 2.0]), ftm.AffineDriver(MATRIX, b), line_and_square, 1.5)
    solution, mean, discount = ftm.solve(bsde, EXACT), [1, 2] - 1.5 * b, expm(-1.5 * MATRIX)
    assert_allclose(solution.y0, discount @ [mean.sum(), mean @ mean + 3])
    assert_allclose(solution.z0, discount @ [[1, 1], 2 * mean])


def test_implicit_euler_inverts_the_matrix_at_each_step():
    bsde = ftm.BSDE(ftm.Brownian([1.0, 2.0]), ftm.AffineDriver(MATRIX, 0), line_and_square, 1.5)
    method = ftm.Method(EXACT.space, 3, EXACT.sampler, ftm.ImplicitEuler())
    discount = np.linalg.matrix_power(np.eye(2) + 0.5 * MATRIX, -3)
    assert_allclose(ftm.solve(bsde, method).y0, discount @ [3, 8])


def test_matrices_that_do_not_commute_over_time():
    def a(t):
        return MATRIX + t * MATRIX.T

    bsde = ftm.BSDE(ftm.Brownian([1.0, 2.0]), ftm.AffineDriver(a, 0), line_and_square, 1.0)
    backward = solve_ivp(lambda t, y: a(t) @ y, (1, 0), [3, 7], rtol=1e-10, atol=1e-12)
    method = ftm.Method(EXACT.space, 32, EXACT.sampler)
    assert_allclose(ftm.solve(bsde, method).y0, backward.y[:, -1], rtol=1e-4)


def test_it_is_a_driver_that_can_be_called():
    y, z, b = np.array([1.0, -2.0]), np.arange(6.0).reshape(2, 3), np.array([0.1, 0.2, 0.3])
    driver = ftm.AffineDriver(MATRIX, lambda t: t * b, lambda t, x, y, z: x * y)
    assert_allclose(driver(2.0, 5.0, y, z), MATRIX @ y + 2 * z @ b + 5 * y)


def test_single_precision_is_kept():
    bsde = ftm.BSDE(ftm.Brownian(np.float32(0.5)), ftm.AffineDriver(0.1, 0.2), jnp.square, 1.0)
    solution = ftm.solve(bsde, ftm.Method(sampler=ftm.Sobol(2**12)))
    assert solution.y0.dtype == solution.coefficients.dtype == solution.times.dtype == np.float32
    assert_allclose(solution.y0, np.exp(-0.1) * (0.3**2 + 1), rtol=2e-3)
