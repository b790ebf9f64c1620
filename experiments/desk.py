"""Times of a desk's morning: the report, the risk to the quotes, and large portfolios.

python -m experiments.desk [report] [quotes] [large]
"""

import dataclasses
import resource
import sys
import time

import jax
import numpy as np

import ftm_jax as ftm
from experiments._timing import seconds
from ftm_jax.calibration.own_quotes import own_fit
from ftm_jax.cli import risk_report
from tests.markets import positions
from tests.references.quantlib import greeks_by_differences

FLAT = {"spot": 100.0, "vol": 0.25, "rate": 0.05, "dividend": 0.02}
PEER_SIZE, PEER_SAMPLE = 400, 100  # with so many nodes and steps, QuantLib is within about 5e-4


def desk():
    market = dataclasses.replace(ftm.read_market(positions.MARKET_FILE), date=positions.TODAY)
    return ftm.read_positions(positions.MARKET_FILE.with_name("positions.csv")), market


def report():
    held, market = desk()
    ladder = [-0.1, -0.05, 0, 0.05, 0.1], None, 0
    for name in ("cold", "warm"):
        marks = {}

        def advance(done, total, task, marks=marks):
            marks.setdefault(task.split()[0], time.perf_counter())

        total = seconds(lambda a=advance: risk_report.of(held, market, None, None, 2, ladder, a))
        stages = zip(marks, np.diff([*marks.values(), time.perf_counter()]), strict=True)
        print(f"report, {name}: {total:.1f} s;", ", ".join(f"{k} {x:.1f}" for k, x in stages))


def quotes():
    held, market = desk()
    fit = own_fit(market.in_years(), np.array([371 / 365]), lambda *_: None)[1]
    fit = dataclasses.replace(fit, market=dataclasses.replace(fit.market, date=market.date))
    tasks = (lambda: ftm.price(held, fit.market)), (lambda: fit.quote_risk(held))
    value, risk = (min(seconds(task) for _ in range(3)) for task in tasks)
    print(f"a valuation {value:.2f} s; the risk to all quotes {risk / value:.1f} times that")


def large():
    rng = np.random.default_rng(0)
    terms = [
        (rng.choice(["call", "put"]), rng.uniform(70, 130), rng.integers(7, 730) / 365, n % 2)
        for n in range(10_000)
    ]
    payoffs, styles = {"call": ftm.Call, "put": ftm.Put}, (ftm.European, ftm.American)
    pairs = [(1, styles[early](payoffs[kind](k), t)) for kind, k, t, early in terms]
    market, (spot, vol, rate, dividend) = ftm.BlackScholes(**FLAT), FLAT.values()

    def peer():
        return [
            greeks_by_differences(kind, spot, k, vol, rate, t, dividend, early, PEER_SIZE)
            for kind, k, t, early in terms[:PEER_SAMPLE]
        ]

    def ours(count):
        held = ftm.Portfolio(pairs[:count])
        return min(seconds(lambda: ftm.risk(held, market, order=1)) for _ in range(2))

    theirs, small, big = seconds(peer) * 1000 / PEER_SAMPLE, ours(1000), ours(10_000)
    print(f"1,000 positions {small:.1f} s, {theirs / small:.1f} times as fast as QuantLib")
    print(f"10,000 positions take {big / small:.1f} times as long")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in (report, quotes, large):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
