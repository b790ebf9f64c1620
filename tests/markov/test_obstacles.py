"""Reflected equations: y is held above one obstacle, below another, or between the two."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ftm_jax as ftm
from tests.markov.equations import FREE
from tests.references.finite_differences import two_rate_greeks, two_rate_price


def put(x):
    return jnp.maximum(100 - x, 0)


def on_stock(obstacle, spot=100.0, vol=0.4, terminal=put):
    stock = ftm.GeometricBrownian(spot, 0.06, vol)
    return ftm.BSDE(stock, ftm.AffineDriver(0.06, 0.0), terminal, 0.5, obstacle=obstacle)


def american(spot=100.0, vol=0.4, dividend=0.0, fn=two_rate_price):
    payoff = lambda s: np.maximum(100 - s, 0)  # noqa: E731
    return fn(payoff, spot, vol, 0.06, 0.5, dividend=dividend, american=True)


def test_an_american_put_and_its_mirror_image():
    below = ftm.solve(on_stock(ftm.Obstacle(lower=lambda t, x: put(x))))
    above = on_stock(ftm.Obstacle(upper=lambda t, x: -put(x)), terminal=lambda x: -put(x))
    assert_allclose([below.y0, -ftm.solve(above).y0], american(), rtol=2e-5)
    assert_allclose(below.at(0.2, 60.0), (40, -0.4 * 60))


def game(spot, penalty=5.0):
    obstacle = ftm.Obstacle(lambda t, x: put(x), lambda t, x: put(x) + penalty)
    return ftm.solve(on_stock(obstacle, spot))


def test_a_put_that_its_writer_may_cancel():
    """The reference is policy iteration on finite differences."""
    assert_allclose(game(110.0).y0, 3.6492, atol=3e-4)
    assert_allclose(game(100.0).y0, 5)
    assert_allclose(game(100.0, penalty=50.0).y0, american(), rtol=5e-5)


def at_a_moving_kink(side, level, speed, decay=1.5):
    """y = exp(decay · (x − level − speed · t)) up to that line, on which it meets a peak."""

    def beyond(t, x):
        return x - level - speed * t

    bound = lambda t, x: side * jnp.minimum(1 + 2 * decay * beyond(t, x), 1)  # noqa: E731
    bsde = ftm.BSDE(
        ftm.Brownian(0.0),
        ftm.AffineDriver(decay**2 / 2 - decay * speed, 0.0),
        lambda x: side * jnp.exp(decay * jnp.minimum(beyond(1.0, x), 0)),
        1.0,
        obstacle=ftm.Obstacle(lower=bound) if side > 0 else ftm.Obstacle(upper=bound),
    )
    return side * ftm.solve(bsde).y0


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("level", "speed"), [(0.5, 0.3), (0.8, -0.6), (0.33, 0.0)])
def test_a_kink_that_moves(side, level, speed):
    assert_allclose(at_a_moving_kink(side, level, speed), np.exp(-1.5 * level), rtol=5e-5)


@pytest.mark.slow
def test_the_derivatives_in_the_place_of_a_kink():
    found = jax.grad(at_a_moving_kink, (1, 2))(1, 0.5, 0.3)
    assert_allclose(found, (-1.5 * np.exp(-0.75), 0), atol=2e-3)


@pytest.mark.parametrize("moves", [False, True])
def test_a_payment_on_touching_a_line(moves):
    line = (lambda t: 0.7 + 0.4 * t) if moves else (lambda t: 0.7)
    obstacle = ftm.Obstacle(lambda t, x: jnp.where(x > line(t), 1.0, 0.0))
    found = ftm.solve(ftm.BSDE(ftm.Brownian(0.0), FREE, lambda x: 0.0, 1.0, obstacle=obstacle))
    speed = 0.4 * moves
    exact = norm.sf(0.7 + speed) + np.exp(-1.4 * speed) * norm.sf(0.7 - speed)
    assert_allclose(found.y0, exact, rtol=2e-4)


def test_an_obstacle_that_is_there_for_a_moment():
    obstacle = ftm.Obstacle(lambda t, x: jnp.where(jnp.abs(t - 0.4) < 1e-6, 0.0, -jnp.inf))
    found = ftm.solve(ftm.BSDE(ftm.Brownian(0.0), FREE, lambda x: x, 1.0, obstacle=obstacle))
    assert_allclose(found.y0, (0.4 / (2 * np.pi)) ** 0.5, rtol=1e-4)


def convertible(hazard):
    def accrued(t):
        return 8 * (t % 0.5)

    obstacle = ftm.Obstacle(
        lower=lambda t, x: x, upper=lambda t, x: jnp.where(t >= 2, 110 + accrued(t), jnp.inf)
    )
    events = [
        ftm.Event(lambda t, x, y: jnp.maximum(y, 105), [3.0]),
        ftm.Event(lambda t, x, y: y + 4, np.arange(1, 10) / 2),
    ]
    return ftm.BSDE(
        ftm.GeometricBrownian(100.0, 0.05 + hazard, 0.2),
        ftm.AffineDriver(0.05 + hazard, 0.0),
        lambda x: jnp.maximum(x, 104),
        5.0,
        events=events,
        obstacle=obstacle,
    )


@pytest.mark.parametrize(("hazard", "published"), [(0.0, 125.9529), (0.02, 122.7316)])
def test_a_convertible_bond(hazard, published):
    """Ayache, Forsyth and Vetzal, "Valuation of Convertible Bonds with Credit Risk" (2003)."""
    assert_allclose(ftm.solve(convertible(hazard)).y0, published, atol=0.005)


@pytest.mark.slow
def test_greeks_to_second_order():
    def value(terms):
        return ftm.solve(on_stock(ftm.Obstacle(lambda t, x: put(x)), *terms)).y0

    terms, expected = jnp.array([100.0, 0.4]), american(fn=two_rate_greeks)
    assert_allclose(jax.grad(value)(terms), [expected["delta"], expected["vega"]], rtol=5e-4)
    assert_allclose(jax.hessian(value)(terms)[0, 0], expected["gamma"], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "rtol"), [(2, 1e-3), pytest.param(3, 5e-3, marks=pytest.mark.longest)]
)
def test_a_put_on_a_geometric_mean(states, rtol):
    mean = lambda x: jnp.exp(jnp.log(x).mean())  # noqa: E731
    obstacle = ftm.Obstacle(lambda t, x: put(mean(x)))
    bsde = on_stock(obstacle, jnp.full(states, 100.0), terminal=lambda x: put(mean(x)))
    exact = american(vol=0.4 / states**0.5, dividend=0.08 * (1 - 1 / states))
    assert_allclose(ftm.solve(bsde).y0, exact, rtol=rtol)


@pytest.mark.slow
def test_two_obstacles_on_the_first_of_two_states():
    obstacle = ftm.Obstacle(lambda t, x: put(x[0]), lambda t, x: put(x[0]) + 5)
    bsde = on_stock(obstacle, jnp.array([110.0, 1.0]), terminal=lambda x: put(x[0]))
    assert_allclose(ftm.solve(bsde).y0, 3.6492, rtol=2e-3)


def constant(obstacle, terminal=(0.0, 0.0, 0.0)):
    bsde = ftm.BSDE(ftm.Brownian(0.0), FREE, lambda x: jnp.array(terminal), 1.0, obstacle=obstacle)
    return ftm.solve(bsde, ftm.Method(ftm.MarkovChaos(8), 4))


def test_each_component_has_its_own_bounds_and_the_lower_wins():
    found = constant(ftm.Obstacle([-np.inf, -5, 2], [np.inf, -1, 1]))
    assert_allclose(found.y0, [0, -1, 2], atol=1e-12)


def test_a_bound_that_is_nan_fails_the_solve():
    found = constant(ftm.Obstacle(lambda t, x: jnp.sqrt(jnp.abs(t - 0.5) - 0.3) - 9))
    assert found.status != ftm.Status.OK


def test_bad_input():
    with pytest.raises(ValueError, match="needs a bound"):
        ftm.Obstacle()
    with pytest.raises(TypeError, match="upper must be a real number"):
        ftm.Obstacle(upper="high")
    with pytest.raises(TypeError, match="obstacle must be Obstacle"):
        on_stock(put)
    with pytest.raises(ValueError, match=r"lower bound must return .* shape \(3,\), got \(2,\)"):
        constant(ftm.Obstacle(lambda t, x: jnp.zeros(2)))
    with pytest.raises(ValueError, match="a function of x.horizon."):
        on_stock(ftm.Obstacle(0.0), terminal=ftm.PathDependent(jnp.mean, [0.2, 0.5]))
    with pytest.raises(ValueError, match="at most 3 states, got 4; hold y on dates"):
        on_stock(ftm.Obstacle(0.0), jnp.ones(4))
