"""QuantLib's engines for baskets, Asians and Americans.

Options are built beforehand, so that only `recalculate` is timed.

QuantLib counts whole days. A price depends on time only through rate · t and vol² · t, so the clock
is stretched until a day is as short as a bump. Its Sobol points are not scrambled, and no seed
changes them in so few dimensions.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import QuantLib as ql

from .problems import FIXINGS, Row, Rung, Terms, bumps

_STRETCH = 100
_DAYS = 360 * _STRETCH  # in a year
_BUMP = 1 / _DAYS
TODAY, YEAR = ql.Date(1, 1, 1950), ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY

Engine = Callable[[list[Any], Any], Any]  # from the processes and their correlation


def curve(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, YEAR))


def process(spot: float, vol: float, dividend: float, rate: float, stretch: float = 1) -> Any:
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol / stretch**0.5, YEAR)
    return ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(spot),
        curve(dividend / stretch),
        curve(rate / stretch),
        ql.BlackVolTermStructureHandle(surface),
    )


def _option(engine: Engine, terms: Terms, elapsed: float) -> Any:
    def date(share: float) -> Any:
        return TODAY + round((share * terms.maturity - elapsed) * _DAYS)

    assets = np.column_stack([terms.spot, terms.vol, terms.dividend]).tolist()
    processes = [process(*asset, terms.rate, _STRETCH) for asset in assets]
    # QuantLib factors the matrix by eigenvectors. Equal eigenvalues would let a bump turn them
    # at will, and so change the paths; a negligible tilt keeps them apart.
    tilt = 1e-7 * np.outer(*2 * [np.arange(len(assets))]) / len(assets)
    correlation = np.where(np.eye(len(assets)), 1.0, (terms.correlation or 0.0) + tilt)
    call, exercise = ql.PlainVanillaPayoff(ql.Option.Call, terms.strike), ql.EuropeanExercise
    if terms.kind == "basket":
        payoff = ql.AverageBasketPayoff(call, terms.weights.tolist())
        option = ql.BasketOption(payoff, exercise(date(1)))
    elif terms.kind == "asian":
        dates = [date(k / FIXINGS) for k in range(1, FIXINGS + 1)]
        option = ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic, 0.0, 0, dates, call, exercise(dates[-1])
        )
    else:
        put = ql.PlainVanillaPayoff(ql.Option.Put, terms.strike)
        option = ql.VanillaOption(put, ql.AmericanExercise(TODAY, date(1)))
    option.setPricingEngine(engine(processes, ql.Matrix(correlation.tolist())))
    return option


def _sobol(kind: str, paths: int, processes: list[Any], correlation: Any) -> Any:
    """Antithetic paths double the time and leave the error as it is."""
    if kind == "asian":
        return ql.MCLDDiscreteArithmeticAPEngine(
            processes[0], brownianBridge=True, controlVariate=True, requiredSamples=paths
        )
    together = ql.StochasticProcessArray(processes, correlation)
    return ql.MCLDEuropeanBasketEngine(together, timeSteps=1, requiredSamples=paths)


def _choi(kind: str, fineness: float, processes: list[Any], correlation: Any) -> Any:
    if kind == "asian":
        return ql.ChoiAsianEngine(processes[0], fineness)
    return ql.ChoiBasketEngine(processes, correlation, fineness)


def _fixed_point(scheme: Any, processes: list[Any], correlation: Any) -> Any:
    return ql.QdFpAmericanEngine(processes[0], scheme)


def _engines(kind: str, contestant: str) -> dict[str, Engine]:
    match contestant:
        case "sobol":
            counts = [2**n - 1 for n in range(9, 22)]
            return {f"{paths:,} points": partial(_sobol, kind, paths) for paths in counts}
        case "choi":
            return {f"λ = {x}": partial(_choi, kind, x) for x in (2, 3, 4, 5, 6, 7, 8, 10, 12, 16)}
    light = ((3, 1, 3, 7), (3, 1, 4, 11), (5, 1, 4, 15), (5, 2, 5, 19))
    schemes = {f"Legendre {sizes}": ql.QdFpLegendreScheme(*sizes) for sizes in light}
    for name in ("fastScheme", "accurateScheme", "highPrecisionScheme"):
        schemes[name] = getattr(ql.QdFpAmericanEngine, name)()
    return {label: partial(_fixed_point, scheme) for label, scheme in schemes.items()}


def rung(label: str, option: Callable[..., Any], row: Row, own_delta: bool = False) -> Rung:
    """Greeks are one-sided differences on the same points: one more price for each.

    `option` takes terms and an elapsed time. An engine on a grid has its `own_delta`.
    """
    contracts = row.terms.contracts()
    greeks = tuple(name for name in row.greeks if not (own_delta and name == "spot"))
    moved = [[option(*move(_BUMP)) for _, move in bumps(terms, greeks)] for terms in contracts]
    options = [[option(terms, 0.0) for terms in contracts], *zip(*moved, strict=True)]

    def run(seed: int) -> np.ndarray:
        for each in chain(*options):
            each.recalculate()
        prices, *bumped = ([each.NPV() for each in some] for some in options)
        deltas = [each.delta() for each in options[0]] if greeks != row.greeks else []
        return np.hstack([prices, deltas, *(np.subtract(x, prices) / _BUMP for x in bumped)])

    return Rung(label, run, share=len(contracts) / row.terms.size)


def ladder(row: Row, contestant: str) -> Iterator[Rung]:
    for label, engine in _engines(row.terms.kind, contestant).items():
        yield rung(label, partial(_option, engine), row)
