"""Time calibrate_chain, calibrate and implied_vol, at the first call and once compiled.

    python -m experiments.benchmark_calibration [FILE]

FILE is a chain that needs no flags. Without it, the chain is synthetic, with 2,072 quotes.
"""

import subprocess
import sys

import jax
import numpy as np

import ftm_jax as ftm
from experiments._timing import seconds

COLD = """
import sys, jax, ftm_jax as ftm
jax.config.update("jax_enable_x64", True)
ftm.calibrate_chain(ftm.read_quotes(sys.argv[1]))
"""

jax.config.update("jax_enable_x64", True)
MARKET = ftm.BlackScholes(100, 0.2, 0.04, dividend=0.015)


def synthetic_chain(sizes=(411, 369, 256)):
    """Calls and puts at three expiries with different numbers of strikes."""
    maturity = np.repeat([0.05, 0.12, 0.22], sizes)
    strike = np.concatenate([np.linspace(80, 120, size) for size in sizes])
    mid = [ftm.price(ftm.European(kind(strike), maturity), MARKET) for kind in (ftm.Call, ftm.Put)]
    half_spread = 0.005 + 0.01 * np.array(mid)
    bid, ask = np.maximum(mid - half_spread, 0), mid + half_spread
    return ftm.Quotes(strike, maturity, [[True], [False]], bid, ask, spot=100)


def report(name, job):
    first, *later = (seconds(job) for _ in range(4))
    print(f"{name:<48}{first:>9.2f}{min(later):>12.3f}", flush=True)


def main(path=None):
    quotes = synthetic_chain() if path is None else ftm.read_quotes(path)
    print(f"{'seconds':<48}{'first':>9}{'compiled':>12}")
    report(f"calibrate_chain, {len(quotes):,} quotes", lambda: ftm.calibrate_chain(quotes))

    book = ftm.European(ftm.Call(np.linspace(80, 120, 100)), np.linspace(0.25, 2, 10)[:, None])
    prices = ftm.price(book, MARKET)
    start = ftm.BlackScholes(100, 0.6, 0.12, dividend=0.045)
    names = ("vol", "rate", "dividend")
    report(
        "calibrate, 3 parameters, 1,000 calls", lambda: ftm.calibrate(start, book, prices, names)
    )
    report("implied_vol, 1,000 calls", lambda: ftm.implied_vol(prices, book, MARKET))

    puts = ftm.American(ftm.Put(np.linspace(90, 110, 16)), 1)
    premiums = ftm.price(puts, MARKET)
    report("implied_vol, 16 American puts", lambda: ftm.implied_vol(premiums, puts, MARKET))

    if path is not None:
        elapsed = seconds(lambda: subprocess.run([sys.executable, "-c", COLD, path], check=True))
        print(f"{'a new process that reads and calibrates FILE':<48}{elapsed:>9.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
