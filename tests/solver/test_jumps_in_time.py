"""Every engine steps to the times at which a user's function jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.references.closed_forms import black_scholes, stulz

DAY = 1 / 365
METHODS = {
    "series": None,
    "grid": ftm.Method(ftm.MarkovChaos(48)),
    "paths": ftm.Method(ftm.PathChaos(2), 4, ftm.Sobol(2**12)),
    "regression": ftm.Method(ftm.FeatureChaos(4), 8, ftm.Sobol(2**12)),
    "Euler": ftm.Method(ftm.StateChaos(8), 400, scheme=ftm.ImplicitEuler()),
    "given times": ftm.Method(steps=np.linspace(0, 1, 11)),
}


def during(t, start, length, total):
    return jnp.where((t > start) & (t < start + length), total / length, 0.0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("start", "length"), [(0.86, DAY), (0.37, 0.05), (0.123, 1e-7)])
def test_a_payment_in_a_window_that_is_discounted(method, start, length):
    driver = lambda t, x, y, z: 0.2 * y - during(t, start, length, 1.0)  # noqa: E731
    found = ftm.solve(ftm.BSDE(ftm.Brownian(0.0), driver, jnp.square, 1.0), METHODS[method])
    paid = np.exp(-0.2 * start) * -np.expm1(-0.2 * length) / (0.2 * length)
    assert_allclose(found.y0, np.exp(-0.2) + paid, atol=2e-5 if method == "series" else 2e-3)


def test_a_tolerance_is_met():
    driver = lambda t, x, y, z: during(t, 0.86, DAY, 0.5) * y  # noqa: E731
    found = ftm.solve(ftm.BSDE(ftm.Brownian(0.0), driver, jnp.cos, 1.0), tolerance=1e-4)
    assert_allclose(found.y0, np.exp(-1), atol=1e-4)


@pytest.mark.parametrize("affine", [False, True])
def test_a_rate_that_steps(affine):
    rate = lambda t: jnp.where(t < 0.23, 0.02, 0.10)  # noqa: E731
    driver = ftm.AffineDriver(rate, 0.0) if affine else lambda t, x, y, z: rate(t) * y
    bsde = ftm.BSDE(ftm.GeometricBrownian(100.0, 0.03, 0.2), driver, ftm.Call(100.0), 1.0)
    exact = black_scholes("call", 100, 100, 0.2, 0.03, 1) * np.exp(0.03 - 0.02 * 0.23 - 0.077)
    assert_allclose(ftm.solve(bsde).y0, exact, atol=1e-4)


@pytest.mark.parametrize("states", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_noise_in_a_window_and_away_from_the_start(states):
    """At x0 the drift is 0 throughout, so no look at the coefficients there shows its jumps."""
    forward = ftm.SDE(
        jnp.zeros(states),
        lambda t, x: -during(t, 0.6, DAY, 0.7) * x,
        lambda t, x: jnp.eye(states) * jnp.sqrt(1 + during(t, 0.2, DAY, 0.3)),
    )
    found = ftm.solve(ftm.BSDE(forward, ftm.AffineDriver(0.0, 0.0), lambda x: x @ x, 1.0))
    variance = 0.9 * np.exp(-1.4) + DAY * -np.expm1(-1.4) / 1.4 + 0.4 - DAY
    assert_allclose(found.y0, states * variance, rtol=1e-3)


def test_a_rebate_that_is_paid_only_in_a_window():
    exit = ftm.Exit(lambda t, x: during(t, 0.4, DAY, 1.0), upper=1.0)
    bsde = ftm.BSDE(ftm.Brownian(0.0), ftm.AffineDriver(0.0, 0.0), lambda x: 0.0, 1.0, exit=exit)
    reached = 2 * jax.scipy.stats.norm.sf(np.array([0.4, 0.4 + DAY]) ** -0.5)
    assert_allclose(ftm.solve(bsde).y0, np.diff(reached)[0] / DAY, rtol=1e-2)


@pytest.mark.filterwarnings("ignore:these derivatives may be wrong")
def test_a_window_and_a_horizon_that_are_traced():
    def value(start, horizon):
        driver = ftm.AffineDriver(0.2, 0.0, lambda t, x, y, z: -during(t, start, DAY, 1.0))
        bsde = ftm.BSDE(ftm.Brownian(0.0), driver, lambda x: 0.0, horizon)
        return ftm.solve(bsde, ftm.Method(ftm.StateChaos(2), 16)).y0

    paid, traced = np.exp(-0.2 * (0.3 + DAY / 2)), jax.jit(jax.value_and_grad(value))
    assert_allclose(traced(0.3, 1.0), (paid, -0.2 * paid), rtol=1e-5)
    assert traced(0.3, 0.25)[0] == 0


def announcement(t, spot):
    return jnp.sqrt(0.04 + during(t, 1.1, DAY / 4, 0.0225))


@pytest.mark.parametrize("maturity", [10.0, pytest.param([1.0, 1.2, 10.0], marks=pytest.mark.slow)])
def test_a_local_volatility_with_a_short_event(maturity):
    maturity = np.array(maturity)
    found = ftm.price(ftm.European(ftm.Put(100), maturity), ftm.LocalVol(100, announcement, 0.03))
    vol = np.sqrt(0.04 + 0.0225 * (maturity > 1.1) / maturity)
    assert_allclose(found, black_scholes("put", 100, 100, vol, 0.03, maturity), rtol=1e-4)


@pytest.mark.slow
def test_a_local_volatility_that_changes_each_week():
    market = ftm.LocalVol(100, lambda t, spot: 0.1 + 0.2 * (jnp.floor(52 * t) % 2), 0.03)
    found = ftm.price(ftm.European(ftm.Put(100), 1), market)
    assert_allclose(found, black_scholes("put", 100, 100, 0.05**0.5, 0.03, 1), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("spike", [1.5, 3.0])
def test_two_assets_with_a_day_of_high_volatility(spike):
    """With no dividends, early exercise is worth nothing."""
    times = np.array([0.4, 0.4 + DAY, 1.0])
    vols = np.sqrt(np.cumsum(np.diff(times, prepend=0) * np.array([0.2, spike, 0.2]) ** 2) / times)
    market = ftm.BlackScholes([100, 100], ftm.Curve(times, vols), 0.03, correlation=0.3)
    found = ftm.price(ftm.Bermudan(ftm.BestOf(ftm.Call(100)), [0.7, 1.0]), market)
    assert_allclose(found, stulz("max_call", [100, 100], 100, vols[-1], 0.3, 0.03, 1), rtol=2e-4)
