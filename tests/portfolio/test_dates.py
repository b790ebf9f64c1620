"""Calendar dates count from the market's, as days over 365."""

import dataclasses
import datetime as dt

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from tests.calibration import chains
from tests.references.closed_forms import black_scholes

TODAY = dt.date(2026, 3, 13)
MARKET = ftm.BlackScholes(100, 0.2, 0.03, date=TODAY)


def on(*days):
    return [TODAY + dt.timedelta(n) for n in days]


def years(*days):
    return np.array(days) / 365


@pytest.mark.parametrize(
    ("start", "end", "days"),
    [
        ("2026-03-13", "2026-12-18", 280),
        (TODAY, dt.date(2026, 12, 18), 280),
        (np.datetime64("2026-03-13"), np.datetime64("2026-12-18T00:00:00.000000000"), 280),
        (pd.Timestamp("2026-03-13"), pd.Timestamp("2026-12-18", tz="Europe/Berlin"), 280),
        ("2026-03-13 10:00", "2026-03-14", 1),
        ("2026-03-13 10:00", dt.datetime(2026, 3, 13, 16), 0.25),
        ("2026-03-13T10:00Z", "2026-03-13T11:00-05:00", 0.25),
    ],
)
def test_spellings(start, end, days):
    market = ftm.BlackScholes(100, 0.2, 0.03, date=start)
    found = ftm.price(ftm.European(ftm.Call(101), end), market)
    assert found == pytest.approx(black_scholes("call", 100, 101, 0.2, 0.03, days / 365), rel=1e-8)


def test_a_book_and_transformations():
    book = ftm.European(ftm.Put([90, 110]), pd.to_datetime(on(30, 400)))
    right = black_scholes("put", 100, np.array([90, 110]), 0.2, 0.03, years(30, 400))
    assert_allclose(jax.jit(ftm.price)(book, MARKET), right, rtol=1e-8)
    slopes = jax.grad(lambda market: ftm.price(book, market).sum())(MARKET)
    assert slopes.date == TODAY and -2 < slopes.spot < 0
    assert_allclose(ftm.implied_vol(right, book, MARKET), 0.2, rtol=1e-6)


def dated_market(date):
    paid = ftm.Dividends(on(-5, 1, 100), [9.0, 1.0, 2.0])
    rate = ftm.Curve(on(-3, 90, 400), [0.5, 0.02, 0.03])
    return ftm.BlackScholes(100, 0.2, rate, discrete_dividends=paid, date=date)


def test_the_parts_of_a_market_and_a_schedule_that_has_begun(compilations):
    paid = ftm.Dividends(years(1, 100), [1.0, 2.0])
    plain = ftm.BlackScholes(
        100, 0.2, ftm.Curve(years(90, 400), [0.02, 0.03]), discrete_dividends=paid
    )
    right = ftm.price(ftm.Bermudan(ftm.Put(105), years(1, 120, 300)), plain)
    contract = ftm.Bermudan(ftm.Put(105), on(-30, 1, 120, 300))
    assert ftm.price(contract, dated_market(TODAY)) == pytest.approx(float(right), rel=5e-5)
    compilations.clear()
    later = ftm.price(contract, dataclasses.replace(dated_market(TODAY), date=on(2)[0]))
    assert not compilations and later < right - 0.3  # a dividend of 1 has been paid


def test_a_knock_out_that_has_begun():
    dated, plain = (
        ftm.price(ftm.KnockOut(ftm.Call(95), dates, upper=115), MARKET)
        for dates in (on(-60, -30, 30, 60), years(30, 60))
    )
    assert dated == pytest.approx(float(plain), rel=1e-3)


def test_an_asian_and_an_exotic_that_have_begun():
    dates, past = on(-60, -30, 182), [96.0, 102.0]
    right = black_scholes("call", 100, 102, 0.2, 0.03, 182 / 365) / 3
    assert ftm.price(ftm.Asian(ftm.Call(100), dates, past=past), MARKET) == pytest.approx(right)
    mean = ftm.Exotic(lambda path: jnp.maximum(path.mean() - 100, 0), dates, past=past)
    assert ftm.price(mean, MARKET) == pytest.approx(right, rel=5e-4)


