"""Bad input is refused before anything is compiled, by an error that names it."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm

NONE = ftm.AffineDriver(0, 0)
INDEFINITE = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]


def solve(*, x0=0.0, forward=None, driver=NONE, terminal=jnp.sum, events=(), key=None, **method):
    bsde = ftm.BSDE(forward or ftm.Brownian(x0), driver, terminal, 1.0, events=events)
    return ftm.solve(bsde, ftm.Method(**method), key=key)


def bsde(horizon):
    return ftm.BSDE(ftm.Brownian(0), NONE, jnp.sum, horizon)


def assets(correlation):
    return ftm.GeometricBrownian([1, 1, 1], 0, 0.2, correlation)


def same(t, x):
    return x


BAD_VALUES = {
    r"vol must be zero or positive, got -0.2": lambda: ftm.GeometricBrownian(1, 0, -0.2),
    r"scale must be zero or positive": lambda: ftm.Brownian(0, [1, -1]),
    r"x0 must be positive": lambda: ftm.GeometricBrownian(0, 0, 0.2),
    r"x0 must be finite, got nan": lambda: ftm.Brownian([0, np.nan]),
    r"x0 is empty": lambda: ftm.Brownian([]),
    r"drift must be finite": lambda: ftm.GeometricBrownian(1, np.inf, 0.2),
    r"a must be finite": lambda: ftm.AffineDriver(np.nan, 0),
    r"horizon must be zero or positive": lambda: bsde(-1),
    r"horizon must be finite": lambda: bsde(np.nan),
    r"horizon must be one number.*vmap": lambda: bsde([1, 2]),
    r"correlation must be positive semidefinite.*repair": lambda: assets(INDEFINITE),
    r"correlation.*at least -0.5": lambda: assets(-0.6),
    r"correlation must be between -1 and 1": lambda: assets(1.5),
    r"correlation must be symmetric": lambda: assets(np.triu(np.abs(INDEFINITE))),
    r"diagonal of correlation": lambda: assets(0.04 * np.eye(3)),
    r"correlation must be a number or a 3×3": lambda: assets(np.eye(2)),
    r"x0 has shape \(2,\), vol has shape \(3,\)": lambda: ftm.GeometricBrownian([1, 1], 0, [1] * 3),
    r"x0 must be a number or a vector.*vmap": lambda: ftm.Brownian(np.zeros((2, 2))),
    r"drift must return x0's shape": lambda: ftm.SDE(1, lambda t, x: np.ones(2), same),
    r"diffusion must return shape \(2, d\).*diag": lambda: ftm.SDE([1, 1], same, same),
    r"driver must return.*sum over": lambda: solve(x0=[0, 0], driver=lambda t, x, y, z: z),
    r"driver must return.*\(2,\), got \(\)": lambda: solve(
        x0=[0, 0], driver=lambda t, x, y, z: y.sum(), terminal=jnp.sin
    ),
    r"event's fn must return": lambda: solve(x0=[0, 0], events=[ftm.Event(lambda t, x, y: x)]),
    r"a must be a number, have y's shape": lambda: solve(driver=ftm.AffineDriver([1, 2], 0)),
    r"b must be a number or have the noise's": lambda: solve(driver=ftm.AffineDriver(0, [1, 2])),
    r"times must be in increasing order": lambda: ftm.PathDependent(jnp.sum, [0.5, 0.2]),
    r"times must not pass the horizon": lambda: solve(terminal=ftm.PathDependent(jnp.sum, [2])),
    r"steps must end at the horizon": lambda: solve(steps=[0, 0.5]),
    r"first time of steps must be 0": lambda: ftm.Method(steps=[0.5, 1]),
    r"steps must be in increasing order": lambda: ftm.Method(steps=[0, 0.5, 0.5, 1]),
    r"steps must be between 1 and": lambda: ftm.Method(steps=0),
    r"spacing must be": lambda: ftm.Method(spacing=(1, 4)),
    r"order must be between 1 and": lambda: ftm.PathChaos(0),
    r"points must be between 2 and": lambda: ftm.Sobol(-8),
    r"iterations must be between 1 and": lambda: ftm.Picard(0),
    r"StateChaos.*SDE.*PathChaos": lambda: solve(
        forward=ftm.SDE(1, same, same), space=ftm.StateChaos(2)
    ),
    r"StateChaos.*PathDependent.*PathChaos": lambda: solve(
        terminal=ftm.PathDependent(jnp.sum, [1]), space=ftm.StateChaos(2)
    ),
    r"Quadrature covers one to three.*Sobol": lambda: solve(x0=[0] * 4, sampler=ftm.Quadrature(4)),
    r"order 30 apart; use at least 31": lambda: solve(
        space=ftm.StateChaos(30), sampler=ftm.Quadrature(10)
    ),
}

BAD_TYPES = {
    r"forward must be a Brownian": lambda: ftm.BSDE(0.0, NONE, jnp.sum, 1),
    r"driver must be a function": lambda: solve(driver=0.0),
    r"terminal must return real numbers": lambda: solve(terminal=lambda x: jnp.asarray(1j)),
    r"driver was called on": lambda: solve(driver=lambda t, y, z: y),
    r"terminal was called on traced": lambda: solve(terminal=lambda x: max(x, 0)),
    r"events must be Event": lambda: solve(events=[same]),
    r"x0 must be a real number": lambda: ftm.Brownian("1"),
    r"order must be a fixed whole number": lambda: ftm.StateChaos(2.5),
    r"scheme must be SecondOrder\(\)": lambda: ftm.Method(scheme=ftm.SecondOrder),
    r"method must be a Method": lambda: ftm.solve(bsde(1), ftm.PathChaos(2)),
    r"key must be a JAX key": lambda: solve(key=0),
}

TOO_LARGE = {
    r"PathChaos\(6\).*terms.*reduce.*StateChaos": {"space": ftm.PathChaos(6), "steps": 200},
    r"about 10\^\d+ terms": {"x0": np.zeros(1000), "space": ftm.StateChaos(1000)},
    r"GiB of memory.*reduce": {"x0": np.zeros(100), "space": ftm.StateChaos(3), "steps": 10**4},
    r"Sobol.*MonteCarlo": {"x0": np.zeros(100), "space": ftm.PathChaos(1), "steps": 300},
    r"at most 4,096 steps": {"space": ftm.PathChaos(1), "steps": 5000},
    r"on each axis.*reduce the points": {"x0": np.zeros(3), "sampler": ftm.Quadrature(4096)},
}


@pytest.mark.parametrize("message", BAD_VALUES)
def test_bad_values(message):
    with pytest.raises(ValueError, match=message):
        BAD_VALUES[message]()


@pytest.mark.parametrize("message", BAD_TYPES)
def test_bad_types(message):
    with pytest.raises(TypeError, match=message):
        BAD_TYPES[message]()


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_method_too_large_is_refused_quickly(message):
    start = time.process_time()
    with pytest.raises(ValueError, match=message):
        solve(**TOO_LARGE[message])
    assert time.process_time() - start < 1


def test_along_wants_one_increment_for_each_step():
    solution = solve(space=ftm.StateChaos(1), steps=3, sampler=ftm.MonteCarlo(4))
    for shape in [(3,), (5, 4), (5, 3, 1)]:
        with pytest.raises(ValueError, match=r"increments must have shape \(paths, 3\)"):
            solution.along(np.zeros(shape))


def test_a_key_may_be_raw_numbers_but_not_several():
    bsde = ftm.BSDE(ftm.Brownian(jnp.zeros(2)), ftm.AffineDriver(0, 0), lambda x: x @ x, 1.0)
    method = ftm.Method(ftm.StateChaos(2), 1, ftm.Sobol(64))
    raw, typed, other = (
        ftm.solve(bsde, method, key=key).y0
        for key in (jax.random.PRNGKey(7), jax.random.key(7), jax.random.key(8))
    )
    assert raw == typed != other
    with pytest.raises(TypeError, match="key must be a JAX key"):
        ftm.solve(bsde, method, key=jnp.zeros(3, "uint32"))
    with pytest.raises(ValueError, match="key must be one key"):
        ftm.solve(bsde, method, key=jax.random.split(jax.random.key(0)))
