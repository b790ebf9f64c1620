"""Equations and results can be copied, pickled and changed field by field."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax._inputs import updated
from tests.references.closed_forms import black_scholes

pytestmark = pytest.mark.usefixtures("compile_quickly")
COPIERS = [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]


def drift(t, x):
    return jnp.cbrt(8 + 0 * x)


def call(spot):
    return jnp.fmax(spot - 100, 0)


class Discount:
    rate = 0.01

    def __call__(self, t, x, y, z):
        return self.rate * y


@pytest.mark.parametrize("copier", COPIERS)
def test_the_solution_of_an_sde(copier):
    bsde = ftm.BSDE(ftm.SDE(0.0, drift, drift), ftm.AffineDriver(0.0, 0.0), jnp.sum, 1.0)
    solution = copier(ftm.solve(bsde, ftm.Method(ftm.PathChaos(1), 2, ftm.Sobol(1024))))
    assert_allclose(solution.along(np.ones((1, 2)))[0], [[0, 3, 6]])


@pytest.mark.parametrize("copier", COPIERS)
def test_a_hedging_equation_with_a_payoff_function(copier):
    bsde = copier(ftm.hedging_bsde(ftm.European(call, 1), ftm.BlackScholes(100, 0.2, 0.03)))
    assert_allclose(ftm.solve(bsde).y0, black_scholes("call", 100, 100, 0.2, 0.03, 1), rtol=1e-6)


@pytest.mark.parametrize("space", [ftm.StateChaos(4), ftm.MarkovChaos(16)], ids=["series", "grid"])
def test_a_copy_of_a_solution_has_its_structure(space):
    bsde = ftm.BSDE(ftm.Brownian(0.0), ftm.AffineDriver(0.05, 0.0), jnp.cos, 1.0)
    solution = ftm.solve(bsde, ftm.Method(space, 4))
    assert jax.tree.structure(copy.deepcopy(solution)) == jax.tree.structure(solution)


def test_a_copy_of_an_equation_is_another_argument_to_jit():
    driver, y0 = Discount(), jax.jit(lambda bsde: ftm.solve(bsde).y0)
    bsde = ftm.BSDE(ftm.Brownian(0.0), driver, jnp.cos, 1.0)
    other_driver, other = copy.deepcopy((driver, bsde))
    other_driver.rate = 0.1
    assert_allclose([y0(bsde), y0(other)], np.exp([-0.51, -0.6]), rtol=1e-5)


def test_fields_can_be_replaced():
    bsde = ftm.BSDE(ftm.Brownian(0.0), Discount(), jnp.cos, 1.0)
    assert dataclasses.replace(bsde, horizon=2.0).horizon == 2
    assert dataclasses.replace(ftm.StateChaos(3), order=4) == ftm.StateChaos(4)


@pytest.mark.parametrize(
    "module",
    [
        *(space(2) for space in (ftm.StateChaos, ftm.PathChaos, ftm.MarkovChaos, ftm.FeatureChaos)),
        ftm.Method(steps=2),
        ftm.Asian(ftm.Call(100), [1, 2]),
        ftm.LocalVol(100, ftm.Surface(1, 100, [[0.2]]), 0),
    ],
    ids=lambda module: type(module).__name__,
)
def test_fields_left_at_their_defaults_keep_the_structure_of_a_tree(module):
    """Equinox tells a module's structure partly by how many attributes it has."""
    copied = jax.tree.map(lambda x: x, updated(module))
    assert jax.tree.structure(copied) == jax.tree.structure(module)
