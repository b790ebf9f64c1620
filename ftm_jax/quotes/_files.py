"""From a file to its readings: unpacked if need be, and measured before it is loaded."""

import gzip
import io
import os
import zipfile
import zlib
from contextlib import suppress
from typing import IO, Any, cast

from ._delimited import Source, text_sources
from ._frames import table_source
from ._json import check_json_size, is_json, json_source
from ._limits import MAX_BYTES, MAX_LINE, MAX_UNPACKED, check_rows, check_size
from ._parquet import parquet_source
from ._text import flag, fold, listing, show
from ._workbook import holds_workbook, workbook_sources

_GZIP, _ZIP, _OLE, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
# bzip2, xz, Zstandard, 7-Zip and PDF.
_UNREAD = (b"BZh9", b"\xfd7zXZ", b"(\xb5/\xfd", b"7z\xbc\xaf", b"%PDF-")
_DAMAGE: Any = (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)
with suppress(ImportError):  # Python may be built without it
    from lzma import LZMAError

    _DAMAGE += (LZMAError,)
_DEEPEST, _MOST_MEMBERS = 2, 100  # of archives inside each other, and of the files in one
_BLOCK = 1 << 16


def sources_of(path: Any, sheet: str | int | None) -> list[Source]:
    """Every way to get rows out of a file or a table that is worth trying."""
    if not isinstance(path, str | bytes | os.PathLike):
        return [table_source(path)]
    check_size(os.path.getsize(path), MAX_BYTES, "bytes")
    with open(path, "rb") as file:
        try:
            return _sources(file if file.seekable() else _piped(file), sheet, 0)
        except _DAMAGE:
            raise ValueError(
                "the archive or workbook is damaged or has a password; save it again, or as CSV"
            ) from None


def _piped(file: IO[bytes]) -> IO[bytes]:
    data = file.read(MAX_BYTES + 1)
    check_size(len(data), MAX_BYTES, "bytes")
    return io.BytesIO(data)


def _sources(file: IO[bytes], sheet: str | int | None, depth: int) -> list[Source]:
    """`depth` counts the archives around it."""
    start = file.read(_BLOCK)
    if start.startswith(_UNREAD) or start[257:262] == b"ustar":  # or a tar
        raise ValueError("the file is compressed or binary; unpack it, or save it as CSV or xlsx")
    binary = start.startswith((_GZIP, _ZIP, _OLE, _PARQUET))
    if depth or not binary:
        _measure(file, b"" if binary else start, depth)
    file.seek(0)
    if binary and depth:  # they seek, which in a packed stream means unpacking it again
        file = io.BytesIO(file.read())
    if start.startswith(_PARQUET):
        return [parquet_source(file)]
    if start.startswith(_OLE) or (start.startswith(_ZIP) and holds_workbook(file)):
        return workbook_sources(file, sheet, start.startswith(_ZIP))
    if binary:
        check_size(depth + 1, _DEEPEST, "archives inside each other", "unpack it")
        if start.startswith(_ZIP):
            return _members(zipfile.ZipFile(file), sheet, depth + 1)
        return _sources(cast(IO[bytes], gzip.GzipFile(fileobj=file)), sheet, depth + 1)
    data = file.read()
    if not data or data.isspace():
        raise ValueError("the file is empty")
    return [source] if (source := json_source(data)) else text_sources(data)


def _measure(file: IO[bytes], start: bytes, depth: int) -> None:
    """In one pass that keeps nothing. `start` is that of a text, or else empty."""
    limit, unit = (MAX_UNPACKED, "bytes when unpacked") if depth else (MAX_BYTES, "bytes")
    nested = is_json(start)
    end = b"\n" if b"\n" in start or b"\r" not in start else b"\r"
    size = rows = unbroken = objects = commas = 0
    file.seek(0)
    while block := file.read(_BLOCK):
        check_size(size := size + len(block), limit, unit)
        if nested:
            objects += block.count(b"{") + block.count(b"[")
            check_json_size(objects, commas := commas + block.count(b","))
        elif start:
            check_rows(rows := rows + (found := block.count(end)))
            unbroken = 0 if found else unbroken + len(block)
            check_size(unbroken // 4, MAX_LINE, "characters in a line")


def _members(archive: zipfile.ZipFile, sheet: str | int | None, depth: int) -> list[Source]:
    """Several files are like sheets. One that cannot be read, such as a licence, is passed over."""
    parts = [
        part
        for part in archive.infolist()
        if not part.is_dir() and not os.path.basename(part.filename).startswith(".")
    ]
    check_size(len(parts), _MOST_MEMBERS, "files in an archive", "unpack it")
    if len(parts) > 1 and sheet is not None:
        names = listing(show(part.filename) for part in parts)
        parts = [
            part
            for number, part in enumerate(parts, 1)
            if fold(str(sheet))
            in (str(number), fold(part.filename), fold(os.path.basename(part.filename)))
        ]
        if not parts:
            raise ValueError(f"no such file; choose among {names} with {flag('sheet', 'NAME')}")
        sheet = None
    unpacked = sum(part.file_size for part in parts)
    check_size(unpacked, MAX_UNPACKED, "bytes when unpacked")
    if len(parts) == 1:
        return _sources(archive.open(parts[0]), sheet, depth)
    sources, errors = [], [ValueError("the archive is empty")]
    for part in parts:
        try:  # no member may be an archive, or their sizes would multiply
            found = _sources(archive.open(part), None, _DEEPEST)
        except ValueError as error:
            errors.append(ValueError(f"{show(part.filename)}: {error}"))
        else:
            sources += [
                each._replace(
                    description=f"{show(part.filename)}, {each.description}", member=part.filename
                )
                for each in found
            ]
    if not sources:
        raise errors[-1]
    return sources
