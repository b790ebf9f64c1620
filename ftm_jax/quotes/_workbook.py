"""Rows of a workbook's sheets."""

import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from urllib.parse import unquote
from xml.parsers import expat

from ._delimited import Source
from ._limits import MAX_BYTES, MAX_CELLS, check_rows, check_size
from ._text import Row, flag, fold, listing, show

_RELATIONS, _CONTENT = "_rels/.rels", "content.xml"
_MOST_SPACES = 1000
_MAIN_PART = re.compile(r"<(?=[^<>]*/officeDocument[\"'])[^<>]*\sTarget=[\"']([^\"']*)")
_LAST_CELL = re.compile(rb" r=[\"'][A-Z]+(\d+)")
_FAR_CELL = re.compile(rb" r=[\"']([A-Z]{2,3})\d[^<>]*[^/<>]>")


def holds_workbook(file: IO[bytes]) -> bool:
    """Whether a zip archive is an xlsx or an ods file, whatever its name."""
    with zipfile.ZipFile(file) as archive:
        names = {name.lower().replace("\\", "/") for name in archive.namelist()}
    return bool(names & {_RELATIONS, "xl/workbook.xml", _CONTENT})


def _check_repeats(content: IO[bytes]) -> None:
    """In an ods file, a few bytes can repeat a row, a cell or a space without end."""
    row = column = width = height = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, width, height
        given = {key.rpartition(":")[2]: value for key, value in attributes.items()}
        match name.rpartition(":")[2]:
            case "table":
                row = 0
            case "table-row":
                row, column = row + int(given.get("number-rows-repeated", 1)), 0
            case "table-cell" | "covered-table-cell":
                column += int(given.get("number-columns-repeated", 1))
                if "value-type" in given:
                    width, height = max(width, column), max(height, row)
                    check_rows(height)
                    check_size(width * height, MAX_CELLS, "cells in a sheet")
            case "s":
                check_size(int(given.get("c", 1)), _MOST_SPACES, "spaces in a row")

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(content)


def _check_extent(part: IO[bytes]) -> None:
    """A sheet is loaded as a full rectangle, so two far-apart cells can exhaust memory."""
    rows, columns, block = 0, 26, b""
    while more := part.read(1 << 20):
        block = block[-200:] + more
        value = max(block.rfind(b"v>"), block.rfind(b"is>"), 0)
        start = max(block.rfind(b' r="', 0, value), block.rfind(b" r='", 0, value), 0)
        if cell := _LAST_CELL.match(block, start):
            rows = max(rows, int(cell[1][:9]))
        for letters in set(_FAR_CELL.findall(block)):
            columns = max(columns, functools.reduce(lambda n, c: 26 * n + c - 64, letters, 0))
        check_rows(rows)
        check_size(rows * columns, MAX_CELLS, "cells in a sheet")


def _checked_archive(file: IO[bytes]) -> IO[bytes]:
    """The archive, with the name of its workbook part spelled as the parser needs it."""
    with zipfile.ZipFile(file) as archive:
        parts = archive.infolist()
        check_size(sum(part.file_size for part in parts), MAX_BYTES, "bytes when unpacked")
        names = {part.filename.lower().replace("\\", "/"): part for part in parts}
        if _CONTENT in names:
            _check_repeats(archive.open(names[_CONTENT]))
            return file
        raw = archive.read(names[_RELATIONS]) if _RELATIONS in names else b""
        links = raw.decode(errors="replace")
        target = found[1] if (found := _MAIN_PART.search(links)) else "xl/workbook.xml"
        name = posixpath.normpath(unquote(target)).lstrip("/")
        if name.lower() not in names or b"workbook" not in archive.read(names[name.lower()]):
            raise ValueError("the file is an archive but not an xlsx; unpack it or save it as CSV")
        # Reading a part to its end also proves its declared size, through the checksum.
        for part in parts:
            with archive.open(part) as stream:
                _check_extent(stream)
        if name == target.lstrip("/"):
            return file
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as mended:
            for key, part in names.items():
                content = links.replace(target, name) if key == _RELATIONS else archive.read(part)
                mended.writestr(part.filename, content)
        return copy


def _damaged() -> ValueError:
    return ValueError("the workbook is damaged or has a password; save it again as xlsx or CSV")


def _rows(workbook: Any, name: str) -> Iterator[tuple[int, Row]]:
    from python_calamine import CalamineError, MergedCellsNotSupported

    try:
        try:
            sheet = workbook.get_sheet_by_name(name, load_merged_cells=True)
            ranges = sheet.merged_cell_ranges
        except MergedCellsNotSupported:  # in an ods
            sheet, ranges = workbook.get_sheet_by_name(name, load_merged_cells=False), None
    except CalamineError:
        raise _damaged() from None
    if sheet.start is None:
        return
    # A cell merged downwards, such as an expiry beside its strikes, belongs to each of its rows.
    merged: dict[int, list[tuple[int, int]]] = {}
    for (top, left), (bottom, right) in ranges or ():
        if left == right and bottom > top:
            merged.setdefault(top, []).append((left - sheet.start[1], bottom))
    carried: list[tuple[int, int, Any]] = []
    for index, cells in enumerate(sheet.iter_rows()):
        row = [cell if type(cell) in (str, float) else _plain(cell) for cell in cells]
        carried = [entry for entry in carried if entry[1] >= index]
        for column, _, value in carried:
            row[column] = value
        carried += [(c, end, row[c]) for c, end in merged.get(index, ()) if 0 <= c < len(row)]
        yield index + 1, row


def _plain(cell: object) -> str | float:
    return float(cell) if type(cell) is int else str(cell)


def workbook_sources(file: IO[bytes], sheet: str | int | None, is_zip: bool) -> list[Source]:
    """The visible sheets, or the one chosen by its name or by its number from 1."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        file = _checked_archive(file) if is_zip else file
        file.seek(0)
        workbook = CalamineWorkbook.from_filelike(file)
    except (CalamineError, expat.ExpatError):
        raise _damaged() from None
    every = workbook.sheet_names
    if sheet is None:
        sheets = workbook.sheets_metadata
        names = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
    else:
        names = [name for name in every if fold(name) == fold(str(sheet))]
        names = names or [name for i, name in enumerate(every, 1) if str(i) == str(sheet)]
    if not names:
        raise ValueError(
            f"no such sheet; choose among {listing(map(show, every))} with {flag('sheet', 'NAME')}"
        )
    return [
        Source(f"sheet {show(name)}", functools.partial(_rows, workbook, name), name)
        for name in names
    ]
