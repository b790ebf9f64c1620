"""Sparse grids, and the tolerances that they meet."""

from math import prod

import jax
import numpy as np
import pytest

import ftm_jax as ftm
from ftm_jax.sampling.sparse import Sparse
from tests.references.closed_forms import basket_by_conditioning, geometric_asian


@pytest.mark.parametrize(("dimension", "degree"), [(1, 25), (4, 9), (12, 5), (31, 5)])
def test_the_moments_of_normals_are_exact_in_any_chunks(dimension, degree):
    chunks = Sparse(2).across(None, dimension, 128, np.dtype(float))
    normals, weights, _ = map(np.hstack, zip(*map(chunks.load, chunks.items), strict=True))
    rng = np.random.default_rng(0)
    for _ in range(40):
        powers = 2 * rng.multinomial(degree // 2, rng.dirichlet(np.full(dimension, 0.2)))
        moment = prod(prod(range(1, n, 2)) for n in powers)
        values = weights * np.prod(normals ** powers[:, None], axis=0)
        assert values.sum() == pytest.approx(moment, rel=1e-9)
        assert abs(values @ normals[0]) < 1e-9 * moment


@pytest.mark.usefixtures("compile_quickly")
def test_a_grid_is_picked_if_points_confirm_it_and_otherwise_the_points_go_on():
    weights, vols = [0.1, 0.2, 0.3, 0.4], [0.2, 0.3, 0.4, 0.3]
    call = ftm.European(ftm.Basket(ftm.Call(105), weights), 1)
    market = ftm.BlackScholes([100] * 4, vols, 0.03, correlation=0.5)
    truth = basket_by_conditioning(
        "call", [100] * 4, weights, 105, vols, (1 + np.eye(4)) / 2, 0.03, 1
    )
    grid = ftm.pick_method(call, market, 1e-3)
    assert type(grid.sampler) is Sparse
    assert ftm.price(call, market, grid) == pytest.approx(truth, abs=1e-5)

    finer = 0.9 * float(ftm.price_error(call, market, grid).total)
    points = ftm.pick_method(call, market, finer)
    assert type(points.sampler) is ftm.Sobol
    assert ftm.price(call, market, grid, tolerance=finer) == pytest.approx(truth, abs=finer)
    assert ftm.price(call, market, points) == pytest.approx(truth, abs=finer)


def test_a_payoff_with_kinks_across_the_lines_gets_the_points():
    market = ftm.BlackScholes([100, 105], [0.2, 0.3], 0.03, correlation=0.4)
    best = ftm.European(ftm.BestOf(ftm.Call(100)), 1)
    grid, points = (ftm.Method(sampler=kind(4096, smooth=True)) for kind in (Sparse, ftm.Sobol))
    assert ftm.price(best, market, grid) == ftm.price(best, market, points)


@pytest.mark.slow
def test_an_asians_grid_gives_its_greeks_too():
    dates, market = np.arange(1, 13) / 12, ftm.BlackScholes(100, 0.3, 0.03)
    call = ftm.Asian(ftm.Call(105), dates, average="geometric")
    method = ftm.pick_method(call, market, 1e-3)
    assert isinstance(method.sampler, Sparse)
    below, at, above = (
        geometric_asian("call", s, 105, 0.3, 0.03, dates) for s in (99.9, 100, 100.1)
    )
    expected = at, (above - below) / 0.2, (above - 2 * at + below) / 0.01
    greeks = jax.device_get(ftm.greeks(call, market, method))
    assert (greeks.price, greeks.delta, greeks.gamma) == pytest.approx(expected, rel=1e-4)
