"""Rows of a table in memory: a pandas, Polars or Arrow table, or a mapping of columns.

None of those libraries is imported. A table is known by the methods that it has.
"""

import datetime
import decimal
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ._delimited import Source
from ._limits import check_rows
from ._text import Cell, Row, show

_DAY = datetime.timedelta(1)
# What pandas and Arrow call a level that has no name.
_NAMELESS = re.compile(r"Unnamed: \d+_level_\d+|__index_level_\d+__")


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def as_cell(value: Any) -> Cell:
    """A number as a float, a missing value as "", and anything else as text.

    A list has semicolons between its items, or after its rows.
    """
    if isinstance(value, str):
        return str(value)
    if _is_list(value):
        items = [str(as_cell(item)) for item in value]
        rows = any(map(_is_list, value))
        return "".join(f"{x.replace(';', ' ')};" for x in items) if rows else ";".join(items)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        days = value / (np.timedelta64(1, "D") if isinstance(value, np.generic) else _DAY)
        return f"{days:.6f} days" if days == days else ""
    if isinstance(value, float | numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        return float(value) if value == value else ""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return "" if text in ("None", "NaT", "<NA>") else text


def _named_columns(table: Any) -> list[tuple[Any, Any]]:
    if hasattr(type(table), "collect_schema") and hasattr(type(table), "collect"):
        table = table.collect()
    if isinstance(table, Mapping):
        indexes = [each.index for each in table.values() if hasattr(each, "iloc")]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise ValueError("the columns have different indexes; join them in a DataFrame first")
        return list(table.items())
    if hasattr(type(table), "get_columns"):
        return [(column.name, column) for column in table.get_columns()]
    if hasattr(type(table), "column_names"):
        return list(zip(table.column_names, table.columns, strict=True))
    if hasattr(type(table), "columns") and hasattr(type(table), "iloc"):
        names = list(table.columns)
        levels = [
            (name, table.index.get_level_values(i)) for i, name in enumerate(table.index.names)
        ]
        return list(table.items()) + [
            ("index" if name is None else name, level)
            for name, level in levels
            if name not in names and (name is not None or level.dtype.kind not in "iu")
        ]
    raise TypeError(
        "the source must be a path, a pandas, Polars or Arrow table, or a dict of columns, "
        f"got {type(table).__name__}"
    )


def _name(key: Any) -> str:
    """A column's header. The levels of a name like ("call", "bid") are joined."""
    levels = (str(level) for level in (key if isinstance(key, tuple) else [key]))
    return " ".join(level for level in levels if level and not _NAMELESS.fullmatch(level))


def _values(name: str, column: Any) -> Sequence[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "mM" and column.ndim == 1:
        return list(column)  # tolist would turn nanoseconds into plain integers
    convert = next((m for m in ("to_pylist", "to_list", "tolist") if hasattr(column, m)), None)
    values = getattr(column, convert)() if convert else column
    is_flat = getattr(column, "ndim", 1) == 1 and not isinstance(values, str | bytes)
    if not is_flat or not isinstance(values, Sequence):
        found = f"shape {column.shape}" if hasattr(column, "shape") else type(column).__name__
        raise TypeError(f"column {show(name)} must be a list or a 1-D array, got {found}")
    return values


def _unnested(name: str, values: Sequence[Any]) -> list[tuple[str, Sequence[Any]]]:
    """A column of structs gives a column for each field, as an object does in JSON."""
    if not isinstance(next((value for value in values if value is not None), None), dict):
        return [(name, values)]
    structs = [value if isinstance(value, dict) else {} for value in values]
    keys = dict.fromkeys(key for struct in structs for key in struct)
    return [(f"{name}.{key}", [struct.get(key) for struct in structs]) for key in keys]


def check_lengths(columns: Sequence[tuple[str, Sequence[Any]]]) -> None:
    """Refuse ragged columns, whose rows cannot be told."""
    for name, values in columns[1:]:
        if len(values) != len(columns[0][1]):
            raise ValueError(
                f"the columns differ in length: {show(columns[0][0])} has {len(columns[0][1])} "
                f"values and {show(name)} has {len(values)}"
            )


def table_source(table: Any) -> Source:
    """The names as row 0, and then the table's rows from 1. An index follows the columns."""
    columns = [(_name(key), _values(_name(key), each)) for key, each in _named_columns(table)]
    columns = [part for column in columns for part in _unnested(*column)]
    check_lengths(columns)
    if not columns or not columns[0][1]:
        raise ValueError("the table is empty")
    check_rows(len(columns[0][1]))

    def rows() -> Iterator[tuple[int, Row]]:
        yield 0, [name for name, _ in columns]
        for line, row in enumerate(zip(*(values for _, values in columns), strict=True), 1):
            yield line, [as_cell(value) for value in row]

    return Source(f"a {type(table).__name__} in memory", rows)
