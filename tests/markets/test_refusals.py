"""Bad markets and contracts raise and name the argument, or are NaN when they are traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm
from ftm_jax.pricing.hedge import simulate
from tests.markets.cases import HESTON

pytestmark = pytest.mark.usefixtures("compile_quickly")

CALL = ftm.Call(100)
EUROPEAN, FLAT = ftm.European(CALL, 1), ftm.BlackScholes(100, 0.2, 0.03)
RISING = ftm.Curve([1, 2], [0.02, 0.04])  # its forward rate is 6% in the second year


def heston(**changes):
    return ftm.Heston(**{"spot": 100, "rate": 0.03} | HESTON | changes)


def black_scholes(spot=100, vol=0.2, rate=0.03, **others):
    return ftm.BlackScholes(spot, vol, rate, **others)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ftm.Curve([2, 1], [0.1, 0.1]), "times must be in increasing order"),
        (lambda: ftm.Curve([0, 1], [0.1, 0.1]), "times must be positive"),
        (lambda: ftm.Curve([1, 2], [0.1]), r"values must have shape \(2,\)"),
        (lambda: black_scholes(vol=ftm.Curve([1, 2], [0.3, 0.2])), "vol .* falls .* 1 and 2"),
        (lambda: black_scholes(vol=ftm.Curve([1], [-0.3])), "vol must be zero or positive"),
        (lambda: black_scholes(rate=RISING, borrow_rate=0.05), "borrow_rate .* from time 1"),
        (lambda: heston(borrow_rate=ftm.Curve([1, 2], [0.08, 0.05])), "borrow_rate .* time 1"),
        (lambda: black_scholes(rate=ftm.Curve([1], [[0.1, 0.2]])), "rate must be one number"),
        (lambda: black_scholes([1, 2, 3], ftm.Curve([1], [[0.1, 0.2]])), "vol has shape"),
        (lambda: ftm.Dividends([1, 0.5], 1), "times must be in increasing order"),
        (lambda: ftm.Dividends([1, 2], [1, 2, 3]), "cash must be one number, or one for each"),
        (lambda: ftm.Dividends(1, -1), "cash must be zero or positive"),
        (lambda: ftm.Dividends(1, proportion=3), "proportion must be at most 1"),
        (lambda: black_scholes([1, 2], discrete_dividends=ftm.Dividends(1, 1)), "for one asset"),
        (lambda: ftm.Surface([1], [90, 110], [[0.2, -0.1]]), "values, .* must be zero or positive"),
        (lambda: ftm.Surface([1], [110, 90], [[0.2, 0.2]]), "levels must be in increasing order"),
        (lambda: ftm.Surface([1, 2], [90, 110], [[0.2, 0.2]]), "values must have the shape"),
        (lambda: ftm.LocalVol(100, lambda t, s: -0.2, 0), "vol .* must be zero or positive"),
        (lambda: ftm.LocalVol(100, lambda t, s: jnp.ones(2), 0), "vol must give one number"),
        (lambda: ftm.LocalVol([1, 2], lambda t, s: 0.2, 0), "LocalVol has one asset"),
        (lambda: heston(rho=-1.01), "rho must be between -1 and 1"),
        (lambda: heston(v0=-0.01), "v0 must be zero or positive"),
        (lambda: heston(kappa=[1, 2]), "kappa must be one number"),
        (lambda: ftm.Barrier(CALL, 1), "needs a barrier"),
        (lambda: ftm.Barrier(CALL, 1, lower=120, upper=80), "lower must be below upper"),
        (lambda: ftm.Barrier(CALL, 1, lower=80, knock="up"), "knock must be"),
        (lambda: ftm.Barrier(CALL, [1, 2], lower=80, rebate=[1, 2, 3]), "broadcast"),
        (lambda: ftm.Asian(CALL, [1], past=[100, 0]), "past must be positive"),
        (lambda: ftm.price(ftm.Asian(CALL, 1, past=[1, 2]), black_scholes([1, 2])), "past must"),
        (lambda: ftm.Exotic(jnp.sum, [1, 1]), "dates must be in increasing order"),
        (lambda: ftm.price(ftm.Exotic(jnp.diff, [1, 2, 3]), FLAT), "one for each of the 3 dates"),
        (
            lambda: ftm.hedging_bsde(ftm.Exotic(CALL, [1, 2]), black_scholes(borrow_rate=0.05)),
            "Exotic that pays on each date has no equation of its own",
        ),
        (lambda: simulate(EUROPEAN, heston()), "not Heston"),
        (
            lambda: ftm.price(EUROPEAN, ftm.LocalVol(100, lambda t, s: 0.2 - 0.3 * t, 0)),
            "vol must be zero or positive",
        ),
    ],
)
def test_bad_values(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ftm.LocalVol(100, 0.2, 0), "vol must be a function"),
        (lambda: ftm.LocalVol(100, lambda t, s: max(s, 1), 0), "write it with jax.numpy"),
        (lambda: black_scholes(discrete_dividends=[(1, 2)]), "discrete_dividends must be"),
    ],
)
def test_bad_types(attempt, message):
    with pytest.raises(TypeError, match=message):
        attempt()


@jax.jit
def traced(times, vols, borrow_rate):
    market = black_scholes(vol=ftm.Curve(times, vols), rate=RISING, borrow_rate=borrow_rate)
    return ftm.price(EUROPEAN, market)


@pytest.mark.parametrize(
    "bad",
    [{"times": np.array([2.0, 1])}, {"vols": np.array([0.3, 0.2])}, {"borrow_rate": 0.05}],
    ids=str,
)
def test_traced_bad_curves_give_nan(bad):
    good = {"times": np.array([1.0, 2]), "vols": np.array([0.3, 0.25]), "borrow_rate": 0.06}
    assert np.isfinite(traced(**good))
    assert np.isnan(traced(**good | bad))
