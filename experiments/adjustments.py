"""Times of a portfolio's adjustments, beside repricing its positions with QuantLib on the paths.

python -m experiments.adjustments [thirty] [linear]
"""

import resource
import sys

import jax
import numpy as np

import ftm_jax as ftm
from experiments._timing import seconds
from experiments.desk import desk
from tests.markets import positions
from tests.references.quantlib import american_price

CREDIT = ftm.Credit(0.02, own_hazard=0.01, funding=(0.01, 0.005))
PATHS, DATES, SAMPLE = 2**15, 57, 200  # the first two are those of the solve


def thirty():
    held, market = desk()

    def value(market, credit):
        return ftm.xva(held, market, credit).value

    gradient = jax.jit(jax.grad(value, (0, 1)))
    found = {}
    for name, fn in ("adjustments", value), ("with all first derivatives", gradient):
        cold, found[name] = (seconds(lambda fn=fn: fn(market, CREDIT)) for _ in range(2))
        print(f"{name}: {cold:.0f} s cold, {found[name]:.1f} s warm")

    rng, spot = np.random.default_rng(0), float(market.spot)
    times = rng.uniform(0, max(each.maturity for each in positions.AMERICANS), SAMPLE)
    spots = spot * np.exp(0.18 * times**0.5 * rng.standard_normal(SAMPLE))

    def peer():
        return [
            american_price(own.kind, s, own.strike, 0.18, 0.037, own.maturity - t, 0.012)
            for t, s in zip(times, spots, strict=True)
            for own in positions.AMERICANS
            if own.maturity > t
        ]

    theirs = seconds(peer) * PATHS * DATES / SAMPLE
    print(f"QuantLib, scaled: {theirs:.0f} s, or {theirs / found['adjustments']:.0f} times as long")


def linear():
    market = ftm.BlackScholes(100, 0.25, 0.05)
    for count in (10, 40):
        strikes, ends = np.linspace(80, 120, count), np.resize([0.5, 1.0], count)
        books = ftm.American(ftm.Put(strikes), ends), ftm.European(ftm.Call(strikes), ends)
        held = ftm.Portfolio(zip((1, -1), books, strict=True))
        warm = [seconds(lambda held=held: ftm.xva(held, market, CREDIT)) for _ in range(2)][1]
        print(f"{len(held)} positions, half of them American: {warm:.1f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in (thirty, linear):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
