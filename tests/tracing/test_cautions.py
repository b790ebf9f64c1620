"""A derivative that cannot be right warns as it is taken. Any other warning fails a test."""

import jax
import jax.numpy as jnp
import pytest

import ftm_jax as ftm

METHOD = ftm.Method(steps=2, sampler=ftm.Sobol(64))
FREE = ftm.AffineDriver(0.0, 0.0)


def step(u):
    return jnp.where(u > 0, 1.0, 0.0)


def kink(u):
    return jnp.maximum(u, 0)


def sde(x0, drift=lambda t, x: -x):
    return ftm.SDE(x0, drift, lambda t, x: 1.0)


PLACES = {
    "terminal": lambda rough, p: ftm.BSDE(ftm.Brownian(0.0), FREE, lambda x: rough(x - p), 1.0),
    "terminal can": lambda rough, p: ftm.BSDE(sde(p), FREE, rough, 1.0),
    "the drift": lambda rough, p: ftm.BSDE(sde(p, lambda t, x: rough(x)), FREE, jnp.sin, 1.0),
    "the driver": lambda rough, p: ftm.BSDE(
        ftm.Brownian(p), lambda t, x, y, z: rough(y), jnp.sin, 1.0
    ),
    "an event": lambda rough, p: ftm.BSDE(
        ftm.Brownian(p), FREE, jnp.sin, 1.0, events=[ftm.Event(lambda t, x, y: rough(x), [0.5])]
    ),
}


def derivative(order, bsde):
    """Tracing is enough to warn."""
    fn = lambda p: ftm.solve(bsde(p), METHOD).y0  # noqa: E731
    for mode in (jax.grad, jax.jacfwd)[:order]:
        fn = mode(fn)
    jax.eval_shape(fn, 0.1)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("rough", "order", "verb"), [(step, 1, "jump"), (kink, 2, "kink")])
def test_the_first_derivative_that_is_wrong_warns(place, rough, order, verb):
    derivative(order - 1, lambda p: PLACES[place](rough, p))
    with pytest.warns(RuntimeWarning, match=f"{place}.* {verb}"):
        derivative(order, lambda p: PLACES[place](rough, p))


def test_a_positive_part_at_the_horizon_warns_in_its_own_strike():
    def bsde(strike):
        event = ftm.Event(lambda t, x, y: y + ftm.positive_part(x - strike), [1.0])
        return ftm.BSDE(ftm.Brownian(0.0), FREE, jnp.sin, 1.0, events=[event])

    with pytest.warns(RuntimeWarning, match="event at the horizon can kink"):
        derivative(2, bsde)


def test_every_call_warns():
    gradient = jax.grad(lambda p: ftm.solve(PLACES["terminal"](step, p), METHOD).y0)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="kinks"):
            gradient(0.1)


@pytest.mark.parametrize(
    "bsde",
    [
        lambda p: PLACES["the driver"](ftm.positive_part, p),
        lambda p: PLACES["an event"](ftm.positive_part, p),
        lambda p: ftm.BSDE(ftm.Brownian(0.0), FREE, lambda x: p**2 * step(x), 1.0),
        lambda p: ftm.BSDE(ftm.Brownian(p), lambda t, x, y, z: step(t - 0.5) * y, jnp.sin, 1.0),
    ],
    ids=["driver", "event", "height of a jump", "time of a jump"],
)
def test_derivatives_that_move_no_hidden_kink_are_silent(bsde):
    derivative(2, bsde)


def on_nodes(terminal):
    def value(p):
        return ftm.solve(ftm.BSDE(sde(0.0), FREE, lambda x: terminal(x - p), 1.0)).y0

    jax.eval_shape(jax.jacfwd(value), 0.1)


def ladder(rungs):
    return lambda u: step(u - jnp.linspace(-2, 2, rungs)).sum()


@pytest.mark.parametrize("terminal", [ladder(9), jnp.floor], ids=["ladder", "staircase"])
def test_on_nodes_more_jumps_than_are_followed_warn(terminal):
    with pytest.warns(RuntimeWarning, match="terminal can jump"):
        on_nodes(terminal)


def test_on_nodes_the_jumps_that_are_followed_are_silent():
    on_nodes(ladder(8))


def test_a_strike_inside_a_payoff_function_warns():
    def price(strike):
        contract = ftm.European(lambda spot: step(spot - strike), 1)
        return ftm.price(contract, ftm.BlackScholes(100, 0.2, 0.03))

    with pytest.warns(RuntimeWarning, match="payoff can jump"):
        jax.eval_shape(jax.grad(price), 100.0)


def test_without_a_density_the_derivative_is_not_a_number(compile_quickly):
    def value(spot):
        forward = ftm.GeometricBrownian(jnp.stack([spot, 1.0]), 0.0, 0.2, correlation=1.0)
        bsde = ftm.BSDE(forward, FREE, lambda x: step(x[0] - x[1]), 1.0)
        return ftm.solve(bsde, METHOD).y0

    assert jnp.isnan(jax.grad(value)(1.1))
