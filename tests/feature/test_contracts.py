"""Early exercise, knock-outs and two rates on several assets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ftm_jax as ftm
from ftm_jax.pricing.hedge import simulate
from tests.references import barriers, closed_forms, max_spread, published
from tests.references.finite_differences import two_rate_greeks, two_rate_price

DATES = np.arange(1, 11) / 10
QUARTERS = [0.25, 0.5, 0.75, 1]
FEW = ftm.Method(sampler=ftm.Sobol(2**13, driver_points=2**12))
PAYOFFS = {
    "put": lambda s: (100 - s) * (s < 100),
    "straddle": lambda s: abs(s - 100),
}


def of_the_mean(name):
    def payoff(spots):
        excess = 100 - jnp.exp(jnp.log(spots).mean())
        return jnp.maximum(excess, 0) if name == "put" else jnp.abs(excess)

    return payoff


def market(assets, vol=0.3, **terms):
    terms = {"dividend": 0.02, "correlation": 0.6} | terms
    return ftm.BlackScholes([100] * assets, vol, 0.05, **terms)


def as_one_asset(assets):
    """The geometric mean of the spots in `market`."""
    vol = 0.3 * ((1 + (assets - 1) * 0.6) / assets) ** 0.5
    return {"spot": 100, "vol": vol, "rate": 0.05, "dividend": 0.02 + (0.09 - vol**2) / 2}


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, id=row["id"], marks=[pytest.mark.slow] * (row["parameters"]["d"] != 5))
        for row in published.rows("bermudan_max_call")
    ],
)
def test_published_max_calls(row):
    p, (low, high) = row["parameters"], row["precision"]["interval_95"]
    assets = ftm.BlackScholes([p["S0"]] * p["d"], p["sigma"], p["r"], dividend=p["q"])
    got = ftm.price(ftm.Bermudan(ftm.BestOf(ftm.Call(p["K"])), p["dates"]), assets)
    wider = 5e-4 if p["d"] <= 3 else 2e-3
    assert low * (1 - wider) < got < high * (1 + wider)


@pytest.mark.slow
@pytest.mark.parametrize("assets", [7, pytest.param(40, marks=pytest.mark.longest)])
def test_a_bermudan_put_on_the_geometric_mean(assets):
    got = ftm.greeks(ftm.Bermudan(of_the_mean("put"), DATES), market(assets), order=1)
    one = two_rate_greeks(PAYOFFS["put"], maturity=1, exercise_dates=DATES, **as_one_asset(assets))
    assert_allclose(got.price, one["price"], rtol=1e-3)
    assert_allclose(got.delta, one["delta"] / assets, rtol=1e-2)
    assert_allclose([got.rho, got.theta], [one["rho"], one["theta"]], rtol=3e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "options"),
    [
        (
            ftm.Bermudan(ftm.Basket(ftm.Put(100), [0, 0, 1]), QUARTERS),
            {"exercise_dates": QUARTERS},
        ),
        (
            ftm.KnockOut(ftm.Basket(ftm.Put(100), [0, 0, 1]), QUARTERS, lower=70, upper=115),
            {"knock_out_dates": QUARTERS, "lower": 70, "upper": 115},
        ),
    ],
    ids=["bermudan", "knock-out"],
)
@pytest.mark.longest
def test_greeks_to_second_order_of_a_basket_that_holds_one_asset(contract, options):
    got = ftm.greeks(contract, market(3), ftm.Method(sampler=ftm.Sobol(2**16)))
    one = two_rate_greeks(PAYOFFS["put"], 100, 0.3, 0.05, 1, dividend=0.02, **options)
    assert_allclose(got.price, one["price"], rtol=5e-3)
    size, last = one["price"], np.eye(3)[2]
    for name, unit in (("delta", 30), ("vega", 0.3), ("vanna", 9), ("volga", 0.09)):
        tolerance = 4e-2 if name in ("delta", "vega") else 0.4  # the density's are noisy
        assert_allclose(getattr(got, name), one[name] * last, atol=tolerance * size / unit)
    assert_allclose(got.gamma, one["gamma"] * np.outer(last, last), atol=0.15 * size / 900)


@pytest.mark.slow
@pytest.mark.parametrize("assets", [2, 3])
def test_americans_with_two_rates(assets):
    got = ftm.price(ftm.American(of_the_mean("straddle"), 1), market(assets, borrow_rate=0.09))
    terms = as_one_asset(assets) | {"borrow_rate": 0.09, "american": True}
    assert_allclose(got, two_rate_price(PAYOFFS["straddle"], maturity=1, **terms), rtol=2e-4)


@pytest.mark.slow
@pytest.mark.longest
def test_greeks_of_an_american_on_three_assets():
    got = ftm.greeks(ftm.American(of_the_mean("put"), 1), market(3), order=1)
    one = two_rate_greeks(PAYOFFS["put"], maturity=1, american=True, **as_one_asset(3))
    assert_allclose(got.price, one["price"], rtol=2e-4)
    assert_allclose(got.delta, one["delta"] / 3, rtol=5e-3)
    assert_allclose([got.rho, got.theta], [one["rho"], one["theta"]], rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-0.4, 0.95, 1])
def test_americans_on_correlated_curves(correlation):
    """Without dividends it is the European, which has the flat market's law at the maturity."""
    vols = ftm.Curve([0.5, 1], [[0.2, 0.2], [0.3, 0.3]])
    pair = market(2, vols, dividend=0, correlation=correlation)
    got = ftm.price(ftm.American(ftm.BestOf(ftm.Call(105)), 1), pair)
    terms = {"spots": [100] * 2, "vols": [0.3] * 2, "rate": 0.05, "maturity": 1}
    expected = closed_forms.stulz(
        "max_call", strike=105, correlation=min(correlation, 1 - 1e-12), **terms
    )
    assert_allclose(got, expected, rtol=2e-4)


