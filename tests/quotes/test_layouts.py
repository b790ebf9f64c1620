"""One chain, in layouts modelled on those of exchanges, brokers and vendors."""

import pytest

from tests.quotes.chains import (
    CALLS,
    DATE,
    EXPIRIES,
    NEAR,
    PLAIN,
    PUTS,
    QUOTES,
    SPOT,
    assert_chain,
    pairs,
    rows,
)

WITH_SPOT = {
    "title rows, symbols on both sides": pairs(
        '\nS&P 500 INDEX,Last: 5010.25,Change:  2.5\n"Date: March 14, 2025 at 6:03 PM EDT",'
        "Bid: 5001.1,Ask: 5020.9,Size: 1*1\n"
        "Expiration Date,Calls,Last Sale,Net,Bid,Ask,Strike,Puts,Last Sale,Net,Bid,Ask",
        "{c.expiry:%a %b %d %Y},SPX{c.occ},0,0,{c.bid},{c.ask},{c.strike}.00,"
        "SPX{p.occ},0,0,{p.bid},{p.ask}",
    ),
    "ticker line": pairs(
        "^SPX (Standard & Poors 500 Index),5010.25,0.01\nMar 14 2025 @ 04:47 ET,Bid,5001,Ask,5020\n"
        "Expiration Date,Calls,Bid,Ask,Vol,Strike,Puts,Bid,Ask,Vol",
        "{c.expiry:%m/%d/%Y},SPX{c.occ},{c.bid},{c.ask},0,{c.strike}.000,"
        "SPX{p.occ},{p.bid},{p.ask},0",
    ),
    "bracketed prefixes": pairs(
        "[QUOTE_UNIXTIME], [QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [DTE], [C_LAST], "
        "[C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK], [P_LAST], [STRIKE_DISTANCE]",
        "1741982400, {date}, {spot}, {c.expiry}, {c.days}, 1, {c.bid}, {c.ask}, {c.strike}, "
        "{p.bid}, {p.ask}, 1, 7",
    ),
    "abbreviated camel case": pairs(
        "ticker,stkPx,expirDate,yte,strike,cVolu,cBidPx,cValue,cAskPx,pBidPx,pValue,pAskPx,"
        "cBidIv,cAskIv,trade_date",
        "SPX,{spot},{c.expiry:%m/%d/%Y},0.1,{c.strike},5,{c.bid},1,{c.ask},{p.bid},1,{p.ask},"
        "0.2,0.3,{date:%m/%d/%Y}",
    ),
    "two snapshots": rows(
        "underlying_symbol,quote_date,root,expiration,strike,option_type,open,close,bid_size_1545,"
        "bid_1545,ask_1545,underlying_bid_1545,underlying_ask_1545,bid_eod,ask_eod,"
        "underlying_bid_eod,underlying_ask_eod",
        "^SPX,{date},SPXW,{q.expiry},{q.strike},{q.cp},0,0,5,{q.bid},{q.ask},5010,5010.5,1,2,9,9",
    ),
    "flattened JSON": rows(
        "details.contract_type,details.exercise_style,details.expiration_date,details.strike_price,"
        "details.ticker,day.close,last_quote.bid,last_quote.bid_size,last_quote.ask,"
        "last_quote.midpoint,underlying_asset.price,underlying_asset.ticker,timestamp",
        "{q.side},european,{q.expiry},{q.strike},O:SPX{q.occ},3,{q.bid},4,{q.ask},5,{spot},I:SPX,"
        "1741982400000000000",
    ),
    "screener with a footer": rows(
        'Symbol,Price~,Type,Strike,Moneyness,"Exp Date",DTE,Bid,Mid,Ask,Last,"Open Int",Time',
        '$SPX,"5,010.25",{q.side},"{q.strike:,.2f}",+1.5%,{q.expiry},{q.days},"{q.bid:,}",1,'
        '"{q.ask:,}",N/A,0,03/11/25',
    )
    + '"Downloaded from a screener as of 03-14-2025 03:15pm CDT"\n',
    "a section for each expiry": "Stock quote and option quote for SPX on 3/14/25 16:00:00\n\n"
    "UNDERLYING\nLAST,LX,Net Chng,BID,BX,ASK,AX\n5010.25,Q,1.5,5010,Q,5011,Q\n\n"
    + "".join(
        pairs(
            f"{expiry:%d %b %y}  (34)  100\n,,Mark,BID,BX,ASK,AX,Exp,Strike,BID,BX,ASK,AX,Mark,,",
            ",,1,{c.bid},C,{c.ask},C,{c.expiry:%d %b %y},{c.strike},{p.bid},C,{p.ask},C,1,,",
            [q for q in QUOTES if q.expiry == expiry],
        )
        for expiry in EXPIRIES
    ),
    "German": rows(
        "Handelstag;Kurs Basiswert;Fälligkeit;Typ;Ausübungspreis;Geld Vol.;Geldkurs;Briefkurs",
        "{date:%d.%m.%Y};{spot};{q.expiry:%d.%m.%Y};{q.side};{q.strike};10;{q.bid};{q.ask}",
    ).replace(".25;", ",25;"),
    "French": rows(
        "Date;Cours du sous-jacent;Échéance;Sens;Prix d'exercice;Achat;Vente",
        "14 mars 2025;{spot};{q.expiry:%d/%m/%Y};{q.side};{q.strike};{q.bid};{q.ask}",
    ).replace(".", ","),
    "names run together": rows(
        "QUOTEDATE,SPOTPRICE,LASTTRADEDATE,EXPIRATIONDATE,PUTCALL,STRIKEPRICE,BIDPRICE,ASKPRICE",
        "{date},{spot},2024-01-02,{q.expiry},{q.cp},{q.strike},{q.bid},{q.ask}",
    ),
    "symbols and a count of days": rows(
        ",contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,ticker,spotPrice,timetoMaturity",
        "0,SPX{q.occ},2025-01-02 19:37:33+00:00,{q.strike},1,{q.bid},{q.ask},^SPX,{spot},{q.days}",
    ),
    "a flag for calls": rows(
        "S0,K,days,is_call,bid,ask", "{spot},{q.strike},{q.days},{q.side},{q.bid},{q.ask}"
    )
    .replace(",call,", ",True,")
    .replace(",put,", ",False,"),
    "groups above the names": pairs(
        "Spot,5010.25\n,,Call,,Put,\nDTE,Strike,Bid,Ask,Bid,Ask",
        "{c.days},{c.strike},{c.bid},{c.ask},{p.bid},{p.ask}",
    ),
    "bid and ask above price and size": rows(
        "Days,Spot,Type,Strike,Bid,,Ask,\n,,,,Price,Size,Price,Size",
        "{q.days},{spot},{q.cp},{q.strike},{q.bid},5,{q.ask},7",
    ),
    "calls then puts": "Underlying price: 5010.25\n"
    + "".join(
        rows(f"{title}\nDays,Strike,Bid,Ask", "{q.days},{q.strike},{q.bid},{q.ask}", quotes)
        for title, quotes in (("Calls", CALLS), ("Puts", PUTS))
    ),
    "the whole row in one cell": "".join(f'"{line}"\n' for line in PLAIN.splitlines()),
    "a close that is the underlying's": rows(
        "days,type,strike,bid,ask,Close", "{q.days},{q.cp},{q.strike},{q.bid},{q.ask},{spot}"
    ),
    "labels above the titles' values": rows(
        "Symbol,Date,Spot\nSPX,2025-03-14,5010.25\nexpiry,type,strike,bid,ask",
        "{q.expiry},{q.cp},{q.strike},{q.bid},{q.ask}",
    ),
}
WITHOUT_SPOT = {
    "two values in a cell": rows(
        "TTM,Strike,Bid/Ask,Last", "{q.days} days,{q.strike}.00{q.cp},{q.bid} / {q.ask},1"
    ),
    "expiry on the first row of its group": "date,expiry,type,strike,bid,ask\n"
    + "".join(
        f"{DATE},{'' if i % 12 else q.expiry},{q.cp},{q.strike},{q.bid},{q.ask}\n"
        for i, q in enumerate(QUOTES)
    ),
    "strikes times 1000": rows(
        "date,exdate,cp_flag,strike_price,best_bid,best_offer,exercise_style",
        "{date:%Y%m%d},{q.expiry:%Y%m%d},{q.cp},{q.strike}000,{q.bid},{q.ask},E",
    ),
    "a broker's names": rows(
        "time stamp,symbol,lastTradeDateOrContractMonth,right,strike,bid,ask,bidSize",
        "{date} 15:59:00,SPX,{q.expiry:%Y%m%d},{q.cp},{q.strike},{q.bid},{q.ask},3",
    ),
    "puts on the left": pairs(
        "DTE,Bid,Ask,Strike,Bid.1,Ask.1", "{c.days},{p.bid},{p.ask},{c.strike},{c.bid},{c.ask}"
    ),
    "headings give the year": "As of 03/14/2025\nExp. Date,Bid,Ask,Strike,Bid,Ask\n"
    + "".join(
        pairs(
            f'"{expiry:%B %d, %Y}",,,,,',
            "{c.expiry:%b %d},{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}",
            [q for q in QUOTES if q.expiry == expiry],
        )
        for expiry in EXPIRIES
    ),
}


