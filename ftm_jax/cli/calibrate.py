"""`ftm calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from ..storage import market_terms, values
from . import files, options, terminal
from .options import Text, text

_MODELS = ("black-scholes", "local-vol", "heston", "merton", "bates")


def calibrate(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="Quotes, as CSV, JSON, Parquet, xlsx or ods, packed or not."
        ),
    ],
    model: Annotated[
        Text, text("NAME", f"One of {', '.join(_MODELS)}. By default, the first.")
    ] = None,
    save: Annotated[
        Path | None, text("FILE", "Write the fitted market, for price and risk.")
    ] = None,
    spot: Annotated[Text, text("X", "Gives or replaces the underlying's price.")] = None,
    date: Annotated[Text, text("DAY", "Gives the quote date and any time, or chooses one.")] = None,
    expiry: Annotated[Text, text("DAY", "Gives the expiry, or chooses one.")] = None,
    expiry_time: Annotated[
        Text, text("HH:MM", "The time of day at which the options expire.")
    ] = None,
    kind: Annotated[Text, text("call|put", "Gives the type, or keeps one.", "--type")] = None,
    root: Annotated[Text, text("NAME", "Keeps one underlying or series, such as SPXW.")] = None,
    sheet: Annotated[Text, text("NAME", "A workbook's sheet, or an archive's file.")] = None,
    column: Annotated[
        list[str] | None, text("MEANING=HEADER", "Names a column, as in strike=K. Repeatable.")
    ] = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    strike_scale: Annotated[Text, text("X", "Multiplies the strikes.")] = None,
    price_scale: Annotated[Text, text("X|underlying", "Multiplies the prices.")] = None,
    rate: Annotated[Text, text("X", "Fixes the rate, as 4% or a curve 0.5:4%,1:3%.")] = None,
    dividend: Annotated[Text, text("X", "Fixes the dividend yield, likewise.")] = None,
    discrete_dividends: options.DiscreteDividends = None,
    american: options.American = None,
    fit_borrow_rate: Annotated[
        bool, typer.Option("--fit-borrow-rate", help="Fit the borrowing rate to the spreads.")
    ] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Tell how each column was read.")
    ] = False,
    json: options.Json = False,
    plot: options.Plot = None,
    csv: Annotated[
        Path | None, text("FILE", "Write each quote's fit to this file.", "--csv")
    ] = None,
    device: options.Device = None,
    precision: options.Precision = None,
) -> None:
    """Fit a market to an option chain.

    Flags are needed only for what the file lacks; an error names the one to give.
    """
    spot_given, strike_factor = _number("--spot", spot), _number("--strike-scale", strike_scale)
    given = {
        name: market_terms.READERS["rate"](f"--{name}", value)
        for name, value in (("rate", rate), ("dividend", dividend))
        if value is not None
    }
    columns = _mapping(column or [])
    model = values.choice("--model", _MODELS[0] if model is None else model, _MODELS)
    paid = discrete_dividends and market_terms.READERS["discrete_dividends"](
        "--discrete-dividends", discrete_dividends
    )
    files.check_plot(plot, file, csv, save)
    files.check_writable("--csv", csv, file, save)
    files.check_writable("--save", save, file)

    from ..calibration.chain import calibrate_chain
    from ..pricing.markets.dividends import Dividends
    from ..quotes import read_quotes
    from ..storage.market_file import write_market
    from . import chain_report, runtime

    with runtime.configured(device, precision), terminal.progress("Reading") as advance:
        quotes = read_quotes(
            file,
            spot=spot_given,
            date=date,
            expiry=expiry,
            expiry_time=expiry_time,
            type=kind,
            root=root,
            columns=columns,
            sheet=sheet,
            date_order=date_order,
            decimal=decimal,
            strike_scale=strike_factor,
            price_scale=price_scale,
        )
        fit = calibrate_chain(
            quotes,
            **{name: market_terms.curved(f"--{name}", x) for name, x in given.items()},
            american=american,
            fit_borrow_rate=fit_borrow_rate,
            progress=lambda stage, done, total: advance(done, total, f"Fitting {stage}"),
            model=model,
            discrete_dividends=Dividends(**paid) if paid else None,
        )
        if save is not None:
            write_market(fit.market, save)
        if plot is not None:
            from . import chain_plot, plots

            advance(0, None, "Drawing")
            names = chain_report.expiry_names(fit)
            plots.save(chain_plot.smiles(quotes, fit, names, terminal.plain(file.name)), plot)
    if json:
        terminal.print_json(chain_report.summary(quotes, fit))
    else:
        chain_report.show(quotes, fit, verbose)
    if csv is not None:
        files.write(csv, chain_report.by_quote(quotes, fit))


def _number(flag: str, value: str | None) -> float | None:
    return None if value is None else values.number(flag, value)


def _mapping(pairs: list[str]) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for pair in pairs:
        meaning, equals, header = pair.partition("=")
        if not equals:
            raise ValueError(f"--column takes MEANING=HEADER, as in strike=K, got {pair!r}")
        if mapping.setdefault(meaning.strip().lower(), header) != header:
            raise ValueError(f"--column names two headers for {meaning!r}")
    return mapping
