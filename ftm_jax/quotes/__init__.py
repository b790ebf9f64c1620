"""Option-chain files: text, JSON, Parquet, workbooks and tables, in any vendor's layout."""

from ._quotes import Quotes
from ._read import read_quotes

__all__ = ["Quotes", "read_quotes"]
