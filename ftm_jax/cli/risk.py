"""`ftm risk`."""

from contextlib import suppress
from math import isclose
from pathlib import Path
from typing import Annotated, Any

import typer

from ..storage import values
from . import files, options, terminal, terms
from .options import Text, text

_SPOT_MOVES = "-10%,-5%,0,5%,10%"


def _differences(own: Any, used: Any) -> list[str]:
    """Between a chain as its file has it, and as it is read for the market."""
    notes = []
    if own.date is not None and str(own.date)[:10] != str(used.date)[:10]:
        notes.append(f"The chain is of {own.date}, and is read as of the market's {used.date}.")
    if own.spot is not None and not isclose(own.spot, used.spot, rel_tol=1e-4):
        notes.append(f"The chain has a spot of {own.spot:g}, and is read at {used.spot:g}.")
    return notes


def risk(
    positions: options.Positions,
    market: options.MarketFile,
    chain: Annotated[
        Path | None, text("FILE", "The market's quotes, to which vega is then taken.")
    ] = None,
    date: options.Date = None,
    spot_moves: Annotated[Text, text("X,X..", f"Of the ladder. By default {_SPOT_MOVES}.")] = None,
    vol_moves: Annotated[Text, text("X,X..", "Of the ladder. By default -2%,0,2%.")] = None,
    days: Annotated[Text, text("N", "How many pass in the ladder. By default, 0.")] = None,
    greeks: Annotated[
        int | None,
        typer.Option(
            min=1, max=2, metavar="ORDER", help="Up to this order: 2, or 1 on many assets."
        ),
    ] = None,
    root: options.Root = None,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    chain_root: Annotated[Text, text("NAME", "Keeps one series of the chain.")] = None,
    chain_expiry: Annotated[Text, text("DAY", "Gives the chain's expiry, or chooses one.")] = None,
    chain_type: Annotated[Text, text("call|put", "Gives the chain's type, or keeps one.")] = None,
    american: options.American = None,
    json: options.Json = False,
    csv: Annotated[
        Path | None, text("FILE", "Write each position's greeks to this file.", "--csv")
    ] = None,
    plot: options.Plot = None,
    device: options.Device = None,
    precision: options.Precision = None,
) -> None:
    """Report a portfolio's value, greeks, scenarios, and vega by expiry and strike.

    \b
    ftm risk positions.csv market.toml --chain chain.csv --plot risk.png
    """
    given = terms.read_market(market, date)
    ladder = (
        values.vector("--spot-moves", spot_moves or _SPOT_MOVES),
        None if vol_moves is None else values.vector("--vol-moves", vol_moves),
        values.number("--days", days or 0),
    )
    if chain is not None and given.assets > 1:
        raise ValueError(f"--chain is for a market of one asset, and this has {given.assets}")
    files.check_plot(plot, positions, market, chain, csv)
    files.check_writable("--csv", csv, positions, market, chain)

    from ..portfolio.reading import list_positions
    from ..quotes import read_quotes
    from . import risk_report, risk_tables, runtime
    from .device import is_large

    with files.named_in_errors(positions):
        listed = list_positions(positions, root, sheet, date_order, decimal)
    settings = runtime.configured(device, precision, large=is_large(listed.size, given.assets))
    with settings, terminal.progress("Reading") as advance:
        spelling: Any = {"date_order": date_order, "decimal": decimal}
        with files.named_in_errors(positions):
            portfolio = listed.portfolio()
        quotes, notes = None, []
        if chain is not None:
            with files.named_in_errors(chain):
                chosen: Any = {"root": chain_root, "expiry": chain_expiry, "type": chain_type}
                day, spot = given.market.get("date"), given.spots[0]
                quotes = read_quotes(chain, date=day, spot=spot, **chosen, **spelling)
            with suppress(ValueError):  # it may have no date of its own, or several
                notes = _differences(read_quotes(chain, **chosen, **spelling), quotes)
            if day is None and quotes.date is not None:
                given.market["date"] = quotes.date
        order = greeks or (2 if given.assets <= 3 else 1)
        report = risk_report.of(
            portfolio, given.build()[0], quotes, american, order, ladder, advance
        )
        report = report._replace(notes=(*report.notes, *notes))
        if plot is not None:
            from . import plots, risk_plot

            advance(0, None, "Drawing")
            plots.save(risk_plot.picture(report, terminal.plain(positions.name)), plot)
    if json:
        terminal.print_json(risk_tables.summary(report))
    else:
        risk_tables.show(report)
    if csv is not None:
        files.write(csv, risk_tables.by_position(report))
