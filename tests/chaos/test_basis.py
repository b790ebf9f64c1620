"""The Hermite basis, and the kernels that evaluate and project on it."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import eval_hermitenorm, factorial

from ftm_jax.chaos import indices
from ftm_jax.chaos.basis import Basis
from ftm_jax.chaos.hermite import hermite
from ftm_jax.chaos.product import ProductBasis
from tests.chaos.gaussians import gauss_grid, generators, powers, terms

# The kernels differ with one variable, with more variables than the order, and on a product grid.
BASES = [Basis(1, 12), Basis(3, 1), Basis(2, 4), Basis(4, 2), Basis(5, 3)]
BASES += [ProductBasis(3, 4, 5), ProductBasis(2, 1, 2)]
each_basis = pytest.mark.parametrize("basis", BASES, ids=str)


@partial(jax.jit, static_argnums=0)
def kernels(basis, coefficients, points, weights):
    table = basis.table(points)
    values, slopes = basis.evaluate_pair(coefficients, basis.gradient(coefficients)[0], table)
    return values, slopes, basis.from_moments(basis.moments(values * weights[None], table))


@pytest.mark.parametrize("order", [0, 1, 8, 40])
def test_hermite_polynomials_and_their_slopes_are_scipys(order):
    x, n = np.linspace(-6, 6, 25), np.arange(order + 1)[:, None]
    values, slopes = jax.jit(lambda x: jax.jvp(partial(hermite, order), (x,), (x * 0 + 1,)))(x)
    norms = np.sqrt(factorial(n))
    assert_allclose(values, eval_hermitenorm(n, x) / norms, rtol=1e-9, atol=1e-11)
    expected = n * eval_hermitenorm(np.maximum(n - 1, 0), x) / norms
    assert_allclose(slopes, expected, rtol=1e-9, atol=1e-11)


def test_hermite_polynomials_stay_orthonormal_at_high_order():
    x, spacing = np.linspace(-36, 36, 2001, retstep=True)
    functions = np.asarray(hermite(256, x)) * np.exp(-(x**2) / 4)
    assert_allclose(functions @ functions.T * spacing / np.sqrt(2 * np.pi), np.eye(257), atol=1e-10)


@pytest.mark.parametrize(("variables", "order"), [(1, 7), (2, 5), (4, 3), (6, 1), (3, 0)])
def test_every_multi_index_appears_once_and_fewer_variables_are_a_prefix(variables, order):
    basis = Basis(variables, order)
    wanted = [p for p in itertools.product(range(order + 1), repeat=variables) if sum(p) <= order]
    assert sorted(map(tuple, powers(basis))) == wanted
    assert basis.size == len(wanted)
    assert_array_equal(basis.degrees, powers(basis).sum(axis=1))
    words, fewer = indices.words(variables, order), indices.words(variables - 1, order)
    assert_array_equal(indices.position(words), np.arange(basis.size))
    assert_array_equal(words[: len(fewer)], fewer)


@each_basis
@given(rng=generators)
def test_inner_products_of_polynomials_are_those_of_their_coefficients(basis, rng):
    points, weights = gauss_grid(basis.variables, basis.order + 1)
    coefficients = rng.normal(size=(2, basis.size))
    values = np.asarray(kernels(basis, coefficients, points, weights)[0])
    assert_allclose(values * weights @ values.T, coefficients @ coefficients.T, atol=1e-10)


@each_basis
@given(rng=generators)
def test_project_undoes_evaluate(basis, rng):
    coefficients = rng.normal(size=(2, basis.size))
    projected = kernels(basis, coefficients, *gauss_grid(basis.variables, basis.order + 1))[2]
    assert_allclose(projected, coefficients, atol=1e-11)


@each_basis
def test_kernels_agree_with_the_plain_basis_matrix(basis):
    rng = np.random.default_rng(0)
    points, weights = gauss_grid(basis.variables, basis.order + 1)
    if not isinstance(basis, ProductBasis):
        points = rng.normal(size=points.shape)
    coefficients, matrix = rng.normal(size=(2, basis.size)), terms(basis, points)
    values, slopes, projected = kernels(basis, coefficients, points, weights)
    assert_allclose(values, coefficients @ matrix, atol=1e-10)
    assert_allclose(projected, coefficients @ matrix * weights @ matrix.T, atol=1e-9)
    for slope, bump in zip(slopes, 1e-5 * np.eye(basis.variables)[:, :, None], strict=True):
        change = terms(basis, points + bump) - terms(basis, points - bump)
        assert_allclose(slope, coefficients[0] @ change / 2e-5, rtol=1e-6, atol=1e-6)
