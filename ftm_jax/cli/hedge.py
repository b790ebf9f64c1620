"""`ftm hedge`."""

import enum
from typing import Annotated, Any

import typer

from ..storage import market_terms, values
from . import files, options, terminal, terms
from .terminal import counted, figure

_MOST_ASSETS_AT_HIGH_ORDER = 3
_COLUMNS = {"mean": "mean", "std": "std dev", "rms": "rms", "p01": "worst 1%", "p99": "best 1%"}


class Sides(enum.StrEnum):
    seller = "seller"
    buyer = "buyer"


def hedge(
    context: typer.Context,
    file: options.File = None,
    payoff: options.Payoff = None,
    strike: options.Strike = None,
    maturity: options.Maturity = None,
    style: options.Style = None,
    dates: options.Dates = None,
    periods: options.Periods = None,
    average: options.Average = None,
    lower: options.Lower = None,
    upper: options.Upper = None,
    knock: options.Knock = None,
    rebate: options.Rebate = None,
    past: options.Past = None,
    weights: options.Weights = None,
    model: options.Model = None,
    spot: options.Spot = None,
    vol: options.Vol = None,
    rate: options.Rate = None,
    borrow_rate: options.BorrowRate = None,
    dividend: options.Dividend = None,
    discrete_dividends: options.DiscreteDividends = None,
    levels: options.Levels = None,
    low: options.Low = None,
    high: options.High = None,
    drift: options.Drift = None,
    correlation: options.Correlation = None,
    date: options.Date = None,
    side: Annotated[Sides, typer.Option(help="Who hedges.")] = Sides.seller,
    steps: Annotated[
        int | None, options.text("N", "How often to trade. By default 52, and fewer on a path.")
    ] = None,
    paths: Annotated[int, typer.Option(metavar="N", help="How many to simulate.")] = 10_000,
    seed: Annotated[int, typer.Option(min=0, max=2**31 - 1, metavar="N", help="Of the paths.")] = 1,
    json: options.Json = False,
    plot: options.Plot = None,
    device: options.Device = None,
    precision: options.Precision = None,
) -> None:
    """Follow a contract's hedge on simulated paths.

    \b
    ftm hedge --payoff straddle --strike 100 --spot 100 --vol 0.2 --rate 0.01 \\
        --borrow-rate 0.06 --maturity 2 --steps 104
    """
    if model is not None and values.choice("--model", model, market_terms.MODELS) == "heston":
        raise ValueError("hedge takes markets with one factor, so not the model heston")
    given = terms.read(file, context.params)
    if given.is_book:
        raise ValueError("hedge takes one contract, not a book; a payoff may be a sum, though")
    files.check_plot(plot, file)

    import jax

    from ..pricing.hedge import simulate
    from . import runtime
    from .device import is_large

    settings = runtime.configured(device, precision, large=is_large(1, given.assets, paths))
    with settings, terminal.progress("Hedging") as advance:
        market, (contract,) = given.build()
        key = jax.random.key(seed)
        result = simulate(
            contract, market, side=side.value, steps=steps, paths=paths, key=key, progress=advance
        )
    (label,) = given.labels()
    summary = {"hedged": _summary(result.hedged), "unhedged": _summary(result.unhedged)}
    trades = f"{counted(result.steps, 'trade')} on {counted(paths, 'path')}"
    setting = f"{side}'s price {figure(result.price)}; {trades}"
    if json:
        run = {"side": side.value, "price": result.price, "steps": result.steps, "paths": paths}
        terminal.print_json({"contract": label} | run | summary)
    else:
        terminal.say(label, setting, "")
        rows = ([name, *(figure(row[k], 4) for k in _COLUMNS)] for name, row in summary.items())
        terminal.table(["gain", *_COLUMNS.values()], rows)
        terminal.say("", f"The {side}'s gain once the contract is settled, in today's money.")
    if (
        given.contracts[0]["style"] in ("asian", "exotic")
        or given.assets > _MOST_ASSETS_AT_HIGH_ORDER
    ):
        terminal.warn(
            "the holdings of this contract are polynomials of low degree, so its error has a "
            "floor that more trades do not lower"
        )
    if plot is not None:
        from . import plots

        plots.save(plots.replication(result, f"{label}\n{setting}"), plot)


def _summary(gains: Any) -> dict[str, float]:
    import numpy as np

    figures = (
        gains.mean(),
        gains.std(),
        np.sqrt(np.mean(gains**2)),
        *np.percentile(gains, (1, 99)),
    )
    return dict(zip(_COLUMNS, map(float, figures), strict=True))
