"""Contract terms written in a symbol, and the words for call and put."""

import datetime
import functools
import re
from typing import NamedTuple

from ._dates import read_date
from ._text import Cell, clean, fold

_CALL = "c call calls ce ca kauf kaufoption achat compra 认购 認購 買權 看涨 コール колл"
_PUT = "p put puts pe pa verkauf verkaufsoption vente venta venda 认沽 認沽 賣權 看跌 プット пут"
_SIDES = {
    fold(word): side for side, words in (("call", _CALL), ("put", _PUT)) for word in words.split()
}

_ROOT = r"(?P<root>[A-Z0-9^$][A-Z0-9./_]{0,11}?)"
_STRIKE = r"\$?(?P<strike>\d+(?:[.D]\d+)?)"
_SIDE = r"(?P<side>CALL|PUT|C|P)"
_CASH = r"(?:-USD[TC]?(?:_UM)?)?"
_DAY = (
    r"(?P<day>\d\d?[ -]?[A-Z]{3}[ -]?(?:\d\d){1,2}|\d{8}|\d{6}|\d\d?/\d\d?/\d{2,4}"
    r"|\d{4}-\d\d-\d\d|[A-Z]{3,9} ?\d\d?[,' ]{1,2}(?:\d\d){1,2})"
)
_EITHER = -1000
# Each grammar comes with what to divide its strike by.
_GRAMMARS = [
    (re.compile(pattern), divisor)
    for pattern, divisor in (
        # OCC: SPXW  241220C05000000
        (rf"(?:[A-Z]+:|\.)?{_ROOT} *(?P<day>\d{{6}}){_SIDE}(?P<strike>\d{{8}})(?:\.\w+)?", 1000),
        # Either OCC without the padding, SPX 241220C5000000, or with the plain strike
        (rf"{_ROOT} (?P<day>\d{{6}}){_SIDE}(?P<strike>\d{{4,}})", _EITHER),
        # Month first after an underscore: SPY_122024C500
        (rf"{_ROOT}_(?P<month_first>\d{{6}}){_SIDE}{_STRIKE}", 1),
        # .SPY241220C500
        (rf"[.-]?{_ROOT} ?(?P<day>\d{{6}}){_SIDE}{_STRIKE}", 1),
        # BTC-27DEC24-50000-C, SPY 20DEC24 500 C, SPY|20241220|500.00C
        (rf"{_ROOT}{_CASH}[-_ |]+{_DAY}[-_ |]+{_STRIKE}[-_ |]*{_SIDE}{_CASH}", 1),
        # SPX (SPXW) Dec20'24 5000 CALL @CBOE
        (rf"(?:[A-Z]+ \()?{_ROOT}\)? {_DAY} {_STRIKE} {_SIDE}(?: @[A-Z]+)?", 1),
        # Day first, at the end: C-BTC-50000-271224
        (rf"{_SIDE}-{_ROOT}-{_STRIKE}-(?P<day_first>\d{{6}})", 1),
        # SPX US 12/20/24 C5000 Index
        (rf"{_ROOT}(?: [A-Z]{{2}})? +{_DAY} +{_SIDE} ?{_STRIKE}(?:\.| [A-Z]+)?", 1),
    )
]
# 24 Dec 5000.00 (SPX2420L5000-E): A to L are the months of calls, and M to X those of puts.
_MONTH_LETTER = re.compile(r"\d\d [A-Z]{3} (\d+\.?\d*) \(([A-Z]+\d?)(\d\d)(\d\d)([A-X])\d.*\)")


class Symbol(NamedTuple):
    root: str
    expiry: datetime.date
    strike: float
    is_call: bool
    may_be_whole: bool = False  # its strike is taken in thousandths, but may be as it is written


@functools.lru_cache(maxsize=4096)
def _expiry(day: str) -> datetime.date | None:
    # The symbologies that use slashes all put the month first.
    return read_date(day, "mdy")


def _day(parts: dict[str, str]) -> str:
    if "day" in parts:
        return parts["day"]
    if "day_first" in parts:
        return re.sub(r"(..)(..)(..)", r"\2/\1/\3", parts["day_first"])
    return re.sub(r"(..)(..)(..)", r"\1/\2/\3", parts["month_first"])


def _from_month_letter(text: str) -> Symbol | None:
    if not (match := _MONTH_LETTER.fullmatch(text)):
        return None
    strike, root, year, day, letter = match.groups()
    is_put, month = divmod(ord(letter) - ord("A"), 12)
    expiry = _expiry(f"20{year}-{month + 1}-{day}")
    return Symbol(root, expiry, float(strike), not is_put) if expiry else None


def read_symbol(cell: Cell) -> Symbol | None:
    """The terms in an option's symbol, or None for any other text."""
    text = clean(cell).upper()
    if not 9 < len(text) < 60:
        return None
    for grammar, divisor in _GRAMMARS:
        if (match := grammar.fullmatch(text)) and (expiry := _expiry(_day(match.groupdict()))):
            strike = float(match["strike"].replace("D", ".")) / abs(divisor)
            return Symbol(
                match["root"], expiry, strike, match["side"][0] == "C", divisor == _EITHER
            )
    return _from_month_letter(text)


def read_side(cell: Cell) -> str | None:
    """Which of "call" and "put" the cell names, if either."""
    text = re.sub(r"option d[e']|\b(?:options?|european|american)\b|[\W_]", "", fold(cell))
    return _SIDES.get(text)


def read_exercise(cell: Cell) -> str | None:
    """Which of "european" and "american" the cell names, if either."""
    text = fold(cell)
    if re.fullmatch(r"e|eu|euro|europ\w+.*", text):
        return "european"
    return "american" if re.fullmatch(r"a|amer|ameri[ck]\w+.*", text) else None
