"""Exits, moves and other events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import ftm_jax as ftm
from tests.markov.equations import FREE, call, spot
from tests.references.barriers import bermudan_price, knock_out_price
from tests.references.closed_forms import black_scholes, geometric_asian
from tests.references.finite_differences import two_rate_price


def time_inside(start, low, high, horizon, np=np):
    """E min(exit time, horizon) for a Brownian motion, by its sine series."""
    waves = np.pi * np.arange(1.0, 400, 2) / (high - low)
    modes = 8 * np.sin(waves * (start - low)) * np.exp(-(waves**2) * horizon / 2) / waves**3
    return (start - low) * (high - start) - modes.sum() / (high - low)


def waiting(start, low, high, horizon):
    exit = ftm.Exit(lambda t, x: 0.0, lower=low, upper=high)
    return ftm.BSDE(ftm.Brownian(start), lambda t, x, y, z: -1.0, lambda x: 0.0, horizon, exit=exit)


@pytest.mark.parametrize(
    "terms",
    [
        (0.2, -1.0, 1.0, 1.0),
        (0.2, -1.0, 1.0, 50.0),
        (0.99, -1.0, 1.0, 0.5),
        (0.0, -0.3, 30.0, 1.0),
        (0.0, -20.0, 20.0, 1.0),
    ],
)
def test_the_time_until_an_exit(terms):
    assert_allclose(ftm.solve(waiting(*terms)).y0, time_inside(*terms), rtol=1e-4)


@pytest.mark.parametrize("start", [1.0, 1.5, -7.0])
def test_a_start_on_or_beyond_an_exit(start):
    exit = ftm.Exit(lambda t, x: 3 + x + t, lower=-1.0, upper=1.0)
    solution = ftm.solve(ftm.BSDE(ftm.Brownian(start), FREE, jnp.cos, 1.0, exit=exit))
    assert (solution.y0, solution.z0, solution.status) == (3 + start, 0, 0)


@pytest.mark.slow
def test_a_value_that_varies_on_the_faces_and_paths_that_stop_there():
    def exact(t, x):
        return jnp.exp(x - t / 2)

    exit = ftm.Exit(exact, lower=-0.5, upper=0.8)
    solution = ftm.solve(ftm.BSDE(ftm.Brownian(0.0), FREE, lambda x: exact(1.0, x), 1.0, exit=exit))
    assert_allclose([solution.y0, solution.z0], 1, rtol=1e-5)
    assert_allclose(
        [solution.at(0.3, x)[0] for x in (0.7, 2.0)], exact(0.3, np.array([0.7, 2])), rtol=1e-4
    )
    x, y, z = (each[0] for each in solution.along(np.full((1, len(solution.times) - 1), 0.3)))
    assert_allclose(x, np.minimum(0.3 * np.arange(len(x)), 0.9))
    assert_allclose(y, exact(np.minimum(solution.times, solution.times[3]), x), rtol=1e-4)
    assert_allclose(z, np.where(np.arange(len(z)) < 3, y[:-1], 0), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lower", "upper", "expected"), [(95.0, np.inf, 6.792436575), (-np.inf, 105.0, 2.358019791)]
)
def test_barriers_with_a_rebate(lower, upper, expected):
    """Haug's examples, with the digits of QuantLib's analytic engine."""
    exit = ftm.Exit(lambda t, x: 3.0, lower=lower, upper=upper)
    bsde = ftm.BSDE(
        spot(100.0, 0.04, 0.25), ftm.AffineDriver(0.08, 0.0), call(100.0), 0.5, exit=exit
    )
    assert_allclose(ftm.solve(bsde).y0, expected, rtol=1e-5)


@pytest.mark.slow
def test_derivatives_in_the_faces_of_an_exit():
    def both(value):
        return jax.jit(jax.jacfwd(lambda p: (jax.grad(value)(p),) * 2, has_aux=True))(
            jnp.array([0.2, -1.0, 0.8, 0.7])
        )

    found, expected = (
        both(lambda p: ftm.solve(waiting(*p)).y0),
        both(lambda p: time_inside(*p, np=jnp)),
    )
    assert_allclose(found[1], expected[1], rtol=1e-4)
    assert_allclose(found[0], expected[0], atol=1e-3)


@pytest.mark.slow
def test_an_exit_from_a_rectangle():
    def survival(start, low, high):
        waves = np.pi * np.arange(1, 100, 2) / (high - low)
        return np.sum(4 * np.sin(waves * (start - low)) * np.exp(-(waves**2) / 4) / waves) / (
            high - low
        )

    exit = ftm.Exit(lambda t, x: 0.0, lower=[-1, -0.5], upper=[1, np.inf])
    bsde = ftm.BSDE(ftm.Brownian([0.2, 0.0]), FREE, lambda x: 1.0, 0.5, exit=exit)
    assert_allclose(
        ftm.solve(bsde).y0, survival(0.2, -1, 1) * (1 - 2 * norm.sf(0.5**0.5)), rtol=1e-4
    )


def with_dividends(vol, maturity, times, amounts):
    times, amounts = np.array(times), np.array(amounts)
    drop = ftm.Move(
        lambda t, x: jnp.maximum(x - jnp.sum(jnp.where(abs(times - t) < 1e-6, amounts, 0)), 0),
        times,
    )
    forward = ftm.GeometricBrownian(100.0, 0.06, vol)
    return ftm.BSDE(forward, ftm.AffineDriver(0.06, 0.0), call(100.0), maturity, events=[drop])


@pytest.mark.slow
def test_a_cash_dividend():
    """By the integral of Haug, Haug and Lewis."""
    bsde = with_dividends(0.3, 1.0, [0.5], [7.0])
    assert_allclose(ftm.solve(bsde).y0, 11.106242462849208, rtol=1e-5)
    on_paths = ftm.solve(bsde, ftm.Method(ftm.PathChaos(1), 2, ftm.Sobol(2**16)))
    assert_allclose(on_paths.y0, 11.106242462849208, rtol=1e-3)


@pytest.mark.slow
def test_seven_cash_dividends():
    """The problem of Vellekoop and Nieuwenhuis, with the value in the tests of AQFED.jl."""
    bsde = with_dividends(0.25, 7.0, np.arange(7) + 0.9, [6, 6.5, 7, 7.5, 8, 8, 8])
    assert_allclose(ftm.solve(bsde).y0, 19.48228598, rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("time", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("on_paths", [False, True])
def test_the_last_event_in_the_list_happens_first(time, on_paths, compile_quickly):
    before, after = (ftm.Event(lambda t, x, y, n=n: y + n * x, [time]) for n in (100.0, 10.0))
    events = [after, ftm.Move(lambda t, x: 2 * x + 1, [time]), before]
    bsde = ftm.BSDE(ftm.Brownian(1.0), lambda t, x, y, z: -x, lambda x: x, 1.0, events=events)
    method = ftm.Method(ftm.PathChaos(1), 2, ftm.Sobol(2**14)) if on_paths else None
    assert_allclose(ftm.solve(bsde, method).y0, 100 + 30 + 3 + time + 3 * (1 - time), rtol=1e-4)


@pytest.mark.slow
def test_a_move_across_an_exit_is_a_hit():
    exit, jump = ftm.Exit(lambda t, x: 1.0, upper=7.0), ftm.Move(lambda t, x: x + 6.5, [1.0])
    bsde = ftm.BSDE(ftm.Brownian(0.0), FREE, lambda x: 0.0, 1.5, events=[jump], exit=exit)
    later = quad(lambda x: norm.pdf(x) * 2 * norm.sf((0.5 - x) * 2**0.5), -9, 0.5)[0]
    assert_allclose(ftm.solve(bsde).y0, norm.sf(0.5) + later, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("vol", "strike"), [(0.05, 100.0), (0.2, 110.0)])
def test_an_average_that_moves_gather(vol, strike):
    dates, loads = np.arange(1, 13) / 12, np.array([[1.0], [0.0]])
    forward = ftm.SDE(
        [np.log(100), 0], lambda t, x: -(vol**2) / 2 * loads[:, 0], lambda t, x: vol * loads
    )
    gather = ftm.Move(lambda t, x: jnp.stack([x[0], x[1] + x[0] / 12]), dates)
    bsde = ftm.BSDE(forward, FREE, lambda x: call(strike)(jnp.exp(x[1])), 1.0, events=[gather])
    expected = geometric_asian("call", 100, strike, vol, 0.0, dates)
    assert_allclose(ftm.solve(bsde).y0, expected, rtol=2e-4)


@pytest.mark.slow
def test_the_nodes_jump_with_large_moves():
    dates = np.arange(1, 21) / 20
    paying = ftm.Event(lambda t, x, y: y + x / 1000, dates)
    events = [paying, ftm.Move(lambda t, x: x + 5, dates), paying]
    solution = ftm.solve(ftm.BSDE(ftm.Brownian(0.0), FREE, call(100.0), 1.0, events=events))
    assert_allclose(solution.y0, norm.pdf(0) + 2, rtol=1e-5)
    found = [solution.at(t, x)[0] for t, x in ((0.95, 90.0), (0.96, 95.0))]
    assert_allclose(found, norm.pdf(0) * np.sqrt([0.05, 0.04]) + [0.38, 0.195], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "vol", "face", "horizon"),
    [(-2.0, 1.0, 0.1, 1.0), (-1.0, 1.0, 0.5, 10.0), (1.0, 0.1, 1.0, 1.0), (1.0, 0.01, 1.0, 1.0)],
)
def test_the_chance_of_a_hit_is_right_or_fails(drift, vol, face, horizon):
    forward, exit = (
        ftm.SDE(0.0, lambda t, x: drift, lambda t, x: vol),
        ftm.Exit(lambda t, x: 1.0, upper=face),
    )
    solution, spread = (
        ftm.solve(ftm.BSDE(forward, FREE, lambda x: 0.0, horizon, exit=exit)),
        vol * horizon**0.5,
    )
    mirrored = 2 * drift * face / vol**2 + norm.logsf(face, -drift * horizon, spread)
    expected = norm.sf(face, drift * horizon, spread) + np.exp(mirrored)
    assert_allclose(solution.y0, expected if vol > 0.01 else np.nan, rtol=1e-4)


DATES = np.arange(1, 13) / 12


def put(x):
    return jnp.maximum(100 - x, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "expected", "tolerance"),
    [
        (
            ftm.Event(lambda t, x, y: jnp.maximum(y, put(x)), DATES),
            lambda: bermudan_price("put", 100, 100, 0.2, 0.05, DATES),
            2e-5,
        ),
        (
            ftm.Event(lambda t, x, y: jnp.where(x > 85, y, 0.0), DATES),
            lambda: knock_out_price("put", 100, 100, 0.2, 0.05, DATES, lower=85),
            1e-4,
        ),
        (
            ftm.Event(lambda t, x, y: jnp.maximum(y, put(x))),
            lambda: two_rate_price(
                lambda s: np.maximum(100 - s, 0), 100, 0.2, 0.05, 1, american=True
            ),
            3e-4,
        ),
    ],
    ids=["bermudan", "knock-out", "american"],
)
def test_events_that_kink_and_jump(event, expected, tolerance):
    bsde = ftm.BSDE(spot(100.0, 0.05, 0.2), ftm.AffineDriver(0.05, 0.0), put, 1.0, events=[event])
    assert_allclose(ftm.solve(bsde).y0, expected(), rtol=tolerance)


@pytest.mark.slow
def test_price_takes_the_space():
    market, method = ftm.BlackScholes(100, 0.2, 0.03), ftm.Method(ftm.MarkovChaos((64,)))
    found = ftm.price(ftm.European(ftm.Call([90, 110]), 1), market, method)
    assert_allclose(found, black_scholes("call", 100, np.array([90, 110]), 0.2, 0.03, 1), rtol=1e-6)
