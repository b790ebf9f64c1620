"""Numbers and names, as a flag or a TOML file gives them."""

import difflib
import math
import re
from collections.abc import Collection
from typing import Any

from .._days import as_date, is_date

Numbers = float | list[float]
_THOUSANDS = re.compile(r"\d,0\d\d(?!\d)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d\d)*(,\d{3})+(\.\d*)?%?")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d+|[1-9]\d{0,2}(\.\d{3})+),\d+%?")


def shown(value: Any) -> str:
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _without_commas(text: str) -> str | None:
    """How to write what looks like one number with commas in it."""
    text = text.strip()
    if _GROUPED.fullmatch(text):
        return f"drop the comma{'s' * (text.count(',') > 1)} and write {text.replace(',', '')}"
    if _DECIMAL_COMMA.fullmatch(text):
        return f"decimals take a point, so write {text.replace('.', '').replace(',', '.')}"
    return None


def number(name: str, value: Any) -> float:
    """A finite number, or text that holds one, a percentage or a fraction such as 30/365."""
    if isinstance(value, str) and "," in value:
        remedy = _without_commas(value) or "write it without commas"
        raise ValueError(f"{name} takes one number, got {shown(value)}; {remedy}")
    try:
        if isinstance(value, str):
            top, slash, bottom = value.replace("−", "-").strip().partition("/")
            result = float(top[:-1]) / 100 if top.endswith("%") else float(top)
            result /= float(bottom) if slash else 1
        else:
            result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, ArithmeticError):
        result = math.nan
    if not math.isfinite(result):
        raise ValueError(f"{name} must be a finite number such as 0.25, got {shown(value)}")
    return result


def numbers(name: str, value: Any) -> Numbers:
    """A number, or a list of them. In text, commas separate them."""
    if isinstance(value, str) and "," in value:
        if _THOUSANDS.search(value):
            remedy = _without_commas(value) or "write each without commas of its own"
            raise ValueError(
                f"{name} is {shown(value)}, but commas separate the numbers of a list; {remedy}"
            )
        value = value.strip("[] ").split(",")
    if not isinstance(value, list):
        return number(name, value)
    if not value:
        raise ValueError(f"{name} is empty; give at least one number")
    return [number(name, item) for item in value]


def listed(value: Any) -> list:
    return value if isinstance(value, list) else [value]


def vector(name: str, value: Any) -> list[float]:
    return listed(numbers(name, value))


def times(name: str, value: Any) -> Any:
    """As `numbers`, or dates."""
    if isinstance(value, str) and "," in value and is_date(value.strip("[] ")):
        value = value.strip("[] ").split(",")
    if not any(map(is_date, listed(value))):
        return numbers(name, value)
    return [as_date(name, x) for x in value] if isinstance(value, list) else as_date(name, value)


def schedule(name: str, value: Any) -> list:
    return listed(times(name, value))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def rows(name: str, value: Any) -> list:
    """A list of numbers, or of rows of one length. In text, semicolons separate the rows."""
    if isinstance(value, str):
        value = list(filter(str.strip, value.split(";"))) if ";" in value else vector(name, value)
    result = [numbers(name, row) for row in listed(value)]
    if len({len(row) if isinstance(row, list) else None for row in result}) != 1:
        raise ValueError(f"{name} must be numbers, or rows of one length, got {shown(value)}")
    return result


def matrix(name: str, value: Any) -> float | list[list[float]]:
    """A number, or a square of them. In text, semicolons separate the rows."""
    if isinstance(value, str) and ";" in value:
        value = value.split(";")
    if not isinstance(value, list):
        return number(name, value)
    square = [vector(name, row) for row in value]
    if any(len(row) != len(square) for row in square):
        raise ValueError(f"{name} must be one number or a square matrix, got {shown(value)}")
    return square


def whole(name: str, value: Any, most: int) -> int:
    result = number(name, value)
    if not (result.is_integer() and 1 <= result <= most):
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}, got {shown(value)}")
    return int(result)


def choice(name: str, value: Any, known: Collection[str]) -> str:
    """One of the known names, in any case, and with hyphens, underscores or neither."""

    def folded(text: object) -> str:
        return re.sub(r"[-_\s]", "", str(text)).lower()

    by_letters = {folded(item): item for item in known}
    if folded(value) in by_letters:
        return by_letters[folded(value)]
    near = difflib.get_close_matches(folded(value), by_letters, 1)
    remedy = f"did you mean {by_letters[near[0]]}?" if near else f"use {', '.join(known)}"
    raise ValueError(f"unknown {name} {shown(value)}; {remedy}")
