"""An equation that reads W only along a few directions is solved in their span."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, ortho_group

import ftm_jax as ftm
from ftm_jax.equation.directions import find_directions
from ftm_jax.solver.defaults import problem_of
from tests.references.closed_forms import geometric_basket

D = 12
U, V, W, OTHER = ortho_group.rvs(D, random_state=0)[:4]
FREE = ftm.AffineDriver(0.0, 0.0)


def equation(driver, terminal, **others):
    return ftm.BSDE(ftm.Brownian(np.full(D, 0.1), 0.8), driver, terminal, 1.0, **others)


def along_u(x):
    return jnp.sin(U @ x)


def briefly(t, value):
    return jnp.where(jnp.abs(t - 0.3) < 1e-6, value, 0)


SPANS = {
    "a slope in z adds none": (equation(lambda t, x, y, z: y * (V @ z), along_u), [U]),
    "a source": (equation(lambda t, x, y, z: t * (V @ x) ** 2, along_u), [U, V]),
    "a source that z turns on": (equation(lambda t, x, y, z: (U @ z) * (V @ x), along_u), [U, V]),
    "a moment's source": (equation(lambda t, x, y, z: briefly(t, V @ x), along_u), [U, V]),
    "a jump": (equation(FREE, lambda x: jnp.where(U @ x > 1, 1.0, 0.0)), [U]),
    "a remote payment": (equation(FREE, lambda x: U @ x + jnp.maximum(V @ x - 50, 0)), [U, V]),
    "a source at a remote y": (
        equation(lambda t, x, y, z: jnp.where(y > 1e3, (V @ x) ** 2, 0), along_u),
        [U, V],
    ),
    "a narrow bump": (equation(FREE, lambda x: U @ x + jnp.exp(-1e9 * (V @ x) ** 2)), [U, V]),
    "a rotation": (equation(FREE, lambda x: jnp.sin((np.stack([U, V, W]) @ x)[1])), [V]),
    "a loop": (
        equation(FREE, lambda x: jax.lax.while_loop(lambda s: s > 1, lambda s: s / 2, U @ x)),
        [U],
    ),
    "a faint one": (equation(FREE, lambda x: along_u(x) + 1e-6 * jnp.cos(V @ x)), [U, V]),
    "components": (equation(FREE, lambda x: jnp.stack([1e6 * U @ x, V @ x])), [U, V]),
    "an event": (
        equation(FREE, along_u, events=[ftm.Event(lambda t, x, y: y * (V @ x) + W @ x, [0.5])]),
        [U, V, W],
    ),
}


@pytest.mark.parametrize("name", SPANS)
def test_the_span_that_is_found(name):
    bsde, expected = SPANS[name]
    (found, needed), expected = find_directions(problem_of(bsde, None)), np.array(expected)
    assert needed == len(expected)
    assert_allclose(found @ found.T, expected.T @ expected, atol=1e-7)


@pytest.mark.parametrize(
    "terminal",
    [
        lambda x: x @ x,
        lambda x: along_u(x) + (V @ x) * (W @ x) * (OTHER @ x),
        lambda x: along_u(x) + jnp.argmax(x).astype(x.dtype),
    ],
)
def test_there_may_be_too_many(terminal):
    assert find_directions(problem_of(equation(FREE, terminal), None))[1] > 3


def exact(t, x):
    return jnp.exp(0.32 * (t - 1)) * along_u(x)


def nonlinear(size=0.5):
    def driver(t, x, y, z):
        return size * (y * z.sum() - 0.8 * exact(t, x) * jax.grad(exact, 1)(t, x).sum())

    return equation(driver, along_u)


@pytest.mark.usefixtures("optimised")
def test_the_solution_is_that_of_the_whole_equation():
    bsde = nonlinear()
    found, slope = ftm.solve(bsde), jax.grad(exact, 1)
    assert_allclose(found.y0, exact(0.0, bsde.forward.x0), atol=1e-5)
    assert_allclose(found.z0, 0.8 * slope(0.0, bsde.forward.x0), atol=1e-4)
    assert found.z_coefficients.shape[-1] == D

    x = np.linspace(-1, 1, D)
    for got, expected in zip(found.at(0.6, x), (exact(0.6, x), 0.8 * slope(0.6, x)), strict=True):
        assert_allclose(got, expected, atol=1e-4)
    lengths = np.diff(found.times)[None, :, None]
    increments = np.random.default_rng(0).normal(size=(3, lengths.size, D)) * lengths**0.5
    x, y, z = found.along(increments)
    assert_allclose(x[:, -1], 0.1 + 0.8 * increments.sum(axis=1))
    assert_allclose(y, jax.vmap(jax.vmap(exact), (None, 0))(found.times, x), atol=1e-4)
    assert_allclose(
        z, 0.8 * jax.vmap(jax.vmap(slope), (None, 0))(found.times, x)[:, :-1], atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_method_serves_under_jit_and_in_the_estimate():
    found = ftm.solve(nonlinear(), tolerance=1e-6)
    error = abs(found.y0 - exact(0.0, np.full(D, 0.1)))
    assert error < ftm.estimate_error(nonlinear(), found.method).total < 1e-6
    assert_allclose(
        jax.jit(lambda size: ftm.solve(nonlinear(size), found.method).y0)(0.5), found.y0
    )


ALONG_ONE = ftm.Method(ftm.StateChaos(16), 1, directions=1)


def test_directions_that_are_not_enough_are_refused():
    def solved(share):
        terminal = lambda x: along_u(x) + ((U + share * V) @ x) ** 2  # noqa: E731
        return ftm.solve(equation(FREE, terminal), ALONG_ONE)

    with pytest.raises(ValueError, match="more directions than the method's 1"):
        solved(0.01)
    status = jax.jit(jax.vmap(lambda share: solved(share).status))(jnp.array([0, 0.01]))
    assert status.tolist() == [ftm.Status.OK, ftm.Status.INVALID_INPUT]


def test_derivatives_turn_the_directions():
    def value(terms):
        forward = ftm.Brownian(terms[0], terms[1])
        return ftm.solve(
            ftm.BSDE(forward, FREE, lambda x: jnp.sin(terms[2] @ x), 1.0), ALONG_ONE
        ).y0

    def closed_form(terms):
        return jnp.sin(terms[2] @ terms[0]) * jnp.exp(-jnp.sum((terms[1] * terms[2]) ** 2) / 2)

    terms = np.random.default_rng(0).uniform(0.2, 1, (3, 4))
    assert_allclose(jax.jit(jax.hessian(value))(terms), jax.hessian(closed_form)(terms), atol=1e-8)


def test_correlated_assets_and_an_affine_driver():
    vols, shift = np.linspace(0.1, 0.4, D), np.linspace(-0.2, 0.3, D)
    correlation = 0.7 * np.eye(D) + 0.3
    forward = ftm.GeometricBrownian(np.full(D, 100.0), 0.05, vols, 0.3)
    call = lambda x: jnp.maximum(jnp.exp(jnp.log(x).mean()) - 100, 0)  # noqa: E731
    found = ftm.solve(
        ftm.BSDE(forward, ftm.AffineDriver(0.05, shift), call, 1.0), ftm.Method(directions=1)
    )
    yields = vols * (np.linalg.cholesky(correlation) @ shift)
    terms = np.full(D, 100.0), 100, vols, correlation, 0.05, 1.0, yields
    assert_allclose(found.y0, geometric_basket("call", *terms), rtol=1e-6)


def test_a_digital():
    found = ftm.solve(
        equation(FREE, lambda x: jnp.where(x.sum() > 2, 1.0, 0.0)), ftm.Method(directions=1)
    )
    assert_allclose(found.y0, norm.sf(2, 0.1 * D, 0.8 * D**0.5), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("d", [4, 20, 100])
def test_burgers_equation(d):
    """From E, Han and Jentzen. y is the logistic function of t + mean(x)."""
    driver = lambda t, x, y, z: -(y - (2 + d) / (2 * d)) * z.sum()  # noqa: E731
    terminal = lambda x: jax.nn.sigmoid(1 + x.mean())  # noqa: E731
    found = ftm.solve(ftm.BSDE(ftm.Brownian(np.zeros(d), d), driver, terminal, 1.0))
    assert_allclose(found.y0, 0.5, atol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("d", [6, 50])
def test_a_product_of_y_and_z(d):
    """From Huré, Pham and Warin. y is exp((1 − t) / 2) cos(Σx)."""

    def driver(t, x, y, z):
        source = jnp.cos(x.sum()) * jnp.exp((1 - t) / 2)
        source -= (jnp.sin(2 * x.sum()) * jnp.exp(1 - t)) ** 2 / 8
        return -source - (y * z.sum()) ** 2 / (2 * d)

    bsde = ftm.BSDE(ftm.Brownian(np.ones(d), d**-0.5), driver, lambda x: jnp.cos(x.sum()), 1.0)
    assert_allclose(ftm.solve(bsde).y0, np.exp(0.5) * np.cos(d), atol=2e-3)


def test_bad_directions():
    with pytest.raises(ValueError, match="directions must be between 1 and 3"):
        ftm.Method(directions=4)
    with pytest.raises(ValueError, match="directions need a vector Brownian"):
        ftm.solve(equation(FREE, ftm.PathDependent(jnp.sum, [0.5, 1])), ALONG_ONE)
    with pytest.raises(ValueError, match="is for solve"):
        ftm.price(ftm.European(ftm.Call(100), 1), ftm.BlackScholes(100, 0.2, 0.0), ALONG_ONE)
