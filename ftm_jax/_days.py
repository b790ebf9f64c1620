"""Calendar dates, which the command reads before it imports JAX."""

import datetime as dt
import re
from contextlib import suppress
from typing import Any

YEAR = dt.timedelta(365)
_ISO = re.compile(r"\d{4}-\d\d-\d\d")


def is_date(value: Any) -> bool:
    """Whether it is meant as one. It may still be a day that no month has."""
    return isinstance(value, dt.date) or (
        isinstance(value, str) and bool(_ISO.match(value.strip()))
    )


def as_date(name: str, value: Any) -> dt.date:
    """A plain date for midnight, and else a `datetime`, which is in UTC if it had a zone."""
    found = value.astype("M8[us]").item() if type(value).__name__ == "datetime64" else value
    if isinstance(found, str) and is_date(found):
        with suppress(ValueError):
            found = dt.datetime.fromisoformat(found.strip())
    if not isinstance(found, dt.date) or found != found:  # pandas' NaT is a datetime
        shown = str(value) if isinstance(value, str) else value
        kind = ValueError if isinstance(value, str) and is_date(value) else TypeError
        raise kind(f"{name} must be a date such as 2026-03-20, got {shown!r}")
    if not isinstance(found, dt.datetime) or found.time() == dt.time():
        return dt.date(found.year, found.month, found.day)
    found = found.astimezone(dt.UTC) if found.tzinfo else found
    return dt.datetime.combine(found.date(), found.time())


def years_between(start: dt.date, end: dt.date) -> float:
    """Days over 365. An end without a time of day is a whole number of days away."""
    if not isinstance(end, dt.datetime):
        return (end.toordinal() - start.toordinal()) / YEAR.days
    if not isinstance(start, dt.datetime):
        start = dt.datetime.combine(start, dt.time())
    return (end - start) / YEAR
