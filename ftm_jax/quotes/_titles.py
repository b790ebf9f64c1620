"""Facts in the text around the table: the spot, dates and the exercise style."""

import itertools
import re
from collections.abc import Iterator

from ._dates import dates_in
from ._numbers import is_number
from ._table import Aside, Table
from ._text import flag, fold, listing
from ._vocabulary import label, may_be_code

# The rank of a date with neither a label nor a time of day, which could be an expiry.
BARE = 2
_DOUBTFUL_SPOT = 3  # the rank of "Underlying: 7203"

EXPIRY = re.compile(r"\b(exp(?!ort)|matur|verfall|fallig|echeance|venc|scadenza)[^,;|]*[,;| ]*$")
QUOTED = re.compile(r"\b(as o[fn]|date|datum|stand|quotes?|on|vom|au|du)\b[\W]*(\w+day\W*)?$")
# The day on which a file was saved need not be the day of its quotes.
_SAVED = re.compile(r"\b(export|print|creat|generat|saved|erstellt)(?!.*\bas o[fn]\b)")
# Other days in the life of a stock or a contract.
_EVENT = re.compile(
    r"\b(div(idend\w*)?\b|ex[- ]date|earning|payment|payable|record|deliver|listing|issue|next"
    r"|revis|effective|copyright|prev|prior|first trad|last trading"
    r"|(settlement|value|start|end) da)"
    r"(?!.*\bas o[fn]\b)[^,;|\d]*[,;| ]*$"
)
_VALUE = r"[$€£₹]? ?\d(?:[\d.,']| (?=\d{3}\b))*"
# Without a colon the label must name a price, or "S&P 500" would give a spot.
_LABELLED = re.compile(
    rf"([^\W\d][^\d:=,;|]*?)"
    rf"(?: ?[:=] ?|(?:(?<=spot)|(?<=last)|(?<=price)|(?<=underlying)) )({_VALUE})"
    r"(?= ?$|[;|)]| [a-z(+-]|(?<=[,.]) )"
)
_NAMED = re.compile(rf"underlying[a-z ]*: ?[a-z]+ ({_VALUE})(?= ?$| as o)")
_STYLE = re.compile(
    r"(american|european)[- ](?:style|exercise|options)|(?:style|exercise)\W+(american|european)"
)


def text_of(aside: Aside) -> str:
    return ", ".join(fold(cell) for cell in aside.cells if cell).replace("_", " ")


def is_other_day(words: str) -> bool:
    return bool(_SAVED.search(words) or _EVENT.search(words))


def _titles(table: Table) -> list[Aside]:
    """The lines above the header. Values under a row of labels are joined to their labels."""
    titles = [aside for aside in table.asides if aside.line < table.header_line]
    joined = titles[:1]
    for (_, labels), (line, values) in itertools.pairwise(titles):
        aligned = list(itertools.zip_longest(labels, values, fillvalue=""))
        is_labels = sum(map(bool, labels)) > 1 and not re.search(r"\d\b", " ".join(labels))
        if is_labels and all(name for name, value in aligned if value) and not label(values[0]):
            values = [f"{name}: {value}" for name, value in aligned if value]
        joined.append(Aside(line, values))
    return joined


def asides_of(table: Table) -> list[Aside]:
    titles = _titles(table)
    return titles + table.asides[len(titles) :]


def _margins(table: Table) -> list[Aside]:
    """Titles and footers, without the headings among the quotes."""
    first, last = table.line[0], table.line[-1]
    return [aside for aside in asides_of(table) if not first < aside.line < last][:400]


def _spot_rank(words: str, value: str) -> int | None:
    found = label(words.strip("#:= "))
    if found and found.meaning == "spot":
        return _DOUBTFUL_SPOT if may_be_code(words, [value]) else 0
    return 1 if found and found.meaning == "price" and found.side is None else None


def _spot_candidates(titles: list[Aside]) -> Iterator[tuple[int | None, int, str]]:
    for aside in titles:
        cells = [cell for cell in aside.cells if cell]
        for cell, following in itertools.zip_longest(cells, cells[1:], fillvalue=""):
            for words, value in _LABELLED.findall(fold(cell)):
                # The label may end a sentence, as in "SPX options, spot 5000".
                value = value.rstrip(".,")
                whole, last = _spot_rank(words, value), _spot_rank(words.split()[-1], value)
                yield (
                    last if last in (0, _DOUBTFUL_SPOT) and whole != 0 else whole,
                    aside.line,
                    value,
                )
            if named := _NAMED.search(fold(cell)):
                yield 0, aside.line, named[1]
            if is_number(following) and not is_number(cell):
                yield _spot_rank(cell, following), aside.line, following
        # A ticker line: name, last price, change.
        if (
            len(cells) == 3
            and re.search(r"^\^|\w \(.+\)$", cells[0])
            and all(map(is_number, cells[1:]))
        ):
            yield 2, aside.line, cells[1]


def title_spot(table: Table) -> tuple[float, str, bool] | None:
    """The underlying's price in a title, where it is, and whether it could be a stock's code."""
    found = [(r, line, text) for r, line, text in _spot_candidates(_titles(table)) if r is not None]
    found = [each for each in found if each[0] == min(found)[0]]
    values = {
        float(table.notation.parse([text], f"line {line}")[0]): line for _, line, text in found
    }
    values = {value: line for value, line in values.items() if value > 0}
    if not values:
        return None
    if max(values) > 1.001 * min(values):
        raise ValueError(
            f"the titles give several prices ({listing(values)}); give {flag('spot', 'PRICE')}"
        )
    value, line = next(iter(values.items()))
    return value, f"line {line}", found[0][0] == _DOUBTFUL_SPOT


def _date_rank(before: str, after: str) -> int:
    return 0 if QUOTED.search(before) else 1 if re.match(r".{0,6}\d:\d\d", after) else BARE


def title_dates(table: Table) -> list[tuple[int, int, str]]:
    """Rank, line and text of each date that may be the quotes', the likeliest first."""
    found = sorted(
        (_date_rank(words, text_of(aside).partition(date)[2]), aside.line, date)
        for aside in _margins(table)
        for words, date in dates_in(text_of(aside))
        if not EXPIRY.search(words) and not is_other_day(words)
    )
    # Below the header, a date without a label heads a group or belongs to the small print.
    return [each for each in found if each[0] < BARE or each[1] < table.header_line]


def puts_named_first(table: Table) -> bool:
    """Whether a banner over the header reads "puts ... calls"."""
    above = _titles(table)
    return bool(above and re.search(r"\bputs?\b.*\bcalls?\b", text_of(above[-1])))


def title_exercise(table: Table) -> str | None:
    """The exercise style, if the titles state exactly one."""
    styles = {a or b for aside in _margins(table) for a, b in _STYLE.findall(text_of(aside))}
    return styles.pop() if len(styles) == 1 else None
