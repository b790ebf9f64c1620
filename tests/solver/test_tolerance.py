"""`solve(..., tolerance=)` against closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ftm_jax as ftm
from experiments.errors import measure
from ftm_jax.equation.problem import Problem
from ftm_jax.solver import defaults
from ftm_jax.solver import tolerance as searching
from ftm_jax.solver.error import summed
from tests.references import semilinear
from tests.references.closed_forms import black_scholes

QUADRATIC = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: z**2 / 2, jnp.cos, 1.0)
QUADRATIC_Y0 = -np.log(stats.norm.expect(lambda x: np.exp(-np.cos(x))))  # by Cole and Hopf
WAVE = ftm.BSDE(ftm.Brownian(0.0), ftm.AffineDriver(0.05, 0.0), jnp.cos, 1.0)
NOISY = ftm.Method(ftm.StateChaos(1), 1, ftm.MonteCarlo(256))


def hjb(dimension, strength):
    return ftm.BSDE(
        ftm.Brownian(np.zeros(dimension), 2**0.5),
        lambda t, x, y, z: strength * z @ z / 2,
        lambda x: jnp.log((1 + x @ x) / 2),
        1.0,
    )


def test_the_method_follows_the_tolerance_and_serves_again_under_jit():
    loose, tight = (ftm.solve(QUADRATIC, tolerance=each) for each in (1e-2, 1e-6))
    assert loose.y0 == pytest.approx(QUADRATIC_Y0, abs=1e-2)
    assert tight.y0 == pytest.approx(QUADRATIC_Y0, abs=1e-6)
    assert loose.method.steps < ftm.solve(QUADRATIC).method.steps < tight.method.steps
    assert jax.jit(lambda: ftm.solve(QUADRATIC, loose.method).y0)() == pytest.approx(
        float(loose.y0)
    )


def test_a_given_method_keeps_its_kind_and_only_its_largest_part_grows(compilations):
    solution = ftm.solve(WAVE, NOISY, tolerance=1e-2)
    assert solution.y0 == pytest.approx(np.exp(-0.55), abs=1e-2)
    method = solution.method
    assert type(method.sampler) is ftm.MonteCarlo and method.sampler.points > 256
    assert (method.space.order, method.steps) == (1, 1)
    compilations.clear()
    ftm.solve(ftm.BSDE(ftm.Brownian(1e-6), WAVE.driver, jnp.cos, 1.0), NOISY, tolerance=1e-2)
    assert not compilations


def test_a_total_that_no_single_part_explains_is_still_refined():
    forward = ftm.SDE(100.0, lambda t, x: 0.05 * x, lambda t, x: 0.3 * x)
    bsde = ftm.BSDE(forward, WAVE.driver, ftm.Call(100), 1.0)
    method, key = ftm.Method(ftm.PathChaos(1), 8, ftm.Sobol(2**12)), jax.random.key(4)
    tolerance = 0.97 * float(ftm.estimate_error(bsde, method, key=key).total)
    y0 = ftm.solve(bsde, method, key=key, tolerance=tolerance).y0
    assert y0 == pytest.approx(black_scholes("call", 100, 100, 0.3, 0.05, 1), abs=tolerance)


def test_long_steps_that_agree_with_their_halves_are_not_trusted():
    for time in (0.5, 0.8, 0.9, 0.92, 0.95):
        method = ftm.Method(ftm.StateChaos(32), [0, time, 1.0])
        error = abs(ftm.solve(QUADRATIC, method).y0 - QUADRATIC_Y0)
        assert error < ftm.estimate_error(QUADRATIC, method).total < 3 * error


def test_an_estimate_prints_its_numbers():
    estimate = ftm.estimate_error(WAVE, NOISY)
    assert str(estimate).startswith(f"sampling {estimate.sampling:.2g}, time 0, ")
    assert str(estimate).endswith(f"total {estimate.total:.2g}")


def shifted(slope):
    """y0 is the mean of (W − slope)²."""
    return ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: slope * z, jnp.square, 1.0)


def test_a_shift_towards_the_last_nodes_is_covered_and_one_past_them_fails():
    for slope in (3.0, 5.0, 6.0):
        error = abs(ftm.solve(shifted(slope), ftm.Method()).y0 - 1 - slope**2)
        assert error < ftm.estimate_error(shifted(slope), ftm.Method()).total < 20 * error
    for slope in (7.0, 10.0, -30.0):
        assert ftm.solve(shifted(slope), ftm.Method()).status == ftm.Status.SHIFT_TOO_LARGE
    for slope in (6.0, 7.0, 20.0, -30.0):  # with no method, the points follow it
        error = abs(ftm.solve(shifted(slope)).y0 - 1 - slope**2)
        assert error <= ftm.estimate_error(shifted(slope)).total + 1e-9 < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("slope", [5.0, 10.0])
def test_another_space_takes_over_where_the_series_is_the_limit(slope):
    assert ftm.solve(shifted(slope), tolerance=1e-3).y0 == pytest.approx(1 + slope**2, abs=1e-3)


def _searched(errors):
    """Each space's errors of sampling and truncation are as given, at any size."""
    problem = Problem(hjb(5, 1.0))
    goal = searching.Goal(problem, defaults.candidates(problem, None), None, 1e-3, jnp.array(1e-9))
    tried = []

    def assess(plan):
        tried.append(type(plan.space))
        sampling, truncation = map(jnp.array, errors[tried[-1]])
        zero = jnp.zeros(())
        return summed(zero, jnp.int32(0), sampling, zero, truncation, zero)

    return searching.search(goal, assess), tried


