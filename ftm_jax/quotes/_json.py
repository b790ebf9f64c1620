"""Rows of a JSON or JSON Lines file, however it nests its quotes.

Each innermost object with a strike, a symbol or a price is a row. Objects inside it add columns
like `last_quote.bid`, and it inherits the fields of the objects around it. A key that is a side, a
date, a number, a symbol or a ticker is a cell rather than a name.
"""

import functools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ._dates import is_date
from ._delimited import Source, encodings_of
from ._frames import as_cell, check_lengths
from ._limits import MAX_CELLS, check_rows, check_size
from ._numbers import is_number
from ._request import SIDED
from ._symbols import read_symbol
from ._text import Row, show
from ._vocabulary import label, side_in

Record = dict[str, Any]
Test = Callable[[Iterable[str]], bool]

_MOST_OBJECTS = 5_000_000
# Between documents there may be commas, comment lines and the fences of Markdown.
_GAP = re.compile(r"(?:[\s,]|(?://|#|```).*)*+")
_START = re.compile(_GAP.pattern + r'(?:\[\s*)*\{\s*["}]|\s*\[\s*[\[\]]')
# Words that wrap fields without saying anything about them.
_WRAPPER = re.compile(r"(meta|market)?_?(data)?|info|header|results?|summary|attributes", re.I)


def _object(pairs: list[tuple[str, Any]]) -> Any:
    """An object, or its one value where it only adds a formatted copy, as in {raw, fmt}."""
    found = dict(pairs)
    if len(found) < len(pairs) and (twice := [k for k, value in pairs if found[k] != value]):
        raise ValueError(f"the JSON gives {show(twice[0])} twice in one object")
    return found.get("raw", found) if len(found) <= 3 else found


