"""Published problems, stated as plain equations and solved with what the library picks."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.references import published, semilinear
from tests.solver.equations import proportional, quadratic


def cubic(t, x, y, z):
    return y**3 - y


def bump(x):
    return 1 / (2 + 0.4 * jnp.sum(x**2))


def cost(x):
    return jnp.log((1 + jnp.sum(x**2)) / 2)


def allen_cahn(dimension, horizon=0.3):
    return ftm.BSDE(ftm.Brownian(np.zeros(dimension), 2**0.5), cubic, bump, horizon)


def hjb(dimension, horizon=1.0):
    forward = ftm.Brownian(np.zeros(dimension), 2**0.5)
    return ftm.BSDE(forward, Partial(quadratic, 1.0), cost, horizon)


def default_risk(dimension):
    def driver(t, x, y, z):
        intensity = jnp.clip(0.2 + (y - 50) * (0.02 - 0.2) / (70 - 50), 0.02, 0.2)
        return (intensity / 3 + 0.02) * y

    forward = ftm.GeometricBrownian(np.full(dimension, 100), 0.02, 0.2)
    return ftm.BSDE(forward, driver, jnp.min, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "name"),
    [(allen_cahn, "allen_cahn"), (hjb, "hjb_lq"), (default_risk, "default_risk")],
)
@pytest.mark.usefixtures("optimised")
def test_a_hundred_dimensions(equation, name):
    reference = published.row(f"deep_{name}_d100")["value"]
    assert_allclose(ftm.solve(equation(100)).y0, reference, rtol=1e-3)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("equation", "reference"), [(allen_cahn, semilinear.allen_cahn), (hjb, semilinear.hjb)]
)
def test_drivers_that_are_not_lipschitz(equation, reference, dimension):
    for horizon in (0.3, 1.0):
        y0 = ftm.solve(equation(dimension, horizon)).y0
        assert_allclose(y0, reference(dimension, horizon), rtol=1e-3, err_msg=f"{horizon=}")


def both_drivers(t, x, y, z):
    return jnp.stack([cubic(t, x, y[0], z[0]), quadratic(1.0, t, x, y[1], z[1])])


def both_ends(x):
    return jnp.stack([bump(x), cost(x)])


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "order"), [(1, 8), (1, 16), (1, 400), (2, 7), (3, 12)])
def test_they_stay_finite_at_any_order(dimension, order):
    bsde = ftm.BSDE(ftm.Brownian(np.zeros(dimension), 2**0.5), both_drivers, both_ends, 1.0)
    solution = ftm.solve(bsde, ftm.Method(ftm.StateChaos(order)))
    assert solution.status == ftm.Status.OK
    expected = [semilinear.allen_cahn(dimension, 1.0), semilinear.hjb(dimension, 1.0)]
    assert_allclose(solution.y0, expected, atol=0.2 / order)


def local_vol(vol, beta, t, x):
    return vol * jnp.maximum(x, 0) ** beta


def call(strike, x):
    return jnp.maximum(x - strike, 0)


@pytest.mark.parametrize("row", published.rows("cev"), ids=lambda row: row["id"])
@pytest.mark.usefixtures("optimised")
def test_cev(row):
    p = {name: float(value) for name, value in row["parameters"].items()}
    drift, diffusion = (
        Partial(proportional, p["r"] - p["q"]),
        Partial(local_vol, p["sigma"], p["beta"]),
    )
    forward = ftm.SDE(p["S0"], drift, diffusion)
    bsde = ftm.BSDE(forward, ftm.AffineDriver(p["r"], 0), Partial(call, p["K"]), p["T"])
    assert_allclose(ftm.solve(bsde).y0, row["value"], rtol=1e-5)


def test_the_solution_says_what_was_picked_and_that_method_repeats_it():
    solution = ftm.solve(hjb(1))
    method = solution.method
    assert isinstance(method.space, ftm.StateChaos)
    assert isinstance(method.sampler, ftm.Quadrature)
    assert isinstance(method.scheme, ftm.SecondOrder)
    assert solution.coefficients.shape == (method.steps + 1, method.space.order + 1)
    assert ftm.solve(hjb(1), method).y0 == solution.y0
