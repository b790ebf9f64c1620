"""Positions as people save them."""

import datetime as dt
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import ftm_jax as ftm

DESK = Path(__file__).parents[1] / "markets" / "positions.csv"
TWO = [(1000, "Call", 6650.5, "2026-03-20"), (-20, "Put", 6300, "2026-04-17")]


@pytest.fixture
def read(tmp_path):
    def of(content, name="positions.csv", encoding="utf-8", **options):
        (tmp_path / name).write_text(content, encoding)
        return ftm.read_positions(tmp_path / name, **options)

    return of


def terms(portfolio):
    return [
        (float(n), type(c.payoff).__name__, float(c.payoff.strike), str(np.asarray(c.maturity)))
        for n, c in zip(portfolio.quantities, portfolio.contracts, strict=True)
    ]


@pytest.mark.parametrize(
    "content",
    [
        "quantity,payoff,strike,maturity\n1000,call,6650.5,2026-03-20\n-20,put,6300,2026-04-17",
        'Qty,Type,Strike Price,Expiry\n"1,000",C,"$6,650.50",3/20/2026\n(20),P,6300,4/17/2026',
        "Qty;Call/Put;Strike;Expiration\n1.000;Call;6650,5;20.03.2026\n−20;Put;6300;17.04.2026",
        "Book 7\n\nPosition\tRight\tK\tExpiry\n+1000\tC\t6650.5\t20-Mar-26\n"
        "-20\tP\t6300\t17-Apr-26\n\nTotal\t\t12950.5\t\nSource: the back office",
        "Symbol,Quantity\nSPXW  260320C06650500,1000\nSPX   260417P06300000,-20",
        "name,contracts,side,multiplier\nSPX260320C6650.5,10,Buy,100\nSPX260417P6300,2,SELL,10",
        "quantity,side,strike,expiry\n1000,call,6650.5,46101\n-20,put,6300,20260417",
        "Symbol,Position,Qty\nSPX260320C6650.5,Long,1000\nSPX260417P6300,Short,20",
        "View,Symbol,Buy or Sell,Qty\nshort,SPX260320C6650.5,B,1000\nlong,SPX260417P6300,S,20",
        "Symbol,Order,Qty\nSPX260320C6650.5,Buy to Open,1000\nSPX260417P6300,SELL_TO_OPEN,20",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_spellings(read, content, encoding):
    assert terms(read(content, encoding=encoding)) == TWO


def test_only_shares_may_leave_their_multiplier_blank(read):
    rows = "quantity,payoff,strike,maturity,multiplier\n2,call,95,1,{}\n30,stock,,,"
    assert list(read(rows.format(100)).quantities) == [200, 30]
    with pytest.raises(ValueError, match="line 2.*every row of an option"):
        read(rows.format(""))


def test_workbooks_frames_and_toml(read, tmp_path):
    rows = [(n, kind.lower(), k, dt.datetime.fromisoformat(end)) for n, kind, k, end in TWO]
    names = ["quantity", "payoff", "strike", "maturity"]
    book = openpyxl.Workbook()
    for row in (names, *rows):
        book.active.append(row)
    book.save(tmp_path / "positions.xlsx")
    tables = pd.DataFrame(rows, columns=names), pl.DataFrame(rows, names, orient="row")
    for source in (tmp_path / "positions.xlsx", *tables):
        assert terms(ftm.read_positions(source)) == TWO
    text = "".join(
        f'[[contract]]\nquantity = {n}\npayoff = "{kind}"\nstrike = {k}\nmaturity = {end}\n'
        for n, kind, k, end in TWO
    )
    assert terms(read(text, "positions.toml")) == TWO


def test_every_kind():
    for source in (DESK, pd.read_csv(DESK)):
        held = ftm.read_positions(source)
        kinds = [type(contract).__name__ for contract in held.contracts]
        assert kinds == ["European"] * 22 + ["American"] * 5 + ["Barrier", "Asian", "Exotic"]
        barrier, asian, exotic = held.contracts[-3:]
        assert (barrier.knock, barrier.lower, len(asian.dates)) == ("in", 5300, 12)
        assert exotic.payoff(np.array([6000.0, 7000, 1, 1])).tolist() == [0, 104, 0, 0]
        assert held.quantities[-1] == -500 and not held.notes


@pytest.mark.parametrize(
    "dates",
    [
        "2026-06-18 2026-09-18",
        "2026-06-18, 2026-09-18",
        "2026-06-18,2026-09-18",
        "18 Jun 2026; 18 Sep 2026",
        "Jun 18, 2026, Sep 18, 2026",
        "6/18/2026 9/18/2026",
        "['2026-06-18', '2026-09-18']",
        [dt.date(2026, 6, 18), dt.date(2026, 9, 18)],
    ],
)
def test_lists_in_a_cell(dates):
    row = {"quantity": 1, "style": "asian", "payoff": "call(9)", "dates": dates, "past": "9, 8.5"}
    (asian,) = ftm.read_positions({key: [x] for key, x in row.items()}).contracts
    assert np.asarray(asian.dates).astype(str).tolist() == ["2026-06-18", "2026-09-18"]
    assert asian.past.tolist() == [9, 8.5]


@pytest.mark.parametrize(
    ("name", "cell", "years"),
    [
        ("Maturity (days)", "30", 30 / 365),
        ("Maturity (months)", "6", 0.5),
        ("Tenor, weeks", "2", 14 / 365),
        ("Maturity (years)", "2", 2),
        ("maturity", "90/365", 90 / 365),
    ],
)
def test_units_of_time(name, cell, years):
    (contract,) = ftm.read_positions({"qty": [1], "payoff": ["call(9)"], name: [cell]}).contracts
    assert contract.maturity == pytest.approx(years)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("American", [True, False]),
        ("Is American", ["Y", "N"]),
        ("Flavour", ["American", "European"]),
        ("type", ["American Put", "European Put"]),
    ],
)
def test_spellings_of_the_style(name, cells):
    rows = {"qty": [1, 1], "type": ["put"] * 2, "strike": [9, 9], "maturity": [1, 1], name: cells}
    assert [*map(type, ftm.read_positions(rows).contracts)] == [ftm.American, ftm.European]


