"""Equations whose forward process jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, qmc

import ftm_jax as ftm
from tests.references.jumps import exponent
from tests.wider import equations
from tests.wider.equations import (
    DISCRETE,
    EXPONENTIAL,
    NO_DRIVER,
    NORMAL,
    assert_solves,
    law_of,
    leaping,
    wave,
)

slow, longest = pytest.mark.slow, pytest.mark.longest
each_law = pytest.mark.parametrize("law", [NORMAL, EXPONENTIAL, DISCRETE], ids=lambda law: law[0])
FEW_PATHS = ftm.Method(ftm.FeatureChaos(4), 8, ftm.Sobol(2**14))


@each_law
def test_marks_and_draws_have_the_characteristic_function_of_their_law(law):
    own, right = law_of(law), exponent(law, np.array(3.0))
    sizes, weights = map(np.asarray, own._marks(64))
    assert_allclose(weights @ np.expm1(3j * sizes), right, rtol=1e-5)
    assert_allclose(own._growth(), exponent(law, np.array(-1j)).real)
    normals = norm.ppf(qmc.Sobol(own._normals, seed=0).random(2**16))
    for length in (0.1, 5.0, 60.0):  # with a few jumps in a step, and with very many
        drawn, slope = jax.vmap(own._drawn, (None, 0))(length, normals), 3 / length**0.5
        right = np.exp(length * exponent(law, np.array(slope)))
        assert_allclose(np.exp(1j * slope * np.asarray(drawn.total)).mean(), right, atol=1e-3)


@each_law
def test_the_control_of_a_single_jump_has_no_mean(law):
    own = law_of(law)
    normals = norm.ppf(qmc.Sobol(own._normals, seed=0).random(2**16))
    weights, sizes = jax.vmap(lambda x: own._control_variate(0.2, x, own._drawn(0.2, x)))(normals)
    assert np.mean(weights > 0) > 0.1
    assert_allclose(np.mean(weights * np.exp(3 * sizes.clip(max=0.2))), 0, atol=3e-4)


@each_law
def test_each_law_on_one_state(law, compile_quickly):
    assert_solves(*equations.discounted_wave(1, law), 2e-5)


@pytest.mark.parametrize("states", [1, pytest.param(2, marks=slow)])
def test_a_driver_that_reads_the_jumps(states):
    assert_solves(equations.entropic(states), equations.entropic_y0(states), 2e-5)


def test_a_poisson_process_with_no_diffusion():
    """y = N + 1.5 (T − t)."""
    forward = ftm.SDE(0.0, lambda t, x: 0.0, lambda t, x: 0.0, jumps=ftm.DiscreteJumps(1.0, 1.0))
    driver = ftm.JumpDriver(lambda t, x, y, z, u, weights: -0.5 * u[0])
    assert_allclose(ftm.solve(ftm.BSDE(forward, driver, lambda x: x, 1)).y0, 1.5, rtol=1e-4)


@pytest.mark.parametrize("states", [1, pytest.param(2, marks=[slow, longest])])
def test_a_jump_of_your_own_that_acts_in_a_short_window(states, compile_quickly):
    def jump(t, x, size):
        return x + jnp.where((t > 0.41) & (t < 0.43), size, 0.0)

    forward = leaping(states, ftm.NormalJumps(10.0, -0.1, 0.2), jump=jump)
    exact = np.exp(0.6j - 0.18 / states + 0.2 * exponent(NORMAL, np.array(2.0))).real
    assert_allclose(ftm.solve(ftm.BSDE(forward, NO_DRIVER, wave, 1)).y0, exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("states", "method", "tolerance"), [(2, None, 1e-5), pytest.param(4, FEW_PATHS, 1e-2)]
)
def test_sizes_that_are_vectors(states, method, tolerance):
    sizes, rates = 0.4 * np.random.default_rng(0).normal(size=(3, states)), np.array([0.5, 1, 0.2])
    bsde = ftm.BSDE(leaping(states, ftm.DiscreteJumps(rates, sizes)), NO_DRIVER, wave, 1)
    exact = np.exp(0.6j - 0.18 / states + rates @ np.expm1(2j * sizes.mean(axis=1))).real
    assert_solves(bsde, exact, tolerance, method)


@slow
@longest
@pytest.mark.parametrize("states", [3, 10])
def test_more_states_are_solved_on_paths(states):
    assert_solves(*equations.discounted_wave(states, EXPONENTIAL), 4e-3)
    assert_solves(equations.entropic(states), equations.entropic_y0(states), 1e-2)


@slow
@longest
def test_paths_carry_the_derivative_in_the_intensity():
    def y0(intensity):
        return ftm.solve(equations.entropic(3, intensity), FEW_PATHS).y0

    exact = (equations.entropic_y0(3, 1.001) - equations.entropic_y0(3, 0.999)) / 0.002
    assert_allclose(jax.jacfwd(y0)(1.0), exact, rtol=3e-2)
