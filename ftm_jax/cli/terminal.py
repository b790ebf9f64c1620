"""What the command shows: results on stdout; errors, warnings and progress on stderr."""

import json
import math
import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..storage.values import counted as counted

_LONGEST_MESSAGE = 1000
_KEYWORD = re.compile(r" \(\w+=\)")  # the library's spelling of a flag, as in "--spot (spot=)"


def plain(text: object) -> str:
    """On one line, with nothing that a terminal would act on or that it cannot encode."""
    line = "".join(filter(str.isprintable, " ".join(str(text).split())))
    encoding = sys.stdout.encoding or "utf-8"
    return line.encode(encoding, "replace").decode(encoding)


def tell(kind: str, message: str) -> None:
    print(f"ftm: {kind}: {_KEYWORD.sub('', plain(message))[:_LONGEST_MESSAGE]}", file=sys.stderr)


def warn(message: str) -> None:
    tell("warning", message)


def say(*lines: str) -> None:
    for line in lines:
        print(_KEYWORD.sub("", plain(line)))


def paragraphs(*texts: str) -> None:
    for text in texts:
        say("", *textwrap.wrap(text, 96))


def figure(value: float | None, digits: int = 6) -> str:
    return f"{value + 0.0:.{digits}g}" if value is not None and math.isfinite(value) else "n/a"


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], words: Sequence[int] = (0,)
) -> None:
    """The columns that `words` lists are set to the left, and those of numbers to the right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, name in enumerate(header):
        grid.add_column(plain(name), justify="left" if place in words else "right", no_wrap=True)
    for row in rows:
        grid.add_row(*map(plain, row))
    # Fitting the table to a narrow terminal would cut digits off.
    console = Console(markup=False, highlight=False, emoji=False, width=100_000)
    with console.capture() as capture:
        console.print(grid)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: dict[str, Any]) -> None:
    """JSON has no NaN or infinity, so those become null."""
    print(json.dumps(_strict(result), indent=2, allow_nan=False))


def shows_progress() -> bool:
    return sys.stderr.isatty()


@contextmanager
def progress(task: str) -> Iterator[Callable[..., None]]:
    """A bar on a terminal, which pulses until it is called with (done, total[, task])."""
    if not shows_progress():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        job = bar.add_task(task, total=None)
        yield lambda done, total, task=task: bar.update(
            job, completed=done, total=total, description=task, refresh=total is None
        )
