"""Figures from papers and public test suites, and tables computed for this project.

The rows of published.json are transcribed, mostly at second hand: read a row's `precision` before
setting a tolerance. Parameters keep their sources' symbols. Unless said otherwise below, assets
follow dS = (r - q) S dt + sigma S dW, `rho` is every off-diagonal correlation, times are in years
and rates are continuously compounded. With dy = f dt + z dW, the other models are:

- glw_call, deep_different_rates_d100: independent assets with drift mu, and
  f = r y + (mu - r) s - (R - r) max(s - y, 0) with s = sum(z) / sigma.
- deep_default_risk_d100: the same assets, and f = ((1 - delta) Q(y) + R) y, where Q is gamma_h
  below v_h, gamma_l above v_l, and linear between.
- deep_allen_cahn_d100, deep_hjb_lq_d100: X = x0 + sqrt(2) W, and f = y³ - y or lambda |z|² / 2.
- The cev family: dS = (r - q) S dt + sigma S^beta dW, absorbed at 0.
- The heston families: dv = kappa (theta - v) dt + xi sqrt(v) dB, and rho correlates B with W.
- The dividend families: the spot drops by the share D at t_div, or by each [time, cash].
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np


def rows(family=None):
    """The rows of one family, or all of them.

    Each has id, family, parameters, payoff, value, precision and source. Fixing, monitoring and
    exercise times are the array parameters["dates"].
    """
    table = json.loads(Path(__file__).with_name("published.json").read_text(encoding="utf-8"))
    families = sorted({entry["family"] for entry in table})
    if family not in (None, *families):
        raise ValueError(f"unknown family {family!r}; choose from {families}")
    for parameters in (entry["parameters"] for entry in table):
        if "periods" in parameters:
            dates = np.linspace(0, parameters["T"], parameters["periods"] + 1)
            parameters["dates"] = dates if parameters["includes_start"] else dates[1:]
    return [entry for entry in table if family in (None, entry["family"])]


def row(identifier):
    """The row with this id."""
    return {entry["id"]: entry for entry in rows()}[identifier]


class SchemeRow(NamedTuple):
    """(y0, z0) of the paper's scheme with implicit Euler steps, for one order and step count."""

    borrow_rate: float
    order: int
    steps: int
    euler: tuple[float, float] | None  # without sampling noise, Euler forward steps
    exact: tuple[float, float]  # without sampling noise, exact forward steps
    paper: tuple[float, float] | None  # one Monte Carlo run: noise of 0.05 on y0, up to 0.25 on z0


PAPER_STRADDLE = {
    "spot": 100.0,
    "strike": 100.0,
    "vol": 0.2,
    "drift": 0.05,
    "rate": 0.01,
    "maturity": 2.0,
}
PAPER_SCHEME = (
    SchemeRow(0.01, 2, 8, (22.2970, 3.550), (22.21582, 3.86897), (22.2487, 3.7576)),
    SchemeRow(0.01, 2, 16, (22.3214, 3.393), (22.27783, 3.55225), (22.2929, 3.6164)),
    SchemeRow(0.01, 2, 32, (22.3313, 3.314), (22.30884, 3.39418), (22.3265, 3.3354)),
    SchemeRow(0.01, 3, 8, (22.2884, 3.614), (22.20973, 3.91473), (22.2456, 3.7831)),
    SchemeRow(0.01, 3, 16, (22.3122, 3.462), (22.27022, 3.60938), (22.2879, 3.6474)),
    SchemeRow(0.01, 3, 32, (22.3220, 3.383), (22.30041, 3.45740), (22.3143, 3.4730)),
    SchemeRow(0.06, 2, 32, (24.525, 6.10), (24.5363, 6.214), None),
    SchemeRow(0.06, 3, 32, None, (24.5120, 6.282), None),
)

# y0 of that straddle from zero, with the whole driver at (y^{p-1}, z^p): borrowing rate 0.06,
# order 2, 32 Euler forward steps.
PICARD_ITERATES = (26.951, 24.401, 24.530, 24.525, 24.525, 24.525)

PAPER_CALL = {
    "spot": 100.0,
    "strike": 80.0,
    "vol": 0.2,
    "drift": 0.03,
    "rate": 0.01,
    "maturity": 1.0,
}
PAPER_CALL_Y0 = 21.8901  # order 2, 16 Euler forward steps, without sampling noise


class TwoRateRow(NamedTuple):
    """The seller's price and greeks, by Crank-Nicolson with 8,001 nodes and 1,600 steps."""

    payoff: object
    maturity: float
    greeks: dict[str, float]


TWO_RATE_MARKET = {"spot": 100.0, "vol": 0.2, "rate": 0.01, "borrow_rate": 0.06}
TWO_RATE = {
    "straddle": TwoRateRow(
        lambda s: abs(s - 100),
        2.0,
        {
            "price": 24.84146,
            "delta": 0.314221,
            "gamma": 0.031407,
            "vega": 103.44,
            "rho": -44.38,
            "borrow_rho": 57.54,
            "theta": -6.676,
            "volga": 47.5,
        },
    ),
    "short_straddle": TwoRateRow(
        lambda s: -abs(s - 100),
        2.0,
        {"price": -20.12998, "delta": -0.283456, "gamma": -0.021896, "vega": -105.11},
    ),
    "call_spread": TwoRateRow(
        lambda s: np.maximum(s - 95, 0) - 2 * np.maximum(s - 105, 0),
        0.25,
        {
            "price": 2.958454,
            "delta": 0.027663,
            "gamma": -0.039898,
            "vega": -21.850,
            "rho": -3.850,
            "borrow_rho": 3.802,
            "theta": 7.981,
            "volga": 12.2,
        },
    ),
}
