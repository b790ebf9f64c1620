"""How large a file may be."""

MAX_ROWS = 1_000_000
MAX_BYTES = 500_000_000
MAX_UNPACKED = 250_000_000  # of a gzip or zip archive, which takes most of a second to measure
MAX_CELLS = 40_000_000
MAX_LINE = 100_000
# The header is looked for in this many rows. As many lines are allowed on top of MAX_ROWS.
HEAD_ROWS = 200


def check_size(size: int, limit: int, unit: str, remedy: str = "split it") -> None:
    """Refuse a file that is past a limit."""
    if size > limit:
        raise ValueError(f"the file is past the limit of {limit:,} {unit}; {remedy}")


def check_rows(rows: int) -> None:
    """Refuse a file with too many rows, allowing for titles and footers."""
    check_size(rows - HEAD_ROWS, MAX_ROWS, "rows")
