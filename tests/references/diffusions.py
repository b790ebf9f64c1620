"""Values for diffusions that are not Gaussian, and equations with a solution made to order."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad
from scipy.linalg import eigh_tridiagonal


def cir_bond(start, speed, mean, vol, maturity):
    """E exp(−∫x dt) for dx = speed (mean − x) dt + vol √x dW, by Cox, Ingersoll and Ross."""
    rate = np.sqrt(speed**2 + 2 * vol**2)
    faded = np.exp(-rate * maturity)
    below = (rate + speed) * (1 - faded) + 2 * rate * faded
    level = (2 * rate * np.exp((speed - rate) * maturity / 2) / below) ** (
        2 * speed * mean / vol**2
    )
    return level * np.exp(-2 * (1 - faded) / below * start)


def heston_put(spot, strike, maturity, rate, v0, kappa, theta, sigma, rho):
    """By Lewis's integral."""

    def integrand(u):
        b = kappa - rho * sigma * (0.5 + 1j * u)
        d = np.sqrt(b**2 + sigma**2 * (u**2 + 0.25))
        g, faded = (b - d) / (b + d), np.exp(-d * maturity)
        exponent = kappa * theta * ((b - d) * maturity - 2 * np.log((1 - g * faded) / (1 - g)))
        exponent += v0 * (b - d) * (1 - faded) / (1 - g * faded)
        phase = 1j * u * (np.log(spot / strike) + rate * maturity)
        return np.exp(phase + exponent / sigma**2).real / (u**2 + 0.25)

    integral = quad(integrand, 0, np.inf, limit=2000)[0] / np.pi
    paid = strike * np.exp(-rate * maturity)
    return paid - np.sqrt(spot * paid) * integral


def in_a_potential(potential, vol, payoff, start, maturity, reach):
    """E payoff(x(T)) for dx = −potential′ dt + vol dW, by the modes of a chain on start ± reach."""

    def chain(cells):
        x, gap = np.linspace(start - reach, start + reach, 2 * cells + 1, retstep=True)
        heights = (potential(x) - potential(start)) / vol**2
        middles = (potential(x[1:] - gap / 2) - potential(start)) / vol**2
        up, down = (np.exp(2 * (h - middles)) for h in (heights[:-1], heights[1:]))
        rates, modes = eigh_tridiagonal(-np.append(up, 0) - np.append(0, down), np.sqrt(up * down))
        fading = np.exp(rates * maturity * vol**2 / (2 * gap**2))
        return modes[cells] @ (fading * (modes.T @ (np.exp(-heights) * payoff(x))))

    return (4 * chain(600) - chain(300)) / 3


def manufactured(solution, drift, diffusion, nonlinear):
    """The driver, nonlinear(y, z) plus a source, under which y = solution(t, x); and its z."""

    def slope(t, x):
        return jnp.tensordot(jax.grad(solution, 1)(t, x), diffusion(t, x), x.ndim)

    def driver(t, x, y, z):
        loads = jnp.reshape(diffusion(t, x), (x.size, -1))
        bend = jax.hessian(solution, 1)(t, x).reshape(x.size, x.size)
        rate, gradient = jax.grad(solution, (0, 1))(t, x)
        rate += jnp.sum(drift(t, x) * gradient) + jnp.sum(bend * (loads @ loads.T)) / 2
        return rate + nonlinear(y, z) - nonlinear(solution(t, x), slope(t, x))

    return driver, slope
