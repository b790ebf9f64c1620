"""`ftm xva`."""

from typing import Annotated

from ..storage import market_terms, values
from . import files, options, terminal, terms
from .options import Text, text


def xva(
    positions: options.Positions,
    market: options.MarketFile,
    hazard: Annotated[
        Text, text("X", "The counterparty's, as 2%, or a curve as 1:1%,5:2%.")
    ] = None,
    recovery: Annotated[Text, text("X", "What it still pays on default. By default 40%.")] = None,
    own_hazard: Annotated[Text, text("X", "The holder's, or a curve. By default 0.")] = None,
    own_recovery: Annotated[Text, text("X", "The holder's. By default 40%.")] = None,
    funding: Annotated[Text, text("X", "The holder's spread over the rate, or a curve.")] = None,
    lending: Annotated[Text, text("X", "The spread on cash lent. By default --funding.")] = None,
    threshold: Annotated[Text, text("X", "Beyond it, either side posts collateral.")] = None,
    times: Annotated[Text, text("T,T..", "Of the exposure, in years or as dates.")] = None,
    quantile: Annotated[Text, text("X", "Of the peak exposure. By default 95%.")] = None,
    date: options.Date = None,
    root: options.Root = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    json: options.Json = False,
    plot: options.Plot = None,
    device: options.Device = None,
    precision: options.Precision = None,
) -> None:
    """Adjust a portfolio's value for default and funding, and show its exposure.

    \b
    ftm xva positions.csv market.toml --hazard 2% --funding 1% --plot exposure.png
    """
    given = terms.read_market(market, date)
    levels = {"hazard": hazard, "own_hazard": own_hazard, "funding": funding, "lending": lending}
    numbers = {"recovery": recovery, "own_recovery": own_recovery, "threshold": threshold}
    credit = {
        name: read(f"--{name.replace('_', '-')}", x)
        for flags, read in ((levels, market_terms.READERS["rate"]), (numbers, values.number))
        for name, x in flags.items()
        if x is not None
    }
    share = values.number("--quantile", quantile or 0.95)
    wanted = None if times is None else values.schedule("--times", times)
    for name in levels.keys() & credit.keys():
        if not isinstance(level := credit[name], dict) and level >= 1:
            terminal.warn(f"{name} {level:g} means {level:.0%} a year; for {level:g}%, add the %")
    files.check_plot(plot, positions, market)

    from ..portfolio.reading import list_positions
    from . import runtime, xva_report
    from .device import is_large

    with files.named_in_errors(positions):
        listed = list_positions(positions, root, sheet, date_order, decimal)
    settings = runtime.configured(device, precision, large=is_large(listed.size, given.assets))
    with settings, terminal.progress("Reading") as advance:
        with files.named_in_errors(positions):
            portfolio = listed.portfolio()
        credit = {name: market_terms.curved(name, x) for name, x in credit.items()}
        if "lending" in credit:
            credit["funding"] = credit.get("funding", 0.0), credit.pop("lending")
        report = xva_report.of(portfolio, given.build()[0], credit, wanted, share, advance)
        if plot is not None:
            from . import plots

            advance(0, None, "Drawing")
            plots.save(xva_report.picture(report, terminal.plain(positions.name)), plot)
    if json:
        terminal.print_json(xva_report.summary(report))
    else:
        xva_report.show(report)
