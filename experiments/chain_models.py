"""Time the fits of a local volatility and of Heston's model, and a book that shares a sweep.

    python -m experiments.chain_models [FILE ...]

A FILE is a chain that needs no flags. Without any, the chain is made from Heston's formula.
"""

import subprocess
import sys
from functools import partial

import jax
import numpy as np

import ftm_jax as ftm
from tests.calibration import chains

from .benchmark_calibration import report

COLD = """
import sys, time, jax, ftm_jax as ftm
jax.config.update("jax_enable_x64", True)
quotes, fit = ftm.read_quotes(sys.argv[1]), ftm.calibrate_chain
start = time.perf_counter()
fit(quotes, model=sys.argv[2])
print(time.perf_counter() - start)
"""


def book_against_singles(market):
    strikes, maturities = chains.grid(np.linspace(0.1, 1, 10), 100)
    book = ftm.European(ftm.Put(strikes), maturities)
    name = type(market).__name__
    report(f"{name}, one put", lambda: ftm.price(ftm.European(ftm.Put(100), 1), market))
    report(f"{name}, a book of 1,000", lambda: ftm.price(book, market))


def fits(quotes, path=None):
    found = {}
    for model in ("black-scholes", "local-vol", "heston"):
        fit = partial(ftm.calibrate_chain, quotes, model=model)
        report(f"{model}, {len(quotes):,} quotes", fit)
        if path is not None:
            seconds = subprocess.check_output([sys.executable, "-c", COLD, path, model])
            print(f"{'  in a new process, after the imports':<48}{float(seconds):>9.2f}")
        found[model] = fit()
        share = chains.inside(quotes, found[model].by_quote.model_price)
        print(f"  inside their spreads: {share:.1%}")
    print(f"local-vol, at strikes not seen: {chains.unseen_inside(quotes, found['local-vol']):.1%}")


def main(*paths):
    print(f"{'seconds':<48}{'first':>9}{'compiled':>12}")
    for path in paths:
        fits(ftm.read_quotes(path), path)
    if not paths:
        fits(chains.heston(*chains.grid(np.array([0.05, 0.12, 0.22]), 345)))

    for count in (15, 30, 60):
        quotes = chains.heston(*chains.grid(np.geomspace(7 / 365, 2, count), 30))
        fit = partial(ftm.calibrate_chain, quotes, model="local-vol")
        report(f"local-vol, {count} expiries of 60 quotes", fit)

    surface = ftm.Surface([0.5, 1.0], [70, 100, 130], [[0.34, 0.22, 0.19], [0.29, 0.22, 0.2]])
    book_against_singles(ftm.LocalVol(100, surface, 0.03))
    book_against_singles(ftm.Heston(100, **chains.HESTON, rate=0.03))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
