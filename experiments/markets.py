"""Time to reach an error in markets that are not flat, against QuantLib's finite differences.

    python -m experiments.markets [--only NAME ...]

Each side climbs its ladders of settings. A setting counts if it and the next one are within the
error on all three strikes, and the quickest that counts is shown.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import QuantLib as ql
from rich.console import Console

import ftm_jax as ftm
from ftm_jax.tracing.compiling import compiler_options
from tests.references import one_factor
from tests.references.diffusions import heston_put

from ._study import table

STRIKES = (90.0, 100.0, 110.0)
SPOT, RATE, VOL = 100.0, 0.05, 0.25
HESTON = (0.04, 1.5, 0.04, 0.8, -0.7)  # 2 kappa theta / sigma² is 0.19
DROPS = ((0.2, 2.0, 0.0), (0.8, 2.5, 0.0))
LEVELS = np.array([10.0, 60, 80, 90, 100, 110, 120, 150, 1000])
SMILE = np.array([0.4, 0.4, 0.31, 0.26, 0.22, 0.19, 0.2, 0.24, 0.24])
_MOST_SECONDS = 2.0  # a ladder ends once a price takes longer
_TODAY, _YEAR = ql.Date(1, 1, 2020), ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = _TODAY

Pricer = Callable[[float], float]
Ladder = Iterable[tuple[str, Pricer]]


def _curve(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, _YEAR))


def _market() -> tuple[Any, Any, Any]:
    return ql.QuoteHandle(ql.SimpleQuote(SPOT)), _curve(0), _curve(RATE)


def _flat() -> Any:
    return ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(_TODAY, ql.NullCalendar(), VOL, _YEAR)
    )


def _with_dividends(steps: int, nodes: int) -> Any:
    dates = [_TODAY + round(365 * t) for t, *_ in DROPS]
    paid = ql.DividendVector(dates, [cash for _, cash, _ in DROPS])
    return ql.FdBlackScholesVanillaEngine(
        ql.BlackScholesMertonProcess(*_market(), _flat()), paid, steps, nodes
    )


def _local(steps: int, nodes: int) -> Any:
    """QuantLib's surface is linear in the spot, so it gets enough levels to match ours."""
    levels = np.unique(np.append(np.geomspace(LEVELS[0], LEVELS[-1], 2000), LEVELS).round(8))
    column = np.interp(np.log(levels), np.log(LEVELS), SMILE)
    values = ql.Matrix(np.column_stack([column, column]).tolist())
    surface = ql.FixedLocalVolSurface(_TODAY, [1e-9, 2.0], levels.tolist(), values, _YEAR)
    surface.enableExtrapolation()
    process = ql.GeneralizedBlackScholesProcess(
        *_market(), _flat(), ql.LocalVolTermStructureHandle(surface)
    )
    return ql.FdBlackScholesVanillaEngine(
        process, steps, nodes, 2, ql.FdmSchemeDesc.Douglas(), True
    )


