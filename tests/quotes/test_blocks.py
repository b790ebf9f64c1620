"""Exports with a block for each expiry, under a heading that counts its days."""

import datetime

import pytest

from tests.quotes.chains import DATE, EXPIRIES, NEAR, QUOTES, assert_chain, pairs, rows

FAR = QUOTES[len(NEAR) :]
MONITOR = "Calls\nStrike,Ticker,Bid,Ask,Last,Strike,Ticker,Bid,Ask,Last\n"
TITLES = (
    "Stock quote and option quote for SPX on {}\n\nUNDERLYING\nLAST,LX,Net Chng,BID,BX,ASK,AX\n"
    "5010.25,N,+.30,5010,P,5011,P\n\nUNDERLYING EXTRA INFO\n"
    "Yield,PE,Div,Div.Freq,Ex Div.Date,52High,52Low\n1.00%,20,.25,Q,2/13/25,6000,4000\n\n"
)


def monitor(quotes, root="SPX", heading="{0:%d-%b-%y} ({1}d); CSize 100; R 4.26", width=99):
    lines = [heading.format(quotes[0].expiry, quotes[0].days)]
    for pair in zip(quotes[::2], quotes[1::2], strict=True):
        tickers = [f"{root} {q.expiry:%m/%d/%y} {q.cp}{q.strike}"[:width] for q in pair]
        both = zip(pair, tickers, strict=True)
        lines.append(",".join(f"{q.strike},{ticker},{q.bid},{q.ask},0" for q, ticker in both))
    return "\n".join(lines) + "\n"


def platform(quotes, size="100", root=None):
    """Without a root, the block has no option codes."""
    heading = f"{quotes[0].expiry:%d %b %y}  ({quotes[0].days})  {size}".upper()
    call, put = (f"{root}{{c.expiry:%y%m%d}}{cp}{{c.strike}}" if root else "1" for cp in "CP")
    name = "Option Code" if root else "Volume"
    return pairs(
        f"{heading}\n,,{name},BID,BX,ASK,AX,Exp,Strike,BID,BX,ASK,AX,{name},,",
        f",,{call},{{c.bid}},X,{{c.ask}},M,{{c.expiry:%d %b %y}},{{c.strike}},"
        f"{{p.bid}},I,{{p.ask}},X,{put},,",
        quotes,
    )


def moved(quotes, by):
    """Prices on an underlying that is worth more."""
    return [q._replace(bid=q.bid + by, ask=q.ask + by) if q.cp == "C" else q for q in quotes]


@pytest.mark.parametrize(
    "heading",
    [
        "{0:%d-%b-%y} ({1}d); CSize 100; ; IDiv .71; R 4.11; FF 0",
        "{0:%d %b %y}  ({1})  100 (Weeklys)",
        "{0:%b %y} ({1}d)",
        '"{0:%a %b %d, %Y} - {1} days to expiration"',
        "Expiry: {0},DTE: {1}",
        "{0:%m/%d/%Y} (W) {1} DTE",
    ],
)
def test_a_count_of_days_gives_the_quote_date(read, heading):
    quotes = read(MONITOR + monitor(NEAR, heading=heading) + monitor(FAR, heading=heading))
    assert_chain(quotes, spot=None)
    assert any(line.startswith(f"quote date: {DATE}, as the expiry") for line in quotes.notices)


@pytest.mark.parametrize(
    ("names", "cells"),
    [("expiry", "{q.expiry} ({q.days}d)"), ("expiry,DTE", "{q.expiry},{q.days}d")],
)
def test_a_count_in_each_row(read, names, cells):
    quotes = read(
        rows(names + ",type,strike,bid,ask", cells + ",{q.cp},{q.strike},{q.bid},{q.ask}")
    )
    assert_chain(quotes, spot=None)
    assert quotes.date == DATE


def test_one_heading_gives_both_dates(read):
    text = rows("17-Apr-25 (34d)\ntype,strike,bid,ask", "{q.cp},{q.strike},{q.bid},{q.ask}", NEAR)
    quotes = read(text)
    assert (quotes.date, quotes.expiry[0].item()) == (DATE, EXPIRIES[0])


@pytest.mark.parametrize("wrong", ["(33d)", "(24d)"])
def test_counts_that_disagree_give_no_date(read, refusal, wrong):
    text = MONITOR + monitor(NEAR).replace("(34d)", wrong) + monitor(FAR)
    assert "--date" in refusal(text)
    assert_chain(read(text, date=DATE), spot=None)


