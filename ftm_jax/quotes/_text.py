"""Text from a file, made fit to compare and safe to print."""

import re
import unicodedata
from collections.abc import Iterable

# A workbook's numbers stay numbers, so that no decimal mark has to be chosen for them.
Cell = str | float
Row = list[Cell]

_ESCAPE = re.compile(r"(?:\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)?")
_LONGEST_CELL = 500


def clean(cell: Cell) -> str:
    """The cell on one line, without escape sequences, control characters or wide forms."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    text = cell[:_LONGEST_CELL]
    if text.isascii() and text.isprintable():
        return text.strip()
    text = " ".join(unicodedata.normalize("NFKC", _ESCAPE.sub("", text)).split())
    return "".join(filter(str.isprintable, text)).strip()


def fold(cell: Cell) -> str:
    """The cell in lower case and without accents."""
    text = " ".join(clean(cell).casefold().split())
    if text.isascii():
        return text
    return "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))


def show(cell: Cell) -> str:
    """The cell as it appears in a message."""
    text = clean(cell)
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def flag(name: str, value: str = "") -> str:
    """An option as the command and as `read_quotes` spell it."""
    keyword = "columns" if name == "column" else name.replace("-", "_")
    return f"--{name} {value}".rstrip() + f" ({keyword}=)"
