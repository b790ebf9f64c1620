"""Dates in any usual spelling."""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._numbers import readings
from ._text import Cell, fold

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = [
    names.split()
    for names in (
        "jan january januar janv janvier ene enero gen gennaio januari janeiro",
        "feb february februar fev fevr fevrier febrero febbraio februari fevereiro",
        "mar march marz maerz mrz mars marzo mrt maart marco",
        "apr april avr avril abr abril aprile",
        "may mai mayo mag maggio mei maio",
        "jun june juni juin junio giu giugno junho",
        "jul july juli juil juillet julio lug luglio julho",
        "aug august aout ago agosto augustus",
        "sep sept september septembre septiembre set settembre setembro",
        "oct october okt oktober octobre octubre ott ottobre out outubro",
        "nov november novembre noviembre novembro",
        "dec december dez dezember decembre dic diciembre dicembre dezembro",
    )
]
_MONTH = rf"(?<![a-z])(?:{'|'.join(name for names in _MONTHS for name in names)})(?![a-z])"
_GAP = r"(?:[-/.,' ]{0,3}| de )"
_DAY = r"\d\d?(?!\d)(?:st|nd|rd|th|er)?"
_YEAR = r"(?:\d{4}|\d\d)(?!\d|:\d\d(?!\d*:\d\d:))"
_DATE = re.compile(
    r"(?<!\d)(?:"
    r"(?P<year>(?:19|2\d)\d\d) ?[-/.年] ?(?P<month>\d\d?) ?[-/.月] ?(?P<day>\d\d?)"
    r"|(?P<first>\d\d?)(?P<gap>[-/.]) ?(?P<second>\d\d?)(?P=gap) ?(?P<third>\d{4}|\d\d)(?!\d)"
    rf"|(?P<spelled>\d{{4}}{_GAP}{_MONTH}{_GAP}{_DAY}"
    rf"|{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}|{_MONTH}{_GAP}{_DAY}{_GAP}{_YEAR})"
    r"|(?P<packed>(?:19|20)\d\d[01]\d[0-3]\d)(?![\d.,])"
    r")"
)
_CLOCK_BEFORE_YEAR = re.compile(r"(?<=[a-z] \d\d) \d\d:\d\d:\d\d(?: [a-z]{3,4})?(?= \d{4}$)")
_YEAR_LAST = re.compile(r"^([0-3]?\d)([0-3]\d)(20\d\d)$")
_SHORT = re.compile(rf"(\d\d)[-/ ]?(\d\d|{_MONTH})[-/ ]?(\d\d)")
# What follows the date in "17-Apr-25 (44d)", "17 APR 25 (44)", "4/17/25 DTE: 44", "2025-04-17:44".
_COUNT = re.compile(
    r"\0(?:\D{0,20}?(?:\((\d+)\)|"
    r"(?<![-+.])(?<![ih]v)(?<![ih]v )(?<!vol )(\d+) ?(?:d|dte|(?:calendar )?days?)\b"
    r"|\b(?:dte|(?<!trading )(?<!business )days(?: to \w+| left)?)[ :=,]+(\d+)\b)|:(\d+)$)(.*)"
)


@functools.cache
def _parser() -> Any:
    from dateutil import parser

    class Languages(parser.parserinfo):
        MONTHS = [tuple(names) for names in _MONTHS]

    return parser.parser(Languages())


@functools.lru_cache(maxsize=4096)
def _spelled(text: str) -> datetime.date:
    words = re.findall(rf"\d+|{_MONTH}", text)
    if len(words[0]) != 4 or not words[0].isdigit():
        words[2] = str(_full_year(int(words[2])))
    return _parser().parse(" ".join(words)).date()


def _full_year(year: int) -> int:
    return year if year > 99 else year + (2000 if year < 70 else 1900)


def _from_number(number: float) -> datetime.date | None:
    """YYMMDD, YYYYMMDD with any time after it, a spreadsheet's serial day, or Unix time."""
    if 25_000 < number < 80_000:
        return datetime.date(1899, 12, 30) + datetime.timedelta(int(number))
    packed = [number / unit for unit in (1, 1e4, 1e6) if 1.9e7 < number / unit < 2.2e7]
    if packed or 1e5 < number < 1e6:
        year, rest = divmod(int([*packed, number][0]), 10_000)
        return datetime.date(_full_year(year), *divmod(rest, 100))
    seconds = unix_seconds(number)
    return (
        None if seconds is None else datetime.datetime.fromtimestamp(seconds, datetime.UTC).date()
    )


def unix_seconds(number: float) -> float | None:
    """Of a Unix time in any unit."""
    return next((number / unit for unit in (1, 1e3, 1e6, 1e9) if 3e8 < number / unit < 5e9), None)


