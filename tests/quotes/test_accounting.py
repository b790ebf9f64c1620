"""No quote vanishes, a file's text stays text, and size is limited."""

import contextlib
import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ftm_jax.quotes import Quotes, read_quotes
from tests.quotes.chains import (
    PLAIN,
    PLAIN_HEADER,
    PLAIN_ROW,
    QUOTES,
    assert_chain,
    rows,
)


def test_every_quote_is_kept_or_counted(read):
    quotes = read(
        "date,spot,expiry,type,strike,bid,ask\n"
        "2025-03-14,100,2025-06-20,C,100,5,5.2\n"
        "2025-03-14,100,2025-06-20,C,150,0,0.05\n"
        "2025-03-14,100,2025-03-14,C,100,1,2\n"
        "2025-03-14,100,2025-06-20,C,160,0,0\n"
        "2025-03-14,100,2025-06-20,C,105,3,2\n"
        "2025-03-14,100,2025-06-20,C,100,5.1,5.3\n"
        "2025-03-14,100,2025-06-20,C,,1,2\n"
        "2025-03-14,100,never,C,110,1,2\n"
        "2025-03-14,100,2025-06-20,?,110,1,2\n"
        "2025-03-14,100,2025-06-20,C,1,100,1,2\n"
    )
    assert (list(quotes.row), list(quotes.bid)) == ([2, 3], [5, 0])
    reasons = "expired/unpriced/crossed/repeated/no strike/no expiry/no type/wrong number of cells"
    assert quotes.dropped == dict.fromkeys(reasons.split("/"), 1)
    assert quotes.total == 10
    assert "1 crossed (first on line 6)" in quotes.report[-1]


def test_a_row_cut_short_is_dropped(read):
    text = rows(PLAIN_HEADER + ",volume", PLAIN_ROW + ",1")
    quotes = read(text[: -len("5.67,1\n")])
    assert_chain(quotes, QUOTES[:-1])
    assert quotes.dropped == {"wrong number of cells": 1}


def test_the_latest_snapshot_of_a_day_is_kept(read):
    stale = [q._replace(ask=q.ask + 1) for q in QUOTES]
    morning, evening = (PLAIN_ROW.replace("{date}", "{date} " + t) for t in ("11:30 AM", "3:45 PM"))
    assert_chain(read(rows(PLAIN_HEADER, morning, stale) + rows("", evening)))


def test_a_row_that_its_symbol_contradicts(read):
    text = rows(PLAIN_HEADER + ",symbol", PLAIN_ROW + ",SPX{q.occ}")
    quotes = read(text.replace(",3800,", ",3900,", 1))
    assert_chain(quotes, QUOTES[1:])
    assert quotes.dropped == {"at odds with its symbol": 1}


def test_report_names_columns_and_inferences(read):
    text = rows(
        "date,exdate,cp_flag,strike_price,best_bid,best_offer,style,delta",
        "{date},{q.expiry},{q.cp},{q.strike}000,{q.bid},{q.ask},A,0.5",
    )
    quotes = read(text)
    assert "ask: 'best_offer' (column 6)" in quotes.report
    assert "columns not used: 'delta'" in quotes.report
    assert any(line.startswith("strike: multiplied by 0.001") for line in quotes.report)
    assert (quotes.exercise, quotes.date) == ("american", datetime.date(2025, 3, 14))


def test_escape_sequences_never_reach_the_terminal(read, refusal):
    nasty = "\x1b[31mred\x1b]0;title\x07\u202e\x00\x9b2J"
    report = read(rows(f"{PLAIN_HEADER},{nasty}", PLAIN_ROW + ",x")).report
    assert "columns not used: 'red'" in report
    assert "'red'" in refusal(f"{nasty},bid,ask\n1,2,3\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_too_many_rows(refusal, encoding):
    assert "1,000,000 rows" in refusal(
        ("strike,bid,ask\n" + "1,2,3\n" * 1_001_000).encode(encoding)
    )


def test_too_many_bytes(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(500_000_001)
    with pytest.raises(ValueError, match="500,000,000 bytes"):
        read_quotes(tmp_path / "huge.csv")


def test_too_long_a_line(refusal):
    assert "characters in a line" in refusal("," * 200_000 + "x")


JUNK = st.sampled_from(
    ["", ",", '"', "\n", "-", ".", "e", "1e999", "0", "9" * 30, "\x00", "/", "é"]
)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 400), st.integers(0, 12), JUNK), max_size=5))
def test_damage_gives_quotes_or_a_message(tmp_path, edits):
    text = PLAIN
    for start, length, junk in edits:
        text = text[:start] + junk + text[start + length :]
    (tmp_path / "chain.csv").write_bytes(text.encode())
    with contextlib.suppress(ValueError):
        assert read_quotes(tmp_path / "chain.csv").total <= text.count("\n")


def test_quotes_by_hand():
    quotes = Quotes(strike=[95, 105], maturity=0.5, is_call=True, bid=[8, 3], ask=[9, 4], spot=100)
    np.testing.assert_array_equal(quotes.maturity, [0.5, 0.5])
    np.testing.assert_array_equal(quotes.mid, [8.5, 3.5])
    assert (len(quotes), quotes.total, quotes.spot) == (2, 2, 100.0)
    with pytest.raises(ValueError, match="read-only"):
        quotes.bid[0] = 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ask": 1}, "ask must"),
        ({"maturity": 0}, "maturity must"),
        ({"strike": [1, 2, 3]}, "shapes"),
        ({"is_call": ["call", "put"]}, "is_call"),
    ],
)
def test_quotes_by_hand_are_checked(change, cause):
    with pytest.raises(ValueError, match=cause):
        Quotes(**{"strike": [95, 105], "maturity": 1, "is_call": True, "bid": [8, 3]} | change)
