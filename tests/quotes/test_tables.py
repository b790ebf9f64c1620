"""Chains in pandas and Polars tables, and in dicts of columns."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from ftm_jax.quotes import read_quotes
from tests.quotes.chains import DATE, QUOTES, SPOT, assert_chain

COLUMNS = {
    "date": [DATE] * len(QUOTES),
    "spot": [SPOT] * len(QUOTES),
    "expiry": [q.expiry for q in QUOTES],
    "type": [q.side for q in QUOTES],
    "strike": [q.strike for q in QUOTES],
    "bid": [q.bid for q in QUOTES],
    "ask": [q.ask for q in QUOTES],
}
FRAME = pd.DataFrame(COLUMNS)
TYPED = FRAME.astype({"date": "datetime64[ns]", "expiry": "datetime64[s]", "type": "category"})
# 23:30 in New York is the next day in UTC.
LATE = datetime.datetime(
    2025, 3, 14, 23, 30, tzinfo=datetime.timezone(datetime.timedelta(hours=-4))
)
UNDATED = {key: COLUMNS[key] for key in ("spot", "type", "strike", "bid", "ask")}
TABLES = {
    "lists": lambda: COLUMNS,
    "arrays": lambda: (
        {key: np.array(each) for key, each in COLUMNS.items()}
        | {"expiry": np.array(COLUMNS["expiry"], "M8[ns]"), "type": np.array(COLUMNS["type"], "S")}
    ),
    "decimals": lambda: COLUMNS | {"bid": [Decimal(str(q.bid)) for q in QUOTES]},
    "durations": lambda: (
        UNDATED | {"dte": np.array([q.days for q in QUOTES], "m8[D]").astype("m8[ns]")}
    ),
    "pandas durations": lambda: pd.DataFrame(UNDATED).assign(T=TYPED.expiry - TYPED.date),
    "pandas types": lambda: TYPED.convert_dtypes(),
    "a time zone": lambda: FRAME.assign(date=LATE),
    "booleans": lambda: FRAME.drop(columns="type").assign(is_call=FRAME.type == "call"),
    "an index": lambda: TYPED.set_index(["expiry", "strike", "type"]),
    "an index that repeats a column": lambda: FRAME.set_index("bid", drop=False),
    "symbols as the index": lambda: FRAME[["date", "spot", "bid", "ask"]].set_axis(
        [f"SPX{q.occ}" for q in QUOTES]
    ),
    "two levels of names": lambda: FRAME.pivot(
        index=["date", "spot", "expiry", "strike"], columns="type"
    ),
    "polars": lambda: pl.DataFrame(COLUMNS).with_columns(
        pl.col("type").cast(pl.Categorical),
        pl.col("expiry").cast(pl.Datetime("ns", "UTC")),
        pl.col("strike").cast(pl.Decimal(10, 3)),
    ),
    "a column named call": lambda: FRAME.drop(columns="type").assign(call=FRAME.type == "call"),
    "structs": lambda: pl.DataFrame(COLUMNS).select(
        pl.exclude("bid", "ask"), quote=pl.struct("bid", "ask"), last=pl.col("bid") + 1
    ),
    "calls joined to puts": lambda: pl.DataFrame(COLUMNS)[::2].join(
        pl.DataFrame(COLUMNS)[1::2], on=["date", "spot", "expiry", "strike"]
    ),
    "lazy": lambda: pl.LazyFrame(COLUMNS),
    "arrow": lambda: pytest.importorskip("pyarrow").Table.from_pandas(
        TYPED.set_axis(FRAME.strike.values)
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_table(name):
    quotes = read_quotes(TABLES[name]())
    assert_chain(quotes, rtol=0)
    assert quotes.dropped == {}


@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table"])
def test_what_pandas_writes_as_json(read, orient):
    assert_chain(read(TYPED.to_json(orient=orient, date_format="iso")))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_floats_come_through_exactly(dtype):
    bid = np.array([1.525, 1 / 3, 0.125], dtype)
    table = {"days": [30] * 3, "strike": ["100,0", "102,5", "105,0"], "price": bid}
    quotes = read_quotes(pd.DataFrame(table), spot=100, type="call", decimal="comma")
    assert quotes.bid.tolist() == bid.tolist()
    assert quotes.strike.tolist() == [100, 102.5, 105]


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, pd.NaT, np.datetime64("NaT", "D")])
def test_missing_values_are_counted(missing):
    table = {key: list(values) for key, values in COLUMNS.items()}
    table["bid"][0] = table["expiry"][1] = table["strike"][2] = missing
    quotes = read_quotes(table)
    assert_chain(quotes, QUOTES[3:])
    assert quotes.dropped == {"no strike": 1, "no expiry": 1, "unpriced": 1}
    assert quotes.row[0] == 4


@pytest.mark.parametrize(
    ("table", "error", "cause"),
    [
        (COLUMNS | {"ask": [1, 2]}, ValueError, "'date' has 24 values and 'ask' has 2"),
        (COLUMNS | {"spot": 100}, TypeError, "'spot' must be a list"),
        (COLUMNS | {"type": "call"}, TypeError, "'type' must be a list"),
        (COLUMNS | {"bid": np.ones((24, 2))}, TypeError, r"shape \(24, 2\)"),
        (COLUMNS | {"bid": FRAME.bid, "ask": FRAME.ask[::-1]}, ValueError, "indexes"),
        (FRAME[:0], ValueError, "empty"),
        (FRAME.drop(columns="strike"), ValueError, "no strike column"),
        (FRAME.bid, TypeError, "got Series"),
        (None, TypeError, "got NoneType"),
    ],
)
def test_unusable_tables(table, error, cause):
    with pytest.raises(error, match=cause):
        read_quotes(path=table)
