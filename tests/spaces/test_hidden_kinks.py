"""Derivatives in a Gaussian process, of terminal values that kink or jump without saying so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ftm_jax as ftm
from tests.references.closed_forms import black_scholes, geometric_asian, geometric_basket

RATE, DATES = 0.03, np.array([0.25, 0.5, 0.75, 1.0])
DISCOUNT = ftm.AffineDriver(RATE, 0.0)
PAYOFFS = {
    "call": lambda level: jnp.maximum(level - 103, 0),
    "digital_call": lambda level: jnp.where(level > 103, 1.0, 0.0),
}


def geometric(levels):
    return jnp.exp(jnp.mean(jnp.log(levels)))


def derivatives(value, point):
    """The gradient and the Hessian."""

    def slope(point):
        return (jax.grad(value)(point),) * 2

    return jax.jit(jax.jacfwd(slope, has_aux=True))(jnp.asarray(point))[::-1]


def differences(value, point):
    point = np.asarray(point)
    steps = np.diag(3e-4 * point)

    def slope(fn, at):
        return np.array([(fn(at + h) - fn(at - h)) / (2 * h.sum()) for h in steps])

    return slope(value, point), slope(lambda at: slope(value, at), point)


def assert_derivatives(value, exact, point, first, second):
    """Each to a share of the largest of its order, per relative move of the parameters."""
    scales = np.asarray(point), np.outer(point, point)
    pairs = zip(derivatives(value, point), differences(exact, point), strict=True)
    for (found, expected), scale, share in zip(pairs, scales, (first, second), strict=True):
        assert_allclose(found * scale, expected * scale, atol=share * abs(expected * scale).max())


@pytest.mark.slow
def test_the_delta_of_an_autocallable():
    def note(path):
        value = jnp.where(path[2] >= 70, 100, path[2]) * np.exp(-3 * RATE)
        for year, payment in ((3, 124), (2, 116), (1, 108)):
            value = jnp.where(path[year - 1] >= 100, payment * np.exp(-year * RATE), value)
        return value

    def value(spot):
        forward, terminal = (
            ftm.GeometricBrownian(spot, RATE, 0.25),
            ftm.PathDependent(note, [1, 2, 3]),
        )
        return ftm.solve(ftm.BSDE(forward, ftm.AffineDriver(0.0, 0.0), terminal, 3.0)).y0

    price, delta = jax.jit(jax.value_and_grad(value))(100.0)
    # By a recursion with Gauss–Legendre rules, good to 1e-8.
    assert price == pytest.approx(94.7606011, rel=5e-4)
    assert delta == pytest.approx(0.444008943, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PAYOFFS)
@pytest.mark.parametrize("assets", [1, 2, 3, 5, 20])
def test_several_assets(kind, assets):
    def value(p):
        spot, vol, correlation, maturity = p
        forward = ftm.GeometricBrownian(jnp.full(assets, spot), RATE, vol, correlation)
        bsde = ftm.BSDE(forward, DISCOUNT, lambda x: PAYOFFS[kind](geometric(x)), maturity)
        return ftm.solve(bsde).y0

    def exact(p):
        spots, vols = (np.full(assets, x) for x in p[:2])
        return geometric_basket(kind, spots, 103, vols, p[2], RATE, p[3])

    assert_derivatives(value, exact, [100, 0.3, 0.4, 1.5], 5e-3, 3e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PAYOFFS)
def test_a_function_of_the_path(kind):
    def value(p):
        spot, vol, drift, maturity = p
        terminal = ftm.PathDependent(lambda path: PAYOFFS[kind](geometric(path)), maturity * DATES)
        forward = ftm.GeometricBrownian(spot, drift, vol)
        return ftm.solve(ftm.BSDE(forward, DISCOUNT, terminal, maturity)).y0

    def exact(p):
        return geometric_asian(kind, p[0], 103, p[1], RATE, p[3] * DATES, RATE - p[2])

    assert_derivatives(value, exact, [100, 0.3, 0.05, 1.5], 5e-3, 3e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PAYOFFS)
def test_random_points_in_one_dimension(kind):
    def value(p):
        bsde = ftm.BSDE(ftm.GeometricBrownian(p[0], RATE, p[1]), DISCOUNT, PAYOFFS[kind], 1.0)
        return ftm.solve(bsde, ftm.Method(ftm.StateChaos(2), 1, ftm.Sobol(2**16))).y0

    assert_derivatives(
        value, lambda p: black_scholes(kind, p[0], 103, p[1], RATE, 1), [100, 0.3], 1e-3, 3e-3
    )


def test_a_kink_in_an_event_at_the_horizon(compile_quickly):
    def value(start):
        events = [ftm.Event(lambda t, x, y: y + ftm.positive_part(x[0] + x[1]), [0.5, 1.0])]
        forward, free = ftm.Brownian(jnp.stack([start, 0.0])), ftm.AffineDriver(0.0, 0.0)
        bsde = ftm.BSDE(forward, free, lambda x: 0 * x[0], 1.0, events=events)
        return ftm.solve(bsde, ftm.Method(ftm.StateChaos(8), 2)).y0

    expected = norm.pdf(0.3, scale=[1, 2**0.5]).sum()
    assert jax.jit(jax.jacfwd(jax.jacfwd(value)))(0.3) == pytest.approx(expected, rel=5e-3)


@pytest.mark.slow
def test_a_jump_under_a_nonlinear_driver():
    def value(p):
        forward = ftm.Brownian(jnp.stack([p[0], 0.0]), p[1])
        terminal = lambda x: jnp.where(x[0] + 0.5 * x[1] > 1, 1.0, 0.0)  # noqa: E731
        return ftm.solve(ftm.BSDE(forward, lambda t, x, y, z: z @ z / 4, terminal, 1.0)).y0

    def exact(p):  # by Cole and Hopf
        return -2 * np.log1p(np.expm1(-0.5) * norm.sf((1 - p[0]) / (p[1] * 1.25**0.5)))

    assert_derivatives(value, exact, [0.6, 0.9], 1e-2, 2e-2)


@pytest.mark.parametrize(
    "smooth",
    [
        lambda x: jnp.sin(x @ x),
        lambda x: jax.nn.softplus(x.sum()) + jax.nn.sigmoid(x[0]),
        jax.nn.logsumexp,
        lambda x: jax.scipy.stats.norm.cdf(x.sum()) + jax.nn.softmax(x)[0],
        lambda x: jnp.linalg.norm(x) ** 2 + x[np.array([2, 0])].prod(),
    ],
)
def test_smooth_values_keep_their_pathwise_derivatives(smooth, compile_quickly):
    """With so few points, only those match the differences of the estimate itself."""

    @jax.jit
    def value(p):
        bsde = ftm.BSDE(ftm.Brownian(p[0] + jnp.zeros(4), p[1]), DISCOUNT, smooth, 1.0)
        return ftm.solve(bsde, ftm.Method(ftm.StateChaos(1), 1, ftm.MonteCarlo(64))).y0

    assert_derivatives(value, value, [0.3, 0.8], 1e-3, 1e-3)
