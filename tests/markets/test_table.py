"""Walks the manual's table of what goes with what."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm
from tests.markets import cases
from tests.markets.cases import call, put, straddle
from tests.pricing.cases import assert_close
from tests.references import averages, heston, one_factor
from tests.references.one_factor import Deal

DATES, STRIKES = (0.25, 0.5, 0.9), np.array([95.0, 105.0])
BOOK = ftm.Straddle(STRIKES)
MARKETS = [cases.flat, cases.curves, cases.local, cases.calm_heston]  # as the columns are
KNOCKED_IN = (cases.calm_heston,)  # in the other columns, the barrier knocks out
ON_THE_SPOT = {
    "European": [(ftm.European(BOOK, 0.9), lambda k: {})],
    "American": [(ftm.American(BOOK, 0.9), lambda k: {"american": True})],
    "Bermudan": [
        (
            ftm.Bermudan(BOOK, DATES),
            lambda k: {"dates": DATES, "on_date": lambda t, s, y: np.maximum(y, abs(s - k))},
        )
    ],
    "KnockOut": [
        (
            ftm.KnockOut(BOOK, DATES, upper=125),
            lambda k: {"dates": DATES, "on_date": lambda t, s, y: y * (s < 125)},
        )
    ],
    "Barrier": [
        (ftm.Barrier(BOOK, 0.9, **terms), lambda k, terms=terms: terms)
        for terms in (
            {"lower": 75, "upper": 140, "rebate": 2.0},
            {"lower": 88, "knock": "in", "rebate": 1.0},
        )
    ],
}
ON_THE_PATH = {
    "Asian": (
        lambda k: ftm.Asian(ftm.Call(k), DATES, past=[90, 104]),
        lambda k, path: np.maximum((path.sum(axis=0) + 194) / 5 - k, 0),
    ),
    "Exotic": (
        lambda k: ftm.Exotic(ftm.BestOf(ftm.Call(k)), DATES),
        lambda k, path: np.maximum(path.max(axis=0) - k, 0),
    ),
}


def cells():
    page = (Path(__file__).parents[2] / "docs" / "markets.md").read_text("utf-8")
    table = page.partition("## What goes with what")[2].partition("\n## ")[0]
    rows = {
        name: rest.split("|")[:-1] for name, rest in re.findall(r"^\| `(\w+)` \|(.*)", table, re.M)
    }
    assert set(rows) == {*ON_THE_SPOT, *ON_THE_PATH}
    return rows


def each(names):
    """The README's tests take a few of the cells."""
    quick = {("Barrier", cases.flat), ("European", cases.calm_heston)}
    return pytest.mark.parametrize(
        ("name", "make", "cell"),
        [
            pytest.param(
                name,
                make,
                cell.strip(),
                id=f"{name}-{make.__name__}",
                marks=() if (name, make) in quick else pytest.mark.slow,
            )
            for name in names
            for make, cell in zip(MARKETS, cells()[name][: len(MARKETS)], strict=True)
        ],
    )


@each(ON_THE_SPOT)
def test_a_book_for_either_side(name, make, cell, request):
    if make is not cases.calm_heston:  # which spends its time in the compiled code
        request.getfixturevalue("compile_quickly")
    assert cell == "two rates"
    paying = {"drops": cases.DROPS} if (name, make) == ("American", cases.calm_heston) else {}
    market, model = make(two_rates=True, **paying)
    tolerance = {"American": 1e-4, "KnockOut": 3e-4}.get(name, 3e-5)
    tolerance = 3e-4 if make is cases.calm_heston else tolerance
    contract, terms = ON_THE_SPOT[name][-1 if make in KNOCKED_IN else 0]
    for side, row in (("seller", 0), ("buyer", 1)):
        deal = Deal(straddle(STRIKES[row]), 0.9, side, **terms(STRIKES[row]))
        expected = one_factor.price(model, deal, density=60, steps=50)
        assert_close(ftm.price(contract, market, side=side)[row], expected, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "side", "tolerance"),
    [("European", "seller", 3e-4), ("European", "buyer", 3e-4), ("American", "seller", 1e-3)],
)
def test_a_book_with_two_rates_and_a_random_variance(name, side, tolerance):
    """Cash earns nothing and no dividend is paid, so the seller's American is a European."""
    terms, sign = (0.04, 2.0, 0.05, 0.4, -0.6), 1 if side == "seller" else -1
    market = ftm.Heston(100, *terms, 0.0, borrow_rate=0.05)
    expected = sign * heston.sellers_price(
        lambda spot: sign * straddle(STRIKES[1])(spot), 100, 0.9, 0.0, 0.05, *terms
    )
    assert_close(ftm.price(ON_THE_SPOT[name][0][0], market, side=side)[1], expected, tolerance)


