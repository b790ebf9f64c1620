"""Forward and reverse derivatives against finite differences under the same key, and vmap."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.solver.equations import proportional

NAMES = (
    "x0",
    "drift",
    "vol",
    "correlation",
    "a",
    "b",
    "weight",
    "other_weight",
    "slope",
    "horizon",
)
POINT = np.array([1.1, 0.05, 0.3, 0.4, 0.2, -0.3, 0.5, 0.25, 0.8, 0.9])


class Remainder(eqx.Module):
    weights: jax.Array

    def __call__(self, t, x, y, z):
        return self.weights[0] * jnp.sin(y + t) + self.weights[1] * jnp.sum(x * jnp.tanh(z))


def equation(kind, p):
    x0, drift, vol, correlation, a, b, *_, slope, horizon = p

    def terminal(x):
        return jnp.sin(slope * jnp.log1p(jnp.sum(x**2)))

    if kind == "path":
        forward = ftm.SDE(x0, Partial(proportional, drift), Partial(proportional, vol))
    elif kind == "two assets":
        forward = ftm.GeometricBrownian(jnp.stack([x0, 1.0]), drift, vol, correlation)
    else:
        forward = ftm.GeometricBrownian(x0, drift, vol)
    if kind == "path":
        terminal = ftm.PathDependent(terminal, jnp.stack([0.4 * horizon, horizon]))
    return ftm.BSDE(forward, ftm.AffineDriver(a, b, Remainder(p[6:8])), terminal, horizon)


CASES = {
    "picard": ("path", ftm.Method(ftm.PathChaos(2), 3, ftm.MonteCarlo(512), ftm.Picard(3))),
    "implicit": (
        "two assets",
        ftm.Method(ftm.StateChaos(2), 4, ftm.Sobol(512), ftm.ImplicitEuler()),
    ),
    "second-state": ("one asset", ftm.Method(ftm.StateChaos(8), 4, ftm.Quadrature(64))),
}


@pytest.mark.parametrize("case", CASES)
def test_both_modes_agree_with_finite_differences(case):
    kind, method = CASES[case]

    def outputs(p):
        solution = ftm.solve(equation(kind, p), method, key=jax.random.key(3))
        coefficients = solution.coefficients.ravel()
        mixture = coefficients @ np.cos(np.arange(coefficients.size))
        return jnp.stack([solution.y0, solution.z0.sum(), mixture])

    # One program gives the values and the forward derivatives.
    pushed = jax.jit(lambda p, direction: jax.jvp(outputs, (p,), (direction,)))
    pulled = jax.jit(jax.grad(lambda p, weights: outputs(p) @ weights))
    reverse = np.array([pulled(POINT, weights) for weights in np.eye(3)]).T
    for name, direction, row in zip(NAMES, np.eye(len(POINT)), reverse, strict=True):
        up, down = (np.asarray(pushed(POINT + h * direction, direction)[0]) for h in (1e-4, -1e-4))
        forward = pushed(POINT, direction)[1]
        assert_allclose(forward, (up - down) / 2e-4, atol=1e-5, equal_nan=False, err_msg=name)
        assert_allclose(row, forward, atol=1e-8, err_msg=name)


def heat(horizon, x0):
    """y = exp(−0.6 (T − t)) cos x, with the discount at rate 0.1 hidden in a plain driver."""
    bsde = ftm.BSDE(ftm.Brownian(x0), lambda t, x, y, z: 0.1 * y, jnp.cos, horizon)
    return ftm.solve(bsde, ftm.Method(ftm.StateChaos(8), 32, ftm.Sobol(2**12)))


def test_vmap_gives_a_batch_of_solutions_and_keeps_a_bad_one_apart():
    horizons, starts = np.array([0.5, -1.0, 0.0, 1.0]), np.array([0.3, 0.0, 0.2, -1.0])
    batch = jax.jit(jax.vmap(heat))(horizons, starts)
    decay = np.where(horizons < 0, np.nan, np.exp(-0.6 * horizons))
    assert_allclose(batch.y0, decay * np.cos(starts), atol=1e-3)
    assert_allclose(np.asarray(batch.z0)[[0, 3]], -(decay * np.sin(starts))[[0, 3]], atol=3e-3)
    assert batch.status.tolist() == [0, ftm.Status.INVALID_INPUT, 0, 0]
    with pytest.raises(ValueError, match="vmap"):
        batch.along(np.zeros((1, 32)))


def test_vmap_over_keys_gives_independent_estimates():
    bsde = ftm.BSDE(ftm.Brownian(0.0), ftm.AffineDriver(0.0, 0.0), jnp.square, 1.0)
    method = ftm.Method(ftm.StateChaos(1), 1, ftm.MonteCarlo(200))

    @jax.jit
    @jax.vmap
    def estimates(seed):
        return ftm.solve(bsde, method, key=jax.random.key(seed)).y0

    values = np.asarray(estimates(np.arange(400)))
    assert_allclose(values.mean(), 1, atol=0.02)
    assert_allclose(values.std(), np.sqrt(2 / 200), rtol=0.15)
