"""Static condensation, beside a dense solve."""

import jax
import numpy as np
import pytest

from ftm_jax.chaos import lobatto
from ftm_jax.engines.grid.elements.condensed import factored


@pytest.mark.parametrize("order", [1, 5, 16, 22])  # the last has elements of two degrees
def test_it_solves_the_assembled_system_and_its_transpose(order):
    rng, lines = np.random.default_rng(order), 3
    places = lobatto.elements(order, np.dtype(float)).places
    count, slots = places.shape
    blocks = rng.normal(size=(slots, slots, count, lines)) + 9 * np.eye(slots)[..., None, None]
    used = np.ones((slots, count), bool)
    used[1:-1] = (places[:, 1:-1] != places[:, -1:]).T
    blocks *= (used[:, None] & used[None])[..., None]
    dense = np.zeros((order + 1, order + 1, lines))
    np.add.at(dense, (places.T[:, None], places.T[None]), blocks)
    dense, right = np.moveaxis(dense, -1, 0), rng.normal(size=(2, order + 1, lines))

    @jax.jit
    def both(blocks, right):
        solve = factored(blocks, places)
        return solve(right), jax.vjp(solve, right)[1](right)[0]

    for matrix, found in zip((dense, dense.mT), both(blocks, right), strict=True):
        np.testing.assert_allclose(found, np.linalg.solve(matrix, right.T).T, atol=1e-12)
