"""Columns, rows, symbols and roots that could pass for others."""

import json

import pytest

from tests.references.closed_forms import black_scholes


def priced(spot, strikes, days=44):
    return [
        (side, k, round(float(black_scholes(kind, spot, k, 0.25, 0.03, days / 365)), 2))
        for k in strikes
        for side, kind in (("C", "call"), ("P", "put"))
    ]


def by_symbol(form, *chains):
    rows = [
        f"2025-03-04,{form(root, c, k)},{price}" for root, chain in chains for c, k, price in chain
    ]
    return "\n".join(["date,symbol,price", *rows])


def occ(root, side, strike):
    return f"{root}250417{side}{round(1000 * strike):08}"


@pytest.mark.parametrize(
    "names", ["stock_price_adj,stock_price", "adjusted spot,spot", "adj_spot,S"]
)
def test_an_adjusted_spot_gives_way_to_the_plain_one(read, names):
    rows = f"days,strike,call,put,{names}\n30,95,6.5,1.25,97,100\n30,105,1.3,6,97,100"
    assert read(rows.replace(",S\n", ",unadjusted spot\n")).spot == 100


@pytest.mark.parametrize(
    "content",
    [
        "days,type,strike,ltp,close\n30,C,95,6.5,\n30,P,95,1.25,",
        "days,type,strike,mid,settle,last\n30,C,95,-,,6.5\n30,P,95,n/a,,1.25",
        "days,strike,call mark,call last,put mark,put last\n30,95,,6.5,,1.25",
    ],
)
def test_an_empty_price_gives_way_to_any_other(read, content):
    assert read(content, spot=100).mid.tolist() == [6.5, 1.25]


def test_the_row_of_the_underlying_gives_the_spot_of_its_own_day(read):
    rows = ["date,kind,expiry,type,strike,bid,ask"]
    for day, spot in ((3, 100), (4, 103)):
        rows += [f"2025-03-0{day},Stock,,,,{spot - 0.5},{spot + 0.5}"]
        rows += [f"2025-03-0{day},Future,2025-04-17,,,{spot + 1},{spot + 2}"]
        rows += [
            f"2025-03-0{day},Option,2025-04-17,C,{k},{p},{p + 1}" for k, p in ((95, 8), (99, 5))
        ]
    assert [read("\n".join(rows), date=f"2025-03-0{day}").spot for day in (3, 4)] == [100, 103]


def test_so_does_its_record(read):
    options = [{"days": 44, "type": c, "strike": k, "last": p} for c, k, p in priced(100, [95])]
    assert read(json.dumps([*options[:1], {"secType": "STK", "last": 100.25}])).spot == 100.25


@pytest.mark.parametrize(
    ("spot", "strikes", "factor"),
    [
        (5000, [4800, 5000, 5200], 1),
        (20000, [19000, 20000, 21000], 1),
        (1000, [950, 997.5, 1000, 1050], 1),
        (5000, [4800, 5000, 5200], 1000),
        (20, [19, 20, 21.5], 1000),
    ],
)
def test_a_spaced_symbol_has_its_strike_whole_or_in_thousandths(read, spot, strikes, factor):
    content = by_symbol(
        lambda *x: f"{x[0]} 250417{x[1]}{factor * x[2]:.10g}", ("XYZ", priced(spot, strikes))
    )
    for options in ({}, {"spot": spot, "type": "put"}):
        assert sorted(set(read(content, **options).strike)) == strikes


@pytest.mark.parametrize(
    ("roots", "spots"), [(("HP", "HPQ"), (30, 30)), (("SNA", "SNAP"), (300, 10))]
)
@pytest.mark.parametrize("side", [None, "call"])
def test_two_stocks_are_not_series_of_one(read, refusal, roots, spots, side):
    chains = [(r, priced(s, [0.9 * s, s, 1.1 * s])) for r, s in zip(roots, spots, strict=True)]
    content = by_symbol(occ, *chains)
    assert "several underlyings" in refusal(content, type=side, spot=side and spots[0])
    assert len(read(content, root=roots[1])) == 6


def test_a_file_of_adjusted_contracts_alone_is_read_only_if_asked(read, refusal):
    content = by_symbol(occ, ("AAPL1", priced(100, [95, 105])))
    assert "only adjusted contracts (AAPL1)" in refusal(content)
    assert len(read(content, root="AAPL1")) == 4
