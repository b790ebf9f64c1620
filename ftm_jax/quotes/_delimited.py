"""Rows of a text file, under each encoding and separator that it might have."""

import codecs
import csv
import functools
import io
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ._limits import MAX_LINE, check_size
from ._text import Row

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 16
GRID = ", a grid of strikes by expiries"


class Source(NamedTuple):
    """One way to get numbered rows out of a file."""

    description: str
    rows: Callable[[], Iterator[tuple[int, Row]]]
    sheet: str = ""
    # The decimal mark to assume when no number shows it.
    decimal: str = ""
    # Whether the encoding or the way to part the cells is a guess.
    guessed: bool = False
    member: str = ""  # of an archive that has several

    @property
    def is_spaced(self) -> bool:
        """Whether spaces part the cells, so that a blank or a name of two words shifts them."""
        return self.description.removesuffix(GRID).endswith("spaces")


def encodings_of(data: bytes) -> list[str]:
    """The encodings that the text might have, the likeliest first."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    sample = data[:_SAMPLE]
    if sample.count(0) > len(sample) / 3:
        return ["utf-16-le", "utf-16-be"]
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    broken = text.count("\ufffd")
    if not broken:
        return ["utf-8"]
    from charset_normalizer import from_bytes

    # Detection is unsure on text that is mostly digits, so the header decides among these.
    guesses = ["cp1252", *(match.encoding for match in from_bytes(sample))][:6]
    guesses += ["gb18030", "cp932", "big5", "cp1251", "mac_roman"]
    intact = sum(not character.isascii() for character in text) - broken
    guesses.insert(0 if intact >= broken else 1, "utf-8")
    return list(dict.fromkeys(guesses))


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace") as stream:
        while line := stream.readline(MAX_LINE + 1):
            check_size(len(line), MAX_LINE, "characters in a line")
            yield line


def _rows(data: bytes, encoding: str, separator: str) -> Iterator[tuple[int, Row]]:
    lines = _lines(data, encoding)
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # A quoted line break is fine, but one followed by a row's worth of fields is not.
            if reader.line_num > line and any(
                cell.partition("\n")[2].count(separator) >= max(len(row) - 1, 2) for cell in row
            ):
                raise csv.Error
            yield line, row  # type: ignore[misc]
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"line {line} opens a quotation mark that it does not close") from None


def _aligned_rows(data: bytes, encoding: str) -> Iterator[tuple[int, Row]]:
    """A printed table, in which one space stays inside a cell."""
    for number, line in enumerate(_lines(data, encoding), 1):
        yield number, [*re.split(r" {2,}", line.strip())]


def text_sources(data: bytes) -> list[Source]:
    """Every reading of a text file worth trying, the likeliest first."""
    encodings = encodings_of(data)
    return [
        Source(
            f"{encoding.removesuffix('-sig')} text, separated by {name}",
            functools.partial(_rows, data, encoding, separator),
            decimal="." if separator == "," else "",
            guessed=not encoding.startswith("utf"),
        )
        for encoding in encodings
        for separator, name in _SEPARATORS.items()
        if separator.encode() in data[:_SAMPLE] or separator == ","
    ] + [
        Source(
            f"{encoding.removesuffix('-sig')} text, separated by runs of spaces",
            functools.partial(_aligned_rows, data, encoding),
            guessed=not encoding.startswith("utf"),
        )
        for encoding in encodings
        if "  " in data[:_SAMPLE].decode(encoding, "replace")
    ]


def resplit(source: Source) -> list[Source]:
    """Readings of a table that a spreadsheet opened with the wrong separator, as one column."""

    def rows(separator: str) -> Iterator[tuple[int, Row]]:
        for line, row in source.rows():
            text = " ".join(str(row[0])[:MAX_LINE].splitlines()) if row else ""
            yield line, [*next(csv.reader([text], delimiter=separator, skipinitialspace=True))]

    return [
        source._replace(
            description=f"{source.description}, one column split at {_SEPARATORS[separator]}",
            rows=functools.partial(rows, separator),
            decimal="." if separator == "," else "",
            guessed=True,
        )
        for separator in ",;\t"
    ]
