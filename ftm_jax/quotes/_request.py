"""What the caller says about a file."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass

from ._dates import ORDERS, date_readings
from ._symbols import read_side
from ._text import flag, show

SIDED = ("bid", "ask", "price")
MEANINGS = (
    *("strike", *SIDED, "type", "symbol", "expiry", "days", "years"),
    *("date", "spot", "root", "exercise", "vol"),
    *(f"{side}_{meaning}" for side in ("call", "put") for meaning in SIDED),
)


@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `read_quotes`, checked and in one spelling."""

    spot: float | None
    date: datetime.date | None
    expiry: datetime.date | None
    time: datetime.time | None  # of the quotes
    expiry_time: datetime.time | None
    in_vols: bool  # the columns that are given as prices are implied volatilities
    type: str | None
    root: str | None
    columns: Mapping[str, str]
    date_order: str | None
    decimal: str | None
    strike_scale: float | None
    price_scale: float | str | None


def _refuse(name: str, value: object, wanted: str) -> ValueError:
    return ValueError(f"{flag(name)} must be {wanted}, but is {show(str(value))}")


def positive(name: str, value: float | str | None) -> float | None:
    """A positive number, or None."""
    if value is None:
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        other = " or 'underlying'" if name == "price-scale" else ""
        raise _refuse(name, value, "a positive number" + other)
    return number


def day(name: str, value: datetime.date | str | None, order: str | None) -> datetime.date | None:
    """A date that can be read in only one way, or None."""
    if value is None:
        return None
    days = {dates[0].item() for dates in date_readings([str(value)], order).values()}
    if len(days) > 1 or None in days:
        raise _refuse(name, value, "an unambiguous date, such as 2025-03-21")
    return days.pop()


def option_type(value: str | None) -> str | None:
    """One of "call", "put" and None."""
    if value is not None and read_side(value) is None:
        raise _refuse("type", value, "call or put")
    return None if value is None else read_side(value)


def order_of_dates(value: str | None) -> str | None:
    """One of `ORDERS`, or None."""
    if value is not None and value.lower() not in ORDERS:
        raise _refuse("date-order", value, "dmy, mdy or ymd")
    return value and value.lower()


def decimal_mark(value: str | None) -> str | None:
    """One of ".", "," and None."""
    marks = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}
    if value not in marks:
        raise _refuse("decimal", value, "point or comma")
    return marks[value]


def column_mapping(value: Mapping[str, str | int | None] | None) -> dict[str, str]:
    """Headers by meaning; an empty header means that the file has no such column."""
    mapping = {}
    for meaning, header in (value or {}).items():
        key = meaning.strip().lower().replace("-", "_")
        if key not in MEANINGS:
            raise ValueError(
                f"{flag('column')} has no meaning {show(meaning)}; use {', '.join(MEANINGS)}"
            )
        mapping["price" if key == "vol" else key] = "" if header is None else str(header)
    return mapping
