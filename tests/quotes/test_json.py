"""One chain, nested in JSON as brokers, exchanges and table libraries nest it."""

import calendar
import json

import pytest

from tests.quotes.chains import CALLS, DATE, EXPIRIES, NEAR, PLAIN, PUTS, QUOTES, SPOT, assert_chain


def epoch(day, hour=0):
    return calendar.timegm(day.timetuple()) + 3600 * hour


def of(expiry, quotes=QUOTES):
    return [q for q in quotes if q.expiry == expiry]


def prices(q):
    return {"bid": q.bid, "ask": q.ask}


def record(q):
    terms = {"expiry": str(q.expiry), "type": q.side, "strike": q.strike}
    return {"date": str(DATE), "spot": SPOT, **terms, **prices(q)}


def maps(quotes, make):
    return {
        f"{e}:{(e - DATE).days}": {f"{q.strike}.0": [make(q)] for q in of(e, quotes)}
        for e in EXPIRIES
    }


def broker(q):
    return {
        "putCall": q.side.upper(),
        "symbol": f"SPX   {q.occ}",
        **prices(q),
        "last": 1.0,
        "bidAskSize": "1X2",
        "quoteTimeInLong": 1000 * epoch(DATE, 20),
        "optionDeliverablesList": [{"symbol": "$SPX", "deliverableUnits": 100, "price": 3}],
        "strikePrice": q.strike,
        "expirationDate": f"{q.expiry}T20:00:00.000+00:00",
        "daysToExpiration": q.days,
        "expirationType": "S",
        "settlementType": "P",
    }


def portal(wrap):
    def contract(q):
        numbers = {"strike": q.strike, "lastPrice": 1, **prices(q), "expiration": epoch(q.expiry)}
        numbers["lastTradeDate"] = epoch(DATE) - 90_000 * (q.strike % 7)
        return {"contractSymbol": f"SPX{q.occ}"} | {k: wrap(v) for k, v in numbers.items()}

    quote = {
        "quoteType": "INDEX",
        "regularMarketPreviousClose": 4990,
        "postMarketPrice": 5001,
        "bid": 5009,
        "ask": 5011,
        "dividendDate": epoch(DATE) - 900_000,
        "regularMarketTime": epoch(DATE, 20),
        "regularMarketPrice": SPOT,
    }
    groups = [
        {
            "expirationDate": epoch(e),
            "calls": [contract(q) for q in of(e, CALLS)],
            "puts": [contract(q) for q in of(e, PUTS)],
        }
        for e in EXPIRIES
    ]
    result = {
        "underlyingSymbol": "^SPX",
        "expirationDates": [epoch(e) for e in EXPIRIES],
        "strikes": [3800, 4400],
        "quote": {key: wrap(value) for key, value in quote.items()},
        "options": groups,
    }
    return {"optionChain": {"result": [result], "error": None}}


def exchange_side(q):
    terms = {"strikePrice": q.strike, "expiryDate": f"{q.expiry:%d-%b-%Y}", "underlying": "NIFTY"}
    return terms | {"bidQty": 75, "bidprice": q.bid, "askPrice": q.ask, "underlyingValue": SPOT}


RECORDS = [record(q) for q in QUOTES]
NAMES = list(RECORDS[0])
GRID = [list(each.values()) for each in RECORDS]
AROUND = {"as_of": str(DATE), "spot": SPOT}
PAIRS = list(zip(CALLS, PUTS, strict=True))
SHAPES = {
    "records": RECORDS,
    "records by number": {str(i): each for i, each in enumerate(RECORDS)},
    "records by id": {f"id-{i}": each for i, each in enumerate(RECORDS)},
    "lists": {name: [each[name] for each in RECORDS] for name in NAMES},
    "columns by number": {n: {str(i): r[n] for i, r in enumerate(RECORDS)} for n in NAMES},
    "names beside rows": {"columns": NAMES, "index": list(range(24)), "data": GRID},
    "names above rows": [NAMES, *GRID],
    "a schema": {"schema": {"fields": [{"name": n, "type": "x"} for n in NAMES]}, "data": RECORDS},
    "numbers as text": [{key: str(value) for key, value in r.items()} for r in RECORDS],
    "both sides in a row": AROUND
    | {
        "columns": ["expiry", "bid", "ask", "strike", "bid", "ask"],
        "rows": [[str(c.expiry), c.bid, c.ask, c.strike, p.bid, p.ask] for c, p in PAIRS],
    },
    "maps by expiry and strike": {
        "symbol": "$SPX",
        "underlying": {"ask": 5011, "bid": 5009, "close": 4990, "last": SPOT},
        "daysToExpiration": 0,
        "putExpDateMap": maps(PUTS, broker),
        "callExpDateMap": maps(CALLS, broker),
    },
    "terms only in keys": {"last": SPOT, "calls": maps(CALLS, prices), "puts": maps(PUTS, prices)},
    "symbols as keys": {"meta": AROUND, "quotes": {f"SPX{q.occ}": prices(q) for q in QUOTES}},
    "calls and puts under each expiry": portal(lambda value: value),
    "raw and formatted": portal(lambda value: {"raw": value, "fmt": "1.00"}),
    "the underlying's quote around the options": {
        "timestamp": f"{DATE} 21:15:00",
        "data": {
            "options": [{"option": f"SPX{q.occ}", **prices(q), "iv": 0.3} for q in QUOTES],
            "close": 4990,
            "current_price": SPOT,
            "bid": 5009,
            "ask": 5011,
        },
    },
    "parts of a record": {
        "results": [
            {
                "day": {"close": 1, "last_updated": 10**9 * epoch(DATE, -30)},
                "details": {
                    "contract_type": q.side,
                    "expiration_date": str(q.expiry),
                    "strike_price": q.strike,
                },
                "last_quote": prices(q) | {"last_updated": 10**9 * epoch(DATE, 20)},
                "last_trade": {"price": 1, "conditions": [209]},
                "underlying_asset": {"price": SPOT, "ticker": "SPX"},
            }
            for q in QUOTES
        ],
        "status": "OK",
    },
    "a type that is not the side": {
        "underlyingPrice": SPOT,
        "options": {
            "option": [
                {"symbol": f"SPX{q.occ}", "type": "option", "option_type": q.side, **prices(q)}
                | {"trade_date": 0, "bid_date": 1000 * epoch(DATE, 20), "greeks": {"mid_iv": 0.3}}
                for q in QUOTES
            ]
        },
    },
    "sides inside a strike": {
        "records": {
            "expiryDates": [f"{e:%d-%b-%Y}" for e in EXPIRIES],
            "data": [
                {"strikePrice": c.strike, "PE": exchange_side(p), "CE": exchange_side(c)}
                for c, p in PAIRS
            ],
            "timestamp": f"{DATE:%d-%b-%Y} 15:30:00",
        },
        "filtered": {"CE": {"totOI": 5}, "PE": {"totOI": 7}},
    },
}