@pytest.mark.parametrize("name", WITH_SPOT | WITHOUT_SPOT)
def test_layout_needs_no_options(read, name):
    quotes = read((WITH_SPOT | WITHOUT_SPOT)[name])
    assert_chain(quotes, spot=SPOT if name in WITH_SPOT else None)
    assert quotes.dropped == {}


def test_mirrored_columns(read):
    text = pairs(
        "CALLS,,PUTS\n,OI,LTP,BID QTY,BID,ASK,ASK QTY,STRIKE,BID QTY,BID,ASK,ASK QTY,LTP,OI,",
        ',"1,07,458",-,75,"{c.bid:,}","{c.ask:,}",75,"{c.strike:,.2f}",75,{p.bid},{p.ask},75,-,-,',
        NEAR,
    )
    quotes = read(text, date=DATE, expiry="17 Apr 2025")
    assert_chain(quotes, NEAR, spot=None)
    assert list(quotes.row[:3]) == [3, 3, 4]


@pytest.mark.parametrize(
    "symbol",
    [
        "SPX   {q.occ}",
        "O:SPXW{q.occ}",
        "SPX {q.expiry:%y%m%d}{q.cp}{q.strike}000",
        ".SPX{q.expiry:%y%m%d}{q.cp}{q.strike}",
        "SPX_{q.expiry:%m%d%y}{q.cp}{q.strike}",
        "SPX|{q.expiry:%Y%m%d}|{q.strike}.00{q.cp}",
        "SPX {q.expiry:%d%b%y} {q.strike} {q.cp}",
        "SPX {q.expiry:%m/%d/%Y} {q.strike}.00 {q.cp}",
        "SPX US {q.expiry:%m/%d/%y} {q.cp}{q.strike} Index",
        "SPX {q.expiry:%b%d'%y} {q.strike} {q.side}",
        "ETH-{q.expiry:%d%b%y}-{q.strike}-{q.cp}",
        "ETH-USD-{q.expiry:%y%m%d}-{q.strike}-{q.cp}",
    ],
)
def test_terms_only_in_a_symbol(read, symbol):
    assert_chain(
        read(rows("Instrument,Bid,Ask", symbol + ",{q.bid},{q.ask}"), date=DATE), spot=None
    )


