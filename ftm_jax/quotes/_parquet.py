"""Rows of a Parquet file, by Arrow's reader."""

from typing import IO, Any

from ._delimited import Source
from ._frames import table_source
from ._limits import MAX_BYTES, MAX_CELLS, check_rows, check_size


def parquet_source(file: IO[bytes]) -> Source:
    """Its own account of its size is checked before any of it is read."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError(
            "reading Parquet needs the extra that brings pyarrow: pip install 'ftm-jax[parquet]'"
        ) from None
    try:
        about = parquet.read_metadata(file)
        check_rows(about.num_rows)
        groups = map(about.row_group, range(about.num_row_groups))
        chunks = [group.column(i) for group in groups for i in range(about.num_columns)]
        check_size(sum(chunk.num_values for chunk in chunks), MAX_CELLS, "cells")
        unpacked = sum(chunk.total_uncompressed_size for chunk in chunks)
        check_size(unpacked, MAX_BYTES, "bytes when unpacked")
        # A text that repeats is stored once, and must not be copied for each row.
        texts = list({c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"})
        table = parquet.ParquetFile(file, read_dictionary=texts).read(use_threads=False)
        columns = dict(zip(table.column_names, map(_values, table.columns), strict=True))
    except (pyarrow.ArrowException, OSError, OverflowError, UnicodeError):
        raise ValueError("the Parquet file is damaged; write it again, or save it as CSV") from None
    return table_source(columns)._replace(description="Parquet")


def _values(column: Any) -> list[Any]:
    values: list[Any] = []
    for chunk in column.chunks:
        if hasattr(chunk, "dictionary"):
            distinct = chunk.dictionary.to_pylist()
            values += [None if i is None else distinct[i] for i in chunk.indices.to_pylist()]
        elif getattr(chunk.type, "unit", "") == "ns" and hasattr(chunk.type, "tz"):
            import pyarrow  # Python's times end at microseconds

            values += chunk.cast(pyarrow.timestamp("us", chunk.type.tz), safe=False).to_pylist()
        else:
            values += chunk.to_pylist()
    return values
