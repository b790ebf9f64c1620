"""Default methods against published figures, and against values from independent solvers."""

import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm
from tests.markets.cases import AUTOCALL, HESTON, KNOTS, RATES, VOLS
from tests.pricing.cases import assert_close, assert_greeks
from tests.references import published

pytestmark = pytest.mark.usefixtures("compile_quickly")


def rows(*families):
    found = [row for family in families for row in published.rows(family)]
    return pytest.mark.parametrize("row", found, ids=lambda row: row["id"])


def payoff(row):
    """A call and a put share their program."""
    strike, is_call = row["parameters"]["K"], row["payoff"].startswith("max(S")
    return float(is_call) * ftm.Call(strike) + float(not is_call) * ftm.Put(strike)


def check(row, contract, market, tolerance):
    rounding = 0.5 * 10.0 ** -row["precision"].get("decimals", 15)
    assert abs(ftm.price(contract, market) - row["value"]) < tolerance * row["value"] + rounding


def heston(p):
    terms = (p[name] for name in ("S0", "v0", "kappa", "theta", "xi", "rho", "r"))
    return ftm.Heston(*terms, dividend=p["q"])


@pytest.mark.slow
@rows("barrier_continuous")
def test_barriers(row):
    p = row["parameters"]
    kind = p.get("barrier", "UpOut")
    lower, upper = (0, p["B"]) if kind.startswith("Up") else (p["B"], 1e6)
    knock = "in" if kind.endswith("In") else "out"
    contract = ftm.Barrier(
        payoff(row), p["T"], lower=lower, upper=upper, knock=knock, rebate=p["rebate"]
    )
    check(row, contract, ftm.BlackScholes(p["S0"], p["sigma"], p["r"], dividend=p["q"]), 2e-5)


@pytest.mark.slow
@rows("cash_dividend", "proportional_dividend")
def test_dividends(row):
    p = row["parameters"]
    drops = (
        [[t, cash, 0] for t, cash in p["dividends"]] if "D" not in p else [[p["t_div"], 0, p["D"]]]
    )
    paid = ftm.Dividends(*np.transpose(drops))
    market = ftm.BlackScholes(p["S0"], p["sigma"], p["r"], discrete_dividends=paid)
    kind = ftm.American if "exercise_times" in p else ftm.European
    check(row, kind(ftm.Call(p["K"]), p["T"]), market, 2e-5)


@pytest.mark.slow
@rows("local_vol")
def test_a_local_volatility(row):
    def vol(t, spot):
        return 0.15 + 0.15 * (0.5 + 2 * t) * (spot / 100 - 1.2) ** 2 / ((spot / 100) ** 2 + 1.44)

    check(row, ftm.European(ftm.Call(100), 1), ftm.LocalVol(90, vol, 0.03), 2e-5)


@rows("cev")
def test_constant_elasticity(row):
    p = row["parameters"]
    market = ftm.LocalVol(p["S0"], lambda t, spot: 2 / jnp.sqrt(spot), p["r"], dividend=p["q"])
    check(row, ftm.European(ftm.Call(p["K"]), p["T"]), market, 2e-5)


@pytest.mark.slow
@rows("heston", "heston_american", "heston_barrier")
def test_heston(row):
    p = row["parameters"]
    if "L" in p:
        contract = ftm.Barrier(lambda spot: 1.0, p["T"], lower=p["L"], upper=p["U"])
    else:
        contract = (ftm.American if "exercise_times" in p else ftm.European)(payoff(row), p["T"])
    check(row, contract, heston(p), 2e-4 if p["T"] <= 5 else 1e-3)


CURVES = ftm.BlackScholes(100, ftm.Curve(KNOTS, VOLS), ftm.Curve(KNOTS, RATES))
CASH = ftm.BlackScholes(100, 0.25, 0.05, discrete_dividends=ftm.Dividends([0.2, 0.8], [2, 2.5]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "market", "expected", "tolerance"),
    [  # by extrapolated differences, Gauss-Legendre recursions and QuantLib's analytic engines
        (ftm.American(ftm.Put(100), 1), CASH, 9.799855, 2e-5),
        (ftm.American(ftm.Call(100), 1), CASH, 10.32557, 2e-5),
        (ftm.European(ftm.Call(105), 1.6), CURVES, 12.6043251, 1e-8),
        (ftm.American(ftm.Put(105), 1.6), CURVES, 12.27221, 5e-5),
        (
            ftm.Barrier(ftm.Call(100), 0.6, lower=80, upper=130),
            ftm.BlackScholes(100, 0.2, 0.04),
            4.24255819,
            2e-6,
        ),
        (
            ftm.Asian(ftm.Call(100), [0.2, 0.4, 0.6, 0.8], past=[96, 97, 98]),
            ftm.BlackScholes(100, 0.3, 0.04),
            4.08435992,
            1e-4,
        ),
    ],
)
def test_independent_values(contract, market, expected, tolerance):
    assert_close(ftm.price(contract, market), expected, tolerance)


LOOKBACK = ftm.Exotic(lambda path: jnp.maximum(path.max() - 105, 0), [0.25, 0.5, 0.75, 1])


@pytest.mark.parametrize(
    ("contract", "market", "price", "delta"),
    [  # by Gauss-Legendre recursions
        (AUTOCALL[0], ftm.BlackScholes(100, 0.22, 0.03, dividend=0.01), 96.6541058, 0.425864085),
        (LOOKBACK, ftm.BlackScholes(100, 0.25, 0.04), 12.8684475, 0.762486121),
    ],
    ids=["autocallable", "lookback"],
)
def test_exotics(contract, market, price, delta):
    got = ftm.greeks(contract, market, order=1)
    assert_greeks(got, {"price": price, "delta": delta}, (1e-4, 2e-3))


@pytest.mark.slow
def test_greeks_of_a_heston_put_without_fellers_condition():
    got = ftm.greeks(ftm.European(ftm.Put(95), 1), ftm.Heston(100, **HESTON, rate=0.03))
    # By Lewis's integral, differentiated under the integral sign
    expected = {"price": 3.8787803, "delta": -0.173377686, "gamma": 0.0123254317}
    assert_greeks(got, expected | {"vega": 0.4 * 38.3987057}, (5e-5, 5e-4, 2e-3))
