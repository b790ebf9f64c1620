"""Columns that could be taken for others, and less usual ways to write the right ones."""

import lzma

import pytest

from tests.quotes.chains import (
    CALLS,
    DATE,
    PLAIN,
    PUTS,
    QUOTES,
    SPOT,
    assert_chain,
    pairs,
    rows,
)

TERMS = "{q.days},{q.cp},{q.strike}"
ONE_PRICE = [q._replace(bid=q.ask) for q in QUOTES]


def chain(header, template, quotes=QUOTES):
    return rows(f"days,type,strike,{header}", f"{TERMS},{template}", quotes)


def test_a_printed_table_with_names_of_two_words(read):
    text = rows(
        "Days   Type   Strike Price   Open Int   Bid   Ask   Last",
        "{q.days}   {q.cp}   {q.strike}   7   {q.bid}   {q.ask}   2000",
    )
    assert_chain(read(text), spot=None)


def test_spaces_that_shift_the_columns(read, refusal):
    header, row = (
        "days type strike volume bid ask last",
        "{q.days} {q.cp} {q.strike} 7 {q.bid} {q.ask} 9",
    )
    assert "line up" in refusal(rows(header.replace("volume", "open int"), row))
    quotes = read(rows(header, row).replace(" 7 ", " ", 12))
    assert quotes.dropped == {"wrong number of cells": 12}


def test_a_file_with_commas_is_not_split_at_spaces(refusal):
    text = rows(
        "CONTRACT DAYS,STRIKE PRICE,TYPE,O.Q.X. CLOSE", "{q.days},{q.strike},{q.cp},{q.ask}"
    )
    assert "--column price=HEADER" in refusal(text)


def test_sizes_are_not_prices(read, refusal):
    text = chain("Bid Lots,Ask Lots,Last", "10,20,{q.ask}")
    assert_chain(read(text), ONE_PRICE, spot=None)
    assert "--column ask=HEADER" in refusal(text.replace("Lots", "Mm"))
    lines = (f"{TERMS.format(q=q)},{i % 4 + 1},{i % 4 + 9}" for i, q in enumerate(sorted(QUOTES)))
    assert "--column bid=HEADER" in refusal("\n".join(["days,type,strike,Bid Mm,Ask Mm", *lines]))


@pytest.mark.parametrize(
    ("header", "template", "spot"),
    [
        ("bid,ask,mid,last", "0,0,0,{q.ask}", None),
        ("Close,Last", "{spot},{q.ask}", SPOT),
        ("Price,Premium", "{spot},{q.ask}", SPOT),
        ("Letzter Preis,Tägl. Abrechnungspreis", "{q.bid},{q.ask}", None),
        ("Last price,Daily settlem. price", "{q.bid},{q.ask}", None),
        ("Last,idxPx", "{q.ask}s,{spot}", SPOT),
    ],
)
def test_the_choice_among_single_prices(read, header, template, spot):
    assert_chain(read(chain(header, template)), ONE_PRICE, spot=spot)


@pytest.mark.parametrize("template", ["SELL AT {q.bid},Buy at {q.ask}", "{q.bid} x 5,{q.ask} x 7"])
def test_prices_with_more_in_their_cell(read, template):
    assert_chain(read(chain("Bid,Ask", template)), spot=None)


def test_a_side_as_the_last_letter(read):
    text = pairs("T,K,BIDC,ASKC,BIDP,ASKP", "{c.days},{c.strike},{c.bid},{c.ask},{p.bid},{p.ask}")
    assert_chain(read(text), spot=None)


@pytest.mark.parametrize("quotes", [QUOTES, CALLS[:3]])
@pytest.mark.parametrize("header", ["Bid P,Ask P", "Bid (p),Ask (p)"])
def test_p_for_price_or_pence(read, header, quotes):
    assert_chain(read(chain(header, "{q.bid},{q.ask}", quotes), spot=SPOT), quotes)


@pytest.mark.parametrize(("call", "put"), ["10", "01", "12"])
def test_codes_for_the_type(read, call, put):
    text = PLAIN.replace("call", call).replace("put", put).replace("type", "PutCall")
    quotes = read(text)
    assert_chain(quotes)
    assert any(f"{call} is a call" in line for line in quotes.report)


@pytest.mark.parametrize(
    ("names", "template", "expected"),
    [
        (",OI,Bid/Ask,,Bid/Ask,OI", "1,{c.bid} / {c.ask},{c.strike},{p.bid} / {p.ask},1", QUOTES),
        (",Volume,Last,,Last,Volume", "1,{c.ask},{c.strike},{p.ask},1", ONE_PRICE),
    ],
)
def test_a_banner_that_holds_the_strike(read, names, template, expected):
    text = pairs(f"Days,Call,,Strike,Put,\n{names}", "{c.days}," + template)
    assert_chain(read(text), expected, spot=None)