def _find(cell: Cell) -> re.Match[str] | None:
    """The date in a cell, which may be spelled 17042025 or Thu Apr 17 16:00:00 EDT 2025."""
    text = _YEAR_LAST.sub(r"\1/\2/\3", _CLOCK_BEFORE_YEAR.sub("", fold(cell)))
    return _DATE.search(text) if isinstance(cell, str) or "/" in text else None


def in_order(cell: Cell, order: str) -> Cell:
    """A date like 250417 or 17-Apr-25 in full, read in the given order rather than by custom."""
    match = None if field_separator(cell) else _SHORT.fullmatch(fold(cell))
    if not match:
        return cell
    part = dict(
        zip(order if match[2].isdigit() or order == "ymd" else "dmy", match.groups(), strict=True)
    )
    return f"{_full_year(int(part['y']))}-{part['m']}-{part['d']}"


def read_date(cell: Cell, order: str) -> datetime.date | None:
    """The date in a cell. `order` applies only to spellings like 01/02/24."""
    match = _find(cell)
    try:
        if match is None:
            return next(filter(None, map(_from_number, readings(cell))), None)
        if match["year"]:
            return datetime.date(int(match["year"]), int(match["month"]), int(match["day"]))
        if match["spelled"]:
            return _spelled(match["spelled"])
        if match["packed"]:
            return _from_number(int(match["packed"]))
        part = dict(zip(order, map(int, match.group("first", "second", "third")), strict=True))
        return datetime.date(_full_year(part["y"]), part["m"], part["d"])
    except ValueError:
        return None


def is_date(cell: Cell) -> bool:
    """Whether the cell holds a date in some order."""
    return any(read_date(cell, order) for order in ORDERS)


def date_readings(cells: Sequence[Cell], order: str | None) -> dict[str, np.ndarray]:
    """The cells' dates under each order that reads as many of them as any other."""
    orders = [order] if order else ORDERS
    first = np.array([read_date(cell, orders[0]) for cell in cells], "datetime64[D]")
    unordered = [i for i, cell in enumerate(cells) if field_separator(cell)]
    dates = {name: first.copy() for name in orders}
    for name in orders[1:]:
        dates[name][unordered] = [read_date(cells[i], name) for i in unordered]
    failures = {name: np.isnat(days).sum() for name, days in dates.items()}
    return {name: dates[name] for name in orders if failures[name] == min(failures.values())}


def field_separator(cell: Cell) -> str | None:
    """The separator of a date like 01/02/24, whose spelling does not give its order."""
    match = _find(cell)
    return match["gap"] if match else None


def dates_in(text: str) -> list[tuple[str, str]]:
    """Each date in a folded line of text, after the words that lead up to it."""
    found, start = [], 0
    for match in _DATE.finditer(text):
        if is_date(match[0]):
            found.append((text[start : match.start()], match[0]))
            start = match.end()
    return found


def month_in(text: str) -> str | None:
    """A month and its year in a folded line of text, outside any whole date."""
    match = re.search(rf"{_MONTH}\.? 20\d\d\b", _DATE.sub("|", text))
    return match[0] if match else None


def day_count(cell: Cell) -> tuple[float, str]:
    """The days to expiry that follow a date or a month like APR 25, or NaN; and the text after."""
    text = re.sub(rf"{_MONTH}\W?\d+", "\0", _DATE.sub("\0", fold(cell)))
    match = _COUNT.search(text)
    return (float(next(filter(None, match.groups()))), match[5]) if match else (np.nan, "")


def is_numeric_month(cell: Cell) -> bool:
    """Whether the cell is like 2504 or 04.2025, which could pass for a time to expiry."""
    return bool(re.fullmatch(r"[1-4]\d(0[1-9]|1[0-2])|(0[1-9]|1[0-2])\.20\d\d", fold(cell)))


def may_be_months(cells: Sequence[Cell]) -> bool:
    """Whether all the cells are like 201204: April 2012, or a day in 2020."""
    return all(re.fullmatch(r"(20\d\d(0[1-9]|1[0-2]))?", fold(cell)) for cell in cells)


def names_month_of(cell: Cell, day: datetime.date) -> bool:
    """Whether a partial date, such as DEC24, Dec 20 or 202412, fits the day."""
    text = fold(cell)
    numbers = [int(digits) for digits in re.findall(r"\d+", text)]
    years = (day.year, day.year % 100)
    if month := re.search(_MONTH, text):
        return month[0] in _MONTHS[day.month - 1] and set(numbers) <= {*years, day.day}
    spellings = [[day.year, day.month], *([year * 100 + day.month] for year in years)]
    return numbers in spellings + [[day.month, year] for year in years]


def after_date(cell: Cell) -> str:
    """The folded cell from the end of its date, if a time may be there."""
    text = fold(cell)
    match = None if _CLOCK_BEFORE_YEAR.search(text) else _DATE.search(text)
    return text[match.end() :] if match and match.end() < len(text) else text
