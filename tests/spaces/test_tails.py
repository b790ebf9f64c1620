"""The guards on the tails leave alone the value that events and drivers put there."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import ftm_jax as ftm
from tests.references.closed_forms import black_scholes

SPOT = ftm.GeometricBrownian(100.0, 0.0, 0.3)


def nothing(x):
    return 0 * jnp.sum(x)


def call(x, strike=300):
    return jnp.maximum(x - strike, 0)


def expected_call(time, strike=300, drift=0.0, kind="call"):
    return black_scholes(kind, 100, strike, 0.3, 0.0, time, -drift)


def paying(payment, times):
    return [ftm.Event(lambda t, x, y: y + payment(x), times)]


@pytest.mark.parametrize(("strike", "time"), [(300, 1.0), (400, 1.0), (200, 0.3), (500, 1.9)])
@pytest.mark.parametrize("rate", [0.5, -0.5])
def test_an_event_that_pays_far_out(strike, time, rate):
    events = paying(lambda x: call(x, 1.0 * strike), [time])
    bsde = ftm.BSDE(SPOT, lambda t, x, y, z: rate * y, nothing, 2.0, events=events)
    expected = np.exp(-rate * time) * expected_call(time, strike)
    assert ftm.solve(bsde).y0 == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("slope", [0.5, -0.5])
def test_a_driver_in_z_moves_the_paths_towards_the_event_or_away(slope):
    bsde = ftm.BSDE(SPOT, lambda t, x, y, z: slope * z, nothing, 2.0, events=paying(call, [1.0]))
    assert ftm.solve(bsde).y0 == pytest.approx(expected_call(1, drift=-0.3 * slope), rel=5e-3)


def test_a_quadratic_driver_after_a_far_event():
    # By Cole and Hopf, y0 = −ln E exp(−payment).
    events = paying(lambda x: jnp.minimum(call(x, 3.2), 1), [1.0])
    bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: z**2 / 2, nothing, 2.0, events=events)
    lost = quad(lambda x: -np.expm1(-min(x - 3.2, 1)) * norm.pdf(x), 3.2, 9, points=[4.2])[0]
    assert ftm.solve(bsde).y0 == pytest.approx(-np.log1p(-lost), rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "window",
    [
        lambda t: 1 + 0 * t,
        lambda t: jnp.maximum(1 - t, 0) ** 2,
        lambda t: jnp.exp(-(((t - 0.8) / 0.15) ** 2)),
    ],
    ids=["always", "early", "briefly"],
)
def test_a_driver_that_pays_far_out(window):
    bsde = ftm.BSDE(SPOT, lambda t, x, y, z: 0.5 * y - window(t) * call(x), nothing, 2.0)
    times, weights = np.polynomial.legendre.leggauss(400)
    times = times + 1
    expected = weights @ (np.exp(-times / 2) * np.asarray(window(times)) * expected_call(times))
    assert ftm.solve(bsde).y0 == pytest.approx(expected, rel=5e-3)


def test_a_rate_that_compounds_far_out():
    # Cameron and Martin: E exp(c ∫W² dt) = cos(√(2c))^(−1/2).
    bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: -0.6 * x**2 * y, lambda x: 1 + 0 * x, 1.0)
    y0 = ftm.solve(bsde, ftm.Method(steps=320)).y0
    assert y0 == pytest.approx(np.cos(1.2**0.5) ** -0.5, rel=3e-5)


def test_a_driver_that_is_not_lipschitz_stays_finite_after_a_kink():
    terminal = lambda x: jnp.clip(1 - jnp.abs(x), 0, 1)  # noqa: E731
    bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: -(y**2), terminal, 1.0)
    x = np.linspace(-8, 8, 1601)
    u, step = np.clip(1 - abs(x), 0, 1), 1 / 20_000
    for _ in range(20_000):  # explicit differences for u_t = u_xx / 2 + u²
        u[1:-1] += step * (np.diff(u, 2) / 2 / 0.01**2 + u[1:-1] ** 2)
    assert ftm.solve(bsde).y0 == pytest.approx(u[800], rel=3e-4)


def test_an_event_that_multiplies_far_out():
    events = [ftm.Event(lambda t, x, y: y * (1 + 50 * call(x)), [1.0])]
    bsde = ftm.BSDE(SPOT, lambda t, x, y, z: 0.5 * y, lambda x: 1 + 0 * x, 2.0, events=events)
    assert ftm.solve(bsde).y0 == pytest.approx((1 + 50 * expected_call(1)) / np.e, rel=2e-4)


def test_one_component_feeds_another_with_what_an_event_paid():
    events = paying(lambda x: jnp.stack([call(x), 0 * x]), [1.0])
    bsde = ftm.BSDE(
        SPOT,
        lambda t, x, y, z: jnp.stack([0.5 * y[0], -y[0]]),
        lambda x: jnp.zeros(2),
        2.0,
        events=events,
    )
    expected = expected_call(1) * np.array([np.exp(-0.5), 2 * (1 - np.exp(-0.5))])
    np.testing.assert_allclose(ftm.solve(bsde).y0, expected, rtol=2e-3)


def test_one_component_feeds_another_with_its_slope():
    events = paying(lambda x: jnp.stack([0 * x, call(x)]), [1.0])
    driver = lambda t, x, y, z: jnp.stack([y[0] - z[1], 0.0])  # noqa: E731
    bsde = ftm.BSDE(SPOT, driver, lambda x: jnp.zeros(2), 2.0, events=events)
    slope = 30 * norm.cdf(np.log(100 / 300) / 0.3 + 0.15)  # a martingale until the event
    assert ftm.solve(bsde).y0[0] == pytest.approx(-np.expm1(-1) * slope, rel=2e-3)


def test_a_slope_feeds_a_chain_of_components():
    driver = lambda t, x, y, z: jnp.stack([-z[1], 0.0, -y[0]])  # noqa: E731
    bsde = ftm.BSDE(ftm.Brownian(0.0), driver, lambda x: np.array([0, 1.0, 0]) * call(x, 3.5), 1.0)
    assert ftm.solve(bsde).y0[2] == pytest.approx(norm.sf(3.5) / 2, rel=2e-3)


def test_a_far_event_in_two_dimensions():
    events = paying(lambda x: call((x[0] + x[1]) / 2**0.5, 3.2), [1.0])
    bsde = ftm.BSDE(
        ftm.Brownian(jnp.zeros(2)), lambda t, x, y, z: 0.5 * y, nothing, 2.0, events=events
    )
    expected = np.exp(-0.5) * (norm.pdf(3.2) - 3.2 * norm.sf(3.2))
    assert ftm.solve(bsde).y0 == pytest.approx(expected, rel=2e-2)


@pytest.mark.slow
def test_a_far_event_on_paths():
    terminal = ftm.PathDependent(nothing, [1.0, 2.0])
    events = paying(lambda x: x**4, [1.0])
    bsde = ftm.BSDE(ftm.Brownian(0.0), lambda t, x, y, z: 0.2 * y, terminal, 2.0, events=events)
    method = ftm.Method(ftm.PathChaos(4), 4, ftm.Sobol(2**16))
    assert ftm.solve(bsde, method).y0 == pytest.approx(3 * np.exp(-0.2), rel=3e-3)
