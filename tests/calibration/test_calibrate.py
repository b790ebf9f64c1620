"""`calibrate` against prices from closed forms and finite differences."""

import jax
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import ftm_jax as ftm
from ftm_jax.calibration.coordinates import Chart
from ftm_jax.calibration.least_squares import directions
from tests.references.closed_forms import black_scholes, margrabe, vanilla_payoff
from tests.references.finite_differences import two_rate_price

STRIKE, MATURITY = np.linspace(80, 120, 8)[None], np.array([[0.25], [1.0], [2.0]])
BOOK = ftm.European(ftm.Call(STRIKE), MATURITY)
NAMES, TRUTH = ("vol", "rate", "dividend"), np.array([0.25, 0.04, 0.015])
NOISE = np.random.default_rng(0).normal(size=(400, 3, 8))


def calls(values=TRUTH):
    return black_scholes("call", 100, STRIKE, values[0], values[1], MATURITY, values[2])


def market(values=TRUTH):
    return ftm.BlackScholes(100, values[0], values[1], dividend=values[2])


def vector(by_name):
    return np.array([by_name[name] for name in NAMES])


def reference_fit(prices, weights=1.0):
    def residuals(values):
        return (np.sqrt(weights) * (calls(values) - prices)).ravel()

    return least_squares(residuals, TRUTH, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)


@pytest.mark.parametrize("factors", [(3, 3, 3), (1 / 3, 1 / 3, 1 / 3), (3, 1 / 3, 3), (0.1, 9, -9)])
def test_three_parameters_come_back_from_a_far_start(factors):
    fit = ftm.calibrate(market(TRUTH * factors), BOOK, calls(), NAMES)
    assert fit.converged and fit.message == "converged" and fit.undetermined == ()
    np.testing.assert_allclose(vector(vars(fit.market)), TRUTH, rtol=0, atol=1e-8)
    assert fit.residuals.shape == (3, 8) and len(fit.loss_history) == fit.iterations + 1
    assert fit.loss_history[-1] < 1e-12 < fit.loss_history[0]


@pytest.mark.parametrize(
    ("shift", "scale", "vol", "start"),
    [
        (70, 0.05, 0.6, (0.05, 0.04, 0.015)),
        (70, 0.002, 3.0, (0.1, 0.04, 0.015)),
        (0, 1, 0.25, (1e-4, 0.04, 0.015)),
        (0, 1, 0.25, (0.25, 0.04, 20)),
    ],
)
def test_a_start_where_no_price_responds_is_left(shift, scale, vol, start):
    strike, maturity = STRIKE + shift, MATURITY * scale
    prices = black_scholes("call", 100, strike, vol, 0.04, maturity, 0.015)
    fit = ftm.calibrate(market(start), ftm.European(ftm.Call(strike), maturity), prices, NAMES)
    assert fit.converged and fit.market.vol == pytest.approx(vol, abs=1e-6)
    assert np.isfinite(fit.loss_history).all() and fit.loss_history[-1] < 1e-12


def test_a_weighted_fit_and_its_errors_match_scipy():
    weights = np.random.default_rng(1).uniform(0.1, 5, (3, 8)) * (np.arange(8) != 3)
    prices = calls() + 0.3 * NOISE[0]
    fit = ftm.calibrate(market(3 * TRUTH), BOOK, prices, NAMES, weights=weights)
    best = reference_fit(prices, weights)
    variance = 2 * best.cost / (21 - 3) * np.diag(np.linalg.inv(best.jac.T @ best.jac))
    np.testing.assert_allclose(vector(fit.parameters), best.x, atol=1e-7)
    np.testing.assert_allclose(vector(fit.stderr), np.sqrt(variance), rtol=1e-5)
    np.testing.assert_allclose(fit.residuals, calls(best.x) - prices, atol=1e-5)


def test_standard_errors_cover_as_often_as_they_claim():
    fits = [ftm.calibrate(market(), BOOK, calls() + 0.05 * noise, NAMES) for noise in NOISE]
    assert all(fit.converged for fit in fits)
    scores = np.array([(vector(fit.parameters) - TRUTH) / vector(fit.stderr) for fit in fits])
    # Student's t with 21 degrees of freedom
    np.testing.assert_allclose(np.mean(np.abs(scores) < 1, axis=0), 0.671, atol=0.06)
    np.testing.assert_allclose(np.mean(np.abs(scores) < 2.08, axis=0), 0.95, atol=0.03)


def test_derivatives_by_the_quotes_match_refitting():
    prices, bump = calls() + 0.5 * NOISE[1], 1e-2 * NOISE[2]
    expected = (reference_fit(prices + bump).x - reference_fit(prices - bump).x) / 2

    def vol(prices):
        return ftm.calibrate(market(2 * TRUTH), BOOK, prices, NAMES).market.vol

    assert np.sum(jax.jit(jax.grad(vol))(prices) * bump) == pytest.approx(expected[0], rel=1e-4)


def test_changed_numbers_do_not_compile(compilations):
    ftm.calibrate(market(), BOOK, calls(), NAMES)
    compilations.clear()
    book = ftm.European(ftm.Call(STRIKE + 1), MATURITY * 2)
    ftm.calibrate(market(TRUTH * 2), book, calls() + 1, NAMES, weights=np.full((3, 8), 2.0))
    assert not compilations


def test_collinear_parameters_are_named():
    one_quote = (np.arange(24) == 12).reshape(3, 8) * 1.0
    fit = ftm.calibrate(market(2 * TRUTH), BOOK, calls(), NAMES, weights=one_quote)
    assert fit.stationary and not fit.converged and set(fit.undetermined) == set(NAMES)
    assert np.isnan(vector(fit.parameters)).all() and np.isinf(vector(fit.stderr)).all()


