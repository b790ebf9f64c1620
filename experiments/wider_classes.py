"""Times of jumps, of a driver in the Hessian and of a coupled equation, beside those of a barrier.

python -m experiments.wider_classes [times | bates | fits FILE ...]

Each case is timed in a process of its own, after the imports.
"""

import subprocess
import sys
from functools import partial

import jax
import QuantLib as ql

import ftm_jax as ftm
from experiments._timing import seconds, timed
from tests.calibration import chains
from tests.references import jumps
from tests.wider import equations

HESTON, LAW = (0.04, 2.0, 0.04, 0.25, -0.5), (0.2, -0.58, 0.4)
RATE, YIELD, DAYS = 0.02, 0.06, 180
# QuantLib's steps, and its nodes in the spot and in the variance.
GRIDS = [(25 * n // 2, 25 * n, 6 * n) for n in (2, 3, 4, 6, 8, 12, 16, 24)]


def cases():
    flat = partial(ftm.BlackScholes, 100, 0.25, 0.04)
    merton = flat(jumps=ftm.NormalJumps(0.5, -0.15, 0.2))
    kou = flat(jumps=ftm.ExponentialJumps(3, 0.3, 0.02, 0.04))
    barrier, put = ftm.Barrier(ftm.Call(100), 1, upper=130), ftm.Put(100)
    butterfly = ftm.European(ftm.Call(90) - 2 * ftm.Call(100) + ftm.Call(110), 0.25)
    uncertain = ftm.UncertainVol(100, 0.15, 0.25, 0.1)
    return {
        "A barrier, without jumps": partial(ftm.price, barrier, flat()),
        "A European under Merton's model": partial(ftm.price, ftm.European(put, 1), merton),
        "An American under Merton's model": partial(ftm.price, ftm.American(put, 1), merton),
        "A barrier under Kou's model": partial(ftm.price, barrier, kou),
        "A butterfly under `UncertainVol`": partial(ftm.price, butterfly, uncertain),
        "A `JumpDriver`": partial(ftm.solve, equations.entropic(1)),
        "A `CoupledSDE`": partial(ftm.solve, equations.pulled(1)),
    }


def one(name):
    task = cases()[name]
    print(seconds(task), min(seconds(task) for _ in range(10)))


def times():
    found = {}
    for name in cases():
        printed = subprocess.check_output([sys.executable, "-m", __spec__.name, "one", name])
        first, warm = found[name] = [float(x) for x in printed.split()]
        ratio = first / next(iter(found.values()))[0]
        print(f"| {name} | {first:.1f} s | {ratio:.1f} | {1e3 * warm:.0f} ms |", flush=True)


def by_quantlib(grid, american=True):
    today = ql.Settings.instance().evaluationDate
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual360()))
        for level in (RATE, YIELD)
    )
    process = ql.BatesProcess(rate, dividend, ql.makeQuoteHandle(100.0), *HESTON, *LAW)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100)
    last = today + DAYS
    exercise = ql.AmericanExercise(today, last) if american else ql.EuropeanExercise(last)
    option = ql.VanillaOption(payoff, exercise)
    option.setPricingEngine(ql.FdBatesVanillaEngine(ql.BatesModel(process), *grid))
    return option.NPV()


def bates():
    """An American call. Errors are against our own price with thrice the nodes, and more steps."""
    market = ftm.Heston(100, *HESTON, RATE, dividend=YIELD, jumps=ftm.NormalJumps(*LAW))
    price = partial(ftm.price, ftm.American(ftm.Call(100), DAYS / 360), market)
    right = float(price(ftm.Method(ftm.MarkovChaos((216, 60)), 256)))
    print(f"reference {right:.6f}")
    exact = jumps.european(1, 100, 100, DAYS / 360, RATE, YIELD, HESTON, ("normal", *LAW))
    own = ftm.price(ftm.European(ftm.Call(100), DAYS / 360), market) / exact - 1
    theirs = by_quantlib(GRIDS[-2], american=False) / exact - 1
    print(f"the European, against Fourier's integral: ours {own:.1e}, QuantLib {theirs:.1e}")
    methods = {f"order {n}": ftm.Method(ftm.MarkovChaos((n, n // 2)), n // 2) for n in (24, 32, 48)}
    for name, method in (methods | {"default": None}).items():
        error, warm = price(method) / right - 1, min(seconds(partial(price, method)) for _ in "123")
        print(f"ours, {name}: {error:.1e} in {warm:.3f} s")
    for grid in GRIDS:
        theirs, taken = timed(partial(by_quantlib, grid))
        print(f"QuantLib, {grid}: {theirs / right - 1:.1e} in {taken:.3f} s", flush=True)


def fits(*paths):
    for path in paths:
        quotes = ftm.read_quotes(path)
        for model in ("heston", "merton", "bates"):
            fit, taken = timed(partial(ftm.calibrate_chain, quotes, model=model))
            share = chains.inside(quotes, fit.by_quote.model_price)
            print(
                f"{path}, {model}: {share:.1%} inside their spreads, in {taken:.0f} s", flush=True
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {"times": times, "bates": bates, "fits": fits, "one": one}
    for part, *arguments in [sys.argv[1:]] if sys.argv[1:] else [["times"], ["bates"]]:
        parts[part](*arguments)