@pytest.mark.slow
def test_a_long_and_volatile_american_is_right_or_refused():
    contract, vols = ftm.American(ftm.BestOf(ftm.Call(105)), 10), [0.8, 0.8]
    got = ftm.price(contract, market(2, 0.8, dividend=0, correlation=0))
    assert_allclose(got, closed_forms.stulz("max_call", [100] * 2, 105, vols, 0, 0.05, 10), 2e-4)
    with pytest.raises(ValueError, match="mass beyond the nodes"):
        ftm.price(contract, market(2, 1.1, dividend=0, correlation=0))


@pytest.mark.slow
@pytest.mark.parametrize("side", ["seller", "buyer"])
def test_a_bermudan_with_two_rates(side):
    contract = ftm.Bermudan(of_the_mean("straddle"), QUARTERS)
    got = ftm.price(contract, market(5, borrow_rate=0.09), side=side)
    terms = as_one_asset(5) | {"borrow_rate": 0.09, "exercise_dates": QUARTERS, "side": side}
    assert_allclose(got, two_rate_price(PAYOFFS["straddle"], maturity=1, **terms), rtol=3e-3)


@pytest.mark.slow
@pytest.mark.longest
def test_the_max_spread_on_a_hundred_assets():
    low, high = max_spread.bounds(100, 100, 0.2, 0.04, 0.06, 0.5, [(1, 120), (-2, 150)], paths=512)
    assert 21.15 < low < high < 21.2
    contract = ftm.European(ftm.BestOf(ftm.Call(120) - 2 * ftm.Call(150)), 0.5)
    got = ftm.price(contract, ftm.BlackScholes([100] * 100, 0.2, 0.04, borrow_rate=0.06))
    assert high * 0.998 < got < low * 1.002


@pytest.mark.parametrize(
    ("payoff", "watched"),
    [
        (ftm.WorstOf(ftm.Put(100)) - ftm.WorstOf(ftm.Put(85)), lambda s: s.min(axis=-1)),
        pytest.param(
            ftm.BestOf(ftm.Put(100) - ftm.Put(85)), lambda s: s.max(axis=-1), marks=pytest.mark.slow
        ),
    ],
    ids=["worst", "best"],
)
def test_the_barrier_watches_what_the_payoff_is_struck_on(payoff, watched):
    normals = np.random.default_rng(0).standard_normal((10**6, 4, 3))
    noise = normals @ np.linalg.cholesky(0.6 + 0.4 * np.eye(3)).T
    path = watched(100 * np.exp(np.cumsum(0.15 * noise + (0.03 - 0.045) / 4, axis=1)))
    paid = np.clip(100 - path[:, -1], 0, 15) * ((path > 65) & (path < 120)).all(axis=1)
    got = ftm.price(ftm.KnockOut(payoff, QUARTERS, lower=65, upper=120), market(3))
    assert_allclose(got, np.exp(-0.05) * paid.mean(), rtol=5e-3)