def test_a_weak_blind_parameter_does_not_implicate_the_others():
    jacobian = np.array([[1.0, 0.5, 1e-5], [0.2, 1.0, -1e-5]])
    seen = directions(jax.numpy.asarray(jacobian), jax.numpy.asarray(1e-15))
    assert seen.determines(np.eye(3)).tolist() == [True, True, False]


def test_every_point_is_a_correlation_matrix():
    matrix = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    chart = Chart(ftm.BlackScholes([90, 100, 110], 0.2, 0, correlation=matrix), ("correlation",))
    np.testing.assert_allclose(chart.market_at(chart.start()).correlation, matrix, atol=1e-4)
    far = chart.market_at(jax.numpy.array([30.0, -20.0, 50.0])).correlation
    assert np.linalg.eigvalsh(far).min() > 0 and (np.diag(far) == 1).all()


@pytest.mark.parametrize("prices", [0 * calls(), calls() - 200])
def test_impossible_prices_do_not_converge(prices):
    assert not ftm.calibrate(market(), BOOK, prices, NAMES).converged


def test_puts_determine_neither_the_borrowing_rate_nor_the_drift():
    prices = black_scholes("put", 100, STRIKE, 0.25, 0.04, MATURITY)
    start = ftm.BlackScholes(100, 0.5, 0.04, borrow_rate=0.07, drift=0.1)
    puts = ftm.European(ftm.Put(STRIKE), MATURITY)
    fit = ftm.calibrate(start, puts, prices, ("vol", "borrow_rate", "drift"))
    assert fit.undetermined == ("borrow_rate", "drift") and not fit.converged
    assert "borrow_rate, drift" in fit.message and np.isnan(fit.parameters["borrow_rate"])
    np.testing.assert_allclose(
        [fit.parameters["vol"], fit.market.borrow_rate, fit.market.drift], [0.25, 0.07, 0.1]
    )


@pytest.mark.slow
def test_two_rates_from_a_list_and_their_limit():
    terms = [("straddle", 95, 1.0), ("call", 100, 0.5), ("straddle", 105, 2.0), ("call", 90, 1.0)]
    payoffs = {"straddle": ftm.Straddle, "call": ftm.Call}
    contracts = [ftm.European(payoffs[kind](strike), time) for kind, strike, time in terms]
    start, names = ftm.BlackScholes(100, 0.6, 0.01), ("vol", "borrow_rate")

    prices = [two_rate_price(vanilla_payoff(k, s), 100, 0.2, 0.01, t, 0.06) for k, s, t in terms]
    fit = ftm.calibrate(start, contracts, prices, names)
    assert fit.converged and not fit.at_limit
    np.testing.assert_allclose([fit.market.vol, fit.market.borrow_rate], [0.2, 0.06], atol=2e-4)

    cheap = [black_scholes(kind, 100, strike, 0.2, 0.0, time) for kind, strike, time in terms]
    fit = ftm.calibrate(start, contracts, cheap, names)
    assert fit.converged and fit.at_limit and fit.market.borrow_rate == 0.01


@pytest.mark.slow
def test_correlation_from_baskets():
    spots, vols, maturity = np.array([100.0, 95.0]), np.array([0.2, 0.3]), np.array([0.5, 1, 2])
    prices = [margrabe(spots, vols, 0.6, 0.03, time) for time in maturity]
    book = ftm.European(ftm.Basket(ftm.Call(0), [1, -1]), maturity)
    fit = ftm.calibrate(ftm.BlackScholes(spots, vols, 0.03), book, prices, "correlation")
    assert fit.converged and fit.market.correlation == pytest.approx(0.6, abs=1e-3)


def test_an_optimisers_schedule_is_read_anew():
    rate = 0.0
    adam, start = optax.adam(lambda count: rate), market(TRUTH * (1.2, 1, 1))
    assert not ftm.calibrate(start, BOOK, calls(), optimiser=adam, max_iterations=400).converged
    rate = 0.05
    fit = ftm.calibrate(start, BOOK, calls(), optimiser=adam, max_iterations=400)
    assert fit.converged and fit.market.vol == pytest.approx(0.25, abs=1e-4)


def test_another_optimiser_in_single_precision():
    with jax.enable_x64(False):
        adam, start = optax.adam(0.05), market(TRUTH * (3, 1, 1))
        fit = ftm.calibrate(start, BOOK, calls(), optimiser=adam, max_iterations=400)
        assert fit.converged and fit.market.vol.dtype == np.float32
        assert float(fit.market.vol) == pytest.approx(0.25, abs=1e-4)
        far = market(TRUTH * (1e-6, 1, 1))
        fit = ftm.calibrate(far, BOOK, calls(), optimiser=adam, max_iterations=400)
        assert float(fit.market.vol) == pytest.approx(0.25, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"parameters": ("volatility",)}, "must name some of vol"),
        ({"parameters": ()}, "must name some of vol"),
        ({"parameters": ("vol", "vol")}, "twice"),
        ({"parameters": "correlation"}, "several assets"),
        ({"prices": np.ones(5)}, r"one entry for each contract, shape \(3, 8\)"),
        ({"prices": calls() * np.nan}, "prices must be finite"),
        ({"weights": -calls()}, "weights must be zero or positive"),
        ({"weights": 0}, "weights must be positive"),
        ({"contracts": []}, "empty"),
        ({"contracts": [ftm.Call(100)]}, "contract must be"),
        ({"market": ftm.BlackScholes(100, 0, 0)}, "starts from must be positive"),
        ({"optimiser": "adam"}, "from optax"),
        ({"max_iterations": -1}, "max_iterations"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ftm.calibrate(**{"market": market(), "contracts": BOOK, "prices": calls(), **change})
