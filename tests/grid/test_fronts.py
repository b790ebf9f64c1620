"""Steep fronts and kinks that the nodes do not resolve."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.references import standard

pytestmark = pytest.mark.usefixtures("compile_quickly")


def test_burgers_equation_beside_a_shock():
    """The value is Cole and Hopf's integral."""
    driver, terminal = lambda t, x, y, z: y * z / 0.08, lambda x: -0.95 * jnp.sin(jnp.pi * x)
    exit = ftm.Exit(lambda t, x: 0.0, lower=-1.0, upper=1.0)
    bsde = ftm.BSDE(ftm.Brownian(0.35, 0.08), driver, terminal, 0.7, exit=exit)
    assert_allclose(ftm.solve(bsde).y0, -0.6089033, atol=1e-6)


def test_a_strong_quadratic_driver_on_a_value_that_oscillates_ever_faster():
    w = np.linspace(-9, 9, 2_000_001)
    truth = np.log(
        np.average(np.exp(15 * np.sin(np.exp(w - 0.5)) ** 2), weights=np.exp(-(w**2) / 2))
    )
    driver, terminal = lambda t, x, y, z: -2.5 * z**2, lambda x: 3 * jnp.sin(x) ** 2
    bsde = ftm.BSDE(ftm.GeometricBrownian(1.0, 0.0, 1.0), driver, terminal, 1.0)
    solution = ftm.solve(bsde, ftm.Method(ftm.MarkovChaos(64)))
    assert abs(solution.y0 - truth / 5) < min(solution.error, 2e-3)


def test_an_event_that_holds_y_at_a_corner_gets_a_node_there():
    """A game put, whose value is from policy iteration on finite differences."""

    def held(t, x, y):
        return jnp.clip(y, jnp.maximum(100 - x, 0), jnp.maximum(100 - x, 0) + 5)

    forward, driver = ftm.GeometricBrownian(110.0, 0.06, 0.4), ftm.AffineDriver(0.06, 0.0)
    bsde = ftm.BSDE(forward, driver, ftm.Put(100.0), 0.5, events=[ftm.Event(held)])
    assert_allclose(ftm.solve(bsde).y0, 3.6492, atol=1e-4)


@pytest.mark.parametrize(("strength", "vol"), [(7.2, 0.97), (9.5, 1.0), (-9.5, 1.0)])
def test_the_range_holds_a_pull_that_fades_as_y_flattens(strength, vol):
    bsde, truth = standard.strong_quadratic(1, strength, vol)
    assert_allclose(ftm.solve(bsde, ftm.Method(ftm.MarkovChaos(64))).y0, truth, rtol=1e-3)
