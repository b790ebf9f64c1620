"""The compiler's own count of the memory that a program needs."""

import jax
import pytest

import ftm_jax as ftm
from tests.devices.problems import method, two_rates


def working_bytes(points):
    def price(spot):
        contract = ftm.European(ftm.Straddle(100), 2)
        sampled = method(ftm.PathChaos(2), ftm.Sobol, points, points)
        return ftm.price(contract, two_rates(spot), sampled)

    program = jax.jit(jax.value_and_grad(price)).lower(100.0).compile()
    return program.memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_a_price_and_its_gradient_need_no_more_memory_for_more_points(compile_quickly):
    few, many = working_bytes(10**7), working_bytes(10**8)
    assert many <= 1.1 * few
    assert many < 2**25  # one number for each point would take 24 times as much


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forward", "growth"),
    [
        (lambda x0: ftm.Brownian(x0), 1.2),
        (lambda x0: ftm.SDE(x0, lambda t, x: -x, lambda t, x: jax.numpy.diag(x)), 4),
    ],
    ids=["gaussian", "sde"],
)
def test_the_memory_of_features_hardly_grows_with_the_steps(forward, growth, compile_quickly):
    def needed(steps):
        def y0(x0):
            method = ftm.Method(ftm.FeatureChaos(2), steps, ftm.Sobol(2**15), ftm.Picard(1))
            bsde = ftm.BSDE(forward(x0), lambda t, x, y, z: z @ z, jax.numpy.sum, 1.0)
            return ftm.solve(bsde, method).y0

        program = jax.jit(y0).lower(jax.numpy.ones(20)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert needed(256) < growth * needed(16)
