"""With no method, a poor or failed result leads to a better one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.engines.regression.suggested import suggested_features
from ftm_jax.equation.problem import Problem
from ftm_jax.solver import retries
from tests.references import standard


def test_the_grid_follows_a_series_that_is_poor():
    bsde, truth = standard.travelling_front()
    solution = ftm.solve(bsde)
    assert isinstance(solution.method.space, ftm.MarkovChaos)
    assert abs(solution.y0 - truth) <= solution.error < 1e-4 * truth


def test_no_retry_starts_once_the_time_is_up(monkeypatch):
    monkeypatch.setattr(retries, "SECONDS", -1)
    with pytest.warns(ftm.AccuracyWarning, match="by the best method found"):
        solution = ftm.solve(standard.travelling_front()[0])
    assert isinstance(solution.method.space, ftm.StateChaos)


def pushed(slope):
    """y0 is the mean of cos(W − slope), over four entries that no few sums stand for."""
    driver, terminal = lambda t, x, y, z: slope @ z, lambda x: jnp.cos(x).mean()
    return ftm.BSDE(ftm.Brownian(np.zeros(4)), driver, terminal, 1.0)


@pytest.mark.usefixtures("optimised")
def test_the_points_follow_a_large_slope_in_z():
    slope = np.array([6.0, -3.0, 0.5, 0.0])
    solution = ftm.solve(pushed(slope))
    assert_allclose(solution.y0, np.exp(-0.5) * np.cos(slope).mean(), rtol=1e-3)
    assert_allclose(solution.z0, np.exp(-0.5) * np.sin(slope) / 4, atol=1e-3)
    assert_allclose(solution.method.slope, slope, atol=1e-9)
    assert ftm.solve(pushed(slope), solution.method).y0 == solution.y0


def test_a_slope_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"one number for each Brownian motion; got shape \(2,\)"):
        ftm.solve(pushed(np.ones(4)), ftm.Method(slope=[1.0, 2.0]))
    call, market = ftm.European(ftm.Call(100), 1), ftm.BlackScholes(100, 0.2, 0.0)
    with pytest.raises(ValueError, match="is for solve"):
        ftm.price(call, market, ftm.Method(slope=1.0))


def features_of(terminal, forward):
    bsde = ftm.BSDE(forward, lambda t, x, y, z: y**2, terminal, 1.0)
    return suggested_features(Problem(bsde))


def test_the_features_are_the_directions_that_matter_in_any_orientation():
    plane = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 2)))[0]
    forward = ftm.SDE(np.zeros(12), lambda t, x: -x, lambda t, x: jnp.eye(12))
    found = features_of(lambda x: jnp.cos(x @ (plane @ plane.T) @ x), forward).directions
    assert_allclose(found.T @ found, plane @ plane.T, atol=1e-9)


def test_the_feature_of_a_kink_is_what_it_branches_on():
    forward, x = ftm.GeometricBrownian(np.ones(5), 0.0, 0.3), jnp.arange(1.0, 6.0)
    features = features_of(lambda x: jnp.maximum(1 - x.mean(), 0), forward)
    assert_allclose(features(0.0, x), [-2.0])


def test_with_no_few_directions_the_feature_is_the_terminal_value():
    features = features_of(lambda x: jnp.log1p(x @ x), ftm.Brownian(np.zeros(20)))
    assert_allclose(features(0.0, jnp.ones(20)), [np.log(21)])


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_put_on_a_basket_with_two_rates_needs_no_features(sign):
    bsde, truth = standard.basket_put(sign=sign)
    solution = ftm.solve(bsde)
    assert isinstance(solution.method.space, ftm.FeatureChaos)
    assert_allclose(solution.y0, truth, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_smooth_equation_in_30_dimensions_that_stays_poor_warns():
    bsde, truth = standard.radial_wave(30)
    with pytest.warns(ftm.AccuracyWarning, match="by the best method found"):
        solution = ftm.solve(bsde)
    assert abs(solution.y0 - truth) < min(solution.error, 0.05 * truth)
    assert jax.jit(ftm.solve)(bsde).status == ftm.Status.INACCURATE


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("d", [2, 3])
def test_a_strong_quadratic_driver_on_several_states(d):
    bsde, truth = standard.strong_quadratic(d)
    assert_allclose(ftm.solve(bsde).y0, truth, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore::ftm_jax.AccuracyWarning")
@pytest.mark.parametrize(("height", "width", "horizon"), [(1.0, 4.0, 10.0), (30.0, 100.0, 1.0)])
def test_a_source_that_the_paths_leave_within_a_step(height, width, horizon):
    driver = lambda t, x, y, z: -height * jnp.exp(-width * x @ x)  # noqa: E731
    solution = ftm.solve(ftm.BSDE(ftm.Brownian(np.zeros(6)), driver, lambda x: 1.0, horizon))
    truth = 1 + height / (4 * width) * (1 - (1 + 2 * width * horizon) ** -2)
    assert abs(solution.y0 - truth) <= solution.error and solution.method.steps > 16


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_slope_is_found_even_if_the_first_sweep_blows_up():
    driver, terminal = lambda t, x, y, z: z @ z / 2, lambda x: jnp.sum(1.5 * x + 0.1 * jnp.cos(x))
    w = np.linspace(-12, 12, 4001)
    mean = np.average(np.exp(-1.5 * w - 0.1 * np.cos(w)), weights=np.exp(-(w**2) / 2))
    solution = ftm.solve(ftm.BSDE(ftm.Brownian(np.zeros(6)), driver, terminal, 1.0))
    assert_allclose(solution.y0, -6 * np.log(mean), rtol=2e-3)


def test_a_driver_with_a_loop_is_checked_and_keeps_its_result_if_no_retry_can_take_it():
    def driver(t, x, y, z):
        halved = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] / 2), (0, y))
        return -56 * halved[1]

    with pytest.warns(ftm.AccuracyWarning):
        solution = ftm.solve(ftm.BSDE(ftm.Brownian(0.0), driver, jnp.cos, 1.0))
    assert abs(solution.y0 - np.exp(13.5)) <= solution.error
    few = ftm.Method(ftm.StateChaos(1), 128, ftm.Sobol(64))
    solution = ftm.solve(ftm.BSDE(ftm.Brownian(np.zeros(4)), driver, lambda x: 1.0, 0.1), few)
    assert abs(solution.y0 - np.exp(1.4)) <= solution.error < 1e-2


def test_a_fault_in_a_retry_is_not_hidden(monkeypatch):
    def faulty(problem, tried):
        raise ValueError("a fault of the library")

    monkeypatch.setattr(retries, "_remedies", faulty)
    with pytest.raises(ValueError, match="a fault of the library"):
        ftm.solve(ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: -14 * y, jnp.cos, 1.0))
