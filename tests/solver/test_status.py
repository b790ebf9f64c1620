"""A solve that fails says so, and gives NaN in place of a plausible number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax import Status


def discounting(rate, t, x, y, z):
    return rate * y


def shifted_log(shift, x):
    return jnp.log(shift + x**2)


def one(x):
    return 1.0


def solve(driver, terminal, scheme):
    method = ftm.Method(ftm.StateChaos(2), 4, ftm.MonteCarlo(64), scheme)
    return ftm.solve(ftm.BSDE(ftm.Brownian(0.0), driver, terminal, 1.0), method)


def assert_failed(solution, status):
    assert Status(int(solution.status)) == status
    for part in (solution.y0, solution.z0, solution.coefficients):
        assert np.isnan(np.asarray(part)).all()


SCHEMES = [ftm.ImplicitEuler(), ftm.SecondOrder(), ftm.Picard(8)]
each_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)


@pytest.mark.parametrize("scheme", SCHEMES[:2], ids=["ImplicitEuler", "SecondOrder"])
@pytest.mark.parametrize("rate", [6.0, 40.0, -6.0, -40.0])
def test_a_step_too_long_for_the_driver(scheme, rate):
    solution = solve(Partial(discounting, rate), Partial(shifted_log, 2.0), scheme)
    assert_failed(solution, Status.STEP_TOO_LONG)
    assert "more steps" in Status.STEP_TOO_LONG.message


@each_scheme
def test_a_step_that_is_short_enough(scheme):
    assert solve(Partial(discounting, 0.5), Partial(shifted_log, 2.0), scheme).status == Status.OK


@each_scheme
def test_a_terminal_value_that_is_nan_at_some_points(scheme):
    solution = solve(Partial(discounting, 0.5), Partial(shifted_log, -0.1), scheme)
    assert_failed(solution, Status.NOT_FINITE)


def test_a_stiff_affine_part_is_solved_exactly_unless_it_flips_the_sign():
    euler = ftm.ImplicitEuler()
    assert_allclose(solve(ftm.AffineDriver(40, 0), one, euler).y0, 11.0**-4)
    assert_failed(solve(ftm.AffineDriver(-6, 0), one, euler), Status.STEP_TOO_LONG)


def test_a_solution_that_blows_up_is_not_a_number():
    # y' = −y² from y(1) = 2 has a pole at t = 1/2.
    solution = solve(lambda t, x, y, z: -(y**2), lambda x: 2.0, ftm.SecondOrder())
    assert solution.status != Status.OK
    assert np.isnan(solution.y0)


@jax.jit
def traced(x0, vol, correlation, horizon):
    forward = ftm.GeometricBrownian(x0, 0.1, vol, correlation)
    bsde = ftm.BSDE(forward, ftm.AffineDriver(0, 0), jnp.prod, horizon)
    return ftm.solve(bsde, ftm.Method(ftm.StateChaos(1), 1, ftm.Quadrature(10)))


def pairs(first, second, third):
    return np.array([[1, first, second], [first, 1, third], [second, third, 1]], float)


VALID = {"x0": np.ones(3), "vol": 0.2, "correlation": pairs(0.5, 0.2, -0.1), "horizon": 2.0}


@pytest.mark.parametrize(
    "change", [{}, {"vol": 0.0}, {"horizon": 0.0}, {"correlation": pairs(1, -1, -1)}], ids=str
)
def test_traced_input_on_the_edge_is_valid(change):
    given = VALID | change
    covariance = given["vol"] ** 2 * np.triu(given["correlation"], 1).sum()
    assert_allclose(traced(**given).y0, np.exp((0.3 + covariance) * given["horizon"]))


@pytest.mark.parametrize(
    "change",
    [
        {"vol": -0.2},
        {"vol": np.nan},
        {"horizon": -1.0},
        {"horizon": np.nan},
        {"x0": np.array([1.0, -1.0, 1.0])},
        {"correlation": pairs(0.9, 0.9, -0.9)},
        {"correlation": pairs(1.1, 0, 0)},
        {"correlation": 2 * np.eye(3)},
        {"correlation": np.triu(pairs(0.5, 0.5, 0.5))},
    ],
)
def test_traced_input_that_is_invalid(change):
    assert_failed(traced(**VALID | change), Status.INVALID_INPUT)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("strength", [5.0, -9.0])
def test_the_grid_follows_a_series_that_has_failed(strength):
    """By Cole and Hopf's transform, y0 = log E exp(strength · ξ) / strength."""
    driver, w = lambda t, x, y, z: -strength * z**2 / 2, np.linspace(-30, 30, 60_001)
    bsde = ftm.BSDE(ftm.Brownian(0.0), driver, lambda x: 4 * jnp.arctan(x), 1.0)
    mean = np.trapezoid(np.exp(4 * strength * np.arctan(w) - w**2 / 2), w) / (2 * np.pi) ** 0.5
    solution = ftm.solve(bsde)
    assert isinstance(solution.method.space, ftm.MarkovChaos)
    assert_allclose(solution.y0, np.log(mean) / strength, rtol=1e-5)
    assert ftm.solve(bsde, ftm.Method()).status != Status.OK
