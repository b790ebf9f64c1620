"""The default method on two and three states."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.markov.equations import FREE, drawn
from tests.references.closed_forms import margrabe
from tests.references.diffusions import heston_put


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "tolerance"),
    [
        ((95.0, 1.0, 0.03, 0.04, 1.5, 0.04, 0.8, -0.7), 1e-4),
        ((100.0, 0.01, 0.01, 0.01, 4.0, 0.25, 1.0, -0.5), 1e-4),
        ((110.0, 2.0, 0.02, 0.09, 1.0, 0.09, 1.0, 0.5), 1e-4),
        ((100.0, 1.0, 0.02, 0.02, 1.0, 0.03, 0.6, -0.9), 5e-4),
        ((100.0, 10.0, 0.0, 0.04, 0.5, 0.04, 1.0, -0.9), 1e-3),
        ((100.0, 15.0, 0.0, 0.04, 0.3, 0.04, 0.9, -0.5), 1e-3),
    ],
)
@pytest.mark.parametrize("in_logs", [False, True])
def test_heston_without_fellers_condition(terms, tolerance, in_logs):
    strike, maturity, rate, v0, kappa, theta, sigma, rho = terms
    loads = np.array([[1, 0], [sigma * rho, sigma * np.sqrt(1 - rho**2)]])

    def drift(t, x):
        return jnp.stack([rate - x[1] / 2 if in_logs else rate * x[0], kappa * (theta - x[1])])

    def diffusion(t, x):
        return jnp.sqrt(x[1]) * jnp.stack([1.0 if in_logs else x[0], 1.0])[:, None] * loads

    def put(x):
        return jnp.maximum(strike - (jnp.exp(x[0]) if in_logs else x[0]), 0)

    start, lower = ([np.log(100), v0], [-np.inf, 0]) if in_logs else ([100, v0], 0)
    forward = ftm.SDE(start, drift, diffusion, lower=lower)
    solution = ftm.solve(ftm.BSDE(forward, ftm.AffineDriver(rate, 0.0), put, maturity))
    assert solution.method.space.order[0] > solution.method.space.order[1]
    assert_allclose(solution.y0, heston_put(100, *terms), rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("states", "seeds", "tolerance"), [(2, 8, 1e-4), (3, 3, 1e-3)])
def test_drawn_nonlinear_equations(states, seeds, tolerance):
    for bsde, y, z in (drawn(states, seed) for seed in range(seeds)):
        solution, start = ftm.solve(bsde), bsde.forward.x0
        assert_allclose(solution.y0, y(0.0, start), rtol=tolerance)
        assert_allclose(solution.z0, z(0.0, start), atol=5 * tolerance)
    for found, exact in zip(solution.at(0.4, start + 0.5), (y, z), strict=True):
        assert_allclose(found, exact(0.4, start + 0.5), atol=10 * tolerance)


@pytest.mark.slow
def test_sabr():
    """BENCHOP-SLV (von Sydow and others, 2018), SABR case I."""
    forward = ftm.SDE(
        [0.5, 0.5],
        lambda t, x: 0.0,
        lambda t, x: x[1] * jnp.diag(jnp.stack([jnp.sqrt(x[0]), 0.4])),
        lower=0,
    )
    bsde = ftm.BSDE(forward, FREE, lambda x: jnp.maximum(x[0] - 0.5, 0), 2.0)
    assert_allclose(ftm.solve(bsde).y0, 0.193836689413803, rtol=1e-4)


@pytest.mark.slow
def test_heston_hull_white():
    """BENCHOP-SLV, Heston–Hull–White case II."""
    loads = np.array([[1, 0, 0], [-0.9, 0.19**0.5, 0], [0, 0, 0.09]])

    def drift(t, x):
        return jnp.stack([x[2] * x[0], 0.5 * (0.04 - x[1]), 0.08 * (0.1 - x[2])])

    def diffusion(t, x):
        return jnp.stack([jnp.sqrt(x[1]) * x[0], jnp.sqrt(x[1]), 1.0])[:, None] * loads

    forward = ftm.SDE([100, 0.04, 0.1], drift, diffusion, lower=[0, 0, -np.inf])
    bsde = ftm.BSDE(
        forward, lambda t, x, y, z: x[2] * y, lambda x: jnp.maximum(x[0] - 100, 0), 10.0
    )
    assert_allclose(ftm.solve(bsde).y0, 54.7280653082295, rtol=1e-2)


@pytest.mark.slow
def test_a_running_average_has_no_noise():
    """The value is that of Linetsky's spectral expansion for a continuous average."""
    forward = ftm.SDE(
        [2.0, 0.0],
        lambda t, x: x[0] * np.array([0.05, 1]),
        lambda t, x: x[0] * np.array([[0.5], [0]]),
    )
    bsde = ftm.BSDE(forward, ftm.AffineDriver(0.05, 0.0), lambda x: jnp.maximum(x[1] - 2, 0), 1.0)
    assert_allclose(ftm.solve(bsde).y0, 0.2464156905, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-0.9, 0.5, 0.8])
def test_a_kink_across_the_axes(correlation):
    spots, vols = np.array([100.0, 95.0]), np.array([0.2, 0.3])
    forward = ftm.GeometricBrownian(spots, 0.0, vols, correlation)
    bsde = ftm.BSDE(forward, FREE, lambda x: jnp.maximum(x[0] - x[1], 0), 1.0)
    found = ftm.solve(bsde, ftm.Method(ftm.MarkovChaos(56))).y0
    assert_allclose(found, margrabe(spots, vols, correlation, 0.0, 1.0), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "value"), [(-0.25, 0.2167), (-0.6, 0.1973), (0.25, 0.2416)])
def test_sabr_over_twelve_years(rho, value):
    """The values are from QuantLib's FdSabrVanillaEngine."""

    def diffusion(t, x):
        return x[1] * jnp.array([[jnp.sqrt(x[0]), 0.0], [0.75 * rho, 0.75 * (1 - rho**2) ** 0.5]])

    forward = ftm.SDE(np.array([1.0, 0.22]), lambda t, x: 0 * x, diffusion, lower=np.zeros(2))
    bsde = ftm.BSDE(forward, ftm.AffineDriver(0.0, 0.0), lambda x: jnp.maximum(0.95 - x[0], 0), 12)
    assert ftm.solve(bsde, ftm.Method()).y0 == pytest.approx(value, abs=4e-4)
