"""Packed files, Parquet and ods, and the limits on what they may unpack to."""

import datetime
import gzip
import io
import os
import sys
import threading
import tracemalloc
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ftm_jax.quotes import read_quotes

ROWS = [
    ["days", "type", "strike", "price", "spot"],
    [30, "C", 95, 6.5, 100],
    [30, "P", 95, 1.25, 100],
]
TEXT = "\n".join(",".join(map(str, row)) for row in ROWS).encode()
COLUMNS = {name: list(values) for name, *values in zip(*ROWS, strict=True)}


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def parquet(columns, **options):
    pq.write_table(pa.table(columns), data := io.BytesIO(), **options)
    return data.getvalue()


def ods(rows, more=""):
    def cell(x):
        kind = '"string"' if isinstance(x, str) else f'"float" office:value="{x}"'
        return f"<table:table-cell office:value-type={kind}><text:p>{x}</text:p></table:table-cell>"

    blank = '<table:table-cell table:number-columns-repeated="1000"/>'
    body = "".join(
        f"<table:table-row>{''.join(map(cell, r))}{blank}</table:table-row>" for r in rows
    )
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"'
        for n in ("office", "table", "text")
    )
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="SPX">{body}{more}'
        f'<table:table-row table:number-rows-repeated="1048000">{blank}</table:table-row>'
        "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    parts = {"content.xml": content, "META-INF/manifest.xml": "<manifest:manifest/>"}
    return zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet", **parts)


FORMS = {
    "gzip": lambda: gzip.compress(TEXT),
    "gzip in two parts": lambda: gzip.compress(TEXT[:40]) + gzip.compress(TEXT[40:]),
    "zip": lambda: zipped(**{"a/chain.csv": TEXT, "__MACOSX/a/._chain.csv": b"\0\5\26\7"}),
    "zip with a licence": lambda: zipped(licence="All rights, reserved", chain=TEXT, x=b"%PDF-"),
    "gzip in zip": lambda: zipped(chain=gzip.compress(TEXT)),
    "Parquet": lambda: parquet(COLUMNS),
    "Parquet by rows": lambda: parquet(COLUMNS, row_group_size=1, use_dictionary=False),
    "Parquet in gzip": lambda: gzip.compress(parquet(COLUMNS)),
    "ods": lambda: ods(ROWS),
    "ods in zip": lambda: zipped(chain=ods(ROWS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_quotes(read, form):
    quotes = read(FORMS[form]())
    assert (quotes.mid.tolist(), quotes.is_call.tolist()) == ([6.5, 1.25], [True, False])
    assert (quotes.spot, quotes.strike[0], quotes.maturity[0]) == (100, 95, 30 / 365)


@pytest.mark.parametrize("form", FORMS)
def test_one_that_is_cut_short_is_refused(refusal, form):
    assert "damaged" in refusal(FORMS[form]()[:-9])


def test_parquet_keeps_its_times(read):
    def stamps(*parts):
        return pa.array([datetime.datetime(2025, 3, *parts)] * 2, pa.timestamp("ns"))

    columns = COLUMNS | {"quote_time": stamps(20, 10), "expiry": stamps(21, 16)}
    del columns["days"]
    assert read(parquet(columns)).maturity == pytest.approx(30 / 24 / 365)


def test_several_files_of_quotes_are_like_sheets(read, refusal):
    both = zipped(**{"mon.csv": TEXT, "days/tue.csv": TEXT.replace(b"6.5", b"6.75")})
    assert "'mon.csv', 'days/tue.csv' all hold quotes; choose with --sheet" in refusal(both)
    assert read(both, sheet="tue.csv").mid[0] == read(both, sheet=2).mid[0] == 6.75
    assert "no such file" in refusal(both, sheet="wed.csv")


def test_parquet_without_its_reader_names_the_extra(refusal, monkeypatch):
    data = parquet(COLUMNS)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "ftm-jax[parquet]" in refusal(data)


def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_bytes, args=[gzip.compress(TEXT)]).start()
    assert len(read_quotes(path)) == 2


def repeated(block, times):
    return gzip.compress(block, 1) * times


FILLED = '<table:table-cell office:value-type="float" office:value="1"{}/>'
TOO_LARGE = {
    "bytes when unpacked": lambda: repeated((b"1" * 9999 + b"\n") * 1000, 26),
    "rows": lambda: repeated(b"1,2\n" * 10**6, 50),
    "characters in a line": lambda: repeated(b"1" * 10**7, 20),
    "objects and lists": lambda: repeated(b"[{}," * 10**6, 50),
    "archives inside each other": lambda: gzip.compress(gzip.compress(gzip.compress(TEXT))),
    "files in an archive": lambda: zipped(**{str(n): TEXT for n in range(101)}),
    "rows;": lambda: parquet({"strike": pa.repeat(1.0, 1_100_000)}),
    "cells in a sheet": lambda: ods(
        ROWS,
        '<table:table-row table:number-rows-repeated="900000">'
        + FILLED.format(' table:number-columns-repeated="9000"')
        + "</table:table-row>",
    ),
}


@pytest.mark.parametrize("limit", TOO_LARGE)
def test_a_file_past_a_limit_is_refused_before_it_is_loaded(refusal, limit):
    data = TOO_LARGE[limit]()
    tracemalloc.start()
    try:
        message, peak = refusal(data), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "past the limit" in message and limit in message and peak < 10**7
