"""The stand-ins for NumPy's searches, against NumPy."""

import numpy as np
import pytest

from ftm_jax._numerics import interpolate, rank

PLACES = np.array([-1.0, -1.0, 0.0, 0.5, 0.5, 2.0, 2.0])
POINTS = np.concatenate([PLACES, np.linspace(-2, 3, 14), [-np.inf, np.inf]])


@pytest.mark.parametrize("side", ["left", "right"])
def test_rank_is_searchsorted(side):
    assert rank(PLACES, POINTS, side).tolist() == np.searchsorted(PLACES, POINTS, side).tolist()


def test_interpolate_is_interp_also_where_places_repeat():
    values = np.arange(7.0) ** 2
    expected = np.interp(POINTS, PLACES, values)
    np.testing.assert_allclose(interpolate(POINTS, PLACES, values), expected)