@pytest.mark.parametrize(
    ("encoding", "header", "call", "put"),
    [
        ("cp1252", "Datum,Slutdag,Typ,Lösenpris,Köp,Sälj", "C", "P"),
        ("big5", "交易日期,到期日,買賣權,履約價,最後最佳買價,最後最佳賣價", "買權", "賣權"),
        ("gbk", "交易日期,到期日,期权类型,行权价,买一价,卖一价", "认购", "认沽"),
    ],
)
def test_more_languages(read, encoding, header, call, put):
    text = rows(header, "{date},{q.expiry},{q.side},{q.strike},{q.bid},{q.ask}")
    assert_chain(read(text.replace("call", call).replace("put", put).encode(encoding)), spot=None)


@pytest.mark.parametrize(
    "symbol",
    [
        "SPX (SPXW) {q.expiry:%b%d'%y} {q.strike} {q.side} @CBOE",
        "ETH-USD_UM-{q.expiry:%y%m%d}-{q.strike}-{q.cp}",
        "{q.cp}-ETH-{q.strike}-{q.expiry:%d%m%y}",
    ],
)
def test_more_symbols(read, symbol):
    text = rows("Instrument,Bid,Ask", symbol + ",{q.bid},{q.ask}")
    assert_chain(read(text, date=DATE), spot=None)


def test_tickers_of_contracts_and_of_underlyings(read):
    assert_chain(
        read(chain("bid,ask,Ticker", "{q.bid},{q.ask},{q.cp}{q.strike}{q.days}")), spot=None
    )
    text = chain("bid,ask,TckrSymb", "{q.bid},{q.ask},NIFTY") + "34,C,3000,99,100,TCS\n"
    assert_chain(read(text, root="NIFTY"), spot=None)


def test_a_compression_that_is_not_read(refusal):
    assert "unpack" in refusal(lzma.compress(PLAIN.encode()))


def test_a_given_scale_that_does_not_fit_is_reported(read):
    assert any("do not fit" in line for line in read(PLAIN, price_scale=100).report)


@pytest.mark.parametrize("quotes", [QUOTES, CALLS])
@pytest.mark.parametrize("name", ["settlementType", "Delivery Type"])
def test_other_types_with_the_letter_p(read, name, quotes):
    text = rows(f"{name},days,putCall,strike,bid,ask", f"P,{TERMS},{{q.bid}},{{q.ask}}", quotes)
    assert_chain(read(text, spot=SPOT), quotes)


def test_an_options_reference_price_is_not_the_spot(read):
    text = chain("Reference Price,Underlying,bid,ask", "{q.bid},{spot},{q.bid},{q.ask}")
    assert_chain(read(text))


@pytest.mark.parametrize("code", ["7203", "4063", "600519", "005010"])
def test_a_stock_code_is_not_the_spot(read, refusal, code):
    header, template = "Underlying,bid,ask", code + ",{q.bid},{q.ask}"
    quotes = read(chain(header, template))
    assert_chain(quotes, spot=None)
    assert any("a code" in line or "root: 'Underlying'" in line for line in quotes.report)
    assert_chain(read("Spot: 5010.25\n" + chain(header, template)))
    assert "--spot" in refusal(chain(header, template, PUTS if code == "4063" else CALLS))


def test_a_stock_code_in_a_title(read):
    text = chain("bid,ask", "{q.bid},{q.ask}")
    assert_chain(read("Underlying: 7203\n" + text), spot=None)
    assert_chain(read("Underlying: 7203\nLast: 5010.25\n" + text))
    assert_chain(read("Underlying: 5010\n" + text), spot=5010)


@pytest.mark.parametrize("quotes", [QUOTES, CALLS, PUTS])
def test_a_whole_spot_that_fits_is_kept_and_flagged(read, quotes):
    found = read(chain("Underlying,bid,ask", "5010,{q.bid},{q.ask}", quotes))
    assert_chain(found, quotes, spot=5010)
    assert any("if it is a stock's code" in line for line in found.report)


def test_a_value_gives_way_to_a_price(read):
    assert_chain(read(chain("Market Value,Last", "{q.bid},{q.ask}")), ONE_PRICE, spot=None)
    text = chain("Bid Value,Ask Value,Bid,Ask", "1,2,{q.bid},{q.ask}")
    assert_chain(read(text), spot=None)
