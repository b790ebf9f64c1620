"""y(t, x) and z(t, x)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ftm_jax as ftm
from tests.markov.equations import FREE, call
from tests.references.closed_forms import black_scholes

SPACES = pytest.mark.parametrize("space", [ftm.StateChaos(64), ftm.MarkovChaos(96)], ids=repr)


def exact(t, x):  # by Cole and Hopf
    return -jnp.log(2 + jnp.exp((t - 1) / 2) * jnp.cos(x + 0.3 * (t - 1)))


@pytest.mark.slow
@SPACES
def test_a_nonlinear_solution_at_any_time(space):
    driver = ftm.AffineDriver(0.0, 0.3, lambda t, x, y, z: z**2 / 2)
    solution = ftm.solve(
        ftm.BSDE(ftm.Brownian(0.7), driver, lambda x: exact(1.0, x), 1.0), ftm.Method(space)
    )
    t = np.repeat([0, 1e-4, 0.013, float(solution.times[7]), 0.5, 0.9999, 1], 3)
    x = 0.7 + np.tile([-2, 0, 2], 7) * t**0.5
    y, z = jax.vmap(solution.at)(t, x)
    expected = jax.vmap(jax.value_and_grad(exact, 1))(t, x)
    assert_allclose(y, expected[0], atol=1e-4)
    assert_allclose(z, expected[1], atol=3e-4)
    assert_allclose([y[0], z[0]], [solution.y0, solution.z0], rtol=1e-12)
    assert np.isnan(solution.at(0.5, 40.0)).all()
    assert np.isnan(jax.jit(solution.at)(1.1, 0.7)).all()
    with pytest.raises(ValueError, match="t must be from 0 to the horizon"):
        solution.at(1.1, 0.7)
    with pytest.raises(ValueError, match="one time and one state.*vmap"):
        solution.at(0.5, np.zeros(2))

    lengths = np.diff(solution.times)[None]
    moves = np.random.default_rng(0).normal(size=(20, lengths.size)) * lengths**0.5
    x, y, _ = solution.along(moves)
    assert_allclose(y, exact(solution.times[None], x), atol=1e-4)


@pytest.mark.slow
@SPACES
def test_before_on_and_after_an_event(space):
    events = [ftm.Event(lambda t, x, y: y + x, [0.5]), ftm.Event(lambda t, x, y: 2 * y, [0.0])]
    bsde = ftm.BSDE(ftm.Brownian(1.0), FREE, lambda x: x**2, 1.0, events=events)
    solution = ftm.solve(bsde, ftm.Method(space, 8))
    t = np.array([0, 1e-3, 0.49, 0.5, 0.501])
    y, z = jax.vmap(solution.at, (0, None))(t, 1.0)
    assert_allclose(y, (2 - t + (t <= 0.5)) * (1 + (t == 0)), rtol=1e-5)
    assert_allclose(z, (2 + (t <= 0.5)) * (1 + (t == 0)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("space", [None, ftm.MarkovChaos(112)], ids=repr)
def test_a_call_and_its_derivatives_in_the_point(space):
    forward = ftm.GeometricBrownian(100.0, 0.05, 0.2)
    solution = ftm.solve(
        ftm.BSDE(forward, ftm.AffineDriver(0.05, 0.0), call(100.0), 1.0), ftm.Method(space)
    )
    for t in (0.33, float(solution.times[10])):
        y, (by_t, by_x) = jax.value_and_grad(lambda t, x: solution.at(t, x)[0], (0, 1))(t, 108.0)
        later, now, earlier = black_scholes(
            "call", 108, 100, 0.2, 0.05, 1 - t + np.array([-1e-4, 0, 1e-4])
        )
        delta = norm.cdf((np.log(1.08) + 0.07 * (1 - t)) / (0.2 * (1 - t) ** 0.5))
        assert_allclose([y, by_x], [now, delta], rtol=1e-5)
        assert_allclose(by_t, (later - earlier) / 2e-4, rtol=3e-3)


def test_path_chaos_has_none():
    bsde = ftm.BSDE(ftm.Brownian(0.0), FREE, jnp.cos, 1.0)
    with pytest.raises(ValueError, match="PathChaos.*along"):
        ftm.solve(bsde, ftm.Method(ftm.PathChaos(1), 1, ftm.Sobol(64))).at(0.5, 0.0)
