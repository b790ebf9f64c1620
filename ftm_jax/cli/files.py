"""The command's files. The paths of its outputs are checked before the long work."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..storage.atomic import probe
from ..storage.atomic import write as write
from . import terminal

_PICTURES = (".png", ".svg", ".pdf")


def check_writable(flag: str, path: Path | None, *others: Path | None) -> None:
    """`others` are the command's other files."""
    if path is None:
        return
    if any(other is not None and other.resolve() == path.resolve() for other in others):
        raise ValueError(f"{flag} {path} would overwrite another file of this command")
    try:
        probe(path)
    except OSError as error:
        raise ValueError(f"{flag} cannot write {path}: {error.strerror}") from None


def check_plot(path: Path | None, *others: Path | None) -> None:
    if path is not None and path.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {path} must end in one of {', '.join(_PICTURES)}")
    check_writable("--plot", path, *others)


@contextmanager
def named_in_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(error if str(path) in str(error) else f"{path}: {error}") from None


def inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, also where it splits at semicolons."""
    text = terminal.plain(text).replace(";", " ")
    return "'" + text if text.lstrip('" ').startswith(("=", "+", "-", "@")) else text


def as_csv(columns: Mapping[str, Iterable[Any]]) -> bytes:
    """NaN is left empty."""
    content = io.StringIO()
    writer = csv.writer(content)
    writer.writerow(columns)
    for row in zip(*columns.values(), strict=True):
        writer.writerow(str(x) if x == x else "" for x in row)
    return content.getvalue().encode()