def test_a_second_space_goes_on_only_if_it_is_better_and_the_best_of_both_is_kept():
    series, features = ftm.StateChaos, ftm.FeatureChaos
    found, tried = _searched({series: (0.008, 0.012), features: (0.06, 0.03)})
    assert tried[:3] == [series, features, series]
    assert found.assessment.error.total == pytest.approx(0.02)
    found, tried = _searched({series: (0.001, 0.002), features: (2e-4, 1e-4)})
    assert (tried[:2], tried[-1], found.shortfall) == ([series, series], features, None)
    found, tried = _searched({series: (0.001, 0.002), features: (0.06, 0.03)})
    assert type(found.method.space) is series and "not met" in found.shortfall


def test_a_cheap_start_that_fails_gives_way_to_the_default():
    problem = Problem(QUADRATIC)
    usual, zero = defaults.plan(problem, None), jnp.zeros(())

    def assess(plan):
        status = ftm.Status.NOT_FINITE if plan.count < usual.count else ftm.Status.OK
        return summed(zero, jnp.int32(status), zero, zero, zero, zero)

    found = searching.search(searching.Goal(problem, [usual], None, 0.1, jnp.array(1e-15)), assess)
    assert (found.method.steps, int(found.assessment.status)) == (usual.count, 0)


@pytest.mark.parametrize(("budget", "words"), [("SECONDS", "seconds"), ("ROUNDS", "rounds")])
def test_past_the_budget_the_error_holds_the_best_result(monkeypatch, budget, words):
    monkeypatch.setattr(searching, budget, {"SECONDS": 0, "ROUNDS": 1}[budget])
    with pytest.raises(ftm.ToleranceError, match=f"sampling part.*{words}") as raised:
        ftm.solve(WAVE, NOISY, tolerance=1e-6)
    best = raised.value
    assert 1e-6 < abs(best.result.y0 - np.exp(-0.55)) < best.error.total
    assert best.result.y0 == ftm.solve(WAVE, best.method).y0


@pytest.mark.parametrize("tolerance", [0, -1e-3, np.nan, np.inf, [1e-3, 1e-4]])
def test_a_tolerance_is_one_positive_number(tolerance):
    with pytest.raises(ValueError, match="tolerance must be"):
        ftm.solve(WAVE, tolerance=tolerance)


def test_a_tolerance_below_the_precision_is_refused():
    with pytest.raises(ValueError, match="below what float64 allows"):
        ftm.solve(WAVE, tolerance=1e-17)
    with jax.enable_x64(False), pytest.raises(ValueError, match="use double precision"):
        ftm.solve(ftm.BSDE(ftm.Brownian(0.0), WAVE.driver, jnp.cos, 1.0), tolerance=1e-8)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_under_a_trace_the_error_says_what_to_do(transform):
    def value(x0):
        bsde = ftm.BSDE(ftm.Brownian(x0), lambda t, x, y, z: y, jnp.sum, 1.0)
        return ftm.solve(bsde, tolerance=1e-3).y0

    with pytest.raises(ValueError, match="find the method outside"):
        transform(value)(jnp.ones(1))


def test_an_equation_that_no_method_solves_fails_in_its_status():
    bsde = ftm.BSDE(ftm.Brownian(0.0), WAVE.driver, jnp.log, 1.0)
    solution = ftm.solve(bsde, NOISY, tolerance=1e-3)
    assert solution.status == ftm.Status.NOT_FINITE and np.isnan(solution.y0)


@pytest.mark.slow
def test_a_steep_slope_in_z_fails_or_is_covered():
    with pytest.warns(ftm.AccuracyWarning, match="no method was found"):
        assert ftm.solve(hjb(100, 50.0)).status == ftm.Status.SHIFT_TOO_LARGE
    warnings.simplefilter("ignore", ftm.AccuracyWarning)
    for strength in (1.0, 10.0, 20.0):
        bsde = hjb(100, strength)
        error = abs(ftm.solve(bsde).y0 - semilinear.hjb(100, 1.0, strength))
        assert error < ftm.estimate_error(bsde).total


@pytest.mark.slow
def test_a_control_too_strong_for_the_default_is_solved():
    assert ftm.solve(hjb(1, 50.0), ftm.Method()).status == ftm.Status.STEP_TOO_LONG
    solution = ftm.solve(hjb(1, 50.0), tolerance=1e-2)
    assert solution.y0 == pytest.approx(semilinear.hjb(1, 1.0, 50.0), abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Allen-Cahn in 2", "Asian", "exotic"])
def test_the_finest_tolerance_of_a_family_is_met(name):
    (row,) = measure.tolerances(name, 1, seed=2)
    assert row.error <= row.bound


def test_fresh_points_grow_faster_than_those_that_fit():
    sampler = ftm.FeatureChaos(4).resampled(ftm.Sobol(2**14, driver_points=2**13), 6)
    assert (sampler.points, sampler.driver_points) == (2**20, 2**16)


def test_an_overflow_after_steps_that_were_too_long_gets_more_steps():
    problem, zero = Problem(QUADRATIC), jnp.zeros(())
    statuses = iter([ftm.Status.STEP_TOO_LONG, ftm.Status.NOT_FINITE, ftm.Status.OK])
    goal = searching.Goal(problem, [defaults.plan(problem, None)], None, 0.1, jnp.array(1e-15))
    found = searching.search(goal, lambda _: summed(zero, jnp.int32(next(statuses)), *[zero] * 4))
    assert found.assessment.status == 0
