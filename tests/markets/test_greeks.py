"""Greeks in the markets with curves, dividends and local volatility, against bumped differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import ftm_jax as ftm
from tests.markets import cases
from tests.markets.cases import AUTOCALL, KNOTS, RATES, VOLS, call, put
from tests.pricing.cases import assert_close, assert_greeks
from tests.references import one_factor
from tests.references.closed_forms import black_scholes, black_scholes_greeks, margrabe
from tests.references.one_factor import Deal, Model

TOLERANCES = (2e-4, 2e-3, 1e-2)


def test_a_european_on_curves():
    market, model = cases.curves(drops=())
    got = ftm.greeks(ftm.European(ftm.Call(105), 1.6), market)
    assert_greeks(got, one_factor.greeks(model, Deal(call(105), 1.6)), (1e-6, 2e-4, 2e-3))


def test_the_gradient_has_every_knot():
    market = ftm.BlackScholes(100, ftm.Curve(KNOTS, VOLS), ftm.Curve(KNOTS, RATES))
    got = jax.grad(ftm.price, 1)(ftm.European(ftm.Call(105), 1.6), market)
    shares = np.array([0, 0.4, 1.2]) / 1.6  # of each knot in the averages up to the maturity
    vol, rate = (shares @ np.square(VOLS)) ** 0.5, shares @ RATES
    flat = black_scholes_greeks("call", 100, 105, vol, rate, 1.6)
    assert_close(got.rate.values, flat["rho"] * shares, 1e-6, floor=1)
    assert_close(got.vol.values, flat["vega"] * shares * VOLS / vol, 1e-6, floor=1)


def test_curves_of_different_shapes_on_two_assets():
    """One vol is high early and the other late, so they overlap less than their sizes suggest."""
    forward = np.array([[0.4, 0.1], [0.1, 0.3]])
    implied = np.sqrt(np.cumsum(forward**2, axis=0) / [[1], [2]])
    market = ftm.BlackScholes([100, 95], ftm.Curve([1, 2], implied), 0.03, correlation=0.8)
    correlation = 0.8 * forward.prod(axis=1).mean() / implied[1].prod()
    contract = ftm.European(ftm.Basket(ftm.Call(0), [1, -1]), 2)
    expected = margrabe([100, 95], implied[1], correlation, 0.03, 2)
    assert_close(ftm.price(contract, market), expected, 2e-5)
    on_paths = ftm.Method(ftm.PathChaos(1), 2, ftm.Sobol(2**14, smooth=True))
    assert_close(ftm.solve(ftm.hedging_bsde(contract, market), on_paths).y0, expected, 2e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("compile_quickly")
def test_an_american_on_curves():
    market, model = cases.curves(drops=())
    got = ftm.greeks(ftm.American(ftm.Put(100), 1.6), market)
    expected = one_factor.greeks(model, Deal(put(100), 1.6, american=True), density=80)
    # A known limit: the last two are judged against a European's size a deviation away.
    assert_greeks(got, expected, TOLERANCES, {"vanna": 1.0, "volga": 120.0})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "knock", "order"), [(cases.local, "out", 2), (cases.curves, "in", 1)]
)
@pytest.mark.usefixtures("compile_quickly")
def test_barriers_with_two_rates(make, knock, order):
    market, model = make(two_rates=True, drops=())
    terms = {"lower": 85, "knock": knock, "rebate": 1.0}
    got = ftm.greeks(ftm.Barrier(ftm.Put(100), 0.9, **terms), market, order=order)
    expected = one_factor.greeks(
        model, Deal(put(100), 0.9, **terms), density=30 * order**2, steps=50
    )
    assert_greeks(got, expected, TOLERANCES, {"borrow_rho": 1.0, "rho": 1.0}, order=order)


@pytest.mark.slow
@pytest.mark.usefixtures("compile_quickly")
def test_a_function_that_jumps_in_time():
    market = ftm.LocalVol(100, lambda t, spot: jnp.where(t < 0.37, 0.4, 0.2), 0.03)
    got = ftm.greeks(ftm.European(ftm.Call(100), 1), market, order=1)

    def exact(elapsed):
        variance = (0.16 * (0.37 - elapsed) + 0.04 * 0.63) / (1 - elapsed)
        return black_scholes("call", 100, 100, variance**0.5, 0.03, 1 - elapsed)

    assert_greeks(
        got, {"price": exact(0), "theta": (exact(1e-5) - exact(-1e-5)) / 2e-5}, (2e-6, 2e-4)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("strike", "vol"), [(100, 0.2), (115, 0.2), (104, 0.04)])
@pytest.mark.usefixtures("compile_quickly")
def test_a_digital_with_two_rates(strike, vol):
    got = ftm.greeks(
        ftm.European(ftm.DigitalCall(strike), 1), ftm.BlackScholes(100, vol, 0.01, borrow_rate=0.06)
    )
    expected = one_factor.greeks(Model(100, vol, 0.01, 0.06), Deal(lambda s: 1.0 * (s > strike), 1))
    assert_greeks(got, {name: expected[name] for name in ("price", "delta", "gamma")}, TOLERANCES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "drops", "order"),
    [(cases.curves, (), 2), (cases.curves, cases.DROPS, 1), (cases.local, (), 1)],
)
def test_an_autocallable(make, drops, order):
    (contract, deal), (market, model) = AUTOCALL, make(drops=drops)
    expected = one_factor.greeks(model, deal, density=60)
    del expected["volga"]
    tolerances = (5e-4, 5e-3, 3e-2) if make is cases.curves else (3e-3, 1e-2)
    assert_greeks(ftm.greeks(contract, market, order=order), expected, tolerances, order=order)


def test_the_theta_of_a_jump_on_an_early_date():
    contract = ftm.Exotic(lambda path: jnp.where(path[0] > 100, path[2], 0), [0.3, 0.5, 1])
    got = ftm.greeks(contract, ftm.BlackScholes(100, 0.2, 0.05), order=1)

    def exact(first):
        return 100 * ndtr(0.07 * first**0.5 / 0.2)

    assert_close(got.theta, (exact(0.3 - 1e-5) - exact(0.3 + 1e-5)) / 2e-5, 5e-3)
