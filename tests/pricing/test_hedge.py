import numpy as np
import pytest

import ftm_jax as ftm
from ftm_jax.pricing.hedge import simulate
from tests.references.closed_forms import black_scholes_greeks, geometric_asian, margrabe
from tests.references.published import TWO_RATE, TWO_RATE_MARKET

PATHS = 4000
ONE_RATE = ftm.BlackScholes(100, 0.2, 0.05, dividend=0.02)
QUARTERS = [0.25, 0.5, 0.75, 1.0]


def assert_replicates(hedge, share):
    """No gain on average, and at most this share of the unhedged risk."""
    assert abs(hedge.hedged.mean()) < 4 * hedge.hedged.std() / PATHS**0.5
    assert hedge.hedged.std() < share * hedge.unhedged.std()


@pytest.mark.slow
def test_the_error_falls_like_the_root_of_the_steps():
    straddle, market = ftm.European(ftm.Straddle(100), 2), ftm.BlackScholes(**TWO_RATE_MARKET)
    steps = np.array([12, 48, 192])
    hedges = [simulate(straddle, market, steps=int(n), paths=PATHS) for n in steps]
    errors = np.array([np.sqrt(np.mean(hedge.hedged**2)) for hedge in hedges])
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)
    # Kamal and Derman's rule: the error is about √(π / 4N) · vega · vol.
    vega = black_scholes_greeks("straddle", 100, 100, 0.2, 0.035, 2)["vega"]
    np.testing.assert_allclose(errors, np.sqrt(np.pi / 4 / steps) * vega * 0.2, rtol=0.15)
    assert [hedge.steps for hedge in hedges] == list(steps)
    assert hedges[0].price == pytest.approx(TWO_RATE["straddle"].greeks["price"], rel=5e-4)
    assert_replicates(hedges[-1], 0.1)


def test_the_buyer_of_a_put_borrows_and_collects_dividends():
    market = ftm.BlackScholes(100, 0.2, 0.01, borrow_rate=0.06, dividend=0.04, drift=0.1)
    hedge = simulate(ftm.European(ftm.Put(100), 1), market, side="buyer", steps=200, paths=PATHS)
    put = black_scholes_greeks("put", 100, 100, 0.2, 0.06, 1, 0.04)
    assert hedge.price == pytest.approx(put["price"])
    assert hedge.spot.mean() == pytest.approx(100 * np.exp(0.1), rel=0.01)
    assert_replicates(hedge, 0.1)


def test_correlated_assets():
    spots, vols, dividends = [100, 95], [0.2, 0.3], [0.0, 0.04]
    market = ftm.BlackScholes(spots, vols, 0.03, correlation=0.7, dividend=dividends)
    hedge = simulate(ftm.European(ftm.Basket(ftm.Call(0), [1, -1]), 1), market, paths=PATHS)
    assert hedge.price == pytest.approx(margrabe(spots, vols, 0.7, 0.03, 1, dividends), rel=1e-3)
    assert_replicates(hedge, 0.12)


def test_an_asian():
    hedge = simulate(ftm.Asian(ftm.Call(100), QUARTERS, average="geometric"), ONE_RATE, paths=PATHS)
    expected = geometric_asian("call", 100, 100, 0.2, 0.05, QUARTERS, 0.02)
    assert hedge.price == pytest.approx(expected, rel=2e-3)
    assert_replicates(hedge, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [ftm.KnockOut(ftm.Call(100), QUARTERS, lower=95), ftm.Bermudan(ftm.Put(110), QUARTERS)],
    ids=["knock-out", "bermudan"],
)
def test_contracts_that_end_early(contract):
    # A holder who exercised at the wrong times would leave the seller a gain.
    assert_replicates(simulate(contract, ONE_RATE, steps=200, paths=PATHS), 0.1)


@pytest.mark.parametrize(
    ("maturity", "market", "words"),
    [
        (0, ONE_RATE, "nothing to hedge"),
        (1, ftm.BlackScholes(100, 0, 0.05), "vol above 0"),
        (1, ftm.BlackScholes(100, 0.02, 0.05, drift=0.3), "give a drift nearer"),
    ],
)
def test_refusals(maturity, market, words):
    with pytest.raises(ValueError, match=words):
        simulate(ftm.European(ftm.Call(100), maturity), market)
