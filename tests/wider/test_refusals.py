"""Bad input for the wider classes, and their failures."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.wider.equations import entropic, heated, heated_y0, leaping, pulled, pulled_y0, wave

LAW, FLAT = ftm.NormalJumps(1, -0.1, 0.2), ftm.BlackScholes(100, 0.2, 0.03)
UNCERTAIN, CALL = ftm.UncertainVol(100, 0.1, 0.2, 0.03), ftm.European(ftm.Call(100), 1)


def solving(bsde, *method, **more):
    return ftm.solve(bsde, ftm.Method(*method, **more))


REFUSED = {
    "intensity": lambda: ftm.NormalJumps(-1, 0, 0.1),
    "intensities": lambda: ftm.DiscreteJumps([1, -1], [0.1, 0.2]),
    "std": lambda: ftm.NormalJumps(1, 0, -0.1),
    "mean must be one number": lambda: ftm.NormalJumps(1, [0, 1], 0.1),
    "a chance": lambda: ftm.ExponentialJumps(1, 30, 0.1, 0.1),
    "mean_down": lambda: ftm.ExponentialJumps(1, 0.3, 0.1, -0.1),
    "for each of the intensities": lambda: ftm.DiscreteJumps([1, 1], [0.1]),
    "exp(jump) has no mean": lambda: replace(FLAT, jumps=ftm.ExponentialJumps(1, 0.3, 1, 0.1)),
    "jumps are for one asset": lambda: ftm.BlackScholes([100, 90], 0.2, 0.03, jumps=LAW),
    "a Joint does not take": lambda: ftm.Joint([FLAT, replace(FLAT, jumps=LAW)], 0.5),
    "give jumps too": lambda: leaping(1, None, jump=lambda t, x, size: x),
    "have x0's shape": lambda: leaping(3, ftm.DiscreteJumps([1], [[0.1, 0.2]])),
    "jump must return": lambda: leaping(2, LAW, jump=lambda t, x, size: jnp.ones(3)),
    "a JumpDriver needs": lambda: ftm.solve(replace(entropic(1), forward=leaping(1, None))),
    "low must be at most high": lambda: ftm.UncertainVol(100, 0.3, 0.2, 0.03),
    "takes no Asian": lambda: ftm.price(ftm.Asian(ftm.Call(100), [0.5, 1]), UNCERTAIN),
    "nets only Europeans": lambda: ftm.price(
        ftm.Portfolio([(1, CALL), (1, ftm.American(ftm.Put(100), 1))]), UNCERTAIN
    ),
    "no one law": lambda: ftm.xva(ftm.Portfolio([(1, CALL)]), UNCERTAIN, ftm.Credit(0.01)),
    "StateChaos cannot take jumps": lambda: solving(entropic(1), ftm.StateChaos(4)),
    "PathChaos cannot take a CoupledSDE": lambda: solving(pulled(1), ftm.PathChaos(2)),
    "FeatureChaos cannot take a HessianDriver": lambda: solving(heated(1), ftm.FeatureChaos(2)),
    "Picard cannot take": lambda: solving(heated(1), ftm.MarkovChaos(16), scheme=ftm.Picard(2)),
    "jumps on at most 2 states": lambda: solving(entropic(3), ftm.MarkovChaos(16)),
    "a HessianDriver on at most 3 states": lambda: ftm.solve(heated(4)),
    "PathDependent terminal value with jumps": lambda: ftm.solve(
        replace(entropic(1), terminal=ftm.PathDependent(wave, [0.5, 1]))
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_the_cause_is_named(words):
    with pytest.raises(ValueError, match=re.escape(words)):
        REFUSED[words]()


def test_jumps_must_be_a_law():
    with pytest.raises(TypeError, match="jumps must be NormalJumps"):
        replace(FLAT, jumps=(1, -0.1, 0.2))


def test_bad_numbers_under_jit_give_nan(compile_quickly):
    def prices(bad):
        markets = (
            replace(FLAT, jumps=ftm.NormalJumps(1 - 2 * bad, 0, 0.1)),
            ftm.UncertainVol(100, 0.1 + bad, 0.2, 0.03),
        )
        return jnp.stack([ftm.price(CALL, market) for market in markets])

    assert np.isnan((prices := jax.jit(prices))(1.0)).all() and np.isfinite(prices(0.0)).all()


@pytest.mark.parametrize("states", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_negative_variance_is_not_parabolic(states):
    solution = ftm.solve(heated(states, -0.7))
    assert solution.status == ftm.Status.NOT_PARABOLIC and np.isnan(solution.y0)
    assert "check the driver's sign" in ftm.Status.NOT_PARABOLIC.message
    assert_allclose(ftm.solve(heated(states, 0.7)).y0, heated_y0(states, 0.7), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("states", [1, 2])
def test_a_state_that_only_the_driver_gives_noise_has_no_range(states, compile_quickly):
    def solved(first):
        loads = lambda t, x: jnp.diag(jnp.ones(states).at[0].set(first))  # noqa: E731
        forward = ftm.SDE(jnp.zeros(states), lambda t, x: 0.0, loads)
        return ftm.solve(replace(heated(states), forward=forward), ftm.Method(ftm.MarkovChaos(32)))

    assert solved(0.0).status == ftm.Status.NO_RANGE
    assert "give it noise" in ftm.Status.NO_RANGE.message
    assert_allclose(solved(1.0).y0, heated_y0(states), rtol=1e-3)


def test_a_coupled_equation_with_no_solution_fails_on_the_grid():
    solution = ftm.solve(pulled(1, 1.5))
    assert solution.status != 0 and np.isnan(solution.y0)


@pytest.mark.slow
def test_and_its_iteration_diverges_until_the_horizon_is_short():
    method = ftm.Method(ftm.FeatureChaos(2), 8, ftm.Sobol(2**11))
    solution = ftm.solve(pulled(4, jnp.asarray(1.5), 1.0), method)
    assert solution.status == ftm.Status.DIVERGED and np.isnan(solution.y0)
    assert "shorten the horizon" in ftm.Status.DIVERGED.message
    short = ftm.solve(pulled(4, jnp.asarray(1.5), 0.25), method)
    assert_allclose(short.y0, pulled_y0(4, 1.5, 0.25), rtol=5e-3)
