"""What a file lacks or leaves open is asked for by name, and the answer settles it."""

import pytest

from tests.quotes.chains import (
    CALLS,
    DATE,
    EXPIRIES,
    NEAR,
    PLAIN,
    PLAIN_HEADER,
    PLAIN_ROW,
    PUTS,
    QUOTES,
    SPOT,
    assert_chain,
    pairs,
    rows,
)

BARE = rows("strike,bid,ask", "{q.strike},{q.bid},{q.ask}", NEAR[::2])
UNDATED = rows("expiry,type,strike,bid,ask", "{q.expiry},{q.cp},{q.strike},{q.bid},{q.ask}")


def test_one_message_asks_for_all_that_is_lacking(read, refusal):
    message = refusal(BARE)
    for name in ("spot", "date", "expiry", "type"):
        assert f"--{name}" in message and f"({name}=)" in message
    assert_chain(read(BARE, spot=SPOT, date=DATE, expiry=EXPIRIES[0], type="C"), NEAR[::2])


def test_calls_alone_need_a_spot(refusal):
    assert "--spot" in refusal(BARE, date=DATE, expiry=EXPIRIES[0], type="call")


def test_a_type_that_the_prices_contradict(refusal):
    text = rows("days,strike,bid,ask", "{q.days},{q.strike},{q.bid},{q.ask}", CALLS)
    assert "--type" in refusal(text, spot=SPOT, type="put")


def test_unknown_word_for_a_side(read, refusal):
    text = PLAIN.replace("call", "köp")
    assert "'köp'" in refusal(text)
    assert_chain(read(text, type="put"), PUTS)


@pytest.mark.parametrize(
    "title", ["Exported on 2025-03-20", "SPX Apr 17 2025", "Expiry: 2025-03-21"]
)
def test_dates_that_are_not_the_quote_date(refusal, title):
    assert "--date" in refusal(f"{title}\n{UNDATED}")


def test_several_quote_dates(read, refusal):
    text = PLAIN + PLAIN.replace(str(DATE), "2025-03-17").partition("\n")[2]
    assert "2025-03-14, 2025-03-17" in refusal(text)
    assert "2025-03-14, 2025-03-17" in refusal(text, date="2025-03-18")
    quotes = read(text, date="2025-03-14")
    assert_chain(quotes)
    assert quotes.dropped == {"other quote date": len(QUOTES)}


def test_a_date_column_can_be_ignored(read):
    assert_chain(read(PLAIN.replace(str(DATE), "2025-01-02"), date=DATE, columns={"date": None}))


def test_options_choose_among_what_the_file_has(read):
    quotes = read(PLAIN, expiry=EXPIRIES[0], type="put", spot=5000)
    assert_chain(quotes, NEAR[1::2], spot=5000)
    assert quotes.dropped == {"other expiry": 12, "other type": 6}


def test_expiry_month_needs_its_day(read, refusal):
    text = rows(PLAIN_HEADER, PLAIN_ROW.replace("{q.expiry}", "{q.expiry:%b%y}"))
    assert "--expiry" in refusal(text)
    assert_chain(read(text, expiry=EXPIRIES[0]), NEAR)


def with_roots(*roots):
    template = "{root}{q.occ},{q.bid},{q.ask}"
    return "symbol,bid,ask" + "".join(rows("", template, root=root) for root in roots)


def test_series_of_one_underlying_stay_apart(read):
    quotes = read(with_roots("SPX", "SPXW", "SPX1"), date=DATE)
    assert_chain(quotes, 2 * QUOTES, spot=None)
    assert list(quotes.root) == ["SPX"] * 24 + ["SPXW"] * 24
    assert quotes.dropped == {"adjusted contract": 24}


def test_several_underlyings(read, refusal):
    assert "--root" in refusal(with_roots("GOOG", "GOOGL"), date=DATE)
    assert_chain(read(with_roots("GOOG", "GOOGL"), date=DATE, root="goog"), spot=None)


def test_contracts_that_an_unread_column_tells_apart(read, refusal):
    dearer = [q._replace(bid=q.bid + 1, ask=q.ask + 1) for q in QUOTES]
    text = rows(PLAIN_HEADER + ",venue", PLAIN_ROW + ",A") + rows("", PLAIN_ROW + ",B", dearer)
    assert "--column" in refusal(text)
    assert_chain(read(text, columns={"root": "venue"}, root="B"), dearer)


def test_column_mapping_by_name_and_number(read, refusal):
    text = PLAIN.replace(PLAIN_HEADER, "date,spot,slut,type,lösen,köp,sälj")
    assert "--column strike=HEADER" in refusal(text)
    assert "'nope'" in refusal(text, columns={"strike": "nope"})
    assert_chain(read(text, columns={"strike": "Lösen", "bid": 6, "ask": "7", "expiry": "slut"}))


def test_column_mapping_for_both_sides(read):
    text = pairs(
        "n,level,one,two,three,four", "{c.days},{c.strike},{c.bid},{c.ask},{p.bid},{p.ask}"
    )
    names = ("days", "strike", "call_bid", "call_ask", "put_bid", "put_ask")
    assert_chain(read(text, columns={name: i for i, name in enumerate(names, 1)}), spot=None)


def test_two_bids_for_one_quote(read, refusal):
    text = rows(PLAIN_HEADER + ",bid2,ask2", PLAIN_ROW + ",1,2")
    assert "--column bid=HEADER" in refusal(text)
    assert_chain(read(text, columns={"bid": "bid", "ask": "ask"}))


@pytest.mark.parametrize("quotes", [QUOTES, CALLS])
def test_prices_per_contract(read, refusal, quotes):
    dear = [q._replace(bid=100 * q.bid, ask=100 * q.ask) for q in quotes]
    text = rows(PLAIN_HEADER, PLAIN_ROW, dear)
    assert "--price-scale" in refusal(text)
    assert_chain(read(text, price_scale=0.01), quotes)


def test_strikes_in_cents(read, refusal):
    text = rows(PLAIN_HEADER, PLAIN_ROW.replace("{q.strike}", "{q.strike}00"))
    assert "--strike-scale" in refusal(text)
    assert_chain(read(text, strike_scale=0.01))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (PLAIN_HEADER, "no quotes"),
        (rows("days,type,strike,close", "{q.days},{q.cp},{q.strike},{spot}"), "every strike"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "no header"),
        (PLAIN.replace("bid,ask", "ask,bid"), "above their asks"),
        (PLAIN.replace(str(DATE), "2026-01-01"), "expires on or before"),
        (PLAIN.replace(",put,", ',"put,', 1), "line 3 opens a quotation mark"),
        (PLAIN + "date,spot,expiry,type,bid,ask,strike\n", "second table"),
    ],
    ids=lambda value: value[:12],
)
def test_unusable_files(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize(
    "option",
    [
        {"spot": -1},
        {"date": "01/02/2025"},
        {"expiry": "soon"},
        {"type": "both"},
        {"date_order": "dym"},
        {"decimal": "x"},
        {"price_scale": "coin"},
        {"columns": {"delta": "d"}},
    ],
)
def test_bad_options_are_named(refusal, option):
    assert f"({next(iter(option))}=)" in refusal(PLAIN, **option)
