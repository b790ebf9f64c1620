"""Equations on which the default grid is too coarse, or nearly so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy.linalg import expm
from scipy.stats import norm

import ftm_jax as ftm
from tests.markov.equations import FREE, cir_bond
from tests.references import diffusions
from tests.references.closed_forms import black_scholes
from tests.references.finite_differences import two_rate_price


def hit(drift, distance):
    forward = ftm.SDE(0.0, lambda t, x: drift, lambda t, x: 1.0)
    return ftm.BSDE(
        forward, FREE, lambda x: 0.0, 1.0, exit=ftm.Exit(lambda t, x: 1.0, lower=-distance)
    )


def chance(drift, distance):
    return norm.cdf(-distance - drift) + np.exp(
        -2 * drift * distance + norm.logcdf(drift - distance)
    )


HITS = [(50.0, 0.02), (100.0, 0.01), (-14.0, 14.0), (7.0, 0.714), (-3.0, 3.0)]


@pytest.mark.parametrize("terms", HITS)
def test_a_finer_grid_follows_where_it_is_needed(terms):
    solution = ftm.solve(hit(*terms))
    assert solution.y0 == pytest.approx(chance(*terms), rel=1e-4)
    assert (solution.method.space.order == 96) == (terms == HITS[-1])
    assert abs(solution.y0 - chance(*terms)) <= ftm.estimate_error(hit(*terms)).total < 1e-4


@jax.jit
def under_jit(drift, distance):
    return ftm.solve(hit(drift, distance)).y0


@pytest.mark.parametrize("terms", [*HITS, (1000.0, 0.001), (-100.0, 100.0)])
def test_under_jit_a_coarse_result_is_within_a_percent_or_refused(terms):
    found = under_jit(*terms)
    assert np.isnan(found) or found == pytest.approx(chance(*terms), rel=1e-2, abs=1e-6)


@pytest.mark.slow
def test_only_the_hard_contracts_of_a_book_are_priced_again():
    """Neither barrier is within reach of so strong a drift."""
    strikes, maturities = (
        np.array([[165.0, 101.0], [100.0, 130.0]]),
        np.array([[10, 0.1], [0.1, 5]]),
    )
    book, market = (
        ftm.Barrier(ftm.Put(strikes), maturities, lower=90),
        ftm.BlackScholes(100, 0.01, 0.05),
    )
    expected = black_scholes("put", 100, strikes, 0.01, 0.05, maturities)
    np.testing.assert_allclose(ftm.price(book, market), expected, rtol=2e-5, atol=1e-6)
    assert abs(jax.jit(ftm.price)(book, market)[0, 0] / expected[0, 0] - 1) > 2e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "speed", "variance", "horizon"),
    [(1000.0, 5.0, 1.0, 3.0), (0.0, -1.0, 1.0, 3.0), (1.0, -1.0, 1.0, 5.0), (1.0, 30.0, 0.0, 0.1)],
)
def test_the_second_moment_under_a_linear_drift(start, speed, variance, horizon):
    """The derivative of this noise is NaN where there is none."""
    noise = lambda t, x: jnp.sqrt(variance * (1 + 0 * x))  # noqa: E731
    bsde = ftm.BSDE(ftm.SDE(start, lambda t, x: -speed * x, noise), FREE, jnp.square, horizon)
    decay = np.exp(-2 * speed * horizon)
    expected = start**2 * decay + variance * (1 - decay) / (2 * speed)
    assert ftm.solve(bsde).y0 == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "a", [[[-20, 0], [0, 50]], [[1e5, -1e5], [-1e5, 1e5]], [[0, -100], [100, 0]]]
)
def test_a_fast_affine_part_is_exact(a):
    a, forward = np.array(a, float), ftm.SDE(0.0, lambda t, x: 0.0, lambda t, x: 1.0)
    bsde = ftm.BSDE(forward, ftm.AffineDriver(a, 0.0), lambda x: jnp.stack([x**2, 2 + x]), 1.0)
    np.testing.assert_allclose(ftm.solve(bsde).y0, expm(-a) @ [1, 2], rtol=1e-5)


def test_a_start_on_a_bound_where_the_noise_vanishes():
    terms = 0.0, 0.5, 0.04, 0.5, 5.0
    assert ftm.solve(cir_bond(*terms)).y0 == pytest.approx(diffusions.cir_bond(*terms), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 0.3])
def test_a_bound_reflects_noise_that_does_not_vanish(start):
    """cos x has no slope at 0, so it decays as it would with no bound."""
    forward = ftm.SDE(start, lambda t, x: 0.0, lambda t, x: 1.0, lower=0)
    found = ftm.solve(ftm.BSDE(forward, FREE, jnp.cos, 1.0)).y0
    assert found == pytest.approx(np.exp(-0.5) * np.cos(start), rel=1e-5)


def test_a_terminal_value_need_have_no_value_on_either_exit():
    def y0(terminal):
        exit = ftm.Exit(lambda t, x: 0.0, lower=0.0, upper=1.0)
        return ftm.solve(ftm.BSDE(ftm.Brownian(0.5), FREE, terminal, 0.1, exit=exit)).y0

    waves, x = np.pi * np.arange(1, 12), (np.arange(10**5) + 0.5) / 10**5
    sines = 2 * np.mean(np.sin(np.outer(waves, x)) * x * np.log(x), axis=1)
    expected = np.sum(sines * np.sin(waves / 2) * np.exp(-0.05 * waves**2))
    assert y0(lambda x: (1 - x) * jnp.log(1 - x)) == pytest.approx(expected, rel=1e-5)


def test_the_second_derivative_where_an_obstacle_holds_at_both_walls():
    def paid(x):
        return (x - 0.5) ** 2

    def y0(vol):
        forward = ftm.SDE(0.3, lambda t, x: 0.0, lambda t, x: vol, lower=0.0, upper=1.0)
        stop = ftm.Event(lambda t, x, y: y + ftm.positive_part(paid(x) - y))
        return ftm.solve(ftm.BSDE(forward, FREE, paid, 1.0, events=[stop])).y0

    # It is best to stop at a wall, so y is ¼ less a sine series.
    waves = np.pi * np.arange(1, 400, 2)
    terms = 8 / waves**3 * np.sin(0.3 * waves) * np.exp(-0.08 * waves**2)
    expected = np.sum(terms * (waves**2 - 0.16 * waves**4))
    assert jax.jit(jax.jacfwd(jax.jacfwd(y0)))(0.4) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("method", [None, ftm.Method(ftm.MarkovChaos(32), 8)])
def test_an_option_far_out_of_the_money_is_not_refused_under_jit(method):
    market = ftm.LocalVol(100, lambda t, spot: 0.25, 0.05)
    price = jax.jit(lambda strike: ftm.price(ftm.European(ftm.Put(strike), 0.1), market, method))
    for strike in np.arange(55, 80, 2.5):
        expected = black_scholes("put", 100, strike, 0.25, 0.05, 0.1)
        assert price(strike) == pytest.approx(expected, abs=1e-5)


def _power(volatility, where):
    """y0 as a share of its true value, where y is paid the sixth power of a lognormal state."""
    forward = ftm.SDE(1.0, lambda t, x: 0.0, lambda t, x: volatility * x, lower=0.0)
    growth, spread = 15 * volatility**2, volatility * 10**0.5
    moment = jnp.exp(10 * growth)
    if where == "terminal":
        bsde = ftm.BSDE(forward, FREE, lambda x: x**6, 10.0)
    elif where == "event":
        paid = ftm.Event(lambda t, x, y: y + x**6, [10.0])
        bsde = ftm.BSDE(forward, FREE, lambda x: 0 * x, 10.0, events=[paid])
    elif where == "past a level":
        strike = jnp.exp(3 * spread - spread**2 / 2)
        bsde = ftm.BSDE(forward, FREE, lambda x: jnp.where(x > strike, x**6, 0), 10.0)
        moment *= ndtr(6 * spread - 3)
    else:
        bsde = ftm.BSDE(forward, lambda t, x, y, z: -(x**6), lambda x: 0.0, 10.0)
        moment = (moment - 1) / growth
    return ftm.solve(bsde).y0 / moment


@pytest.mark.parametrize("where", ["terminal", "event", "past a level", "driver"])
def test_a_payment_that_outgrows_the_range_is_not_taken_for_a_remote_one(where):
    share = jax.jit(lambda volatility: _power(volatility, where))
    assert share(0.05) == pytest.approx(1, rel=1e-3)
    for volatility in np.arange(0.1, 1.05, 0.05):
        assert not abs(share(volatility) - 1) > 0.02, volatility  # a refusal is NaN


def test_a_knock_in_is_refused_if_the_option_that_it_becomes_is():
    contract = ftm.Barrier(lambda spot: (spot / 100) ** 6, 10, lower=90, upper=110, knock="in")
    price = jax.jit(lambda vol: ftm.price(contract, ftm.BlackScholes(100, vol, 0.0)))
    # It is all but sure to be knocked in.
    assert price(0.1) == pytest.approx(np.exp(150 * 0.1**2), rel=1e-3)
    assert np.isnan(price(0.4)) and np.isnan(price(0.8))


def test_a_smoothed_digital_far_out_of_the_money_is_not_refused_under_jit():
    def value(strike, width):
        bsde = ftm.BSDE(
            ftm.SDE(0.0, lambda t, x: 0.0, lambda t, x: 1.0),
            FREE,
            lambda x: ndtr((x - strike) / width),
            1.0,
        )
        return ftm.solve(bsde).y0

    value = jax.jit(value)
    for width in (0.02, 0.1):
        for strike in np.arange(4, 6.6, 0.25):  # down to a value of 4e-11
            expected = norm.sf(strike / np.hypot(1, width))
            assert value(strike, width) == pytest.approx(expected, abs=1e-6), (strike, width)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strike", "vol", "lower"), [(100, 0.2, 92), (110, 0.4, 85), (95, 0.3, 80)]
)
def test_the_estimate_of_a_knock_in_covers_the_european_that_it_becomes(strike, vol, lower):
    contract = ftm.Barrier(ftm.Call(strike), 1.5, lower=lower, knock="in")
    market = ftm.BlackScholes(100, vol, 0.04)
    image = black_scholes("call", lower**2 / 100, strike, vol, 0.04, 1.5)
    error = abs(ftm.price(contract, market) - image * (lower / 100) ** (0.08 / vol**2 - 1))
    assert error < ftm.price_error(contract, market).total < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_of_a_digital_with_two_rates_covers_its_error(seed):
    ranges = (0.1, 85, 0.3, 0.03), (0.4, 115, 2.5, 0.09)
    vol, strike, maturity, borrow = np.random.default_rng(seed).uniform(*ranges)
    terms = 100, vol, 0.01, maturity, borrow
    expected = two_rate_price(lambda s: 1.0 * (s > strike), *terms, nodes=6000, steps=600)
    contract = ftm.European(ftm.DigitalCall(strike), maturity)
    market, method = (
        ftm.BlackScholes(*terms[:3], borrow_rate=borrow),
        ftm.Method(ftm.MarkovChaos(48), 24),
    )
    error = abs(ftm.price(contract, market, method) - expected)
    assert error < ftm.price_error(contract, market, method).total < 2e-4


@pytest.mark.parametrize("vol", [3.5, 5.0])
def test_a_square_is_refused_where_the_range_has_had_to_end_short(vol):
    def solved(power):
        terminal = lambda x: jnp.exp(power * jnp.log(x))  # noqa: E731
        bsde = ftm.BSDE(ftm.GeometricBrownian(1.0, 0.0, vol), FREE, terminal, 1.0)
        return ftm.solve(bsde, ftm.Method(ftm.MarkovChaos(64)))

    assert solved(2.0).status == ftm.Status.TAILS_TOO_HEAVY
    assert solved(1.0).y0 == pytest.approx(1, rel=1e-5)


@pytest.mark.slow
def test_a_tolerance_where_long_steps_of_euler_explode():
    """The reference is Crank–Nicolson's on 8,000 nodes."""
    forward = ftm.SDE(0.1, lambda t, x: 1.5 * (x - x**3), lambda t, x: 0.9)
    bsde = ftm.BSDE(forward, FREE, lambda x: (x + 1) ** 2, 3.0)
    assert ftm.solve(bsde, tolerance=1e-6).y0 == pytest.approx(1.96608324, abs=1e-6)
    with pytest.raises(ValueError, match="rounding in float64"):
        ftm.solve(bsde, tolerance=1e-20)