@pytest.mark.parametrize("name", ["Barrier type", "In/Out", "Trigger"])
def test_spellings_of_the_knock(read, name):
    rows = [f"1,barrier,put(9),1,8,{word}" for word in ("Down-and-In", "out", "KI")]
    held = read("\n".join([f"qty,style,payoff,maturity,lower,{name}", *rows]))
    assert [contract.knock for contract in held.contracts] == ["in", "out", "in"]


def test_nothing_is_passed_over_in_silence(read):
    content = "Book 7\nname,qty,symbol,desk\na,1,SPX260320C6650,x\na,2,NDX260320C9000,y\nTotal,3,,"
    held = read(content, root="SPX")
    assert held.names == ("a",)
    assert [
        word in " ".join(held.notes) for word in ("desk", "1, 5", "European", "left out: 1")
    ] == [True] * 4


HEAD = "quantity,style,payoff,strike,maturity,lower\n1,,call,100,1,\n"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HEAD + "x,,call,100,1,", "line 3, column 'quantity'"),
        (HEAD + ",,call,100,1,", "line 3, column 'quantity'"),
        (HEAD + "1,,cal,100,1,", "line 3, column 'payoff'.*did you mean call"),
        (HEAD + "1,bermuda,call,100,1,", "line 3, column 'style'"),
        (HEAD + "1,,call,,1,", "line 3, column 'strike'"),
        (HEAD + "1,,call,#REF!,1,", "line 3, column 'strike'"),
        (HEAD + "1,,call,100,2026-02-30,", "line 3, column 'maturity'"),
        (HEAD + "1,,call,100,-1,", "line 3, column 'maturity'"),
        (HEAD + "1,,call,100,90,", "line 3, column 'maturity'.*90/365"),
        (HEAD + "1,,call,100,1,90", "line 3, column 'lower'"),
        (HEAD + "1,barrier,call,100,1,", "line 3, column 'lower'"),
        (HEAD + "1,,call,6,650,1,2", "line 3, column 7"),
        (HEAD + "oops\n1,,call,100,1,", "line 3, column 'quantity'"),
        (HEAD + "1,,call,100,01/02/2027,", "day first or month first"),
        ("qty,symbol\n1,SPX260320C6650\n1,SPX26C", "line 3, column 'symbol'"),
        ("qty,symbol,strike\n1,SPX260320C6650,6600", "line 2, column 'strike'.*symbol says"),
        ("qty,symbol,side\n-1,SPX260320C6650,buy", "line 2, column 'side'"),
        ("qty,symbol\n1,SPX260320C6650\n1,NDX260320C6650", "several underlyings"),
        ("qty,symbol,rebat\n1,SPX260320C6650,3", "did you mean rebate"),
        ("qty,symbol,barrier\n1,SPX260320C6650,7000", "lower, upper and knock"),
        ("quantity,symbol,side\n,SPX260320C6650,buy", "line 2, column 'quantity'"),
        ("qty,symbol,side,position\n1,SPX260320C6650,buy,short", "differ on what is long"),
        ("qty,symbol,type\n1,SPX260320C6650,call\n5,AAPL,stock", "several underlyings"),
        ("qty,Underlying Symbol,payoff,maturity\n1,A,put(9),1\n1,B,put(9),1", "several underl"),
        ("qty,Instrument,payoff,maturity\n1,XY,put(9),1\n1,YZ,put(9),1", "several underlyings"),
        ("qty,type,Strike (%),maturity\n1,put,95,1", "give the strike itself"),
        ("Qty (000s),type,strike,maturity\n1,put,95,1", "give the quantity itself"),
        (HEAD + "1,,call,95%,1,", "line 3, column 'strike'.*percentage"),
        (HEAD + "1,,call,100,03/26,", "line 3, column 'maturity'.*not a whole date"),
        (HEAD + "1,,call,100,12/2026,", "line 3, column 'maturity'.*not a whole date"),
        ('qty,style,payoff,dates,past\n1,asian,put(9),1,"5,100.5"', "'past'.*thousands"),
        ("qty,symbol,american\n1,SPX260320C6650,maybe", "column 'american'.*true or false"),
        ("qty,strike,strike\n1,2,3", "two columns"),
        ("payoff,strike,maturity\ncall,1,1", "quantity"),
        ("quantity,payoff\n", "no positions"),
    ],
)
def test_a_bad_row_is_named(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)
