"""Times of day count towards a maturity where both ends have one."""

import datetime

import numpy as np
import pytest


def text(names, *cells):
    rows = [f"{row},C,{100 + i},{5 - i},100" for i, row in enumerate(cells)]
    return "\n".join([f"{names},type,strike,price,spot", *rows])


def hours(quotes):
    return np.round(quotes.maturity * 365 * 24, 6).tolist()


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("quote_time,expiry", "2025-03-20 09:45,2025-03-21 16:00"),
        ("timestamp,expiry", "2025-03-20T09:45:00.000,2025-03-21T16:00:00"),
        ("timestamp,expiry", "3/20/2025 9:45 AM,3/21/2025 4:00 PM"),
        ("timestamp,expiry", "20-Mar-25 09:45:00 ET,21-Mar-25 16:00:00 ET"),
        ("timestamp,expiry", "202503200945,202503211600"),
        ("timestamp,expiry", "20250320094500,20250321T160000"),
        ("timestamp,expiry", "20250320-09:45:00,20250321 1600"),
        ("timestamp,expiry", "45736.40625,45737.66666666666"),
        ("timestamp,expiry", "1742478300,1742587200000"),
        ("timestamp,expiry", "2025-03-20T13:45Z,2025-03-21 16:00-04:00"),
        ("timestamp,expiry", "2025-03-20 19:15+05:30,1742587200"),
        ("date,time,expiry,expiry_time", "2025-03-20,09:45,2025-03-21,16:00"),
        ("date,timestamp,expiry", "2025-03-20,2025-03-20 09:45,2025-03-21 16:00"),
    ],
)
def test_spellings_of_thirty_and_a_quarter_hours(read, names, cells):
    quotes = read(text(names, cells, cells))
    assert hours(quotes) == [30.25] * 2
    assert (str(quotes.date), str(quotes.expiry[0])) == ("2025-03-20", "2025-03-21")


def test_an_option_of_today_lives_until_its_time(read):
    ends = "2025-03-21 09:30", "2025-03-21 16:00", "2025-03-24 16:00", "2025-03-24"
    quotes = read(text("quote_time,expiry", *(f"2025-03-21 10:00,{end}" for end in ends)))
    assert (hours(quotes), quotes.dropped) == ([6, 78, 78], {"expired": 1})


def test_the_chain_is_as_late_as_its_latest_quote(read):
    starts = "09:45:10", "10:00", "09:58"
    quotes = read(text("quote_time,expiry", *(f"2025-03-21 {t},2025-03-21 16:00" for t in starts)))
    assert hours(quotes) == [6] * 3


def test_a_title_gives_the_time(read):
    rows = text("expiry", "2025-03-21 16:00", "2025-03-21 16:00")
    assert hours(read("As of 2025-03-20 at 9:45 AM\n" + rows)) == [30.25] * 2


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        ("2025-03-20 09:45,2025-03-21", {"expiry_time": "16:00"}),
        ("2025-03-20 09:45,2025-03-21 00:00:00", {"expiry_time": datetime.time(16)}),
        ("2025-03-20 09:45,2025-03-21 23:59:59", {"expiry_time": "4:00 pm"}),
        ("2025-03-20,2025-03-21 16:00", {"date": "2025-03-20 09:45"}),
        ("2025-03-20,2025-03-21 16:00", {"date": datetime.datetime(2025, 3, 20, 9, 45)}),
        ("1742478300,2025-03-21", {"expiry_time": "16:00-04:00"}),
        ("2025-03-20 09:45,1742587200", {"date": "2025-03-20 09:45-04:00"}),
    ],
)
def test_one_time_alone_counts_whole_days_until_the_other_is_given(read, cells, options):
    content = text("timestamp,expiry", cells, cells)
    quotes, (name,) = read(content), options
    assert hours(quotes) == [24] * 2
    assert any("whole days" in line and f"{name}=" in line for line in quotes.notices)
    assert hours(read(content, **options)) == [30.25] * 2


def test_a_given_time_is_the_close_and_a_morning_series_ends_before_it(read):
    rows = (f"2025-03-20 09:45,2025-03-21,{root}" for root in ("SPX", "SPXW"))
    assert hours(read(text("timestamp,expiry,root", *rows), expiry_time="16:00")) == [23.75, 30.25]


@pytest.mark.parametrize(
    ("start", "time", "words"),
    [
        ("2025-03-20 09:45", "noonish", "must be a time of day"),
        ("2025-03-20", "16:00", "no time of its quotes"),
        ("2025-03-20T13:45Z", "16:00", "only one has a zone"),
    ],
)
def test_a_time_that_cannot_be_used(refusal, start, time, words):
    assert words in refusal(text("timestamp,expiry", f"{start},2025-03-21"), expiry_time=time)


def test_a_given_time_chooses_the_snapshot(read):
    rows = (
        "2025-03-20 10:00,2025-03-20 16:00,C,100,5,100",
        "2025-03-20 15:00,2025-03-20 16:00,C,100,2,100",
    )
    content = "\n".join(["quote_time,expiry,type,strike,price,spot", *rows])
    quotes = read(content, date="2025-03-20 10:00")
    assert (hours(quotes), quotes.mid.tolist()) == ([6], [5])


@pytest.mark.parametrize(
    ("cells", "options", "right"),
    [
        ("2025-03-20 2:00 p.m.,2025-03-21 4:00 p.m.", {}, 26),
        ("2025-03-20T19:00Z,2025-03-21T04:00:00Z", {}, 24),
        ("2025-03-20 10:00 ET,2025-03-21 15:00 CT", {}, 24),
        ("2025-03-20 10:00 EDT,2025-03-21 15:00 ET", {}, 29),
        ("2025-03-20,2025-03-21T20:00Z", {"date": datetime.datetime(2025, 3, 20, 10)}, 24),
    ],
)
def test_times_that_cannot_be_compared_count_whole_days(read, cells, options, right):
    assert hours(read(text("timestamp,expiry", cells), **options)) == [right]


def test_a_header_may_give_the_zone(refusal):
    content = text("timestamp_utc,expiry", "2025-03-20 14:00,2025-03-21")
    assert "only one has a zone" in refusal(content, expiry_time="16:00")