def in_coin(quotes):
    return [q._replace(bid=q.bid / SPOT, ask=q.ask / SPOT) for q in quotes]


@pytest.mark.parametrize("quotes", [QUOTES, CALLS, PUTS, CALLS[-1:]])
def test_prices_in_units_of_the_underlying(read, quotes):
    text = rows(
        "instrument_name,bid_price,ask_price,mark_price,bid_iv,underlying_price,index_price",
        "ETH-{q.expiry:%d%b%y}-{q.strike}-{q.cp},{q.bid},{q.ask},1,50,5050,{spot}",
        in_coin(quotes),
    )
    found = read(text, date=DATE)
    assert_chain(found, quotes)
    assert any("units of the underlying" in line for line in found.report)


@pytest.mark.parametrize("quotes", [QUOTES, CALLS, PUTS])
def test_units_follow_from_prices_alone(read, quotes):
    header = "spot,days,type,strike,bid,ask"
    template = "{spot},{q.days},{q.cp},{q.strike}{zeros},{q.bid},{q.ask}"
    assert_chain(read(rows(header, template, in_coin(quotes), zeros="")), quotes)
    assert_chain(read(rows(header, template, quotes, zeros="000")), quotes)


def test_coin_prices_without_a_spot_use_the_first_forward(read):
    text = rows(
        "symbol,bid,ask", "ETH-{q.expiry:%d%b%y}-{q.strike}-{q.cp},{q.bid},{q.ask}", in_coin(QUOTES)
    )
    assert_chain(read(text, date=DATE), spot=None, rtol=0.01)


def test_one_price_is_both_bid_and_ask(read):
    text = pairs("Days,Call,Strike,Put", "{c.days},{c.ask},{c.strike},{p.ask}")
    assert_chain(read(text), [q._replace(bid=q.ask) for q in QUOTES], spot=None)


def test_last_price_serves_when_the_market_is_closed(read):
    text = rows("dte,type,strike,bid,ask,lastPrice", "{q.days},{q.cp},{q.strike},0,0,{q.ask}")
    assert_chain(read(text), [q._replace(bid=q.ask) for q in QUOTES], spot=None)


def test_row_names_without_a_header(read):
    lines = [f'"{i}" {q.days} "{q.cp}" {q.strike} {q.bid} {q.ask}' for i, q in enumerate(QUOTES, 1)]
    assert_chain(read("\n".join(['"days" "type" "strike" "bid" "ask"', *lines])), spot=None)


def test_month_letters_give_expiry_and_side(read):
    text = pairs(
        "SPX (S&P 500 INDEX),5010.25,+3.1,\nMar 14 2025 @ 14:03 ET,\nCalls,Bid,Ask,Puts,Bid,Ask,",
        "25 Apr {c.strike}.00 (SPX2517D{c.strike}-E),{c.bid},{c.ask},"
        "25 Apr {c.strike}.00 (SPX2517P{c.strike}-E),{p.bid},{p.ask},",
        NEAR,
    )
    assert_chain(read(text), NEAR)
