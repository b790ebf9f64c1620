"""The default method on one state, against independent references."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import ftm_jax as ftm
from tests.markov.equations import FREE, call, cir_bond, drawn, spot
from tests.references import diffusions
from tests.references.closed_forms import black_scholes

CIR = [
    (0.03, 0.5, 0.04, 0.1, 5.0),
    (0.03, 0.5, 0.04, 0.5, 5.0),
    (0.03, 0.2, 0.04, 0.3, 30.0),
    (0.03, 25.0, 0.04, 0.5, 10.0),
    (0.0, 1.0, 0.04, 0.3, 2.0),
    (2.0, 0.5, 0.04, 0.02, 2.0),
]


@pytest.mark.parametrize("terms", CIR)
def test_cir_bonds(terms):
    solution = ftm.solve(cir_bond(*terms))
    assert isinstance(solution.method.space, ftm.MarkovChaos)
    assert_allclose(solution.y0, diffusions.cir_bond(*terms), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("terms", CIR)
def test_a_guarded_root_needs_no_bound(terms):
    bsde = cir_bond(*terms, root=lambda x: jnp.sqrt(jnp.maximum(x, 0)), lower=None)
    assert_allclose(ftm.solve(bsde).y0, diffusions.cir_bond(*terms), rtol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_drawn_nonlinear_equations(seed):
    bsde, y, z = drawn(1, seed)
    solution = ftm.solve(bsde)
    assert_allclose(solution.y0, y(0.0, bsde.forward.x0), rtol=1e-5)
    assert_allclose(solution.z0, z(0.0, bsde.forward.x0), atol=2e-5)


@pytest.mark.parametrize(
    ("start", "drift", "vol", "strike", "maturity"),
    [
        (1e-4, 0.05, 0.2, 1.3e-4, 1.0),
        (1e6, 0.05, 0.2, 1e6, 0.01),
        (100.0, 0.05, 1.0, 100.0, 4.0),
        (100.0, 1.0, 0.03, 730.0, 2.0),
        (100.0, -1.0, 0.05, 13.0, 2.0),
        (100.0, 0.1, 0.01, 110.0, 1.0),
    ],
)
def test_calls_at_any_scale_and_drift(start, drift, vol, strike, maturity):
    bsde = ftm.BSDE(spot(start, drift, vol), ftm.AffineDriver(drift, 0.0), call(strike), maturity)
    expected = black_scholes("call", start, strike, vol, drift, maturity)
    assert_allclose(ftm.solve(bsde).y0, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "speed", "mean", "vol", "horizon"),
    [
        (0.0, 25.0, 0.0, 1.0, 1.0),
        (0.0, 200.0, 0.0, 1.0, 5.0),
        (50.0, 25.0, 0.0, 1.0, 1.0),
        (50.0, 5.0, 0.0, 1.0, 1.0),
        (20.0, 3.0, 0.0, 0.3, 1.0),
        (0.0, 1e-3, 1e6, 1.0, 1.0),
        (1e6, 1.0, 1e6, 1.0, 1.0),
    ],
)
def test_mean_reversion_from_near_and_far(start, speed, mean, vol, horizon):
    deviation = vol * np.sqrt(-np.expm1(-2 * speed * horizon) / (2 * speed))
    strike = mean + (start - mean) * np.exp(-speed * horizon) + deviation / 2
    forward = ftm.SDE(start, lambda t, x: speed * (mean - x), lambda t, x: vol)
    expected = deviation * (norm.pdf(0.5) - norm.sf(0.5) / 2)
    assert_allclose(
        ftm.solve(ftm.BSDE(forward, FREE, call(strike), horizon)).y0, expected, rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("depth", "vol", "start", "horizon"),
    [(1.0, 0.7, 0.2, 2.0), (1.0, 0.3, 0.1, 5.0), (8.0, 1.0, -1.0, 10.0), (4.0, 0.5, 0.05, 1.0)],
)
def test_a_double_well(depth, vol, start, horizon):
    forward = ftm.SDE(start, lambda t, x: depth * (x - x**3), lambda t, x: vol)
    found = ftm.solve(ftm.BSDE(forward, FREE, lambda x: jnp.exp(x), horizon)).y0
    potential = lambda x: depth * (x**4 / 4 - x**2 / 2)  # noqa: E731
    expected = diffusions.in_a_potential(potential, vol, np.exp, start, horizon, 2.4 + abs(start))
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("legs", "maturity", "expected"),
    [
        ((2.0, -1.0, 100.0, 0.0, 100.0), 2.0, 24.84146),
        ((-2.0, 1.0, 100.0, 0.0, 100.0), 2.0, -20.12998),
        ((1.0, 0.0, 95.0, -2.0, 105.0), 0.25, 2.958454),
    ],
)
def test_two_rates(legs, maturity, expected):
    """The references are by Crank–Nicolson with policy iteration, on 8,001 nodes."""
    calls, forwards, strike, others, other_strike = legs

    def payoff(x):
        return calls * call(strike)(x) + forwards * (x - strike) + others * call(other_strike)(x)

    def driver(t, x, y, z):
        return 0.01 * y + 0.2 * z - 0.05 * jnp.maximum(z / 0.2 - y, 0)

    bsde = ftm.BSDE(spot(100.0, 0.05, 0.2), driver, payoff, maturity)
    assert_allclose(ftm.solve(bsde).y0, expected, rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0.5, 8.0, -8.0])
@pytest.mark.parametrize("affine", [True, False])
def test_the_range_follows_a_drivers_slope_in_z(slope, affine):
    driver = ftm.AffineDriver(0.0, slope) if affine else lambda t, x, y, z: slope * z
    bsde = ftm.BSDE(ftm.SDE(0.0, lambda t, x: 0.0, lambda t, x: 1.0), driver, call(-slope), 1.0)
    assert_allclose(ftm.solve(bsde).y0, norm.pdf(0), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.1, 1.0, 1.5])
def test_a_driver_that_jumps_in_the_state(level):
    forward = ftm.SDE(0.0, lambda t, x: 0.0, lambda t, x: 1.0)
    bsde = ftm.BSDE(forward, lambda t, x, y, z: -jnp.where(x > level, 1.0, 0.0), lambda x: 0.0, 1.0)
    expected = (1 + level**2) * norm.sf(level) - level * norm.pdf(level)
    assert_allclose(ftm.solve(bsde).y0, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("knots", "vols"),
    [([0.1, 2.0], [0.4, 0.1, 9.0]), ([0.37, 0.38], [0.2, 0.9, 0.3]), ([0.5, 0.9], [0.0, 0.0, 0.3])],
)
def test_a_volatility_that_jumps_in_time(knots, vols):
    knots, vols = np.array(knots), np.array(vols)
    forward = ftm.SDE(
        100.0, lambda t, x: 0.0, lambda t, x: jnp.take(vols, jnp.searchsorted(knots, t)) * x
    )
    variance = np.diff(np.minimum([0, *knots, 1], 1)) @ vols**2
    found = ftm.solve(ftm.BSDE(forward, FREE, call(100.0), 1.0)).y0
    assert_allclose(found, black_scholes("call", 100, 100, variance**0.5, 0, 1), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [10.0, 50.0, 70.0, 100.0])
def test_a_stiff_driver_is_right_or_fails(size):
    forward = ftm.SDE(0.0, lambda t, x: -x, lambda t, x: 1.0)
    solution = ftm.solve(ftm.BSDE(forward, lambda t, x, y, z: y**3, lambda x: size, 1.0))
    failed = size > 10 and solution.status == ftm.Status.STEP_TOO_LONG
    assert failed or solution.y0 == pytest.approx((2 + size**-2) ** -0.5, rel=1e-3)


@pytest.mark.slow
def test_noise_that_grows_faster_than_the_state():
    """x is the inverse of a Bessel process in three dimensions, whose density is known."""
    forward = ftm.SDE(1.0, lambda t, x: 0.0, lambda t, x: 0.5 * x**2, lower=0)
    found = ftm.solve(ftm.BSDE(forward, FREE, lambda x: jnp.maximum(1 - x, 0), 5.0)).y0
    density = lambda r: r * (norm.pdf(r, 1, 1.25**0.5) - norm.pdf(r, -1, 1.25**0.5))  # noqa: E731
    assert_allclose(found, quad(lambda r: (1 - 1 / r) * density(r), 1, 20)[0], rtol=1e-4)


@pytest.mark.slow
def test_a_system():
    """y[0] + i y[1] is a multiple of exp(i x), so z[1] = y[0], and the driver is i y."""
    forward = ftm.SDE(0.3, lambda t, x: 0.0, lambda t, x: 1.0)
    driver = ftm.AffineDriver(
        np.array([[0.0, -0.5], [0.5, 0.0]]), 0.0, lambda t, x, y, z: jnp.stack([-y[1], z[1]]) / 2
    )
    bsde = ftm.BSDE(forward, driver, lambda x: jnp.stack([jnp.cos(x), jnp.sin(x)]), 1.0)
    assert_allclose(
        ftm.solve(bsde).y0, np.exp(-0.5) * np.array([np.cos(-0.7), np.sin(-0.7)]), rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("order", [37, 50, 100])
def test_any_order_has_that_many_nodes_and_one_more(order):
    bsde = ftm.BSDE(ftm.GeometricBrownian(100.0, 0.0, 0.2), FREE, ftm.DigitalCall(105), 1.0)
    solution = ftm.solve(bsde, ftm.Method(ftm.MarkovChaos(order)))
    assert solution.coefficients.shape == (len(solution.times), order + 1)
    assert_allclose(solution.y0, black_scholes("digital_call", 100, 105, 0.2, 0, 1), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [ftm.ImplicitEuler(), ftm.Picard(8)])
def test_schemes_of_first_order(scheme):
    bsde, y, _ = drawn(1, 0)
    methods = (ftm.Method(ftm.MarkovChaos(48), steps, scheme=scheme) for steps in (100, 200))
    rough, fine = (ftm.solve(bsde, method).y0 - y(0.0, bsde.forward.x0) for method in methods)
    assert rough / fine == pytest.approx(2, rel=0.05) and abs(fine) < 1e-2
