"""Chains in xlsx files."""

import io
import zipfile

import openpyxl
import pytest

from ftm_jax.quotes import _workbook
from tests.quotes.chains import CALLS, DATE, PUTS, QUOTES, SPOT, assert_chain

HEADER = ["The Date of this Price", "Expiration Date of the Option", "Strike", "Bid", "Ask"]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this file"])
    for name, quotes in sheets.items():
        sheet = book.create_sheet(name)
        for row in [HEADER, *([DATE, q.expiry, q.strike, q.bid, q.ask] for q in quotes)]:
            sheet.append(row)
    return book


def saved(book):
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def test_the_one_sheet_with_quotes_is_found(read):
    book = workbook(data=CALLS)
    book["data"].move_range("A1:E13", rows=3, cols=2)
    quotes = read(saved(book), spot=SPOT, type="call")
    assert_chain(quotes, CALLS)
    assert quotes.row[0] == 5


def test_several_sheets(read, refusal):
    data = saved(workbook(Calls=CALLS, Puts=PUTS))
    assert "--sheet" in refusal(data, spot=SPOT)
    assert "'Calls', 'Puts'" in refusal(data, sheet="other")
    assert_chain(read(data, spot=SPOT, sheet="puts"), PUTS)
    assert_chain(read(data, spot=SPOT, sheet=2), CALLS)


def test_merged_expiries_and_numbers_as_text(read):
    book = workbook(Calls=CALLS)
    sheet = book["Calls"]
    for (cell,) in sheet["C2:C13"]:
        cell.value = f"{cell.value:,}"
    sheet.merge_cells("B2:B7")
    assert_chain(read(saved(book), spot=SPOT), CALLS)


def test_a_workbook_that_unpacks_past_the_limit(refusal, monkeypatch):
    monkeypatch.setattr(_workbook, "MAX_BYTES", 1_000_000)
    stream = io.BytesIO(saved(workbook(data=QUOTES)))
    with zipfile.ZipFile(stream, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 1_000_000)
    assert "when unpacked" in refusal(stream.getvalue())


@pytest.mark.parametrize(("cell", "cause"), [("XFD900000", "cells"), ("A1048576", "rows")])
def test_a_far_cell_is_refused_before_the_sheet_is_loaded(refusal, cell, cause):
    book = workbook(data=CALLS)
    book["data"][cell] = 1
    assert cause in refusal(saved(book))


def test_formatting_alone_does_not_make_a_sheet_large(read):
    book = workbook(Calls=CALLS)
    book["Calls"]["XFD1048576"].number_format = "0.00"
    assert_chain(read(saved(book), spot=SPOT), CALLS)


def test_a_damaged_workbook(refusal):
    assert "damaged" in refusal(saved(workbook(data=CALLS))[:2000])


@pytest.mark.parametrize(
    ("name", "target"),
    [("workbook2.xml", "xl/workbook2.xml"), ("b.xml", "/xl/b.xml"), ("a b.xml", "./xl/a%20b.xml")],
)
def test_any_name_for_the_workbook_part(read, name, target):
    stream = io.BytesIO()
    original = zipfile.ZipFile(io.BytesIO(saved(workbook(Calls=CALLS))))
    with original, zipfile.ZipFile(stream, "w") as renamed:
        for part in original.namelist():
            content = original.read(part).replace(b'"xl/workbook.xml', f'"{target}'.encode())
            renamed.writestr(part.replace("workbook.xml", name), content)
    assert_chain(read(stream.getvalue(), spot=SPOT), CALLS)


def test_an_archive_of_something_else(refusal):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("_rels/.rels", '<Relationship Type="a/officeDocument" Target="w/d.xml"/>')
        archive.writestr("w/d.xml", "<document/>")
    assert "not an xlsx" in refusal(stream.getvalue())
