"""Grids contain an equation's dates, and events happen on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.references import published

SQUARE = ftm.Method(ftm.StateChaos(2), 6, ftm.Quadrature(8))


def pay(amount, t, x, y):
    return y + amount * (1 + x**2)


def double(t, x, y):
    return 2 * y


def coupons(dates, horizon, method=SQUARE):
    events = [ftm.Event(Partial(pay, 1.0), dates)]
    bsde = ftm.BSDE(
        ftm.Brownian(0.5), ftm.AffineDriver(0.1, 0), jnp.zeros_like, horizon, events=events
    )
    return ftm.solve(bsde, method)


traced_coupons = jax.jit(coupons)


def check_coupons(solution, dates, horizon):
    times, dates = np.asarray(solution.times), np.asarray(dates)
    assert (times[0], times[-1]) == (0, horizon)
    assert np.all(np.diff(times) > 0)
    assert_allclose(np.abs(times - dates[:, None]).min(axis=1), 0, atol=1e-12)
    assert_allclose(solution.y0, np.exp(-0.1 * dates) @ (1.25 + dates))
    assert_allclose(solution.z0, np.exp(-0.1 * dates).sum())


@given(shares=st.sets(st.integers(0, 1000), min_size=3, max_size=3), horizon=st.floats(0.01, 30))
@example(shares={0, 500, 1000}, horizon=1.0)
@example(shares={1, 2, 3}, horizon=1.0)
@example(shares={997, 998, 999}, horizon=1.0)
def test_traced_dates_anywhere_from_zero_to_the_horizon(shares, horizon):
    dates = np.array(sorted(shares)) / 1000 * horizon
    solution = traced_coupons(dates, horizon)
    assert solution.times.shape == (7,)
    check_coupons(solution, dates, horizon)


@pytest.mark.parametrize(
    "dates", [[0.5, 0.2, 0.7], [0.2, 0.5, 1.2], [-0.1, 0.5, 1.0], [0.1, np.nan, 1]]
)
def test_traced_dates_that_are_invalid_show_in_the_status(dates):
    solution = traced_coupons(np.array(dates), 1.0)
    assert solution.status == ftm.Status.INVALID_INPUT
    assert np.isnan(solution.y0)


def test_too_few_steps_grow_to_hold_the_dates():
    dates = [0.1, 0.15, 0.3, 0.77, 0.9]
    solution = coupons(dates, 1.0, ftm.Method(SQUARE.space, 2, SQUARE.sampler))
    assert_allclose(solution.times, [0, *dates, 1])
    check_coupons(solution, dates, 1.0)


def test_given_times_are_kept_beside_the_dates():
    dates = [0.1 + 0.2, 0.45]  # the first is 0.3 but for rounding
    solution = coupons(dates, 1.0, ftm.Method(SQUARE.space, [0, 0.3, 0.5, 1], SQUARE.sampler))
    assert_allclose(solution.times, [0, 0.3, 0.45, 0.5, 1])
    check_coupons(solution, dates, 1.0)


def test_events_that_share_a_date_apply_in_order_and_along_sees_them():
    events = [ftm.Event(Partial(pay, 1.0), [0.5, 1]), ftm.Event(double, [0.5])]
    bsde = ftm.BSDE(ftm.Brownian(0.0), ftm.AffineDriver(0, 0), jnp.zeros_like, 1.0, events=events)
    solution = ftm.solve(bsde, ftm.Method(ftm.PathChaos(2), 2, ftm.Quadrature(8)))
    _, y, _ = solution.along([[1.0, -3.0]])
    assert_allclose(y, [[7, 2 * (2.5 + 2), 5]])


def test_a_path_may_be_read_at_zero_and_before_the_horizon():
    terminal = ftm.PathDependent(lambda path: path[0] + path[1] * path[2], [0, 0.23, 0.61])
    bsde = ftm.BSDE(ftm.Brownian(2.0), ftm.AffineDriver(0.1, 0), terminal, 1.0)
    solution = ftm.solve(bsde, ftm.Method(ftm.PathChaos(2), 3, ftm.Quadrature(4)))
    assert_allclose([solution.y0, solution.z0], np.exp(-0.1) * np.array([6.23, 4]))


def test_an_event_at_every_step_makes_an_american_put():
    row = published.row("american_benchop_put")

    def put(x):
        return jnp.maximum(100 - x, 0)

    exercise = ftm.Event(lambda t, x, y: jnp.maximum(y, put(x)))
    forward = ftm.GeometricBrownian(100, 0.03, 0.15)
    bsde = ftm.BSDE(forward, ftm.AffineDriver(0.03, 0), put, 1.0, events=[exercise])
    assert_allclose(ftm.solve(bsde).y0, row["value"], rtol=1e-3)
