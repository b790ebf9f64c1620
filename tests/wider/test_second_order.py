"""Drivers that read the Hessian. The printed values were computed by finite differences."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import norm

import ftm_jax as ftm
from tests.references import uncertain
from tests.references.closed_forms import black_scholes
from tests.wider import equations

slow, longest = pytest.mark.slow, pytest.mark.longest


@pytest.mark.parametrize("states", [1, 2, pytest.param(3, marks=[slow, longest])])
def test_a_driver_that_adds_to_the_diffusion(states):
    equations.assert_solves(equations.heated(states), equations.heated_y0(states), 1e-5)


def test_lelands_transaction_costs():
    more = np.sqrt(2 * 52 / np.pi) * 0.02 / 0.2

    def driver(t, x, y, z, hessian):
        return 0.1 * y - 0.02 * more * x**2 * jnp.abs(hessian)

    stock = ftm.GeometricBrownian(100, 0.1, 0.2)
    exact = black_scholes("call", 100, 100, 0.2 * np.sqrt(1 + more), 0.1, 1)
    equations.assert_solves(
        ftm.BSDE(stock, ftm.HessianDriver(driver), ftm.Call(100), 1), exact, 1e-5
    )


def test_a_passport_option():
    """The state is the account over the spot. At no interest, the value has a closed form."""

    def driver(t, x, y, z, hessian):
        return -0.045 * (jnp.maximum((1 - x) ** 2 * hessian, (1 + x) ** 2 * hessian) - hessian)

    bsde = ftm.BSDE(ftm.Brownian(0.0, 0.3), ftm.HessianDriver(driver), ftm.positive_part, 1)
    exact = norm.cdf(0.15) - 0.5 + 0.15 * (norm.pdf(0.15) + 0.15 * norm.cdf(0.15))
    assert_allclose(ftm.solve(bsde).y0, exact, rtol=2e-4)


def test_american_puts_in_regimes_that_differ_in_volatility():
    rates, vols, switches = np.array([0.1, 0.05]), np.array([0.8, 0.3]), np.array([6.0, 9.0])

    def driver(t, x, y, z, hessian):
        moved = (rates - 0.1) * z / 0.8 + (vols**2 - 0.64) / 2 * x**2 * hessian
        return rates * y - moved - switches * (y[::-1] - y)

    def puts(x):
        return ftm.positive_part(9 - x) * jnp.ones(2)

    stock, obstacle = ftm.GeometricBrownian(9, 0.1, 0.8), ftm.Obstacle(lambda t, x: puts(x))
    bsde = ftm.BSDE(stock, ftm.HessianDriver(driver), puts, 1, obstacle=obstacle)
    assert_allclose(ftm.solve(bsde).y0, [1.971979, 1.882435], rtol=2e-4)


@slow
def test_mertons_portfolio_problem_under_heston():
    """The state is the log of wealth, and the variance. The utility is 2√wealth."""
    rate, premium, kappa, theta, sigma, rho = 0.05, 0.5, 10.0, 0.05, 0.5, -0.5

    def driver(t, x, y, z, hessian):
        slope = z[0] / 0.5
        gain = premium * slope + rho * sigma * hessian[0, 1]
        return x[1] * gain**2 / (2 * (hessian[0, 0] - slope)) + 0.125 * hessian[0, 0]

    forward = ftm.SDE(
        [0.0, 0.5],
        lambda t, x: jnp.stack([rate, kappa * (theta - x[1])]),
        lambda t, x: jnp.diag(jnp.stack([0.5, sigma * jnp.sqrt(x[1])])),
        lower=[-np.inf, 0],
    )

    def riccati(_, state):
        b = state[1]
        own = (premium + rho * sigma * b) ** 2 / 2
        return [rate / 2 + kappa * theta * b, own - kappa * b + (sigma * b) ** 2 / 2]

    a, b = solve_ivp(riccati, (0, 1), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    bsde = ftm.BSDE(forward, ftm.HessianDriver(driver), lambda x: 2 * jnp.exp(x[0] / 2), 1)
    assert_allclose(ftm.solve(bsde).y0, 2 * np.exp(a + 0.5 * b), rtol=1e-4)


@slow
@longest
def test_a_spread_on_two_assets_with_uncertain_volatilities():
    """With one asset as the numeraire, it is a spread on their ratio."""
    vols = np.linspace(0.1, 0.2, 5)
    first, second = (each.ravel() for each in np.meshgrid(vols, vols))

    def driver(t, x, y, z, hessian):
        bent = hessian * jnp.outer(x, x)
        own = (first**2 - 0.04) * bent[0, 0] + (second**2 - 0.04) * bent[1, 1]
        return -jnp.max(own - (first * second - 0.04) * bent[0, 1]) / 2

    def payoff(x):
        return ftm.positive_part(x[1] - 0.9 * x[0]) - ftm.positive_part(x[1] - 1.1 * x[0])

    stocks = ftm.GeometricBrownian([100, 100], 0, 0.2, correlation=-0.5)
    ratio = {1: lambda s: np.clip(s - 0.9, 0, 0.2)}
    exact = 100 * uncertain.price(ratio, 1, 0.03**0.5, 0.12**0.5, 0, 1, cells=400)
    bsde = ftm.BSDE(stocks, ftm.HessianDriver(driver), payoff, 1)
    assert_allclose(ftm.solve(bsde).y0, exact, rtol=5e-3)