def _heston(steps: int, nodes: int) -> Any:
    spot, dividend, rate = _market()
    model = ql.HestonModel(ql.HestonProcess(rate, dividend, spot, *HESTON))
    return ql.FdHestonVanillaEngine(model, steps, nodes, nodes // 2)


def _theirs(engine: Any, american: bool, strike: float) -> float:
    end = _TODAY + 365
    exercise = ql.AmericanExercise(_TODAY, end) if american else ql.EuropeanExercise(end)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
    option.setPricingEngine(engine)
    return option.NPV()


def _heston_american(strike: float) -> float:
    """Its premium over the European, extrapolated in the steps, is added to the exact European."""
    premiums = [
        _theirs(_heston(steps, 200), True, strike) - _theirs(_heston(steps, 200), False, strike)
        for steps in (200, 400)
    ]
    return heston_put(SPOT, strike, 1, RATE, *HESTON) + 2 * premiums[1] - premiums[0]


def _by_differences(model: one_factor.Model, american: bool, strike: float) -> float:
    deal = one_factor.Deal(lambda spot: np.maximum(strike - spot, 0), 1, american=american)
    return one_factor.price(model, deal, density=80 if american else 400)


class Row(NamedTuple):
    error: float
    american: bool
    market: Any
    reference: Pricer
    settings: list[tuple[Any, int]]  # our orders and steps
    engine: Callable[[int, int], Any]
    shapes: tuple[float, ...]  # QuantLib's steps for each node


def rows() -> dict[str, Row]:
    heston = ftm.Heston(SPOT, *HESTON, RATE)
    paying = ftm.BlackScholes(
        SPOT, VOL, RATE, discrete_dividends=ftm.Dividends(*np.transpose(DROPS))
    )
    smile = one_factor.Model(SPOT, lambda t, s: np.interp(np.log(s), np.log(LEVELS), SMILE), RATE)
    return {
        "heston": Row(
            1e-4,
            False,
            heston,
            lambda strike: heston_put(SPOT, strike, 1, RATE, *HESTON),
            [((32, 24), 16), ((32, 32), 24), ((40, 32), 32), ((48, 40), 40)],
            _heston,
            (0.25, 0.5),
        ),
        "heston-american": Row(
            5e-4,
            True,
            heston,
            _heston_american,
            [((32, 24), 16), ((40, 24), 24), ((48, 32), 32), ((56, 40), 48)],
            _heston,
            (1, 2),
        ),
        **{
            name: Row(
                error,
                True,
                paying,
                partial(_by_differences, one_factor.Model(SPOT, VOL, RATE, drops=DROPS), True),
                [(56, 24), (64, 32), (80, 48), (96, 64), (112, 96), (144, 144), (176, 192)],
                _with_dividends,
                (1, 2, 4),
            )
            for name, error in (("dividends", 1e-4), ("dividends-finely", 1e-5))
        },
        "local-vol": Row(
            2e-5,
            False,
            ftm.LocalVol(SPOT, ftm.Surface([1], LEVELS, [SMILE]), RATE),
            partial(_by_differences, smile, False),
            [(48, 8), (56, 12), (64, 16), (80, 24), (112, 32)],
            _local,
            (0.125, 0.25, 0.5),
        ),
    }


def _ours(row: Row, method: ftm.Method | None) -> Pricer:
    def value(strike: Any, market: Any) -> Any:
        return ftm.price(
            (ftm.American if row.american else ftm.European)(ftm.Put(strike), 1), market, method
        )

    compiled = jax.jit(value, compiler_options=compiler_options())
    return lambda strike: float(compiled(strike, row.market))


def _our_ladder(row: Row) -> Iterator[tuple[str, Pricer]]:
    for order, steps in row.settings:
        spacing = (0.5, 0.5 if row.american else 0)
        method = ftm.Method(ftm.MarkovChaos(order), steps, spacing=spacing)
        yield f"order {order}, {steps} steps", _ours(row, method)


def _their_ladder(row: Row, shape: float) -> Iterator[tuple[str, Pricer]]:
    for nodes in (round(25 * 2 ** (rung / 2)) for rung in range(20)):
        steps = max(round(shape * nodes), 4)
        yield (
            f"{nodes} nodes, {steps} steps",
            partial(_theirs, row.engine(steps, nodes), row.american),
        )


class Result(NamedTuple):
    seconds: float
    error: float
    setting: str


def measured(setting: str, pricer: Pricer, expected: np.ndarray) -> Result:
    prices, times = [], []
    for strike in STRIKES * 5:  # the median leaves the compilation out
        start = time.perf_counter()
        prices.append(pricer(strike))
        times.append(time.perf_counter() - start)
        if len(times) % len(STRIKES) == 0 and sum(times[1:]) > 0.5:
            break
    error = np.abs(np.array(prices[: len(STRIKES)]) / expected - 1).max()
    return Result(float(np.median(times)), float(error), setting)


def climbed(ladder: Ladder, expected: np.ndarray, error: float) -> Result:
    """The first setting that counts. If there is none, the last that was tried."""
    results: list[Result] = []
    for setting, pricer in ladder:
        results.append(measured(setting, pricer, expected))
        if len(results) > 1 and max(each.error for each in results[-2:]) <= error:
            return results[-2]
        if results[-1].seconds > _MOST_SECONDS:
            break
    return results[-1]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    every = rows()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=every, default=every)
    lines = []
    for name in parser.parse_args().only:
        row = every[name]
        expected = np.array([row.reference(strike) for strike in STRIKES])
        ours = climbed(_our_ladder(row), expected, row.error)
        default = measured("the default", _ours(row, None), expected)
        theirs = min(
            (climbed(_their_ladder(row, shape), expected, row.error) for shape in row.shapes),
            key=lambda result: (max(result.error, row.error), result.seconds),
        )
        for who, result in (("QuantLib", theirs), ("ours", ours), ("ours", default)):
            figures = f"{result.error:.1e}", f"{1e3 * result.seconds:.3g}"
            lines.append(
                [name, who, result.setting, *figures, f"{theirs.seconds / result.seconds:.3g}"]
            )
    headings = ["Case", "Solver", "Setting", "Error", "ms", "Times as fast"]
    Console(width=100).print(table("Against QuantLib's finite differences", headings, lines))


if __name__ == "__main__":
    main()
