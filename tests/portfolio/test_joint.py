"""Several assets, each with its own smile and dividends."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.markets import positions

SPOTS, VOLS, YIELDS = np.array([95.0, 105]), np.array([0.2, 0.35]), np.array([0.0, 0.02])
FLAT = ftm.BlackScholes(SPOTS, VOLS, 0.03, dividend=YIELDS, correlation=0.5)
FIRST = ftm.LocalVol(95, ftm.Surface([0.5, 2], [80, 120], np.full((2, 2), 0.2)), 0.03)
SECOND = ftm.BlackScholes(105, 0.35, 0.03, dividend=0.02)
JOINT = ftm.Joint([FIRST, SECOND], 0.5)
PUT = ftm.European(ftm.WorstOf(ftm.Put(90)), 1.0)


def autocallable(path):
    worst = path.min(axis=1)
    return jnp.where(worst[0] >= 100, 104.0, jnp.where(worst[1] >= 70, 100.0, worst[1]))


def test_flat_surfaces_are_black_and_scholes():
    assert ftm.price(PUT, JOINT) == pytest.approx(float(ftm.price(PUT, FLAT)), rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "order"), [(PUT, 2), (ftm.Exotic(autocallable, [0.5, 1]), 1)], ids=["kink", "jump"]
)
def test_so_are_their_greeks(contract, order):
    method = ftm.Method(steps=4)  # which are exact here
    found, right = ftm.greeks(contract, JOINT, method, order=order), ftm.greeks(contract, FLAT)
    for name, value in vars(found).items():
        if value is not None:
            share = 3e-2 if name in ("gamma", "vanna", "volga") else 1e-2
            own = getattr(right, name)
            assert_allclose(value, own, atol=share * np.abs(own).max(), err_msg=name)


def test_each_name_prices_its_own_europeans():
    fitted = ftm.read_market(positions.MARKET_FILE)
    paid = ftm.Dividends([0.0, 0.3, 0.75, 5.0], [1.0, 2, 2, 2], [0, 0.01, 0, 0])
    skewed = ftm.LocalVol(80, lambda t, s: 0.3 * (s / 80) ** -0.5, 0.037, discrete_dividends=paid)
    joint = ftm.Joint([fitted, skewed], -0.4)
    for place, strike, maturity in (0, 5300, 1.0), (0, 6800, 0.52), (1, 85, 0.75), (1, 60, 2.0):
        own = ftm.price(ftm.European(ftm.Put(strike), maturity), joint.markets[place])
        found = ftm.price(
            ftm.European(ftm.Basket(ftm.Put(strike), np.eye(2)[place]), maturity), joint
        )
        assert found == pytest.approx(float(own), rel=3e-3)


@pytest.mark.slow
@pytest.mark.longest
def test_greeks_by_the_density_are_those_of_the_grid_in_a_smile_with_dividends():
    surface = ftm.Surface([0.5, 2], [60, 100, 140], [[0.4, 0.25, 0.2], [0.33, 0.24, 0.21]])
    market = ftm.LocalVol(100, surface, 0.03, discrete_dividends=ftm.Dividends([0.4], 3.0))
    found = ftm.greeks(ftm.Exotic(lambda path: ftm.DigitalPut(95)(path[1]), [0.5, 1]), market)
    right = ftm.greeks(ftm.European(ftm.DigitalPut(95), 1), market)
    for name, share in {
        "price": 3e-3,
        "delta": 1e-2,
        "vega": 2e-2,
        "rho": 1e-2,
        "gamma": 5e-2,
    }.items():
        assert getattr(found, name) == pytest.approx(float(getattr(right, name)), rel=share), name


def test_it_is_saved(tmp_path):
    single = jax.tree.map(lambda x: x.astype("float32"), SECOND)
    markets = [dataclasses.replace(each, date="2026-03-13") for each in (FIRST, single)]
    ftm.write_market(joint := ftm.Joint(markets, [[1, 0.3], [0.3, 1]]), tmp_path / "joint.toml")
    back = ftm.read_market(tmp_path / "joint.toml")
    assert jax.tree.structure(back) == jax.tree.structure(joint)
    for first, second in zip(*map(jax.tree.leaves, (back, joint)), strict=True):
        assert first.dtype == second.dtype and np.array_equal(first, second)


def beside(**terms):
    return ftm.Joint([FIRST, dataclasses.replace(SECOND, **terms)], 0.5)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: ftm.Joint([FIRST] * 11, 0.5), "1 to 10"),
        (lambda: ftm.Joint([FIRST, FLAT], 0.5), "one asset"),
        (lambda: ftm.Joint([FIRST, ftm.Heston(1, 1, 1, 1, 1, 0, 0.03)], 0.5), "got Heston"),
        (lambda: ftm.Joint([FIRST] * 3, -0.9), "semidefinite"),
        (lambda: beside(rate=ftm.Curve([1, 2], [0.03, 0.031])), "one rate"),
        (lambda: beside(borrow_rate=0.05), "borrow_rate"),
        (lambda: beside(date="2026-03-13"), "one date"),
        (lambda: ftm.price(ftm.American(PUT.payoff, 1), JOINT), "not American"),
        (lambda: ftm.price(PUT, JOINT, ftm.Method(ftm.MarkovChaos(16))), "use PathChaos"),
    ],
)
def test_mistakes(attempt, words):
    with pytest.raises((TypeError, ValueError), match=words):
        attempt()
