"""`ftm price`."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer

from . import files, options, terminal, terms
from .terminal import figure

_MOST_LINES, _MOST_PREVIEWED = 10, 4
# An error is large if it is past both shares of a row: that of the price, and that of the spot.
_LARGE = ((1e-3, 5e-5), (1e-2, 1e-8))  # 5e-5 is half a cent on 100

UNITS = {
    "price": "the seller's, in the currency of the spot",
    "buyer_price": "the buyer's",
    "error": "estimated, of the seller's price",
    "delta": "per 1 of spot",
    "gamma": "delta per 1 of spot",
    "vega": "per 1.00 of vol (100 points)",
    "vanna": "delta per 1.00 of vol",
    "volga": "vega per 1.00 of vol",
    "theta": "per year that passes",
    "rho": "per 1.00 of rate",
    "borrow_rho": "per 1.00 of borrow rate",
    "dividend_rho": "per 1.00 of dividend yield",
    "correlation": "per 1.00 of correlation",
}


def price(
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
    v0: options.V0 = None,
    kappa: options.Kappa = None,
    theta: options.Theta = None,
    sigma: options.Sigma = None,
    rho: options.Rho = None,
    low: options.Low = None,
    high: options.High = None,
    jumps: options.Jumps = None,
    drift: options.Drift = None,
    correlation: options.Correlation = None,
    date: options.Date = None,
    greeks: options.Order = None,
    tolerance: Annotated[
        float | None,
        typer.Option(metavar="ERROR", help="Refine until each price is within this amount."),
    ] = None,
    json: options.Json = False,
    plot: options.Plot = None,
    device: options.Device = None,
    precision: options.Precision = None,
) -> None:
    """Price a contract or a book, with greeks and an error estimate.

    \b
    ftm price --payoff straddle --strike 100 --spot 100 --vol 0.2 --rate 0.01 \\
        --borrow-rate 0.06 --maturity 2
    """
    given = terms.read(file, context.params)
    labels = given.labels()
    files.check_plot(plot, file)
    if plot is not None and len(labels) > _MOST_LINES:
        raise ValueError(f"--plot draws at most {_MOST_LINES} contracts, got {len(labels)}")
    if tolerance is not None and not 0 < tolerance < float("inf"):
        raise ValueError(f"--tolerance must be a positive amount, got {tolerance:g}")
    if greeks is None:
        greeks = given.usual_order

    from . import cache, runtime
    from .device import is_large

    large = is_large(len(labels), given.assets)
    with runtime.configured(device, precision, large=large, programs=tolerance is None):
        with (
            cache.expecting(given.outline(), greeks, tolerance),
            terminal.progress("Pricing (a new kind of contract compiles first)") as advance,
        ):
            from .valuation import Valuation, within

            market, books = given.build()
            preview = partial(_preview, advance) if terminal.shows_progress() else None
            tell = partial(advance, 0, None)
            found = None if tolerance is None else within(tolerance, books, market, tell)
            valuation = Valuation(
                books, market, greeks, found=found, repeated=plot is not None, preview=preview
            )
            columns = valuation.now()
        if json:
            named = {"contract": labels} | {name: columns.get(name) for name in UNITS}
            terminal.print_json(
                {k: v if given.is_book or v is None else v[0] for k, v in named.items()}
            )
        else:
            _show(labels, columns, given)
        _warn(labels, columns, max(given.spots), tolerance)
        if plot is not None:
            from . import plots

            spots = valuation.spots_to_draw()
            with terminal.progress("Drawing") as advance:
                curves = valuation.against(spots, advance)
            plots.save(plots.profile(spots, curves, labels, given.spots), plot)


def _preview(advance: Callable[..., None], prices: Any) -> None:
    shown = ", ".join(map(figure, prices[:_MOST_PREVIEWED])) + ", ..." * (
        len(prices) > _MOST_PREVIEWED
    )
    advance(0, None, f"Price{'s' * (len(prices) > 1)} {shown}; the rest follows")


def _show(labels: list[str], columns: dict[str, Any], given: terms.CommandTerms) -> None:
    import numpy as np

    one_rate = "borrow_rate" not in given.market
    rows = []
    for name, unit in UNITS.items():
        if name not in columns or (name == "borrow_rho" and one_rate):
            continue
        unit = unit.replace("of vol", "of √v0") if "v0" in given.market else unit
        for place in np.ndindex(columns[name].shape[1:]):
            if len(place) == 2 and place[0] + (name == "correlation") > place[1]:
                continue  # both matrices are symmetric
            assets = f"[{','.join(str(i + 1) for i in place)}]" if place else ""
            cells = [figure(x[place], 2 if name == "error" else 6) for x in columns[name]]
            rows.append(
                [name + assets, *cells, "" if sum(place) > (name == "correlation") else unit]
            )
    if not given.is_book:
        terminal.say(labels[0], "")
        terminal.table(["", "value", "unit"], rows, words=(0, 2))
        return
    names, *by_contract, _ = zip(*rows, strict=True)
    terminal.table(
        ["contract", *names],
        ([label, *row] for label, row in zip(labels, by_contract, strict=True)),
    )
    terminal.say("", "Greeks are the seller's, per year and per 1.00 of spot, vol or rate.")


def _warn(labels: list[str], columns: dict[str, Any], spot: float, tolerance: float | None) -> None:
    import numpy as np

    def among(flagged: Any) -> str:
        more = f" and {flagged.sum() - 1} more" if flagged.sum() > 1 else ""
        return labels[flagged.argmax()] + more

    value, error = columns["price"], columns["error"]
    if (unknown := ~np.isfinite(error)).any():
        terminal.warn(f"the error cannot be estimated for {among(unknown)}; check the price")
    limits = [np.maximum(of_price * abs(value), of_spot * spot) for of_price, of_spot in _LARGE]
    large = ~unknown & (error > (tolerance or np.min(limits, axis=0)))
    if large.any():
        terminal.warn(
            f"the error estimate is large, {figure(error[large][0], 2)} on a price of "
            f"{figure(value[large][0])}, for {among(large)}; --tolerance can reduce it"
        )
    if (lacking := ~np.isfinite(columns["buyer_price"])).any():
        terminal.warn(f"the buyer's price cannot be resolved for {among(lacking)}")
