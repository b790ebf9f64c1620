"""Calendar dates in the place of times, until a market's date turns them into years."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._days import as_date, years_between
from .._inputs import concrete


@jax.tree_util.register_static
@dataclass(frozen=True)
class Dates:
    """An array of them. It has no arithmetic, so a date can never pass for a number of years."""

    flat: tuple[dt.date, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, objects: Any) -> "Dates":
        array = np.asarray(objects, object)
        return cls(tuple(array.flat), array.shape)

    @property
    def objects(self) -> np.ndarray:
        return np.array(self.flat, object).reshape(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "Dates":
        return self.of(self.objects[index])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        timed = any(isinstance(x, dt.datetime) for x in self.flat)
        return self.objects.astype("M8[us]" if timed else "M8[D]")

    def __repr__(self) -> str:
        return str(self.objects.astype(str).tolist())

    def years_from(self, start: dt.date | None) -> np.ndarray:
        """Negative for those that have passed."""
        if start is None:
            raise ValueError(
                f"the date {self.flat[0]} counts from the market's date, and there is none; give "
                "the market a date, as with the command's --date"
            )
        years = [years_between(start, each) for each in self.flat]
        return np.array(years, jnp.result_type(float)).reshape(self.shape)


def _read(name: str, value: Any) -> Dates | None:
    """None if they are numbers."""
    if isinstance(value, Dates):
        return value
    try:
        known = concrete(value)
    except (TypeError, ValueError):
        return None
    if known is None or not known.size or known.dtype.kind not in "MUO":
        return None
    if not isinstance(known.flat[0], str | dt.date | np.datetime64):
        return None
    name = f"{name}, if not in years,"
    return Dates(tuple(as_date(name, each) for each in known.flat), known.shape)


def time_or_date(name: str, value: Any, in_years: Callable[[str, Any], Any]) -> Any:
    """`Dates`, or what `in_years` makes of numbers."""
    dates = _read(name, value)
    return in_years(name, value) if dates is None else dates


def schedule(name: str, value: Any, in_years: Callable[[str, Any], Any]) -> Any:
    """As `time_or_date`, for some that rise along the last axis."""
    if (dates := _read(name, value)) is None:
        return in_years(name, value)
    dates = dates if dates.ndim else dates[None]
    if np.any(np.diff(np.asarray(dates)).astype("int64") <= 0):
        raise ValueError(f"{name} must be in increasing order, without repeats, got {dates}")
    return dates


def counted_from(date: dt.date | None, part: Any) -> Any:
    """A part of a market with its times in years, if it has any."""
    return part._counted_from(date) if is_dated(part) else part


def is_dated(part: Any) -> bool:
    return isinstance(getattr(part, "times", None), Dates)
