"""`FeatureChaos` on equations whose solutions are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ftm_jax as ftm

FEW = ftm.Sobol(2**14, driver_points=2**11)
WEIGHTS = np.array([0.5, 0.3, 0.2, 0.4])
NORM = np.linalg.norm(WEIGHTS)


def index(t, x):
    return WEIGHTS @ x


def method(features=index, order=4, steps=4, sampler=FEW, scheme=None):
    return ftm.Method(ftm.FeatureChaos(order, features), steps, sampler, scheme)


def quadratic(scale=1.0, start=0.5, weight=0.3):
    """By Cole and Hopf, y(t, x) is `quadratic_y`."""
    forward = ftm.Brownian(jnp.full(4, start), scale)
    return ftm.BSDE(forward, lambda t, x, y, z: z @ z / 2, lambda x: weight * index(0, x) ** 2, 1.0)


def quadratic_y(t, x, scale=1.0, weight=0.3):
    wider = 1 + 2 * weight * (scale * NORM) ** 2 * (1 - t)
    return weight * index(t, x) ** 2 / wider + jnp.log(wider) / 2


START = jnp.full(4, 0.5)


def test_y_and_z_at_the_start_at_any_point_and_along_paths():
    solution = ftm.solve(
        quadratic(), method(steps=8, sampler=ftm.Sobol(2**14, driver_points=2**14))
    )
    assert_allclose(solution.y0, quadratic_y(0, START), rtol=5e-3)
    assert_allclose(solution.z0, jax.grad(quadratic_y, 1)(0, START), rtol=3e-2)
    for t in (0.0, 0.3, 0.5, 0.97, 1.0):
        y, z = solution.at(t, x := START + t * jnp.array([0.5, -0.2, 0.1, 0.4]))
        assert_allclose(y, quadratic_y(t, x), rtol=2e-2)
        assert_allclose(z, jax.grad(quadratic_y, 1)(t, x), atol=2e-2)
    assert np.isnan([solution.at(0.5, START + 10)[0], solution.at(0, START + 0.1)[0]]).all()
    x, y, _ = solution.along(np.random.default_rng(0).normal(0, 8**-0.5, (20, 8, 4)))
    assert_allclose(y, jax.vmap(jax.vmap(quadratic_y), (None, 0))(solution.times, x), atol=2e-2)


@pytest.mark.parametrize(
    "features",
    [
        None,
        lambda t, x: jnp.stack([index(t, x), 7.0 + 0 * t, 1e6 - 2 * index(t, x), 0 * x[0]]),
        lambda t, x: 1.0,
    ],
    ids=["terminal", "collinear", "constant"],
)
def test_idle_features_do_no_harm(features, compile_quickly):
    got = ftm.solve(quadratic(), method(features, order=2)).y0
    assert_allclose(got, quadratic_y(0, START), rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [ftm.ImplicitEuler(), ftm.Picard(6)], ids=["implicit", "picard"])
def test_first_order_schemes_on_a_system_with_an_affine_part(scheme):
    """y turns at rate 1, and b shifts the index."""
    driver = ftm.AffineDriver(np.array([[0, 1], [-1, 0]]), 0.2, lambda t, x, y, z: 0.1 * y)
    bsde = ftm.BSDE(ftm.Brownian(START), driver, lambda x: jnp.stack([index(0, x), 1.0]), 0.5)
    turn = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    expected = np.exp(-0.05) * turn @ [index(0, START - 0.1), 1]
    assert_allclose(ftm.solve(bsde, method(steps=64, scheme=scheme)).y0, expected, atol=1e-2)


@pytest.mark.slow
@pytest.mark.longest
def test_derivatives_to_second_order_in_both_modes():
    def y0(p):
        return ftm.solve(quadratic(*p), method(order=2)).y0

    def exact(p):
        return quadratic_y(0, jnp.full(4, p[1]), p[0], p[2])

    p, step = jnp.array([1.0, 0.5, 0.3]), jnp.array([1e-4, 2e-4, -1e-4])
    gradient = jax.jit(jax.grad(y0))
    assert_allclose(gradient(p), jax.grad(exact)(p), rtol=2e-2)
    assert_allclose(2 * gradient(p) @ step, y0(p + step) - y0(p - step), rtol=1e-3)
    for twice in (jax.hessian(y0), jax.jacrev(jax.jacfwd(y0))):
        assert_allclose(jax.jit(twice)(p), jax.hessian(exact)(p), rtol=5e-2, atol=5e-3)


@pytest.mark.slow
def test_a_move_and_an_event_on_a_bounded_sde():
    """Each state is a square-root process, whose mean is linear in its start."""
    forward = ftm.SDE(START, lambda t, x: 1 - x, lambda t, x: jnp.diag(0.5 * x**0.5), lower=0)
    events = [ftm.Event(lambda t, x, y: y + x[0], [0.4]), ftm.Move(lambda t, x: x / 2, [0.4])]
    bsde = ftm.BSDE(forward, ftm.AffineDriver(0, 0), lambda x: x.sum(), 1.0, events=events)
    halved = (1 - 0.5 * np.exp(-0.4)) / 2
    solution = ftm.solve(bsde, method(steps=7))
    assert_allclose(solution.y0, halved + 4 * (1 + (halved - 1) * np.exp(-0.6)), rtol=3e-3)
    assert_allclose(solution.at(0.4, START)[0], 0.25 + 4 - 3 * np.exp(-0.6), rtol=1e-2)


@pytest.mark.slow
@pytest.mark.longest
def test_a_manufactured_equation_on_ten_states():
    weights, factor = np.linspace(0.05, 0.15, 10), np.linalg.cholesky(0.3 + 0.7 * np.eye(10))

    def drift(t, x):
        return 0.5 - x + 0.3 * jnp.sin(jnp.roll(x, 1))

    def diffusion(t, x):
        return 0.4 * jnp.sqrt(1 + x**2)[:, None] * factor

    def features(t, x):
        return jnp.stack([weights @ x, jnp.mean(x**2)])

    def exact(t, x):
        first, second = features(t, x)
        return 1 + jnp.sin(first + t) + jnp.exp(-second) * (1 + t) / 2

    def nonlinear(y, z):
        return 0.7 * jnp.sin(y) + z @ z + 0.3 * z.sum()

    def driver(t, x, y, z):
        loads, (rate, slope) = diffusion(t, x), jax.grad(exact, (0, 1))(t, x)
        bend = jnp.sum(loads @ loads.T * jax.hessian(exact, 1)(t, x)) / 2
        missed = nonlinear(y, z) - nonlinear(exact(t, x), slope @ loads)
        return rate + slope @ drift(t, x) + bend + missed

    x0 = jnp.linspace(-0.5, 1, 10)
    bsde = ftm.BSDE(ftm.SDE(x0, drift, diffusion), driver, lambda x: exact(1.0, x), 1.0)
    solution = ftm.solve(bsde, ftm.Method(ftm.FeatureChaos(4, features)))
    assert_allclose(solution.y0, exact(0.0, x0), rtol=1e-3)
    more = ftm.Sobol(2**18, driver_points=2**13)  # by default, z0 has noise of up to 0.01
    z0 = ftm.solve(bsde, ftm.Method(ftm.FeatureChaos(4, features), sampler=more)).z0
    assert_allclose(z0, jax.grad(exact, 1)(0.0, x0) @ diffusion(0.0, x0), atol=5e-3)


@pytest.mark.slow
def test_what_the_driver_adds_to_hjb_in_a_thousand_dimensions():
    paid = np.log(0.5 + stats.chi2(1000).ppf((np.arange(10**5) + 0.5) / 10**5))
    added = -np.log(np.exp(-10 * (paid - paid.mean())).mean()) / 10
    forward = ftm.Brownian(jnp.zeros(1000), 2**0.5)
    bsde = ftm.BSDE(forward, lambda t, x, y, z: 5 * z @ z, lambda x: jnp.log((1 + x @ x) / 2), 1.0)
    solution = ftm.solve(bsde, ftm.Method(ftm.FeatureChaos(3, lambda t, x: x @ x)))
    assert_allclose(solution.y0 - paid.mean(), added, rtol=3e-2)


@pytest.mark.slow
def test_the_estimate_covers_the_error():
    error = abs(ftm.solve(quadratic(), method(order=2)).y0 - quadratic_y(0, START))
    assert error < ftm.estimate_error(quadratic(), method(order=2)).total < 1e-2


def test_a_changed_feature_is_read_anew(compile_quickly):
    chosen = {"weight": 1.0}
    own = method(lambda t, x: x[0] + chosen["weight"] * x[1], order=2)
    contract = ftm.European(lambda s: (s[0] + s[1]) ** 2, 1)
    market = ftm.BlackScholes([1, 1], 0.2, 0)
    first = ftm.price(contract, market, own)
    chosen["weight"] = -1.0
    assert ftm.price(contract, market, own) != first
    assert_allclose(first, 2 + 2 * np.exp(0.04), rtol=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: method(lambda t, x: jnp.outer(x, x)), r"short vector, got shape \(4, 4\)"),
        (lambda: method(lambda t, x: x[:0]), "short vector"),
        (lambda: method(lambda t, x: x, order=6), "210 terms.*can fit 128.*driver_points=3360"),
        (lambda: method(lambda t, x: jnp.tile(x, 250), sampler=None), "use fewer features$"),
        (lambda: method(sampler=ftm.Quadrature(9)), "no Quadrature"),
        (lambda: method(sampler=ftm.Sobol(9, driver_points=2**26)), "GiB.*driver_points"),
        (lambda: method(order=0), "order must be"),
    ],
)
def test_a_method_that_cannot_work_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        ftm.solve(quadratic(), given())


def test_an_exit_and_a_path_are_refused():
    forward, driver = ftm.Brownian(START), ftm.AffineDriver(0, 0)
    with pytest.raises(ValueError, match="use PathChaos"):
        ftm.solve(ftm.BSDE(forward, driver, ftm.PathDependent(jnp.sum, [0.5, 1]), 1), method())
    with pytest.raises(ValueError, match="Exit"):
        ftm.solve(ftm.BSDE(forward, driver, jnp.sum, 1, exit=ftm.Exit(index, upper=2)), method())