@pytest.mark.parametrize(
    "heading", ["{0} (6)", "{0} (12)", "{0} (24 trading days)", "Earnings 2025-04-01 (18 days)"]
)
def test_other_numbers_in_a_heading(refusal, heading):
    assert "--date" in refusal(MONITOR + monitor(NEAR, heading=heading))


def test_a_labelled_date_outranks_the_counts(read):
    quotes = read("As of 2025-03-13\n" + MONITOR + monitor(NEAR) + monitor(FAR))
    assert quotes.date == datetime.date(2025, 3, 13)
    assert any(f"count from {DATE}" in line for line in quotes.notices)


def test_a_date_without_a_label_does_not(refusal):
    assert "--date" in refusal("SPX 2025-03-13\n" + MONITOR + monitor(NEAR) + monitor(FAR))


@pytest.mark.parametrize("roots", [("SPX3", "SPX"), ("SPX1", "SPX4"), ("WSPXB", "SPX")])
def test_weekly_roots(read, roots):
    assert_chain(read(MONITOR + monitor(NEAR, roots[0]) + monitor(FAR, roots[1])), spot=None)


@pytest.mark.parametrize(
    "block",
    [
        monitor(FAR, "SPX1"),
        monitor(moved(NEAR, 900), "SPX1"),
        monitor(NEAR, "SPX1").replace("CSize 100", "CSize 150"),
    ],
    ids=["a shared expiry", "another forward", "another size"],
)
def test_adjusted_roots(read, block):
    quotes = read(MONITOR + block + monitor(FAR))
    assert_chain(quotes, FAR, spot=None)
    assert quotes.dropped == {"adjusted contract": 12}


def test_tickers_cut_short(read):
    text = MONITOR + monitor(NEAR, "SPXW", width=18) + monitor(FAR, width=18)
    assert_chain(read(text), spot=None)
    assert read(text.replace("C380,", "C390,")).dropped == {"at odds with its symbol": 1}


@pytest.mark.parametrize("stamp", ["3/14/25 16:10:00", "14.03.25 22:10:00", "the day"])
@pytest.mark.parametrize("root", [None, "SPX", ".SPX"])
def test_titles_with_tables_of_their_own(read, stamp, root):
    text = TITLES.format(stamp) + platform(NEAR, "100 (Weeklys)", root) + platform(FAR, root=root)
    quotes = read(text)
    assert_chain(quotes)
    assert quotes.date == DATE


def test_counts_tell_day_from_month(read):
    later = (TITLES.format("4/3/25") + platform(NEAR)).replace("(34)", "(14)")
    assert read(later).date == datetime.date(2025, 4, 3)
    assert read(later.replace("(14)", "(44)")).date == datetime.date(2025, 3, 4)
    assert read(later + platform(FAR).replace("(189)", "")).date == datetime.date(2025, 4, 3)


@pytest.mark.parametrize("size", ["33/100", "150", "100 (US$ 12.50)", "100 (SPX 100; ABC 24)"])
def test_a_block_with_another_deliverable(read, size):
    blocks = platform(moved(NEAR, 50), size) + platform(NEAR) + platform(FAR)
    quotes = read(TITLES.format(DATE) + blocks)
    assert_chain(quotes)
    assert quotes.dropped == {"adjusted contract": 12}


def test_two_series_of_one_expiry(read):
    text = TITLES.format(DATE) + platform(NEAR) + platform(moved(NEAR, 1), "100 (Weeklys)")
    assert list(read(text).root) == ["STANDARD"] * 12 + ["WEEKLYS"] * 12
    assert_chain(read(text, root="weeklys"), moved(NEAR, 1))


@pytest.mark.parametrize("after", ["(5)", "(100)", "IV 30d: 25%"])
def test_a_lone_heading_must_plainly_count_days(refusal, after):
    assert "--date" in refusal(MONITOR + monitor(NEAR, heading="{0} " + after))


def test_a_title_whose_days_lead_to_the_given_expiry(read):
    header = f"SPX {DATE} (34 days)\ntype,strike,bid,ask"
    text = rows(header, "{q.cp},{q.strike},{q.bid},{q.ask}", NEAR)
    assert_chain(read(text, expiry=EXPIRIES[0]), NEAR, spot=None)


def test_headings_that_count_their_strikes_in_the_strike_column(read):
    text = "Bid,Ask,Strike,Bid,Ask\n"
    for block in (NEAR, FAR):
        heading = f"{block[0].expiry:%d-%b-%y} ({block[0].days}d); CSize 100"
        text += pairs(
            f"{heading},,6,{heading}", "{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}", block
        )
    assert_chain(read(text), spot=None)