@each(ON_THE_PATH)
def test_a_book_on_the_path(name, make, cell):
    (contract, payoff), exact = ON_THE_PATH[name], make in (cases.flat, cases.curves)
    market, model = make()

    def reference(model, strike):
        return averages.simulated(
            model, lambda path: payoff(strike, path), DATES, 1 if exact else 64
        )

    got = ftm.price(contract(STRIKES), market)[1]
    assert_close(got, reference(model, STRIKES[1]), 5e-4 if exact else 3e-3)
    market, model = make(two_rates=True)
    if cell == "netted":  # whose prices are in tests/portfolio/test_adjustments_on_paths.py
        with pytest.raises(ValueError, match=f"borrow_rate, {name} .* {type(market).__name__}"):
            ftm.hedging_bsde(contract(STRIKES[1]), market)
        return
    assert cell == "two rates"
    warnings.simplefilter("ignore", ftm.AccuracyWarning)  # on paths, the error is about 1%
    statistic = np.mean if name == "Asian" else np.max

    def price(payoff):
        plain = (
            ftm.Asian(payoff, DATES) if name == "Asian" else ftm.Exotic(ftm.BestOf(payoff), DATES)
        )
        return ftm.price(plain, market)

    def at_one_rate(payoff, rate):
        paths = replace(model, rate=rate)
        return averages.simulated(paths, lambda path: payoff(statistic(path, axis=0)), DATES)

    # Borrowing throughout is one policy, and for a call nearly the dearest.
    lowest = at_one_rate(call(95), model.borrow_rate)
    assert lowest * (1 - 2e-3) < price(ftm.Call(95)) < lowest * 1.03
    # The hedge of a put is short of the asset, so it always lends.
    lending, borrowing = (at_one_rate(put(105), rate) for rate in (model.rate, model.borrow_rate))
    assert borrowing < 0.9 * lending
    assert_close(price(ftm.Put(105)), lending, 3e-2)


@pytest.mark.parametrize("name", [*ON_THE_SPOT, *ON_THE_PATH])
def test_several_assets(name):
    vols = ftm.Curve([0.5, 1], [[0.4, 0.25], [0.3, 0.25]])
    market = ftm.BlackScholes([90, 100], vols, 0.03, dividend=0.01, correlation=0.4)
    if cells()[name][-1].strip() == "no":
        with pytest.raises(ValueError, match=f"{name} contracts are priced on one asset"):
            ftm.price(ON_THE_SPOT[name][0][0], market)
        return
    second = ftm.Basket(ftm.Call(100), [0, 1])
    contract, statistic = {
        "European": (ftm.European(second, 0.9), lambda path: path[-1]),
        "American": (ftm.American(second, 0.9), lambda path: path[-1]),  # it never pays to exercise
        "Bermudan": (ftm.Bermudan(second, DATES), lambda path: path[-1]),
        "KnockOut": (
            ftm.KnockOut(second, DATES, lower=85),
            lambda path: path[-1] * (path.min(axis=0) > 85),
        ),
        "Asian": (
            ftm.Asian(second, DATES, past=[[1, 90]]),
            lambda path: (path.sum(axis=0) + 90) / 4,
        ),
        "Exotic": (
            ftm.Exotic(lambda path: jnp.maximum(path[:, 1].max() - 100, 0), DATES),
            lambda path: path.max(axis=0),
        ),
    }[name]
    expected = averages.simulated(
        cases.flat()[1], lambda p: np.maximum(statistic(p) - 100, 0), DATES
    )
    assert_close(ftm.price(contract, market), expected, 2e-3 if name == "KnockOut" else 5e-4)
