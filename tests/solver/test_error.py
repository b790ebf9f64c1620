"""The error estimate against independent references. Cases of a family share one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm
from experiments.errors import contracts, equations, measure
from experiments.errors.case import Case
from experiments.errors.families import FAMILIES
from ftm_jax.equation.problem import Problem
from ftm_jax.solver import defaults, refinement
from tests.references.closed_forms import black_scholes

CASES = {
    "call, Monte Carlo": 8,
    "call, Monte Carlo, heavy tail": 8,
    "call, Sobol": 4,
    "call, Sobol, heavy tail": 8,
    "call, Sobol, rarely paid": 4,
    "digital, Sobol": 8,
    "CEV, 4 steps": 4,
    "vector y, Picard": 3,
    "own driver, order 2": 4,
    "own driver, low vol, order 2": 4,
    "Bermudan, order 32": 4,
    "HJB in 20, noisy": 4,
    "local vol, book": 2,
    "remote payment": 3,
}
# In one case the driver shifts W further than order 2 can follow, which is `SHIFT_TOO_LARGE`.
REFUSED = {"own driver, low vol, order 2": 1}
LINEAR = ftm.AffineDriver(0.03, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_total_covers_the_error_and_is_near_it(name):
    summary = measure.summary(list(measure.estimates(name, CASES[name], seed=2)))
    assert summary.failed == REFUSED.get(name, 0)
    assert summary.ratios.min() >= 1
    assert np.median(summary.ratios) <= 50


def test_the_study_counts_failed_solves_and_estimates_as_not_covered():
    values, estimates = np.array([1.5, np.nan, np.inf, 1.5]), np.array([1, np.nan, 1, np.inf])
    summary = measure.summary([*measure._rows(Case((), 1.0), values, estimates), None])
    assert (summary.raised, summary.failed, summary.covered) == (1, 3, 0.25)
    assert summary.ratios.tolist() == [2]


@pytest.mark.slow
def test_the_error_of_a_price_gives_credit_for_its_correction():
    case = contracts.two_rate_asian(np.random.default_rng(2))
    error, uncorrected = (
        abs(value - case.truth)
        for value in (case.value(), ftm.solve(ftm.hedging_bsde(*case.subject)).y0)
    )
    assert error < case.estimate().total < uncorrected


def test_a_basis_too_poor_for_the_papers_straddle_shows_as_truncation():
    case, method = equations.own_straddle(0.2, 100.0, 2.0), FAMILIES["own driver, order 2"].method
    error, estimate = abs(case.value(method) - case.truth), case.estimate(method)
    assert error == pytest.approx(24.84146 - 24.5363, rel=0.01)
    assert error < estimate.truncation < 10 * error
    assert estimate.sampling + estimate.time < error


@pytest.mark.parametrize("rate", [6.0, 40.0])
def test_a_picard_iteration_that_diverges_has_no_finite_error(rate):
    bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: rate * y, lambda x: 0 * x + 1, 1.0)
    estimate = ftm.estimate_error(bsde, ftm.Method(ftm.StateChaos(1), 2, scheme=ftm.Picard(3)))
    assert not np.isfinite(estimate.total)


def test_the_estimate_is_of_the_solve_with_the_same_key_under_jit_and_vmap():
    method = ftm.Method(ftm.StateChaos(1), 1, ftm.MonteCarlo(256))
    bsde = ftm.BSDE(ftm.Brownian(0.0), LINEAR, jnp.sin, 1.0)

    @jax.jit
    @jax.vmap
    def both(key):
        return ftm.solve(bsde, method, key=key).y0, ftm.estimate_error(bsde, method, key=key)

    errors, estimate = both(jax.random.split(jax.random.key(1), 400))
    assert np.mean(np.abs(errors) <= estimate.total) >= 0.95
    assert np.corrcoef(np.abs(errors), estimate.sampling)[0, 1] > 0.5
    parts = estimate.sampling + estimate.time + estimate.truncation + estimate.rounding
    np.testing.assert_allclose(estimate.total, parts)


def test_a_failed_solve_has_no_finite_error():
    estimate = ftm.estimate_error(
        ftm.BSDE(ftm.Brownian(0.0), LINEAR, jnp.log, 1.0),
        ftm.Method(ftm.StateChaos(1), 1, ftm.MonteCarlo(256)),
    )
    assert all(np.isnan(part) for part in jax.tree.leaves(estimate))


def test_a_book_in_single_precision_is_covered_by_rounding():
    strikes, maturities = np.array([50.0, 99, 100, 101, 200]), np.array([[0], [2**-8], [1], [30]])
    with jax.enable_x64(False):
        book = ftm.European(ftm.Call(strikes), maturities)
        market = ftm.BlackScholes(100, 0.25, 0.03125)
        prices, estimate = ftm.price(book, market), ftm.price_error(book, market)
    errors = np.abs(
        np.asarray(prices) - black_scholes("call", 100, strikes, 0.25, 0.03125, maturities)
    )
    assert estimate.total.shape == (4, 5) and estimate.total.dtype == np.float32
    assert np.all(errors <= np.asarray(estimate.total) + 1e-12)
    assert np.all(np.asarray(estimate.total) < 1e-3)
    assert not np.any(estimate.time) and not np.any(estimate.truncation)


@pytest.mark.parametrize(
    ("noises", "method"),
    [
        (1, ftm.Method(ftm.PathChaos(4), 60, scheme=ftm.ImplicitEuler())),
        (1, ftm.Method(ftm.PathChaos(4), 2, ftm.Quadrature(16), ftm.ImplicitEuler())),
        (1, ftm.Method(ftm.PathChaos(1), 4096, scheme=ftm.Picard(2))),
        (1, ftm.Method(ftm.StateChaos(1024))),
        (3, ftm.Method(ftm.StateChaos(24), sampler=ftm.Quadrature(160))),
        (100, ftm.Method(ftm.StateChaos(3))),
        (400, ftm.Method(ftm.PathChaos(2), 2)),
    ],
)
def test_methods_near_the_limits_have_neighbours_within_them(noises, method):
    bsde = ftm.BSDE(ftm.Brownian(np.zeros(noises)), lambda t, x, y, z: y**2, jnp.sum, 1.0)
    problem = Problem(bsde)
    plan = defaults.plan(problem, method)
    others = [*refinement.other_steps(problem, plan, jnp.linspace(0, 1, plan.count + 1))]
    others += [other for other, _ in refinement.other_orders(problem, plan)]
    others += refinement.other_points(problem, plan)
    for other in others:
        defaults.plan(problem, other.method())