@pytest.mark.parametrize("name", SHAPES)
def test_shape_needs_no_options(read, name):
    quotes = read(json.dumps(SHAPES[name], indent=1))
    assert_chain(quotes)
    assert (quotes.date, quotes.dropped) == (DATE, {})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_lines(read, encoding):
    quotes = read("".join(json.dumps(each) + "\r\n" for each in RECORDS).encode(encoding))
    assert_chain(quotes)
    assert list(quotes.row) == list(range(1, 25))


def test_prices_in_coin_with_nulls(read):
    result = [
        {
            "instrument_name": f"ETH-{q.expiry:%d%b%y}-{q.strike}-{q.cp}",
            "bid_price": q.bid / SPOT if i else None,
            "ask_price": q.ask / SPOT,
            "underlying_price": SPOT,
            "underlying_index": "ETH-17APR25",
            "creation_timestamp": 1000 * epoch(DATE, 9),
        }
        for i, q in enumerate(QUOTES)
    ]
    quotes = read(json.dumps({"jsonrpc": "2.0", "result": result, "usIn": 1}))
    assert_chain(quotes, QUOTES[1:])
    assert quotes.dropped == {"unpriced": 1}


def test_a_record_without_prices_is_counted(read):
    bare = {key: value for key, value in RECORDS[0].items() if key not in ("bid", "ask")}
    assert read(json.dumps([bare, *RECORDS[1:]])).dropped == {"unpriced": 1}


def test_a_record_outranks_what_is_around_it(read):
    short = [{"exp" if key == "expiry" else key: v for key, v in r.items()} for r in RECORDS]
    assert_chain(read(json.dumps({"expiration_date": str(EXPIRIES[0]), "data": short})))


def test_unknown_names_can_be_mapped(read, refusal):
    text = json.dumps(
        {"rows": [{"n": q.days, "w": q.cp, "z": q.strike, "b": q.bid, "a": q.ask} for q in NEAR]}
    )
    assert "'z'" in refusal(text)
    columns = {"days": "n", "strike": "z", "bid": "b", "ask": "a"}
    assert_chain(read(text, columns=columns), NEAR, spot=None)


def test_underlyings_as_keys(read, refusal):
    text = json.dumps({"SPX": RECORDS, "NDX": RECORDS[:6]})
    assert "--root" in refusal(text)
    assert_chain(read(text, root="SPX"))


@pytest.mark.parametrize("wrapping", ["```json\n{}\n```\n", "// saved by hand\n{}"])
def test_lines_around_the_json(read, wrapping):
    assert_chain(read(wrapping.format(json.dumps(RECORDS, indent=1))))


def test_a_title_in_json_above_a_table(read):
    assert_chain(read('{"source": "desk"}\n' + PLAIN))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(RECORDS)[:-40], "damaged on line 1"),
        ("[]", "no quotes"),
        ('{"error": "no such symbol", "code": 404}', "no strike column"),
        ('{"strike": [1, 2, 3], "bid": [1, 2], "ask": [2, 3]}', "differ in length"),
        ('[{"strike": 1, "bid": 1, "bid": 2}]', "'bid' twice"),
        ("[" * 100_000, "too deeply"),
    ],
    ids=lambda value: value[:12],
)
def test_unusable_json(refusal, text, cause):
    assert cause in refusal(text)


def test_trades_inside_a_record_do_not_replace_its_price(read):
    options = [{"symbol": f"SPX{q.occ}", "mark": q.bid, "trades": [{"price": q.ask}]} for q in NEAR]
    quotes = read(json.dumps({"asOf": str(DATE), "lastTradePrice": SPOT, "options": options}))
    assert_chain(quotes, [q._replace(ask=q.bid) for q in NEAR])
