"""The flags that commands share. Numbers arrive as text, and are read with those of a file."""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer


class Devices(enum.StrEnum):
    cpu = "cpu"
    gpu = "gpu"
    tpu = "tpu"


class Precisions(enum.StrEnum):
    double = "double"
    single = "single"


def text(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


Text = str | None
File = Annotated[
    Path | None,
    typer.Argument(metavar="FILE", help="A TOML file of terms. Flags override it."),
]
Payoff = Annotated[
    Text,
    text(
        "PAYOFF",
        "call, put, straddle, digital-call, digital-put, or a formula such as "
        "'call(95) - 2*call(105)' or 'best-of(call)'.",
        "--payoff",
    ),
]
Strike = Annotated[Text, text("X[,X..]", "The strike. A list makes a book.")]
Maturity = Annotated[Text, text("T[,T..]", "In years. A list makes a book.")]
Style = Annotated[Text, text("NAME", "european (default), american, bermudan, asian or knock-out.")]
Dates = Annotated[Text, text("T,T..", "Exercise, fixing or barrier dates, in years.")]
Periods = Annotated[Text, text("N", "In place of --dates: N even dates up to --maturity.")]
Average = Annotated[Text, text("NAME", "Of an Asian: arithmetic (default) or geometric.")]
Lower = Annotated[Text, text("X[,X..]", "The lower barrier of a knock-out.")]
Upper = Annotated[Text, text("X[,X..]", "The upper barrier of a knock-out.")]
Weights = Annotated[Text, text("W,W..", "Pay on the basket with these weights.")]
Spot = Annotated[Text, text("X[,X..]", "The price of each asset.")]
Vol = Annotated[Text, text("X[,X..]", "Volatility per year, as 0.2 or 20%.")]
Rate = Annotated[Text, text("X", "What cash earns, continuously compounded.")]
BorrowRate = Annotated[Text, text("X", "What borrowed cash costs. By default, --rate.")]
Dividend = Annotated[Text, text("X[,X..]", "The dividend yield. By default, 0.")]
Drift = Annotated[Text, text("X[,X..]", "Moves paths, not prices. By default, rate - dividend.")]
Correlation = Annotated[Text, text("X", "One number for all pairs, or rows: '1,0.3;0.3,1'.")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
Plot = Annotated[Path | None, text("FILE", "Draw the result in a .png, .svg or .pdf file.")]
Device = Annotated[Devices | None, typer.Option(help="By default, the best that JAX finds.")]
Precision = Annotated[Precisions, typer.Option(help="Of floating-point numbers.")]
