"""What the studies of the paper share: where they write, and how they show progress."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table

Item = TypeVar("Item")

CITATION = (
    "Wang, Wang and Zhang, “Numerical Analysis on Backward Stochastic Differential Equations by "
    "Finite Transposition Method”"
)
OUTPUT = Path(__file__).with_name("output")


def tracked(items: Sequence[Item], description: str) -> Iterator[Item]:
    """The bar redraws only between items, so that it does not disturb their timing."""
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), auto_refresh=False) as progress:
        task = progress.add_task(description, total=len(items))
        for item in items:
            progress.refresh()
            yield item
            progress.advance(task)


def table(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    result = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, collapse_padding=True)
    for heading in headings:
        result.add_column(heading, justify="right")
    for row in rows:
        result.add_row(*row)
    return result


def publish(name: str, parts: Sequence[Table | str], figure: Figure) -> None:
    """Print the tables, and save them and the figure."""
    OUTPUT.mkdir(exist_ok=True)
    text, image = OUTPUT / f"{name}.txt", OUTPUT / f"{name}.png"
    console = Console(record=True, width=100, highlight=False, markup=False)
    for part in parts:
        console.print(part)
    console.save_text(str(text))
    figure.savefig(image, dpi=150)
    console.print(f"Saved {text} and {image}")
