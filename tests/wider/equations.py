"""Equations of the wider classes, each with its exact y0."""

import jax.numpy as jnp
import numpy as np
from scipy.stats import poisson

import ftm_jax as ftm
from tests.references import jumps

LAWS = {
    "normal": ftm.NormalJumps,
    "exponential": ftm.ExponentialJumps,
    "discrete": ftm.DiscreteJumps,
}
NORMAL = ("normal", 1.0, -0.1, 0.2)
EXPONENTIAL = ("exponential", 2.0, 0.3, 0.1, 0.2)
DISCRETE = ("discrete", [0.5, 1.5], [-0.4, 0.15])
NO_DRIVER = ftm.AffineDriver(0.0, 0.0)


def law_of(terms):
    return LAWS[terms[0]](*terms[1:])


def leaping(states, law, start=0.3, **more):
    """Each state has its own noise, and all take the same jumps."""
    loads = lambda t, x: 0.3 * jnp.eye(states, dtype=x.dtype)  # noqa: E731
    return ftm.SDE(start * jnp.ones(states), lambda t, x: 0.0, loads, jumps=law, **more)


def wave(x):
    return jnp.cos(2 * x.mean())


def discounted_wave(states, law):
    exact = np.exp(0.6j - 0.1 - 0.18 / states + jumps.exponent(law, np.array(2.0))).real
    return ftm.BSDE(leaping(states, law_of(law)), lambda t, x, y, z: 0.1 * y, wave, 1), exact


def averse(t, x, y, z, u, weights):
    return -z @ z / 2 - weights @ (jnp.expm1(u) - u)


def entropic(states, intensity=1.0):
    """y0 is log E exp(ξ)."""
    forward = leaping(states, ftm.NormalJumps(intensity, -0.1, 0.2))
    return ftm.BSDE(forward, ftm.JumpDriver(averse), lambda x: jnp.tanh(2 * x.mean()), 1)


def entropic_y0(states, intensity=1.0):
    (nodes, weights), counts = np.polynomial.hermite_e.hermegauss(80), np.arange(30)[:, None]
    ends = 0.3 - 0.1 * counts + np.sqrt(0.09 / states + 0.04 * counts) * nodes
    means = np.exp(np.tanh(2 * ends)) @ weights / weights.sum()
    return np.log(poisson.pmf(counts[:, 0], intensity) @ means)


def heated(states, more=0.2):
    """The driver adds to the diffusion."""
    driver = ftm.HessianDriver(lambda t, x, y, z, hessian: -more * jnp.trace(hessian))
    return ftm.BSDE(ftm.Brownian(jnp.zeros(states)), driver, lambda x: jnp.cos(x.mean()), 1)


def heated_y0(states, more=0.2):
    return np.exp(-(0.5 + more) / states)


def pulled(states, pull=0.5, horizon=1.0):
    """There is no solution once pull · horizon reaches 1."""
    loads = lambda t, x, y: 0.3 * jnp.eye(states, dtype=x.dtype)  # noqa: E731
    drift = lambda t, x, y, z: pull * y * jnp.ones_like(x)  # noqa: E731
    forward = ftm.CoupledSDE(0.5 * jnp.ones(states), drift, loads)
    return ftm.BSDE(forward, lambda t, x, y, z: 0.0, jnp.mean, horizon)


def pulled_y0(states, pull=0.5, horizon=1.0):
    return 0.5 / (1 - pull * horizon)


def bender_zhang(states, rate, strength):
    """From Bender and Zhang, Time discretization and Markovian iteration for coupled FBSDEs."""

    def driver(t, x, y, z):
        return rate * y - jnp.exp(-3 * rate * (1 - t)) * strength**2 * jnp.sin(x).sum() ** 3 / 2

    loads = lambda t, x, y: strength * y * jnp.eye(states)  # noqa: E731
    forward = ftm.CoupledSDE(jnp.full(states, np.pi / 2), lambda t, x, y, z: 0.0, loads)
    return ftm.BSDE(forward, driver, lambda x: jnp.sin(x).sum(), 1), states * np.exp(-rate)


def assert_solves(bsde, exact, tolerance, method=None):
    """And the error that it reports is at least a third of its own."""
    solution = ftm.solve(bsde, method)
    np.testing.assert_allclose(solution.y0, exact, rtol=tolerance)
    assert np.all(3 * solution.error > np.abs(solution.y0 - exact))
    return solution
