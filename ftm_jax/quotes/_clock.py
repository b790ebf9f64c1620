"""Times of day, which count towards a maturity if both the quotes and the expiry have them."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from ._column import Column
from ._dates import ORDERS, after_date, read_date, unix_seconds
from ._ledger import Ledger
from ._numbers import readings
from ._request import ReadOptions
from ._text import Cell, flag, fold

DAY = 86_400
_SOON = 7  # days to an expiry, within which a part of a day moves a volatility by over 1%
_CLOCK = re.compile(
    r"(?:(?<![\d+-])|^-)(?P<hour>\d\d?)(?::|h(?=\d))(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:\.\d+)?))?(?!\d) ?(?:(?P<half>[ap])\.?m\b\.?)?(?P<zone>.*)"
)
_PACKED = re.compile(r"(?:[t _-]|(?:19|20)\d{6})([0-2]\d)([0-5]\d)([0-5]\d)?(z?)")
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?")
_UTC = ("z", "utc", "gmt")
_ZONES = re.compile(r"([ecmp])[sd]?t|(ce|b|j|hk|i)s?t")  # by names that stand for no one offset
_LOCAL_MIDNIGHTS = (4 * 3600, 5 * 3600, 6 * 3600)  # of New York and Chicago, in UTC
_SNAPSHOT = 60  # seconds, within which quotes are of the time that was asked for


class Clock(NamedTuple):
    """Seconds after midnight, and those by which its zone is ahead of UTC. NaN is unknown."""

    seconds: float = np.nan
    offset: float = np.nan
    zone: float = np.nan  # a number for the name of one


def read_clock(cell: Cell) -> Clock:
    """Midnight is how a mere date is stored, so it is no time. Nor is the last second of a day."""
    found = _clock(cell)
    return found if 0 < found.seconds < DAY - 1 else Clock()


def _clock(cell: Cell) -> Clock:
    number, text = np.fmax(*readings(cell)), after_date(cell)
    if packed := _PACKED.fullmatch(text):
        text = "{}:{}:{}{}".format(*packed.groups("00"))
    elif 25_000 < number < 80_000:  # a spreadsheet's serial day
        return Clock(round(number % 1 * DAY))
    elif (unix := unix_seconds(number)) is not None:
        return Clock(unix % DAY, 0)
    if not (match := _CLOCK.search(text)):
        return Clock()
    hour = int(match["hour"])
    hour = hour % 12 + 12 * (match["half"] == "p") if match["half"] else hour
    seconds = 3600 * hour + 60 * int(match["minute"]) + float(match["second"] or 0)
    if zone := _OFFSET.fullmatch(match["zone"].strip()):
        return Clock(seconds, int(f"{zone[1]}60") * (60 * int(zone[2]) + int(zone[3] or 0)))
    if named := _ZONES.fullmatch(match["zone"].strip()):
        return Clock(seconds, zone=int(named[1] or named[2], 36))
    return Clock(seconds, 0 if match["zone"].strip() in _UTC else np.nan)


def has_clock(cell: Cell) -> bool:
    return read_clock(cell).seconds > 0


def clocks_of(columns: list[Column | None], days: np.ndarray) -> np.ndarray:
    """For each quote, the first `Clock` of these columns that is on its day, or names no day."""
    found = np.tile(Clock(), (days.size, 1))
    for column in filter(None, columns):
        own = column.map(read_clock, float)
        if np.isnan(own[:, 0]).all():
            continue
        if re.search("utc|gmt", fold(column.name)):
            own[:, 1] = np.nan_to_num(own[:, 1])
        named = np.array([column.map(lambda c, o=o: read_date(c, o), days.dtype) for o in ORDERS])  # type: ignore[misc]
        fits = np.isnat(named).all(axis=0) | (named == days).any(axis=0)
        found = np.where((np.isnan(found[:, 0]) & fits)[:, None], own, found)
    return found


def _given(time: datetime.time) -> Clock:
    offset = time.utcoffset()
    seconds = 3600 * time.hour + 60 * time.minute + time.second
    return Clock(seconds, np.nan if offset is None else offset.total_seconds())


def as_time(name: str, value: object) -> datetime.time | None:
    """The time of day in an argument. Only a date may be without one."""
    if isinstance(value, datetime.time) and value.tzinfo and value.utcoffset() is None:
        raise ValueError(f"{flag(name)} needs its zone as an offset, as in 16:00-05:00")
    seconds, offset, _ = Clock() if value is None else read_clock(fold(str(value)))
    if np.isnan(seconds):
        if value is None or name == "date":
            return None
        raise ValueError(f"{flag(name)} must be a time of day, such as 16:00, but is {value!r}")
    zone = None if np.isnan(offset) else datetime.timezone(datetime.timedelta(seconds=offset))
    minutes, second = divmod(int(seconds), 60)
    return datetime.time(*divmod(minutes, 60), second, tzinfo=zone)


def part_of_a_day(
    quoted: np.ndarray, expires: np.ndarray, days: np.ndarray, request: ReadOptions, ledger: Ledger
) -> np.ndarray:
    """What to add to the whole `days` to each expiry. The chain is as late as its latest quote."""
    if request.time:
        given = _given(request.time)
        late = quoted[:, 0] - given.seconds + np.nan_to_num(given.offset - quoted[:, 1])
        if np.any(ledger.kept & (late <= _SNAPSHOT)):
            ledger.drop("later quote time", late > _SNAPSHOT)
    dates = (expires[:, 1] == 0) & np.isin(expires[:, 0], _LOCAL_MIDNIGHTS)
    expires = np.where(dates[:, None], np.nan, expires)
    quoted, nothing = quoted[ledger.kept & np.isfinite(quoted[:, 0])], np.zeros(days.size)
    now = Clock(*max(quoted, key=lambda c: c[0] - np.nan_to_num(c[1]))) if len(quoted) else Clock()
    now = _given(request.time) if request.time else now
    if request.expiry_time:
        expires = np.tile(_given(request.expiry_time), (days.size, 1))
    timed = ledger.kept & np.isfinite(expires[:, 0])
    if np.isnan(now.seconds) and request.expiry_time:
        ledger.lack(f"the file has no time of its quotes: give {flag('date', 'DAY_AND_TIME')}")
    # Two times can be compared if both have a zone, or neither has.
    apart = timed & (np.isnan(expires[:, 1]) != np.isnan(now.offset))
    apart |= timed & (np.abs(expires[:, 2] - now.zone) > 0)
    if np.isfinite(now.seconds) and apart.any() and request.expiry_time:
        ledger.lack(
            "of the quotes' time and the expiry's, only one has a zone: give both one, as in "
            f"{flag('expiry-time', '16:00-05:00')} or --date '2025-03-20 09:45-04:00'"
        )
    if np.isfinite(now.seconds) and timed.any() and not apart.any():
        clock = f"{int(now.seconds // 3600):02}:{int(now.seconds % 3600 // 60):02}"
        ledger.note(f"maturity: counts the hours from {clock} to the time of each expiry")
        shift = np.nan_to_num(now.offset - expires[:, 1])
        return _filled((expires[:, 0] - now.seconds + shift) / DAY, days, timed)
    soon = ledger.kept & (days >= 0) & (days < _SOON)
    if soon.any() and (timed.any() or np.isfinite(now.seconds)):
        give = flag("date", "DAY_AND_TIME") if timed.any() else flag("expiry-time", "16:00")
        give += ", and both times one zone" * bool(np.isfinite(now.seconds) and apart.any())
        ledger.note(f"maturity: counts whole days, which is rough for the nearest; give {give}")
    return nothing


def _filled(parts: np.ndarray, days: np.ndarray, timed: np.ndarray) -> np.ndarray:
    """A quote without a time takes the latest of its day, or else the commonest."""
    values, counts = np.unique(parts[timed], return_counts=True)
    distinct, which = np.unique(days, return_inverse=True)
    latest = np.full(distinct.size, np.nan)
    np.fmax.at(latest, which[timed], parts[timed])
    return np.where(timed, parts, np.nan_to_num(latest, nan=values[counts.argmax()])[which])