def test_what_an_exotic_has_paid_is_gone():
    for past in ([7.0], [7.0, 100.0]):  # today's amount is still due
        coupons = ftm.Exotic(lambda path: path[0] + 0 * path, on(-30, 0, 365), past=past)
        assert ftm.price(coupons, MARKET) == pytest.approx(7 + 7 * np.exp(-0.03))


def test_what_has_expired_is_worth_nothing():
    with pytest.warns(UserWarning, match="worth 0"):
        book = ftm.price(ftm.European(ftm.Call(90), on(-1, 0)), MARKET)
        alone = ftm.price(ftm.Asian(ftm.Call(90), on(-9, -1)), MARKET)
    assert_allclose([*book, alone], [0, 10, 0], atol=1e-9)


def test_fits_keep_their_dates():
    true = chains.black(*chains.grid(years(91, 365)), 0.2, 0.03, 0.0)
    terms = true.strike, true.maturity, true.is_call, true.bid, true.ask, 100
    rate = ftm.Curve(on(200), [0.03])
    market = ftm.calibrate_chain(ftm.Quotes(*terms, date=TODAY), rate=rate).market
    assert market.date == TODAY and market.rate is rate
    calls = [ftm.European(ftm.Call(100), end) for end in on(91, 365)]
    start = ftm.BlackScholes(100, ftm.Curve(on(91, 365), [0.3, 0.3]), 0.03, date=TODAY)
    fitted = ftm.calibrate(start, calls, black_scholes("call", 100, 100, 0.2, 0.03, years(91, 365)))
    assert fitted.market.date == TODAY and fitted.market.vol.times == start.vol.times
    assert_allclose(fitted.market.vol.values, 0.2, rtol=1e-5)


def test_a_saved_market_keeps_its_dates_and_only_then_needs_a_new_version(tmp_path):
    path = tmp_path / "market.toml"
    ftm.write_market(market := dated_market("2026-03-13 09:45"), path)
    assert path.read_text().startswith("version = 2")
    back = ftm.read_market(path)
    assert jax.tree.structure(back) == jax.tree.structure(market)
    assert back.date == dt.datetime(2026, 3, 13, 9, 45)
    ftm.write_market(dataclasses.replace(MARKET, date=None), path)
    assert path.read_text().startswith("version = 1")


CALL = ftm.Call(100)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (
            lambda: ftm.price(ftm.European(CALL, TODAY), ftm.BlackScholes(100, 0.2, 0)),
            "market a date",
        ),
        (lambda: dated_market(None), "market a date"),
        (lambda: dated_market("2030-01-01"), "ends on 2027-04-17"),
        (lambda: ftm.European(CALL, "2026-02-30"), "must be a date"),
        (lambda: ftm.Bermudan(CALL, on(9, 3)), "increasing order"),
        (lambda: ftm.Bermudan(CALL, [TODAY, 0.5]), "must be a date"),
        (lambda: ftm.BlackScholes(100, 0.2, 0, date=20260313), "must be a date"),
        (lambda: ftm.price(ftm.Asian(CALL, on(-9, -3, 9), past=[99]), MARKET), "each of the 2"),
        (lambda: ftm.price(ftm.Exotic(jnp.sum, on(-3, 9)), MARKET), "each of the 1"),
        (lambda: ftm.price(ftm.Exotic(jnp.sum, on(3, 9), past=[99]), MARKET), "each of the 0"),
        (lambda: ftm.price(ftm.Asian(CALL, on(0, 9), past=[99]), MARKET), "today's spot or an"),
        (lambda: ftm.price(ftm.Asian(CALL, on(-9, 0), past=[9, 9]), MARKET), "out of past"),
        (lambda: ftm.hedging_bsde(ftm.European(CALL, on(-1)[0]), MARKET), "has expired"),
        (lambda: ftm.Surface(on(9), [100], [[0.2]])(0.0, 100.0), "market with a date"),
    ],
)
def test_mistakes(attempt, words):
    with pytest.raises((TypeError, ValueError), match=words):
        attempt()
