"""`positive_part`: E (W − k)⁺ has slope −P(W > k) and curvature φ(k) in k."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import ftm_jax as ftm
from ftm_jax.sampling.cells import Cells


def test_outside_the_solver_it_is_the_plain_function():
    u = np.array([-np.inf, -2.0, 0.0, 1e-300, 3.0, np.inf, np.nan])
    assert_array_equal(ftm.positive_part(u), np.maximum(u, 0))
    slopes = jax.jit(jax.vmap(jax.grad(ftm.positive_part)))(np.array([-1.0, 1.0]))
    assert_array_equal(slopes, [0, 1])


@pytest.mark.parametrize(
    ("sampler", "tolerances"),
    [(ftm.Quadrature(129), (1e-5, 1e-4, 1e-3)), (ftm.Sobol(2**13), (1e-3, 1e-3, 1e-2))],
    ids=["grid", "scattered"],
)
def test_in_a_driver_its_integral_has_the_right_curvature(sampler, tolerances):
    def mean(strike):
        def driver(t, x, y, z):
            return -ftm.positive_part(x - strike) / 2

        # One second-order step takes the driver at time 1, for a length of 2.
        bsde = ftm.BSDE(ftm.Brownian(0.0), driver, lambda x: 10.0, 2.0)
        return ftm.solve(bsde, ftm.Method(ftm.StateChaos(2), 1, sampler, ftm.SecondOrder())).y0 - 10

    @jax.jit
    def derivatives(strike):
        (value, slope), (_, curvature) = jax.jvp(
            lambda k: jax.jvp(mean, (k,), (1.0,)), (strike,), (1.0,)
        )
        return value, slope, curvature

    for k in (-0.71, 0.0, 0.33, 1.2):
        expected = (norm.pdf(k) - k * norm.sf(k), -norm.sf(k), norm.pdf(k))
        for ours, exact, tolerance in zip(derivatives(k), expected, tolerances, strict=True):
            assert_allclose(ours, exact, atol=tolerance)


def test_grids_that_lie_side_by_side_do_not_see_each_other():
    first, second = np.linspace(-1, 5, 8), np.linspace(0.1, -2, 5)

    def averaged(u, *starts):
        return jax.vmap(ftm.positive_part, axis_name=Cells(u.shape, starts))(u)

    apart = np.append(averaged(first, 0), averaged(second, 0))
    np.testing.assert_allclose(averaged(np.append(first, second), 0, 8), apart, atol=1e-15)
