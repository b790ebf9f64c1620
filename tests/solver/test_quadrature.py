"""Terminal values that kink or jump. A weighted sum of Brownian motions has Bachelier's prices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ftm_jax as ftm

WEIGHTS = np.array([0.8, -0.5, 0.3])


class Plain(eqx.Module):
    """A call and a digital on weights·x."""

    weights: jax.Array
    strike: jax.Array

    def __call__(self, x):
        excess = self.weights @ x - self.strike
        return jnp.stack([jnp.maximum(excess, 0), jnp.where(excess > 0, 1.0, 0.0)])


class Declared(Plain):
    def kinks(self, x):
        return self.weights @ x - self.strike


def between(low, high, x):
    return jnp.where((low < x) & (x < high), 1.0, 0.0)


def errors(kind, dimension, strike, sampler):
    """Of y0 and z0, each for the call and the digital."""
    weights = WEIGHTS[:dimension]
    forward, terminal = ftm.Brownian(np.zeros(dimension)), kind(weights, strike)
    bsde = ftm.BSDE(forward, ftm.AffineDriver(0, 0), terminal, 1.0)
    solution = ftm.solve(bsde, ftm.Method(ftm.StateChaos(2), 1, sampler))
    spread = np.linalg.norm(weights)
    above, density = norm.sf(strike / spread), norm.pdf(strike / spread)
    y0, z0 = (
        [spread * density - strike * above, above],
        np.outer([above, density / spread], weights),
    )
    return np.abs(
        [np.asarray(solution.y0) - y0, np.linalg.norm(np.asarray(solution.z0) - z0, axis=1)]
    )


STRIKES = (-1.3, -0.21, 0.0, 0.4, 2.9)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_declared_kinks_are_integrated_exactly(dimension):
    for strike in STRIKES:
        assert_allclose(errors(Declared, dimension, strike, ftm.Quadrature(64)), 0, atol=1e-9)


def test_in_one_dimension_kinks_are_found():
    for strike in STRIKES:
        assert_allclose(errors(Plain, 1, strike, ftm.Quadrature(64)), 0, atol=1e-8)


@pytest.mark.parametrize("width", [0.5, 0.02, 0.008, 0.003])
def test_two_jumps_close_together_are_both_found(width):
    terminal = jax.tree_util.Partial(between, 0.3, 0.3 + width)
    bsde = ftm.BSDE(ftm.Brownian(0.0), ftm.AffineDriver(0, 0), terminal, 1.0)
    y0 = ftm.solve(bsde, ftm.Method(ftm.StateChaos(2), 1, ftm.Quadrature(64))).y0
    assert_allclose(y0, norm.sf(0.3) - norm.sf(0.3 + width), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "nodes"), [(2, 200), (3, 100)])
def test_undeclared_kinks_still_converge(dimension, nodes):
    coarse, fine = (
        np.max(
            [errors(Plain, dimension, strike + 0.01, ftm.Quadrature(n)) for strike in STRIKES], 0
        )
        for n in (12, nodes)
    )
    assert np.all(fine < coarse / 2)
    assert np.all(fine < [1e-4, 1e-2])


def test_smooth_sobol_points_integrate_across_the_kink():
    for strike in STRIKES:
        assert_allclose(errors(Declared, 3, strike, ftm.Sobol(2**10, smooth=True))[0], 0, atol=1e-6)
