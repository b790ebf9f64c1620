"""y and z along new paths against exact solutions, and the order of each scheme in time."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less

import ftm_jax as ftm
from tests.solver.equations import (
    brownian,
    increments,
    logistic,
    path_errors,
    product_of_two_dates,
    square,
)

WARPS = {"even": lambda u: u, "uneven": lambda u: u * (0.6 + 0.4 * u)}
ORDERS = [
    pytest.param(ftm.ImplicitEuler(), 1, id="euler"),
    pytest.param(ftm.SecondOrder(), 2, id="second"),
]
PATH_POINTS = ftm.Sobol(2**17, driver_points=2**15)
SAMPLED = ftm.Method(ftm.StateChaos(3), 4, ftm.Sobol(2**15))


def fitted_orders(bsde, exact, space, sampler, scheme, warp, counts):
    """The orders of y0, z0, and y and z along paths."""
    y0, z0 = (value.item() for value in exact(np.zeros(1), np.zeros((1, 1))))
    errors = []
    for count in counts:
        method = ftm.Method(space, warp(np.linspace(0, 1, count + 1)), sampler, scheme)
        solution = ftm.solve(bsde, method)
        start = np.abs([float(solution.y0) - y0, float(solution.z0) - z0])
        errors.append([*start, *path_errors(solution, exact)])
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


@pytest.mark.slow
@pytest.mark.parametrize("grid", WARPS)
@pytest.mark.parametrize(("scheme", "order"), ORDERS)
def test_order_in_time_of_state_chaos(scheme, order, grid):
    space, sampler = ftm.StateChaos(2), ftm.Quadrature(6)
    orders = fitted_orders(*square(), space, sampler, scheme, WARPS[grid], (16, 64))
    assert_allclose(orders, order, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("grid", WARPS)
@pytest.mark.parametrize(("scheme", "order"), ORDERS)
def test_order_in_time_of_path_chaos(scheme, order, grid):
    bsde, exact = product_of_two_dates(WARPS[grid](0.5), start=1.0)
    points = ftm.Sobol(2**20, driver_points=2**18) if order == 2 else PATH_POINTS
    orders = fitted_orders(bsde, exact, ftm.PathChaos(2), points, scheme, WARPS[grid], (4, 8))
    # On finer grids sampling noise takes over. On these, the next power of the step still
    # counts, and makes z0 converge faster than its order.
    assert np.all(orders > order - 0.35), orders
    assert orders[0] < order + 0.5


def test_path_dependent_with_a_quadratic_driver():
    times = WARPS["uneven"](np.linspace(0, 1, 9))
    bsde, exact = product_of_two_dates(times[4], start=0.3)
    solution = ftm.solve(bsde, ftm.Method(ftm.PathChaos(2), times, PATH_POINTS))
    assert_array_less(path_errors(solution, exact), [3e-3, 1e-2])


def test_coupled_vector_valued():
    def driver(t, x, y, z):
        return jnp.stack([z[0] - y[0] / 2 + y @ z, -y[0] - y[1] / 2 + jnp.sin(z[0] - y[1])])

    def exact(t, w):
        sine, cosine = np.sin(0.3 + w + t), np.cos(0.3 + w + t)
        return np.stack([sine, cosine], axis=-1), np.stack([cosine, -sine], axis=-1)

    def terminal(x):
        return jnp.stack([jnp.sin(x + 1), jnp.cos(x + 1)])

    solution = ftm.solve(ftm.BSDE(ftm.Brownian(0.3), driver, terminal, 1.0))
    assert solution.y0.shape == solution.z0.shape == (2,)
    assert_array_less(path_errors(solution, exact), 1e-3)


@pytest.mark.parametrize(
    ("weights", "method", "tolerances"),
    [([0.8, -0.3], None, [1e-4, 1e-4]), ([0.4, 0.1, -0.2, 0.3, 0.25], SAMPLED, [3e-3, 3e-3])],
    ids=["2", "5"],
)
def test_several_brownian_motions(weights, method, tolerances):
    bsde, exact = logistic(weights)
    solution = ftm.solve(bsde, method)
    assert solution.z0.shape == (len(weights),)
    assert_array_less(path_errors(solution, exact), tolerances)


def test_more_noises_than_states_and_a_drift_that_depends_on_time():
    loading = np.array([[0.3, -0.1, 0.2], [0.0, 0.4, 0.1]])
    forward = ftm.SDE([1.0, 2.0], lambda t, x: 2 * t, lambda t, x: loading)
    bsde = ftm.BSDE(forward, ftm.AffineDriver(0.0, 0.0), lambda x: x, 1.0)
    solution = ftm.solve(bsde, ftm.Method(ftm.PathChaos(1), 4, ftm.Sobol(2**14)))
    moves = increments(solution)
    x, y, z = solution.along(moves)
    noise, t = brownian(moves) @ loading.T, np.linspace(0, 1, 5)[:, None]
    assert_allclose(x, [1, 2] + noise + t * (t - 1 / 4), atol=1e-12)  # Euler's sum for t²
    assert_allclose(y, [2, 3] + noise, atol=1e-3)
    assert_allclose(z, np.broadcast_to(loading, (len(moves), 4, 2, 3)), atol=1e-3)


def test_the_two_spaces_hold_the_same_solution():
    bsde, _ = logistic(1.0)
    state, path = (
        ftm.solve(bsde, ftm.Method(space, [0, 0.2, 0.7, 1], ftm.Quadrature(16), ftm.Picard(4)))
        for space in (ftm.StateChaos(4), ftm.PathChaos(4))
    )
    assert_allclose(state.iterates, path.iterates, atol=1e-5)
    moves = increments(state)
    for ours, theirs in zip(state.along(moves), path.along(moves), strict=True):
        assert_allclose(ours, theirs, atol=1e-4)


def test_growth_that_the_driver_makes_is_not_cut_off_in_the_tails():
    """A bond under Ho and Lee's short rate x."""
    bsde = ftm.BSDE(ftm.Brownian(0.03, 0.02), lambda t, x, y, z: x * y, lambda x: 1.0, 30.0)
    y0 = ftm.solve(bsde, ftm.Method(ftm.StateChaos(48), 640)).y0
    assert_allclose(y0, np.exp(-0.9 + 0.02**2 * 30**3 / 6), rtol=2e-4)
