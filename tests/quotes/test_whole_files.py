"""The shipped example, and real chains where they are at hand."""

import datetime
import runpy
from pathlib import Path

import numpy as np
import pytest

from ftm_jax.quotes import read_quotes
from tests.references.closed_forms import black_scholes

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "synthetic_chain.csv"
REAL = ROOT.parent / "shared" / "chains"
needs_real = pytest.mark.skipif(not REAL.is_dir(), reason="the real chains are not distributed")


def test_the_example_is_what_its_script_writes():
    script = runpy.run_path(str(ROOT / "experiments" / "make_synthetic_chain.py"))
    assert EXAMPLE.read_text() == script["chain"]()


def test_the_example_brackets_black_scholes_prices():
    quotes = read_quotes(EXAMPLE)
    assert (len(quotes), quotes.spot, quotes.date) == (104, 100, datetime.date(2025, 1, 15))
    moneyness = np.log(quotes.strike / 100) - 0.025 * quotes.maturity
    vol = 0.2 - 0.1 * moneyness + 0.25 * moneyness**2
    call, put = (
        black_scholes(kind, 100, quotes.strike, vol, 0.04, quotes.maturity, 0.015)
        for kind in ("call", "put")
    )
    value = np.where(quotes.is_call, call, put)
    assert ((quotes.bid <= value) & (value <= quotes.ask)).all()


OPTIONS = {
    "nse": {"date": "2026-07-31", "expiry": "2026-08-04"},
    "optionsdx": {"date": "2016-01-04"},
    "semicolon": {"spot": 4523, "type": "call"},
    "wrds": {"spot": 3629.65, "type": "call"},
}


def read_real(name):
    (path,) = REAL.glob(name + "_*")
    return read_quotes(path, **OPTIONS.get(name, {}))


@needs_real
@pytest.mark.parametrize(
    ("name", "total", "date", "has_spot"),
    [
        ("cboe_new", 434, "2025-10-01", True),
        ("cboe_quotedata", 3482, "2019-05-13", True),
        ("optionmetrics", 2072, "2020-12-01", False),
        ("yfinance", 897, "2026-03-13", True),
        ("nse", 186, "2026-07-31", False),
        ("optionsdx", 1582, "2016-01-04", True),
        ("semicolon", 642, "None", True),
        ("wrds", 2927, "2020-11-25", True),
    ],
)
def test_real_files_are_counted_in_full(name, total, date, has_spot):
    quotes = read_real(name)
    assert (quotes.total, str(quotes.date), quotes.spot is not None) == (total, date, has_spot)
    assert len(quotes) > 0.7 * total


@needs_real
@pytest.mark.parametrize(
    ("name", "expiry", "forward"),
    [
        ("cboe_new", "2026-06-18", 6864.2),
        ("optionmetrics", "2021-01-15", 3659.5),
        ("nse", "2026-08-04", 24368),
    ],
)
def test_real_files_give_independent_forwards(name, expiry, forward):
    quotes = read_real(name)
    near = (quotes.expiry == np.datetime64(expiry)) & (abs(quotes.strike / forward - 1) < 0.03)
    calls, puts = near & quotes.is_call, near & ~quotes.is_call
    np.testing.assert_array_equal(quotes.strike[calls], quotes.strike[puts])
    line = np.polyfit(quotes.strike[calls], quotes.mid[calls] - quotes.mid[puts], 1)
    assert -line[1] / line[0] == pytest.approx(forward, rel=5e-4)
