"""QuantLib's least-squares Monte Carlo, after Longstaff and Schwartz, for the Bermudan max-call.

Its American option can be exercised at the steps alone, which are the Bermudan's dates. The basis
is its default, of order 2: order 3 takes three times as long and is no nearer.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import QuantLib as ql

from .problems import EXERCISES, Row, Rung, Terms
from .quantlib import TODAY, process


def _price(terms: Terms, paths: int, seed: int) -> float:
    assets = [process(spot, terms.vol, terms.dividend, terms.rate) for spot in terms.spot]
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, terms.strike))
    exercise = ql.AmericanExercise(TODAY, TODAY + round(360 * terms.maturity))
    option = ql.BasketOption(payoff, exercise)
    option.setPricingEngine(
        ql.MCAmericanBasketEngine(
            ql.StochasticProcessArray(assets, np.eye(len(assets)).tolist()),
            "pseudorandom",
            timeSteps=EXERCISES,
            antitheticVariate=True,
            requiredSamples=paths,
            nCalibrationSamples=paths // 4,
            seed=seed + 1,  # 0 would seed it from the clock
        )
    )
    return option.NPV()


def ladder(row: Row, contestant: str) -> Iterator[Rung]:
    # Fewer paths are over 1% off, and would use up the cap before it gave a useful bound.
    for paths in (2**n for n in range(16, 21)):
        yield Rung(f"{paths:,} pairs of paths", partial(_price, row.terms, paths), random=True)
