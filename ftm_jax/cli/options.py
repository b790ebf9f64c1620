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
Positions = Annotated[
    Path, typer.Argument(metavar="POSITIONS", help="A CSV, xlsx or TOML file of positions.")
]
MarketFile = Annotated[
    Path, typer.Argument(metavar="MARKET", help="A TOML file, as from ftm calibrate --save.")
]
Root = Annotated[Text, text("NAME", "Keeps the positions on one underlying.")]
Sheet = Annotated[Text, text("NAME", "The sheet that has the positions.")]
Payoff = Annotated[
    Text,
    text(
        "PAYOFF",
        "call, put, straddle, digital-call, digital-put, or a formula such as "
        "'call(95) - 2*call(105)' or 'best-of(call)'. For an exotic, a formula in path such as "
        "'max(max(path) - 105, 0)'.",
        "--payoff",
    ),
]
Strike = Annotated[Text, text("X[,X..]", "The strike. A list makes a book.")]
Maturity = Annotated[Text, text("T[,T..]", "In years, or a date. A list makes a book.")]
Style = Annotated[
    Text,
    text("NAME", "european (default), american, bermudan, barrier, knock-out, asian or exotic."),
]
Dates = Annotated[Text, text("T,T..", "Exercise, fixing or barrier dates, as such or in years.")]
Periods = Annotated[Text, text("N", "In place of --dates: N even dates up to --maturity.")]
Average = Annotated[Text, text("NAME", "Of an Asian: arithmetic (default) or geometric.")]
Lower = Annotated[Text, text("X[,X..]", "The lower barrier.")]
Upper = Annotated[Text, text("X[,X..]", "The upper barrier.")]
Knock = Annotated[Text, text("out|in", "What touching a barrier does. By default, out.")]
Rebate = Annotated[
    Text, text("X[,X..]", "Paid on a knock-out, or at maturity if never knocked in.")
]
Past = Annotated[Text, text("X,X..", "Of an Asian or an exotic: the spots that are already fixed.")]
Weights = Annotated[Text, text("W,W..", "Pay on the basket with these weights.")]
Model = Annotated[
    Text, text("NAME", "black-scholes (default), local-vol, heston or uncertain-vol.")
]
Spot = Annotated[Text, text("X[,X..]", "The price of each asset.")]
Vol = Annotated[
    Text, text("X[,X..]", "Volatility per year, as 0.2 or 20%, or a curve as 0.5:25%,1:20%.")
]
Rate = Annotated[Text, text("X", "What cash earns, continuously compounded, or a curve.")]
BorrowRate = Annotated[Text, text("X", "What borrowed cash costs. By default, --rate.")]
Dividend = Annotated[Text, text("X[,X..]", "The dividend yield. By default, 0.")]
DiscreteDividends = Annotated[Text, text("T:X,T:X..", "Cash, or with % a share of the spot.")]
Levels = Annotated[Text, text("X,X..", "Under local-vol, the spots for each row of --vol.")]
V0 = Annotated[Text, text("X", "Heston's variance now.", "--v0")]
Kappa = Annotated[Text, text("X", "Heston's speed of mean reversion.")]
Theta = Annotated[Text, text("X", "Heston's variance in the long run.")]
Sigma = Annotated[Text, text("X", "Heston's volatility of the variance.")]
Rho = Annotated[Text, text("X", "Heston's correlation of the spot and the variance.")]
Low = Annotated[Text, text("X", "Under uncertain-vol, the least volatility.")]
High = Annotated[Text, text("X", "Under uncertain-vol, the greatest volatility.")]
Jumps = Annotated[
    Text,
    text(
        "KEY=X,..",
        "In the log spot: intensity=0.3,mean=-0.1,std=0.15 for normal ones. Others have "
        "intensity, up, mean_up and mean_down, or lists of intensities and sizes.",
    ),
]
Drift = Annotated[Text, text("X[,X..]", "Moves paths, not prices. By default, rate - dividend.")]
Correlation = Annotated[Text, text("X", "One number for all pairs, or rows: '1,0.3;0.3,1'.")]
Date = Annotated[Text, text("DAY", "The market's, such as 2026-03-13. Other dates count from it.")]
Order = Annotated[
    int | None,
    typer.Option(min=0, max=2, metavar="ORDER", help="Up to this order: 2, or 1 on many assets."),
]
DateOrder = Annotated[Text, text("dmy|mdy|ymd", "For dates like 01/02/25.")]
Decimal = Annotated[Text, text("point|comma", "For numbers like 1,525.")]
American = Annotated[
    bool | None,
    typer.Option("--american/--european", help="By default as the chain says, or European."),
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
Plot = Annotated[Path | None, text("FILE", "Draw the result in a .png, .svg or .pdf file.")]
Device = Annotated[
    Devices | None,
    typer.Option(help="By default the CPU for a small job, and else the best that JAX finds."),
]
Precision = Annotated[
    Precisions | None, typer.Option(help="Of numbers. By default double, and single on a TPU.")
]