@pytest.mark.slow
def test_without_dividends_a_max_call_with_many_dates_is_the_european():
    normals = stats.qmc.MultivariateNormalQMC(np.zeros(4), 0.9 + 0.1 * np.eye(4), seed=0)
    best = 100 * np.exp(0.005 + 0.3 * normals.random(2**18).max(axis=1))
    contract = ftm.Bermudan(ftm.BestOf(ftm.Call(100)), np.arange(1, 33) / 32)
    got = ftm.price(contract, market(4, dividend=0, correlation=0.9))
    assert_allclose(got, np.exp(-0.05) * np.maximum(best - 100, 0).mean(), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.longest
def test_a_book_on_curves():
    """Without dividends, a call is never exercised early."""
    vols = ftm.Curve([0.5, 1], [[0.2] * 4, [0.3] * 4])
    contract = ftm.Bermudan(ftm.Basket(ftm.Call([100, 130]), [0, 1, 0, 0]), QUARTERS)
    got = ftm.greeks(contract, market(4, vols, dividend=0), order=1)
    each = [
        two_rate_greeks(lambda s, k=k: (s - k) * (s > k), 100, 0.3, 0.05, 1) for k in (100, 130)
    ]
    assert_allclose(got.price, [one["price"] for one in each], rtol=5e-3)
    assert_allclose(got.delta[:, 1], [one["delta"] for one in each], rtol=1e-2)


def test_degenerate_markets(compile_quickly):
    contract = ftm.Bermudan(ftm.WorstOf(ftm.Put(110)), QUARTERS)
    still = ftm.price(contract, market(4, vol=0), FEW)
    assert_allclose(still, 110 * np.exp(-0.0125) - 100 * np.exp(-0.005), rtol=1e-9)
    one = two_rate_price(
        lambda s: (110 - s) * (s < 110), 100, 0.3, 0.05, 1, None, 0.02, exercise_dates=QUARTERS
    )
    assert_allclose(ftm.price(contract, market(4, correlation=1), FEW), one, rtol=5e-3)
    assert ftm.price(ftm.Bermudan(ftm.WorstOf(ftm.Put(1)), QUARTERS), market(4), FEW) == 0


def test_the_rule_is_valued_on_fresh_points(compile_quickly):
    """On the few points that it was fitted to, a rule sees the future and beats the best one."""
    method = ftm.Method(ftm.FeatureChaos(8), sampler=ftm.Sobol(2**16, driver_points=256))
    got = ftm.price(ftm.Bermudan(of_the_mean("put"), DATES), market(4), method)
    best = two_rate_price(PAYOFFS["put"], maturity=1, exercise_dates=DATES, **as_one_asset(4))
    assert 0.9 * best < got < best


@pytest.mark.slow
def test_a_hedge_takes_out_most_of_the_risk():
    contract = ftm.Bermudan(ftm.BestOf(ftm.Call(100)), QUARTERS)
    hedge = simulate(contract, market(4, dividend=0.1), steps=24, paths=4000)
    assert hedge.hedged.std() < 0.3 * hedge.unhedged.std()
    assert abs(hedge.hedged.mean()) < 0.02 * hedge.price


def test_a_derivative_that_moves_a_jump_of_the_payoff_warns():
    def price(strike):
        return ftm.price(
            ftm.Bermudan(ftm.BestOf(ftm.DigitalCall(strike)), [0.5, 1]), market(4), FEW
        )

    with pytest.warns(RuntimeWarning, match="FeatureChaos does not follow"):
        jax.eval_shape(jax.grad(price), 110.0)


def test_no_key_meets_a_wild_tail_of_the_fit():
    """The put's feature is skewed, so few of the points that are fitted lie near its end."""
    dates, fewer = np.arange(1, 7) * 0.4, ftm.Method(sampler=ftm.Sobol(2**14, driver_points=2**13))
    contract, one = ftm.Bermudan(of_the_mean("put"), dates), as_one_asset(5)
    truth = barriers.bermudan_price("put", 100, 100, one["vol"], 0.05, dates, one["dividend"])
    prices = [ftm.price(contract, market(5), fewer, key=jax.random.key(k)) for k in range(24)]
    assert_allclose(prices, truth, rtol=5e-3)
