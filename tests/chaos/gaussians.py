"""Hermite products and Gaussian integrals from NumPy and SciPy alone."""

import itertools

import numpy as np
from hypothesis import strategies as st
from scipy.special import eval_hermitenorm, factorial

from ftm_jax.chaos import indices

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def gauss_grid(variables, nodes):
    """Points of shape (variables, points) and weights, exact below degree 2 · nodes."""
    axis, weights = np.polynomial.hermite_e.hermegauss(nodes)
    digits = np.array(list(itertools.product(range(nodes), repeat=variables))).T[::-1]
    return axis[digits], (weights / weights.sum())[digits].prod(axis=0)


def powers(basis):
    """The power of each variable in each term. Only the order of the terms is the library's."""
    words = indices.words(basis.variables, basis.order)
    return (words[:, :, None] == np.arange(1, basis.variables + 1)).sum(axis=1)


def terms(basis, points):
    """Every term at every point, with shape (terms, points)."""
    degree = powers(basis)[:, :, None]
    return (eval_hermitenorm(degree, points) / np.sqrt(factorial(degree))).prod(axis=1)
