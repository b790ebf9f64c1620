"""Points and weights."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import factorial2, ndtr
from scipy.stats import kstest, qmc

import ftm_jax as ftm
from ftm_jax.sampling import sobol
from ftm_jax.sampling.bridge import bridge
from ftm_jax.sampling.samplers import normals_of


@partial(jax.jit, static_argnums=(2, 3, 4))
def _chunks(sampler, seed, dimension, size, driver):
    key, dtype = jax.random.key(seed), np.dtype("float64")
    return (
        sampler.chunks(key, dimension, size, dtype, driver=driver)
        .then(lambda c: c[:2])
        .kept()
        .items
    )


def points(sampler, dimension, *, seed=0, size=256, driver=False):
    """All normals, with shape (dimension, points), and their weights. There are several chunks."""
    normals, weights = _chunks(sampler, seed, dimension, size, driver)
    return np.concatenate(np.asarray(normals), axis=1), np.asarray(weights).ravel()


@pytest.mark.parametrize(("dimension", "bits"), [(sobol.MAX_DIMENSION, 12), (40, 22), (3, 0)])
def test_scipys_file_and_its_public_points_give_the_same_numbers(
    monkeypatch, tmp_path, dimension, bits
):
    from_file = sobol._from_file(dimension)[:, :bits]
    monkeypatch.setattr(sobol, "resources", SimpleNamespace(files=lambda package: tmp_path))
    sobol._from_file.cache_clear()
    assert_array_equal(sobol.directions(dimension, bits), from_file)


def test_all_direction_numbers_are_scipys():
    theirs = qmc.Sobol(sobol.MAX_DIMENSION, scramble=False, bits=32)._sv
    assert_array_equal(sobol.directions(sobol.MAX_DIMENSION, 32), theirs)


def test_unscrambled_digits_are_scipys(monkeypatch):
    monkeypatch.setattr(sobol, "_scramble", lambda digits, seeds: digits)

    @jax.jit
    def digits():
        bits = sobol.sobol_bits(jax.random.split(jax.random.key(0), (3, 100)), 64, 16)
        chunks = np.arange(16, dtype="uint32")
        return jax.numpy.concatenate([jax.vmap(bits, (0, None))(chunks, n) for n in range(3)], 1)

    ours = np.concatenate(np.asarray(digits()), axis=1).T / 2**32
    gray_code = np.arange(1024) ^ np.arange(1024) >> 1  # the order in which SciPy lists them
    assert_array_equal(ours[gray_code], qmc.Sobol(300, scramble=False).random(1024))


@given(seed=st.integers(0, 2**31))
def test_scrambled_points_are_still_a_net(seed):
    uniform = ndtr(points(ftm.Sobol(1024), 8, seed=seed)[0])
    assert_array_equal(np.sort(np.floor(uniform * 1024)), np.tile(np.arange(1024), (8, 1)))
    for columns in (4, 32, 256):
        boxes = np.floor(uniform[0] * columns) * 1024 + np.floor(uniform[1] * 1024 / columns)
        assert len(set(boxes)) == 1024


def test_scrambles_are_uniform_and_beat_monte_carlo():
    draws = np.array([points(ftm.Sobol(1024), 8, seed=seed)[0] for seed in range(200)])
    assert kstest(draws[:, :, 0].ravel(), "norm").pvalue > 1e-3
    errors = np.exp(draws.sum(axis=1) / 8).mean(axis=1) - np.exp(1 / 16)
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(200)
    monte_carlo = np.sqrt((np.exp(1 / 4) - np.exp(1 / 8)) / 1024)
    assert errors.std() < monte_carlo / 8


def test_monte_carlo_points_are_independent_normals_and_padding_has_no_weight():
    normals, weights = points(ftm.MonteCarlo(5000), 4)
    assert_allclose(weights, np.where(np.arange(len(weights)) < 5000, 1 / 5000, 0))
    assert kstest(normals.ravel(), "norm").pvalue > 1e-3
    assert_allclose(np.corrcoef(normals), np.eye(4), atol=4 / np.sqrt(5000))
    assert len(set(normals[0])) == normals.shape[1]


def test_a_coordinate_does_not_depend_on_the_dimension_or_the_chunks():
    few, many = points(ftm.Sobol(1024), 3, size=64)[0], points(ftm.Sobol(1024), 8)[0]
    assert_allclose(few, many[:3], atol=1e-14)


def test_the_driver_has_points_of_its_own():
    normals, weights = points(ftm.Sobol(1024, driver_points=512), 8, driver=True)
    assert_allclose(weights, np.full(512, 1 / 512))
    assert not set(normals[0]) & set(points(ftm.Sobol(1024), 8)[0][0])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_extreme_digits_give_finite_points(dtype):
    extremes = np.array([0, 2**32 - 1], "uint32")
    low, high = jax.jit(normals_of, static_argnums=1)(extremes, np.dtype(dtype)).tolist()
    assert low == -high
    assert 5 < high < 7


@pytest.mark.parametrize(("nodes", "dimension"), [(7, 3), (65, 2)])
def test_quadrature_has_the_moments_of_the_normal_law(nodes, dimension):
    normals, weights = points(ftm.Quadrature(nodes), dimension)
    assert_allclose(weights.sum(), 1)
    for power in (2, 4, 6):
        assert_allclose(normals**power @ weights, factorial2(power - 1), rtol=1e-9)
        assert_allclose(normals ** (power - 1) @ weights, 0, atol=1e-12)
    assert_allclose((normals**2).prod(axis=0) @ weights, 1, rtol=1e-9)


@pytest.mark.parametrize("steps", [1, 7, 12])
@given(data=st.data())
def test_the_bridge_is_orthogonal_and_draws_the_end_first(steps, data):
    lengths = np.array(data.draw(st.lists(st.floats(1e-4, 5), min_size=steps, max_size=steps)))
    matrix = np.asarray(jax.jit(bridge)(np.append(0, np.cumsum(lengths))))
    assert_allclose(matrix @ matrix.T, np.eye(steps), atol=1e-12)
    end = np.sqrt(lengths) @ matrix
    assert_allclose(end, np.sqrt(lengths.sum()) * np.eye(steps)[0], atol=1e-9)