def _documents(text: str) -> list[Any] | None:
    """Each value in the text, or None if only a title is in JSON."""
    decoder = json.JSONDecoder(object_pairs_hook=_object, parse_int=float, strict=False)
    documents, at = [], 0
    while (at := _GAP.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        if text[at] not in "[{":
            return None
        document, at = decoder.raw_decode(text, at)
        documents.append(document)
    return documents


@functools.lru_cache(maxsize=4096)
def _meaning(name: str) -> str:
    found = label(name)
    return found.meaning if found else ""


def _has(names: Iterable[str], *meanings: str) -> bool:
    return any(_meaning(name) in meanings for name in names)


def _has_symbol(fields: Record) -> bool:
    return any(isinstance(value, str) and read_symbol(value) for value in fields.values())


@functools.lru_cache(maxsize=4096)
def _key_as_cell(key: str) -> tuple[tuple[str, str], ...]:
    """The column and the cell that a key stands for, unless the key is a mere name."""
    if read_symbol(key):
        return (("symbol (key)", key),)
    if is_number(key) and not re.fullmatch(r"\d{8}|\d{10,}", key):
        return (("strike (key)", key),)
    if is_date(key):
        return (("expiry (key)", key),)
    if side := side_in(key):
        return (("type (key)", side),)
    return (("root", key),) if re.fullmatch(r"[$^_]?[A-Z.]{1,5}", key) else ()


def _is_flat(node: Any) -> bool:
    """Whether the node is a list or an object of plain values."""
    if not isinstance(node, dict | list) or not node:
        return False
    values = node.values() if isinstance(node, dict) else node
    return not any(isinstance(value, dict | list) for value in values)


def _by_row(node: Record, is_priced: Test) -> Record:
    """The object with any table that it holds by columns, or under a list of names, as records."""
    flat = {key: value for key, value in node.items() if _is_flat(value)}
    lists = {key: value for key, value in flat.items() if isinstance(value, list)}
    for key, grid in node.items():
        if isinstance(grid, list) and grid and all(isinstance(row, list) for row in grid):
            named = [v for v in lists.values() if len(v) == len(grid[0]) and is_priced(map(str, v))]
            if named and all(isinstance(name, str) for name in named[0]):
                return {k: v for k, v in node.items() if k not in lists} | {key: [named[0], *grid]}
    if len(lists) > 1 and is_priced(lists):
        size = next(len(values) for key, values in lists.items() if is_priced([key]))
        columns: Record = {
            key: each for key, each in lists.items() if len(each) == size or _meaning(key)
        }
        check_lengths(list(columns.items()))
        rows: Any = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    else:
        columns = {k: v for k, v in flat.items() if k not in lists and not _key_as_cell(k)}
        keys = dict.fromkeys(key for column in columns.values() for key in column)
        if not (is_priced(columns) and (_has(columns, "strike") or all(map(_key_as_cell, keys)))):
            return node
        rows = {key: {name: each.get(key) for name, each in columns.items()} for key in keys}
    return {key: value for key, value in node.items() if key not in columns} | {"": rows}


def _around(fields: Record) -> Record:
    """The fields around some quotes. A price there is the underlying's, and a close comes last."""
    fields = {name.replace("regularMarket", "market"): value for name, value in fields.items()}
    fields = {
        n if _meaning(n) == "date" else n.removeprefix("quote."): v for n, v in fields.items()
    }
    prices = [
        n for n, v in fields.items() if _meaning(n) in ("spot", "price") and is_number(as_cell(v))
    ]
    prices.sort(key=lambda name: ("close" in name.lower(), _meaning(name) != "spot", label(name)))
    kept = {n: v for n, v in fields.items() if n not in prices and _meaning(n) not in SIDED}
    for name in prices[:1]:
        kept[name if _meaning(name) == "spot" else f"{name} (underlying)"] = fields[name]
    return kept


def _inherit(rows: list[Record], outer: Record) -> list[Record]:
    """Add what the rows do not say themselves. A key that they overrule stays, with no meaning."""
    own = {_meaning(name) for row in rows for name in row} - {"", "type", "date", "spot"}
    if "strike (key)" in outer and _has_symbol(rows[0]):
        own.add("strike")
    added = {n: v for n, v in outer.items() if _meaning(n) not in own}
    if "expiry (key)" in outer.keys() - added.keys():
        added["key"] = outer["expiry (key)"]
    check_size(len(rows) * len(added), MAX_CELLS, "cells")
    for row in rows:
        row.update({name: value for name, value in added.items() if row.get(name) is None})
    return rows


def _walk(node: Any, listed: bool, is_priced: Test) -> tuple[Record, list[Record]]:
    """The rows in a node, or if it has none, the fields that it adds to the object around it."""
    if isinstance(node, list):
        if len(node) > 1 and isinstance(node[0], list) and _is_flat(node[0]):
            names = [str(name) for name in node[0]]
            if is_priced(names) and all(isinstance(row, list) for row in node):
                check_lengths([(f"row {i}", row) for i, row in enumerate(node)])
                # A zero-width mark tells the second Bid of a row from the first.
                names = [name + "\u200b" * names[:i].count(name) for i, name in enumerate(names)]
                node = [dict(zip(names, row, strict=True)) for row in node[1:]]
        return {}, [row for item in node for row in _walk(item, True, is_priced)[1]]
    if not isinstance(node, dict):
        return {}, []
    fields = {key: value for key, value in node.items() if not isinstance(value, dict | list)}
    whole = _has(fields, "bid", "ask") and (_has(fields, "strike") or _has_symbol(fields))
    rows: list[Record] = []
    if len(fields) < len(node):
        children = node if whole else _by_row(node, is_priced)
        for key, child in children.items():
            if isinstance(child, dict) or isinstance(child, list) and not whole:
                cell = {} if whole else dict(_key_as_cell(key))
                parts, found = _walk(child, bool(cell), is_priced)
                prefix = "" if _WRAPPER.fullmatch(key) else f"{key}."
                fields |= {prefix + n: v for n, v in parts.items() if prefix + n not in fields}
                if found and not whole:
                    # Keys that start from 0 only number the rows.
                    rows += _inherit(found, {} if "0" in children else cell)
    if rows and _has(fields, "price") and not _has(rows[0], "bid", "ask", "strike"):
        # The trades or the deliverables of a contract do not replace its own price.
        whole = _has_symbol(fields) or _has(fields, "strike") and _has(fields, "type")
    if rows and not whole:
        return {}, _inherit(rows, _around(fields))
    if whole or listed and (is_priced(fields) or _has(fields, "strike") or _has_symbol(fields)):
        return {}, [fields]
    return fields, []


def is_json(start: bytes) -> bool:
    return bool(_START.match(start[:4096].decode(encodings_of(start)[0], "replace")))


def check_json_size(objects: int, commas: int) -> None:
    """A document is loaded whole, so these are counted first."""
    check_size(objects, _MOST_OBJECTS, "objects and lists")
    check_size(commas, MAX_CELLS, "cells")


def json_source(data: bytes) -> Source | None:
    """The names as row 0 and then the quotes from 1, or None if the file is not JSON."""
    if not is_json(data):
        return None
    encoding = encodings_of(data)[0]
    try:
        documents = _documents(data.decode(encoding, "replace"))
        if documents is None:
            return None
        records = _walk(documents, True, lambda names: _has(names, *SIDED))[1]
        # With no name that is known, the caller can still say what the columns mean.
        records = records or _walk(documents, True, lambda names: any(names))[1]
    except json.JSONDecodeError as error:
        raise ValueError(f"the JSON is damaged on line {error.lineno}: {error.msg}") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply to hold a chain") from None
    if not records:
        raise ValueError("the JSON holds no quotes")
    names = list(dict.fromkeys(name for record in records for name in record))
    check_rows(len(records))
    check_size(len(records) * len(names), MAX_CELLS, "cells")

    def rows() -> Iterator[tuple[int, Row]]:
        yield 0, [*names]
        for line, record in enumerate(records, 1):
            yield line, [as_cell(record.get(name)) for name in names]

    return Source(f"JSON, flattened to {len(records)} rows", rows, decimal=".")
