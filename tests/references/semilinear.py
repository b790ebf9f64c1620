"""u(0, 0) for two semilinear equations driven by X = sqrt(2) W, in any dimension."""

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import logsumexp


def _radial_allen_cahn(dimension, horizon, nodes, steps):
    """Finite volumes in |x|, with the exact reaction split around a Crank-Nicolson step."""
    extent = np.sqrt(2 * horizon) * (np.sqrt(dimension) + 8)
    radius, spacing = np.linspace(0, extent, nodes + 1, retstep=True)
    outer = radius + spacing / 2
    # Areas and volumes relative to the outer face, so that high powers cannot overflow.
    ratio = np.maximum(radius - spacing / 2, 0) / outer
    above = dimension / (spacing * outer * (1 - ratio**dimension))
    below = above * ratio ** (dimension - 1)
    below[0] = above[-1] = 0
    laplacian = np.array([np.roll(above, 1), -above - below, np.roll(below, -1)])
    dt = horizon / steps
    half_step = np.array([[0], [1], [0]]) - dt / 2 * laplacian

    def react(u):
        return u / np.sqrt(u**2 + (1 - u**2) * np.exp(-dt))

    u = 1 / (2 + 0.4 * radius**2)
    for k in range(steps):
        u = react(u)
        middle = solve_banded((1, 1), half_step, u)
        # Two implicit half steps at the start damp the stiff modes next to the origin.
        u = react(solve_banded((1, 1), half_step, middle) if k < 2 else 2 * middle - u)
    return u[0]


def allen_cahn(dimension, horizon, *, nodes=1000, steps=400):
    """u_t + Δu + u - u³ = 0 with u(T, x) = 1 / (2 + 0.4 |x|²). The driver is f = y³ - y."""
    coarse, fine = (_radial_allen_cahn(dimension, horizon, n * nodes, n * steps) for n in (1, 2))
    return float(4 * fine - coarse) / 3


def hjb(dimension, horizon, strength=1.0):
    """u_t + Δu - λ |∇u|² = 0 with u(T, x) = g(x) = ln((1 + |x|²) / 2) and λ = strength.

    The driver is f = λ |z|² / 2. By Cole-Hopf, u = -ln E[exp(-λ g(X_T))] / λ, where |X_T|² / (2 T)
    is chi-square. The trapezoid rule in the log of that variable converges geometrically.
    """
    log_chi2 = np.arange(-90, np.log(dimension + 2 * abs(strength)) + 6, 0.1 / np.sqrt(dimension))
    log_weights = (dimension * log_chi2 - np.exp(log_chi2)) / 2
    log_weights -= logsumexp(log_weights)
    terminal = np.log(0.5 + horizon * np.exp(log_chi2))
    if strength == 0:
        return float(np.exp(log_weights) @ terminal)
    return float(-logsumexp(log_weights - strength * terminal) / strength)
