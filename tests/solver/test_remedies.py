"""Each remedy that the message of a failure names is applied, and works."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import ftm_jax as ftm
from ftm_jax import BSDE, AffineDriver, Brownian, MarkovChaos, Method, StateChaos, Status

NO_DRIVER = AffineDriver(0.0, 0.0)


def series(steps):
    return Method(StateChaos(8), steps, ftm.Quadrature(48))


def stiff(driver=lambda t, x, y, z: 30 * (y - 1)):
    return BSDE(Brownian(0.0), driver, jnp.cos, 1.0)


def turning(t, x, y, z):
    return jnp.stack([30 * y[1], -30 * y[0]])


def oscillator():
    return BSDE(Brownian(0.0), turning, lambda x: jnp.stack([jnp.cos(x), 0 * x]), 1.0)


def pushed(driver=lambda t, x, y, z: 9 * z):
    return BSDE(Brownian(0.0), driver, jnp.square, 1.0)


def growing(dtype):
    forward = Brownian(np.zeros((), dtype))
    return BSDE(forward, NO_DRIVER, lambda x: jnp.exp(100 + x) * np.exp(-50.0).item() ** 2, 1.0)


def heavy(horizon=1.0, cap=np.inf):
    return BSDE(Brownian(0.0), NO_DRIVER, lambda x: jnp.minimum(jnp.exp(5 * x), cap), horizon)


def exploding(horizon=1.0, exit=None, **bounds):
    forward = ftm.SDE(1.0, lambda t, x: 3 * x**2, lambda t, x: 0.1, **bounds)
    return BSDE(forward, NO_DRIVER, jnp.ones_like, horizon, exit=exit)


GRID = Method(MarkovChaos(64))
CAPPED = np.exp(12.5) * norm.cdf(-5) + 0.5
# The words of the message; the equation and method that fail; those that follow its advice; y0.
REMEDIES = {
    Status.STEP_TOO_LONG: [
        ("more steps", (stiff(), series(4)), (stiff(), series(64)), 1.0),
        (
            "in MarkovChaos a higher order with them",
            (oscillator(), Method(MarkovChaos(16), 16)),
            (oscillator(), Method(MarkovChaos(32), 128)),
            np.exp(-0.5) * np.array([np.cos(30), np.sin(30)]),
        ),
        (
            "into an AffineDriver",
            (stiff(lambda t, x, y, z: 30 * y), series(4)),
            (stiff(AffineDriver(30.0, 0.0)), series(4)),
            np.exp(-30.5),
        ),
    ],
    Status.NOT_FINITE: [
        (
            "double precision",
            (growing("float32"), series(1)),
            (growing("float64"), series(1)),
            np.exp(0.5),
        )
    ],
    Status.SHIFT_TOO_LARGE: [
        ("AffineDriver's b", (pushed(), series(16)), (pushed(AffineDriver(0, 9)), series(1)), 82.0),
        ("MarkovChaos", (pushed(), series(16)), (pushed(), GRID), 82.0),
    ],
    Status.TAILS_TOO_HEAVY: [
        ("shorten the time", (heavy(), GRID), (heavy(0.1), GRID), np.exp(1.25)),
        ("cap the value", (heavy(), GRID), (heavy(cap=1.0), Method(StateChaos(4))), CAPPED),
    ],
    Status.NO_RANGE: [
        ("shorten the horizon", (exploding(), GRID), (exploding(0.05), GRID), 1.0),
        ("its bounds", (exploding(), GRID), (exploding(upper=10.0), GRID), 1.0),
        (
            "an Exit",
            (exploding(), GRID),
            (exploding(exit=ftm.Exit(lambda t, x: 1.0, upper=10.0)), GRID),
            1.0,
        ),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("status", "words", "failing", "mended", "truth"),
    [pytest.param(s, *row, id=row[0]) for s, rows in REMEDIES.items() for row in rows],
)
def test_a_remedy_works(status, words, failing, mended, truth):
    assert ftm.solve(*failing).status == status and words in status.message
    np.testing.assert_allclose(ftm.solve(*mended).y0, truth, rtol=1e-2)
