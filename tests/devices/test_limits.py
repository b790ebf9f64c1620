"""The limits that docs/limits.md states."""

import time

import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm


@pytest.mark.parametrize(
    ("noises", "space", "steps", "message"),
    [
        (1999, ftm.StateChaos(2), 1, "2,001,000 terms"),
        (1, ftm.PathChaos(3), 227, "2,001,460 terms"),
        (100, ftm.StateChaos(3), 10_000, "GiB of memory"),
        (1, ftm.PathChaos(1), 4097, "at most 4,096 steps"),
        (21_202, ftm.StateChaos(1), 1, "at most 21,201 dimensions"),
    ],
)
def test_too_large_a_method_is_refused_at_once(noises, space, steps, message):
    bsde = ftm.BSDE(ftm.Brownian(np.zeros(noises)), ftm.AffineDriver(0, 0), jnp.sum, 1)
    start = time.process_time()
    with pytest.raises(ValueError, match=f"{message}.*reduce"):
        ftm.solve(bsde, ftm.Method(space, steps, ftm.Sobol(1024)))
    assert time.process_time() - start < 1
