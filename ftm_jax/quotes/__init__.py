"""Option-chain files: CSV, TSV, JSON and xlsx, and tables in memory, in any vendor's layout."""

from ._quotes import Quotes
from ._read import read_quotes

__all__ = ["Quotes", "read_quotes"]
