"""The compiler's own count of the memory that a program needs."""

import jax
import pytest

import ftm_jax as ftm
from tests.devices.problems import method, two_rates


def working_bytes(space, points, transform):
    def price(spot):
        contract = ftm.European(ftm.Straddle(100), 2)
        return ftm.price(contract, two_rates(spot), method(space, ftm.Sobol, points, points))

    return jax.jit(transform(price)).lower(100.0).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize(
    ("space", "transform"),
    [(ftm.StateChaos(4), lambda fn: fn), (ftm.PathChaos(2), jax.grad)],
    ids=["price", "gradient"],
)
def test_memory_does_not_grow_with_the_points(space, transform, unoptimised):
    few, many = (working_bytes(space, points, transform) for points in (10**7, 10**8))
    assert many <= 1.1 * few
    assert many < 2**25  # one number for each point would take 24 times as much
