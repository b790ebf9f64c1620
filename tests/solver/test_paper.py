"""The scheme of Wang, Wang and Zhang: its values without sampling noise, and its definition."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.chaos.basis import Basis
from tests.chaos.gaussians import gauss_grid, generators, terms
from tests.references import published
from tests.solver.equations import proportional


def legs(strike, puts, x):
    return jnp.maximum(x - strike, 0) + puts * jnp.maximum(strike - x, 0)


def borrowing(spread, vol, t, x, y, z):
    return -spread * jnp.maximum(z / vol - y, 0)


def hedge(forward, borrow_rate, puts, *, spot, strike, vol, drift, rate, maturity):
    if forward == "euler":
        process = ftm.SDE(spot, Partial(proportional, drift), Partial(proportional, vol))
    else:
        process = ftm.GeometricBrownian(spot, drift, vol)
    rest = Partial(borrowing, borrow_rate - rate, vol) if borrow_rate > rate else None
    driver = ftm.AffineDriver(rate, (drift - rate) / vol, rest)
    return ftm.BSDE(process, driver, Partial(legs, strike, puts), maturity)


def solve(bsde, order, steps, scheme):
    return ftm.solve(bsde, ftm.Method(ftm.PathChaos(order), steps, ftm.Sobol(2**17), scheme))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "forward"),
    [
        pytest.param(row, forward, id=f"R{row.borrow_rate}-M{row.order}-N{row.steps}-{forward}")
        for row in published.PAPER_SCHEME
        for forward in ("euler", "exact")
        if getattr(row, forward)
    ],
)
@pytest.mark.usefixtures("optimised")
def test_straddle(row, forward):
    bsde = hedge(forward, row.borrow_rate, 1.0, **published.PAPER_STRADDLE)
    solution = solve(bsde, row.order, row.steps, ftm.ImplicitEuler())
    y0, z0 = getattr(row, forward)
    linear = row.borrow_rate == published.PAPER_STRADDLE["rate"]
    assert_allclose(solution.y0, y0, rtol=0, atol=0.002 if linear else 0.005)
    assert_allclose(solution.z0, z0, rtol=0, atol=0.02 if linear else 0.04)


def test_call():
    solution = solve(hedge("euler", 0.01, 0.0, **published.PAPER_CALL), 2, 16, ftm.ImplicitEuler())
    assert_allclose(solution.y0, published.PAPER_CALL_Y0, rtol=0, atol=0.002)


@pytest.mark.usefixtures("optimised")
def test_picard_iterates():
    solution = solve(hedge("euler", 0.06, 1.0, **published.PAPER_STRADDLE), 2, 32, ftm.Picard(6))
    assert_allclose(solution.iterates.y0, published.PICARD_ITERATES, rtol=0, atol=0.005)
    assert_allclose(solution.iterates.z0[2:], 6.10, rtol=0, atol=0.04)
    assert (solution.iterates.y0[-1], solution.iterates.z0[-1]) == (solution.y0, solution.z0)


@pytest.mark.parametrize(
    ("noises", "order", "sampler", "nodes", "tolerance"),
    [(1, 3, ftm.Quadrature(20), 24, 1e-6), (2, 2, ftm.Sobol(2**15, driver_points=2**15), 5, 2e-3)],
    ids=["quadrature", "sobol"],
)
def test_variational_equation(noises, order, sampler, nodes, tolerance):
    """E[X(T) ξ] = E∫(X f + u y + v·z) dt, for X(s) = ∫₀^μ(s) u dt + ∫₀^ν(s) v dW.

    μ rounds up to the grid and ν rounds down. u and v are adapted, of degrees M and M − 1.
    """
    times, steps = np.array([0, 0.2, 0.7, 1]), 3

    def driver(t, x, y, z, xp=jnp):
        return 0.5 * xp.sin(y) + (1 + t) * xp.cos(z.sum(axis=-1) + x[..., 0]) / 4

    def terminal(path, xp=jnp):
        return xp.sin(path[..., 0, -1] + 0.5) + path[..., 0, 0] * path[..., 1, -1]

    forward = ftm.Brownian(np.full(noises, 0.1), 0.7)
    bsde = ftm.BSDE(forward, driver, ftm.PathDependent(terminal, [0.2, 1]), 1.0)
    solution = ftm.solve(
        bsde, ftm.Method(ftm.PathChaos(order), times, sampler, ftm.ImplicitEuler())
    )
    normals, weights = gauss_grid(steps * noises, nodes)
    lengths = np.diff(times)
    moves = normals.T.reshape(-1, steps, noises) * np.sqrt(lengths)[:, None]
    x, y, z = map(np.asarray, solution.along(moves))
    xi = terminal(x[:, [1, 3]], np)
    f = [driver(times[k], x[:, k], y[:, k], z[:, k], np) for k in range(steps)]
    u_terms, v_terms = (
        [terms(Basis(k * noises, degree), normals[: k * noises]) for k in range(steps)]
        for degree in (order, order - 1)
    )

    @given(rng=generators)
    def holds(rng):
        test, integral = 0, 0
        for k, length in enumerate(lengths):
            u = rng.uniform(-1, 1, len(u_terms[k])) @ u_terms[k]
            v = (rng.uniform(-1, 1, (noises, len(v_terms[k]))) @ v_terms[k]).T
            test = test + length * u
            integral = integral + length * (test * f[k] + u * y[:, k] + (v * z[:, k]).sum(axis=1))
            test = test + (v * moves[:, k]).sum(axis=1)
        assert_allclose(weights @ integral, weights @ (test * xi), rtol=0, atol=tolerance)

    holds()
