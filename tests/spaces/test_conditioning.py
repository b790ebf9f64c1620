"""Conditioning on coefficients, against integrals over the increment that is forgotten."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.engines.series.operations import basis_of
from ftm_jax.engines.series.path import PathSeries
from ftm_jax.engines.series.state import StateSeries
from ftm_jax.engines.stepwise.operations import Setting
from ftm_jax.equation.problem import Problem
from tests.chaos.gaussians import gauss_grid, generators, terms

ORDER, STEPS, NOISES = 3, 3, 2
PATH, STATE = ftm.PathChaos(ORDER), ftm.StateChaos(ORDER)
SERIES = {ftm.PathChaos: PathSeries, ftm.StateChaos: StateSeries}
lengths = st.floats(0.01, 3)

DIMENSIONS = {  # the paper's table, by (M, N), for d = 1, 2, 3, 4, 5 and 10
    (2, 8): (120, 372, 764, 1296, 1968, 7428),
    (2, 16): (816, 2856, 6136, 10656, 16416, 63816),
    (2, 32): (5984, 22352, 49136, 86336, 133952, 528272),
    (3, 8): (330, 1716, 4950, 10816, 20098, 145188),
    (3, 16): (3876, 24616, 76636, 174336, 332116, 2526216),
    (3, 32): (52360, 371536, 1203576, 2794496, 5390312, 42053392),
}


def bound(space, steps, noises):
    bsde = ftm.BSDE(ftm.Brownian(np.zeros(noises)), ftm.AffineDriver(0, 0), lambda x: x[0], 1)
    grid = np.linspace(0, 1, steps + 1), np.zeros((steps, noises)), None, []
    return SERIES[type(space)].bind(
        space, Setting(Problem(bsde), None, *grid, ftm.Sobol(2), None, None)
    )


@jax.jit
def conditioned(space, *arguments):
    space = bound(space, STEPS, NOISES)
    return space.expect(*arguments), space.slope(*arguments)


def condition(space, y, index, start, end):
    return map(np.asarray, conditioned(space, y, np.int32(index), float(start), float(end)))


@pytest.mark.parametrize(("order", "steps"), DIMENSIONS)
def test_the_papers_dimension_table(order, steps):
    space = ftm.PathChaos(order)
    sizes = [sum(basis_of(space, k, d).size for k in range(steps)) for d in (1, 2, 3, 4, 5, 10)]
    assert tuple(sizes) == DIMENSIONS[order, steps]


@given(rng=generators, index=st.integers(0, STEPS - 1), length=lengths)
def test_path_chaos_integrates_out_the_last_increment(rng, index, length):
    basis, known = basis_of(PATH, STEPS, NOISES), index * NOISES
    y = rng.normal(size=(1, basis.size))
    y[:, basis_of(PATH, index + 1, NOISES).size :] = 0
    mean, slope = condition(PATH, y, index, 0.5, 0.5 + length)

    path, (new, weights) = rng.normal(size=(basis.variables, 1)), gauss_grid(NOISES, ORDER + 1)
    points = np.repeat(path, len(weights), axis=1)
    points[known : known + NOISES] = new
    weighted = (y @ terms(basis, points))[0] * weights
    assert_allclose(mean @ terms(basis, path), weighted.sum(), atol=1e-10)
    expected = new @ weighted / np.sqrt(length)
    assert_allclose(slope[0] @ terms(basis.lower, path)[:, 0], expected, atol=1e-9)


@given(rng=generators, start=st.just(0.0) | lengths, length=lengths)
def test_state_chaos_integrates_out_the_last_increment(rng, start, length):
    basis, end = basis_of(STATE, STEPS, NOISES), start + length
    y = rng.normal(size=(1, basis.size))
    mean, slope = condition(STATE, y, 0, start, end)

    now, (new, weights) = rng.normal(size=(NOISES, 1)), gauss_grid(NOISES, ORDER + 1)
    points = (np.sqrt(start) * now + np.sqrt(length) * new) / np.sqrt(end)
    weighted = (y @ terms(basis, points))[0] * weights
    assert_allclose(mean @ terms(basis, now), weighted.sum(), atol=1e-10)
    expected = new @ weighted / np.sqrt(length)
    assert_allclose(slope[0] @ terms(basis.lower, now)[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize("space", [PATH, STATE], ids=["path", "state"])
@given(rng=generators, gaps=st.tuples(lengths, lengths, lengths))
def test_tower_property(space, rng, gaps):
    early, middle, late = np.cumsum(gaps)
    y = rng.normal(size=(1, basis_of(space, STEPS, NOISES).size))
    halfway, _ = condition(space, y, 2, middle, late)
    in_two_steps, _ = condition(space, halfway, 1, early, middle)
    at_once, _ = condition(space, y, 1, early, late)
    assert_allclose(in_two_steps, at_once, atol=1e-13)
    assert at_once[0, 0] == y[0, 0]


@partial(jax.jit, static_argnums=(0, 1))
def coarsened(steps, noises, y):
    return bound(PATH, steps, noises).coarsen(y)


@pytest.mark.parametrize(("steps", "noises"), [(3, 1), (2, 2)])
@given(rng=generators)
def test_coarsening_integrates_out_the_middle_of_each_step(steps, noises, rng):
    fine, coarse = basis_of(PATH, 2 * steps, noises), basis_of(PATH, steps, noises)
    y, whole = rng.normal(size=(1, fine.size)), rng.normal(size=(coarse.variables, 1))
    difference, weights = gauss_grid(coarse.variables, 2)
    halves = [(whole + sign * difference).reshape(steps, noises, -1) for sign in (1, -1)]
    points = np.stack(halves, axis=1).reshape(fine.variables, -1) / np.sqrt(2)
    merged = np.asarray(coarsened(2 * steps, noises, y))
    assert_allclose(merged @ terms(coarse, whole)[:, 0], y @ terms(fine, points) @ weights)
