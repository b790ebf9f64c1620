"""Bad input raises at once and names the argument, or is NaN when it is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm
from tests.pricing.cases import QUARTERS, market

pytestmark = pytest.mark.usefixtures("compile_quickly")

CALL = ftm.Call(100)
EUROPEAN = ftm.European(CALL, 1)
PAIR = market([100, 90])
NOT_SEMIDEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"borrow_rate": 0.04}, "borrow_rate must be at least rate"),
        ({"spot": 0}, "spot must be positive"),
        ({"spot": [100, -1]}, "spot must be positive"),
        ({"spot": []}, "spot is empty"),
        ({"spot": [[100, 90]]}, "vmap"),
        ({"vol": -0.2}, "vol must be zero or positive"),
        ({"vol": np.nan}, "vol must be finite"),
        ({"vol": [0.1, 0.2]}, "vmap"),
        ({"rate": np.inf}, "rate must be finite"),
        ({"rate": [0.01, 0.02]}, "rate must be one number"),
        ({"spot": [1, 2], "dividend": [0, 0, 0]}, "shapes disagree"),
        ({"spot": [1, 2], "correlation": 1.1}, "between -1 and 1"),
        ({"spot": [1, 2], "correlation": np.eye(3)}, "2×2"),
        ({"spot": [1, 2], "correlation": [[1, 0.5], [0.2, 1]]}, "symmetric"),
        ({"spot": [1, 2], "correlation": [[0.5, 0], [0, 0.5]]}, "diagonal"),
        ({"spot": [1, 2, 3], "correlation": -0.6}, "at least -0.5"),
        ({"spot": [1, 2, 3], "correlation": NOT_SEMIDEFINITE}, "semidefinite"),
    ],
)
def test_bad_markets(terms, message):
    with pytest.raises(ValueError, match=message):
        market(**terms)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ftm.Call(np.nan), "strike must be finite"),
        (lambda: ftm.Basket(CALL, 1), "weights"),
        (lambda: ftm.European(CALL, -1), "maturity must be zero or positive"),
        (lambda: ftm.European(ftm.Call([90, 100]), [1, 2, 3]), "broadcast"),
        (lambda: ftm.Bermudan(CALL, []), "dates is empty"),
        (lambda: ftm.Bermudan(CALL, [1, 0.5]), "increasing"),
        (lambda: ftm.Bermudan(CALL, [[0.5, 1], [1]]), "regular array"),
        (lambda: ftm.Asian(CALL, [0.5, 0.5]), "fixings must be in increasing"),
        (lambda: ftm.Asian(CALL, QUARTERS, average="harmonic"), "average"),
        (lambda: ftm.KnockOut(CALL, QUARTERS), "needs a barrier"),
        (lambda: ftm.KnockOut(CALL, QUARTERS, lower=110, upper=90), "lower must be below upper"),
        (lambda: ftm.price(EUROPEAN, market(), side="writer"), "side"),
        (lambda: ftm.greeks(EUROPEAN, market(), order=3), "order"),
        (lambda: ftm.price(EUROPEAN, PAIR), "Basket, BestOf or WorstOf"),
        (lambda: ftm.price(ftm.European(ftm.Basket(CALL, [1, 1, 1]), 1), PAIR), "3 entries"),
        (
            lambda: ftm.price(ftm.American(ftm.BestOf(CALL), 1), ftm.BlackScholes([1] * 4, 1, 0)),
            "up to 3 assets.*Bermudan",
        ),
        (lambda: ftm.price(ftm.Barrier(ftm.BestOf(CALL), 1, lower=1), PAIR), "one asset"),
        (lambda: ftm.price(ftm.Bermudan(CALL, QUARTERS), PAIR), "Basket, BestOf or WorstOf"),
        *(
            (lambda p=payoff: ftm.price(ftm.KnockOut(p, 1, lower=1), PAIR), "is struck on")
            for payoff in (
                jnp.max,
                ftm.BestOf(CALL) - ftm.WorstOf(CALL),
                ftm.Basket(CALL, [1, 0]) + ftm.Basket(CALL, [0, 1]),
            )
        ),
        (lambda: ftm.hedging_bsde(ftm.European(CALL, [1, 2]), market()), "one contract"),
        (lambda: ftm.price(EUROPEAN, jax.vmap(market)(jnp.ones(2))), "vmap"),
        (lambda: ftm.price(EUROPEAN, market(), ftm.Method(steps=[0, 0.5])), "horizon"),
        (
            lambda: ftm.price(ftm.Asian(CALL, QUARTERS), market(), ftm.Method(ftm.StateChaos(4))),
            "PathChaos",
        ),
    ],
)
def test_bad_values(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ftm.Call("100"), "strike"),
        (lambda: market(rate=None), "rate"),
        (lambda: market(vol=0.2j), "vol"),
        (lambda: ftm.European(ftm.Call, 1), "instance"),
        (lambda: ftm.European(100, 1), "payoff"),
        (lambda: CALL * CALL, "factor"),
        (lambda: ftm.price(CALL, market()), "contract must be"),
        (lambda: ftm.price(market(), EUROPEAN), "contract must be"),
        (lambda: ftm.price(EUROPEAN, 100), "market must be"),
        (lambda: ftm.price(EUROPEAN, market(), "buyer"), "method must be"),
    ],
)
def test_bad_types(attempt, message):
    with pytest.raises(TypeError, match=message):
        attempt()


def test_a_payoff_that_is_not_finite_is_refused_with_its_place_in_the_book():
    book = ftm.European(lambda s: jnp.sqrt(s - 90), [0, 1])
    with pytest.raises(ValueError, match=r"contract \[1\] of the book"):
        ftm.price(book, market())


@jax.jit
def traced(spot, vol, borrow_rate, maturity):
    def price(spot):
        return ftm.price(ftm.European(CALL, maturity), market(spot, vol, borrow_rate=borrow_rate))

    return jnp.stack(jax.value_and_grad(price)(spot))


@pytest.mark.parametrize(
    "bad",
    [{"spot": -1.0}, {"vol": -0.2}, {"vol": np.nan}, {"borrow_rate": 0.04}, {"maturity": -1.0}],
    ids=str,
)
def test_traced_bad_values_give_a_nan_price_and_delta(bad):
    good = {"spot": 100.0, "vol": 0.2, "borrow_rate": 0.06, "maturity": 1.0}
    assert np.isfinite(traced(**good)).all()
    assert np.isnan(traced(**good | bad)).all()


@pytest.mark.parametrize("maximum", [max, np.maximum])
def test_a_payoff_that_is_not_written_with_jax(maximum):
    with pytest.raises(TypeError, match="write it with jax.numpy"):
        ftm.price(ftm.European(lambda spot: maximum(spot - 100, 0), 1), market())
