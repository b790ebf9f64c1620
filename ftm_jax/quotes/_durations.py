"""Time to expiry that a file gives as a count of days, weeks, months or years."""

import re
from typing import NamedTuple

import numpy as np

from ._table import Table
from ._text import flag, fold

_DAYS_IN = {"days": 1.0, "years": 365.0, "months": 365 / 12, "weeks": 7.0}
_SHORTER = {"hours": 1 / 24, "minutes": 1 / 1440, "seconds": 1 / 86_400}
_UNIT_IN_NAME = {
    "hours": r"hours?|\bhrs?\b|[(\[]h[)\]]|stunden|heures",
    "minutes": r"minute|(\b|_)mins?\b",
    "seconds": r"seconds|(\b|_)secs?\b|[(\[]s[)\]]",
    **{unit: rf"[(\[]{unit[0]}[)\]]|_{unit[0]}\b" for unit in _DAYS_IN},
}
_TRADING_DAYS = re.compile(
    r"trading|business|work|(?<![a-z])(b|bus|biz|t|week)[ _]?days|handelstage|borsentage|ouvr|uteis"
)
_TENOR = re.compile(
    r"([\d.,]+) ?(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)(?: 00:00:00)?"
)
_USUAL_MONTHS = (*range(1, 13), 15, 18, 24, 36, 48, 60)


class Durations(NamedTuple):
    """Calendar days to expiry, or None if the unit is unclear; and how that was decided."""

    days: np.ndarray | None
    account: str
    guessed: bool = False


def _unit(values: np.ndarray) -> str | None:
    """Days or years, where only one of them gives the maturities of a listed chain."""
    values = values[values > 0]
    if not values.size:
        return "days"
    if (values == np.round(values)).all():
        return None if np.isin(values, _USUAL_MONTHS).all() else "days"
    if values.max() > 31:
        return "days"
    # Fractional days share their fraction, which is the time of day.
    distinct = np.unique(values)
    by_the_day = distinct.size > 1 and np.ptp(distinct % 1) < 0.01
    return "years" if values.max() <= 10 and not by_the_day else None


def read_durations(table: Table) -> Durations | None:
    """The column of times to expiry, if there is one."""
    present = [meaning for meaning in (*_DAYS_IN, "term") if meaning in table.columns]
    if not present:
        return None
    meaning = present[0]
    column = table.columns[meaning]
    tenors = [_TENOR.fullmatch(fold(cell)) for cell in column.cells]
    if any(tenors):
        counts = table.notation.parse([tenor[1] if tenor else "" for tenor in tenors], column.name)
        lengths = {unit[0]: days for unit, days in _DAYS_IN.items()}
        days = counts * [lengths[tenor[2][0]] if tenor else np.nan for tenor in tenors]
        return Durations(days[column.codes], f"{column.name}, in the units written there")
    values = table.numbers(meaning)
    name = fold(column.name)
    named = (unit for unit, pattern in _UNIT_IN_NAME.items() if re.search(pattern, name))
    stated = next(named, None) if meaning == "term" else meaning
    unit = stated or _unit(values)
    if unit is None:
        return Durations(
            None,
            f"{column.name} could count days or years: "
            f"say which with {flag('column', 'days=HEADER')} or years=HEADER",
        )
    if _TRADING_DAYS.search(name) and not table.is_mapped(meaning):
        return Durations(
            None,
            f"{column.name} counts trading days: give {flag('date', 'YYYY-MM-DD')} and expiry "
            f"dates, or take it as calendar days with {flag('column', 'days=HEADER')}",
        )
    judged = "" if stated else ", judging by its values"
    days = values * (_DAYS_IN | _SHORTER)[unit]
    return Durations(days, f"{column.name}, in {unit}{judged}", column.guessed or not stated)
