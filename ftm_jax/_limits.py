"""Limits that the command checks before it imports JAX."""

MOST_ASSETS = 10_000  # a price needs several matrices with a row and a column for each


def check_assets(count: int) -> None:
    if count > MOST_ASSETS:
        raise ValueError(f"the market has {count:,} assets, past the limit of {MOST_ASSETS:,}")
