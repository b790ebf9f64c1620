"""`Solution.error`, and the warning and the failure that go by it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ftm_jax as ftm
from experiments.errors import quick
from ftm_jax import FeatureChaos, MarkovChaos, Method, PathChaos, Quadrature, Sobol, StateChaos
from ftm_jax.chaos import lobatto
from ftm_jax.engines.space import Errors
from ftm_jax.solver.grade import Grade
from tests.references import diffusions, quantlib, standard

NO_DRIVER = ftm.AffineDriver(0.0, 0.0)


def mean_of(terminal, d, truth):
    return ftm.BSDE(ftm.Brownian(np.zeros(d)), NO_DRIVER, terminal, 1.0), truth


def cut_off():
    """A jump that lies between the nodes of an event."""
    event = ftm.Event(lambda t, x, y: jnp.where(x > 0.3, y, 0), [0.5])
    bsde = ftm.BSDE(ftm.Brownian(0.0), NO_DRIVER, jnp.ones_like, 1.0, events=[event])
    return bsde, norm.sf(0.3 / 0.5**0.5)


ROUGH = {
    "few steps": (lambda: standard.hjb(1, 2.0), Method(StateChaos(64), 8, Quadrature(128))),
    "a low order": (lambda: standard.allen_cahn(1, 1.0), Method(StateChaos(4), 64, Quadrature(64))),
    "a jump between nodes": (cut_off, Method(StateChaos(32), 2, Quadrature(64))),
    "few nodes": (
        lambda: mean_of(lambda x: jnp.abs(x[0] + 0.1 * x[1]), 2, (2.02 / np.pi) ** 0.5),
        Method(StateChaos(2), 1, Quadrature(45)),
    ),
    "few points": (
        lambda: mean_of(lambda x: jnp.cos(x).prod(), 4, np.exp(-2)),
        Method(StateChaos(1), 1, ftm.MonteCarlo(1000)),
    ),
    "a low order on points": (lambda: standard.hjb(5, 2.0), Method(StateChaos(2), 8, Sobol(2**12))),
    "paths": (lambda: standard.hjb(1), Method(PathChaos(2), 4, Sobol(2**12), ftm.ImplicitEuler())),
    "poor features": (
        lambda: standard.hjb(8, 2.0),
        Method(FeatureChaos(2, lambda t, x: x[0]), 4, Sobol(2**10), ftm.ImplicitEuler()),
    ),
    "few cells": (lambda: standard.hjb(1, 2.0), Method(MarkovChaos(32), 8)),
    "few elements": (lambda: standard.hjb(2, 1.0), Method(MarkovChaos(12), 8)),
}


@pytest.mark.parametrize("name", ROUGH)
def test_the_estimate_is_of_the_size_of_the_error(name):
    make, method = ROUGH[name]
    bsde, truth = make()
    solution = ftm.solve(bsde, method)
    error = abs(solution.y0 - truth)
    assert solution.error.shape == () and error / 3 <= solution.error <= 100 * error


def front(start=-2.0):
    """The default series is 3% off, and thinks that it is 7% off."""
    return standard.travelling_front(start=start)


@pytest.mark.filterwarnings("error")
def test_a_poor_result_warns_at_the_line_that_asked_for_it():
    with pytest.warns(ftm.AccuracyWarning, match="by the method given, y0 may be off") as caught:
        ftm.solve(front()[0], Method())
    assert [each.filename for each in caught] == [__file__]


def test_under_jit_a_poor_default_fails_and_the_remedy_works():
    bsde, truth = front()
    failed = jax.jit(ftm.solve)(bsde)
    assert failed.status == ftm.Status.INACCURATE and np.isnan([failed.y0, failed.error]).all()
    assert "outside jit" in ftm.Status.INACCURATE.message
    method = ftm.solve(bsde).method
    solution = jax.jit(lambda bsde: ftm.solve(bsde, method))(bsde)
    assert_allclose(solution.y0, truth, rtol=1e-4)


def test_under_jit_a_method_that_is_named_gives_its_result_and_its_estimate():
    bsde, truth = front()
    solution = jax.jit(ftm.solve)(bsde, Method())
    assert solution.status == 0 and 0.02 * truth < abs(solution.y0 - truth) < solution.error


def test_each_entry_of_a_batch_has_its_own_verdict_and_a_failure_reaches_its_derivative():
    def value(rate):
        bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: rate * y, jnp.cos, 1.0)
        return ftm.solve(bsde).y0

    values, slopes = jax.vmap(jax.value_and_grad(value))(jnp.array([0.5, -14.0]))
    assert_allclose([values[0], slopes[0]], [np.exp(-1), -np.exp(-1)], rtol=1e-4)
    assert np.isnan([values[1], slopes[1]]).all()


@pytest.mark.parametrize(
    ("driver", "terminal"),
    [
        (lambda t, x, y, z: 0.1 * jnp.sin(y), lambda x: jnp.sin(8 * x)),
        (lambda t, x, y, z: jnp.cos(t) + y**2 - jnp.sin(t) ** 2, lambda x: np.sin(1)),
    ],
    ids=["by symmetry", "as it changes sign"],
)
def test_a_result_that_is_0_is_not_refused(driver, terminal):
    solution = jax.jit(ftm.solve)(ftm.BSDE(ftm.Brownian(0.0), driver, terminal, 1.0))
    assert solution.status == 0 and abs(solution.y0) <= solution.error < 1e-3


def grade(y0, time, floor=0.0, status=0):
    y0, time = jnp.array(y0), jnp.array(time)
    return Grade.of(y0, jnp.int32(status), Errors(0 * y0, time, 0 * y0, floor + 0 * y0), None)


def test_each_component_is_judged_on_its_own_scale():
    found = grade([100.0, 0.5], [1e-3, 0.05])
    assert found.share == pytest.approx(0.1) and found.refused and found.wants_better
    assert not grade([100.0, 0.0], [1e-3, 1e-14]).wants_better  # the rounding of the other


def test_a_result_near_0_warns_long_before_it_is_refused():
    found = grade([0.0], [1e-3], floor=0.01)
    assert found.share == pytest.approx(0.1) and not found.refused


def test_an_estimate_that_is_not_a_number_is_poor_and_only_some_failures_are_retried():
    assert grade([1.0], [np.nan]).refused
    assert grade([np.nan], [0.0], status=ftm.Status.STEP_TOO_LONG.value).wants_better
    assert not grade([np.nan], [0.0], status=ftm.Status.INVALID_INPUT.value).wants_better


@pytest.mark.parametrize("order", [8, 21])
def test_the_top_terms_of_elements_are_all_that_thinning_takes(order):
    places, nodes, weights, *_ = lobatto.elements(order, np.dtype(float))
    x, masses = np.zeros(order + 1), np.zeros(order + 1)
    x[places] = 2 * np.arange(len(places))[:, None] + nodes
    np.add.at(masses, places, weights)
    top = lobatto.top_terms(order, np.dtype(float))
    assert_allclose(top @ (x / order) ** 6, 0, atol=1e-12)
    taken = top @ np.cos(3 * x + 1)
    assert np.abs(taken).max() > 1e-4
    assert_allclose([masses @ taken, masses @ (x * taken), *taken[places[:, 0]]], 0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    "name", ["basket", "American", "HJB in 2", "front", "Burgers", "large slope in 8"]
)
def test_random_problems_are_right_and_know_it(name):
    rng = np.random.default_rng(5)
    for number in range(4):
        row = quick.measured(quick.DRAWS[name](rng), jax.random.key(number))
        assert row.error <= min(3 * row.estimate, 2e-3) and not row.warned


def test_an_american_put_whose_yield_is_its_rate_is_covered():
    terms = 77.2, 0.37, 0.0305, 0.51, 0.0301
    put, market = (
        ftm.American(ftm.Put(77.2), 0.51),
        ftm.BlackScholes(100, *terms[1:3], dividend=0.0301),
    )
    solution = ftm.solve(ftm.hedging_bsde(put, market))
    assert (
        abs(solution.y0 - quantlib.american_price("put", 100, *terms)) < 3 * solution.error < 2e-3
    )


@pytest.mark.slow
def test_the_noise_in_the_finer_of_two_sweeps_is_in_the_estimate():
    def y_at(t, x):
        return 2 + jnp.sin(0.55 * x.sum() + t) * jnp.exp(-t / 2)

    drift, diffusion = lambda t, x: -0.3 * jnp.sin(x), lambda t, x: jnp.diag(0.7 + 0.2 * jnp.cos(x))
    driver = diffusions.manufactured(y_at, drift, diffusion, lambda y, z: jnp.cos(y) + z @ z / 2)[0]
    bsde = ftm.BSDE(ftm.SDE(np.zeros(5), drift, diffusion), driver, lambda x: y_at(1.0, x), 1.0)
    solution = ftm.solve(bsde, ftm.Method(ftm.PathChaos(2)))
    assert 0.01 < abs(solution.y0 - 2) < 3 * solution.error
