"""Dates and counts that look like the quote date or the time to expiry, and are not."""

import pytest

from tests.quotes.chains import (
    DATE,
    EXPIRIES,
    NEAR,
    QUOTES,
    assert_chain,
    pairs,
    rows,
)

TERMS = "{q.cp},{q.strike},{q.bid},{q.ask}"
UNDATED = rows("expiry,type,strike,bid,ask", "{q.expiry}," + TERMS)


def chain(header, template, quotes=QUOTES):
    return rows(f"{header},type,strike,bid,ask", f"{template},{TERMS}", quotes)


def of(expiry):
    return [q for q in QUOTES if q.expiry == expiry]


@pytest.mark.parametrize(
    "label", ["Ex-dividend date:", "Next earnings date,", "Settlement date:", "Last trading day"]
)
def test_other_days_in_a_title(read, refusal, label):
    text = f"{label} 2025-04-01\n{UNDATED}"
    assert "--date" in refusal(text)
    assert read(f"SPX options {DATE}\n{text}").date == DATE


@pytest.mark.parametrize("header", ["", "symbol,bid,ask\n"])
def test_an_expiry_heading_is_not_the_quote_date(read, refusal, header):
    text = header + "".join(
        rows(
            f"{expiry:%d-%b-%y} (34d); CSize 100" + ("" if header else "\nsymbol,bid,ask"),
            "SPX{q.occ},{q.bid},{q.ask}",
            of(expiry),
        )
        for expiry in EXPIRIES
    )
    assert "--date" in refusal(text)
    assert_chain(read(text, date=DATE), spot=None)


def test_headings_with_a_month_and_the_quote_date(read, refusal):
    text = "".join(
        pairs(
            f"{expiry:%B %Y} Prices - 14/03/2025\nBid,Ask,Strike,Bid,Ask",
            "{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}",
            of(expiry),
        )
        for expiry in EXPIRIES
    )
    assert "--expiry" in refusal(text)
    assert_chain(read(text, expiry=EXPIRIES[0]), NEAR, spot=None)


@pytest.mark.parametrize("name", ["bid_date", "last_quote.last_updated"])
def test_the_time_of_the_quote_outranks_a_trade_date(read, name):
    text = chain(f"trade_date,{name},expiry", "1741782400000,1741982400000,{q.expiry}")
    assert_chain(read(text), spot=None)


@pytest.mark.parametrize("spelling", ["%d%m%Y", "%m%d%Y", "%a %b %d 16:00:00 EDT %Y"])
def test_more_date_spellings(read, spelling):
    text = chain("date,expiry", f"{{date:{spelling}}},{{q.expiry:{spelling}}}")
    assert_chain(read(text), spot=None)


@pytest.mark.parametrize(("spelling", "order"), [("%d%m%y", "dmy"), ("%y-%b-%d", "ymd")])
def test_short_dates_against_custom(read, refusal, spelling, order):
    text = chain("date,expiry", f"{{date:{spelling}}},{{q.expiry:{spelling}}}")
    assert "--date-order" in refusal(text)
    assert_chain(read(text, date_order=order), spot=None)


@pytest.mark.parametrize("spelling", ["%y%m", "%m.%Y"])
def test_a_month_in_digits_is_not_a_count_of_days(read, refusal, spelling):
    text = chain("date,expiry", f"{{date}},{{q.expiry:{spelling}}}")
    assert "--expiry" in refusal(text)
    assert_chain(read(text, expiry=EXPIRIES[0]), NEAR, spot=None)


def test_dates_in_parts(read):
    parts = "{date},{q.expiry.year},{q.expiry.month},{q.expiry.day}"
    assert_chain(read(chain("date,Exp Year,Exp Month,Exp Day", parts)), spot=None)
    assert_chain(read(chain("Year,Month,Day,T", "2025,3,14,{q.days}")), spot=None)


@pytest.mark.parametrize(
    ("name", "per_day"),
    [("Time to expiry (hours)", 24), ("Maturity (M)", 12 / 365), ("tenor_w", 1 / 7)],
)
def test_the_unit_in_a_header(read, name, per_day):
    lines = (f"{q.days * per_day},{TERMS.format(q=q)}" for q in QUOTES)
    assert_chain(read("\n".join([f"{name},type,strike,bid,ask", *lines])), spot=None)


@pytest.mark.parametrize("name", ["bdays to expiry", "working days to expiry"])
def test_trading_days_are_not_calendar_days(refusal, name):
    assert "trading days" in refusal(chain(name, "{q.days}"))


def test_a_month_that_reads_as_a_day_in_2020(read, refusal):
    text = chain("date,expiry", "2012-03-14,2012{q.expiry:%m}")
    assert "may be months" in refusal(text)
    assert_chain(read(text, expiry="2012-04-17"), NEAR, spot=None)
    assert_chain(read(chain("date,expiry", "2020-10-30,201203", NEAR)), NEAR, spot=None)


@pytest.mark.parametrize("footer", ["Terms revised on 2024-01-05", "Licence of January 1, 2025"])
def test_dates_in_the_small_print(refusal, footer):
    assert "--date" in refusal(UNDATED + footer)


@pytest.mark.parametrize("header", ["creation_date,date", "download_date,trade_date"])
def test_the_day_of_saving_gives_way(read, header):
    assert_chain(read(chain(header + ",expiry", "2025-03-16,{date},{q.expiry}")), spot=None)
