"""Time, error and memory in many dimensions, and QuantLib's least-squares Monte Carlo beside them.

    python -m experiments.many_dimensions

The error of a sampled price is its root mean square over some keys or seeds. QuantLib's time at our
error is scaled from its runs by the square of its noise, which ignores its bias and so favours it.
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql
from rich.console import Console
from scipy import stats

import ftm_jax as ftm
from tests.references import max_spread, published

from ._study import table

Priced = Callable[[jax.Array], jax.Array]
_PEER_PATHS = 2**16


def max_call(assets: int) -> tuple[Priced, float]:
    contract = ftm.Bermudan(ftm.BestOf(ftm.Call(100)), np.arange(1, 10) / 3)
    market = ftm.BlackScholes([100] * assets, 0.2, 0.05, dividend=0.1)
    value = published.row(f"bcj_max_call_d{assets}_S100")["value"]
    return lambda key: ftm.price(contract, market, key=key), value


def spread() -> tuple[Priced, float]:
    contract = ftm.European(ftm.BestOf(ftm.Call(120) - 2 * ftm.Call(150)), 0.5)
    market = ftm.BlackScholes([100] * 100, 0.2, 0.04, borrow_rate=0.06)
    bounds = max_spread.bounds(100, 100, 0.2, 0.04, 0.06, 0.5, [(1, 120), (-2, 150)])
    return lambda key: ftm.price(contract, market, key=key), float(np.mean(bounds))


def hjb() -> tuple[Priced, float]:
    """Less the value without the driver."""
    paid = np.log(0.5 + stats.chi2(1000).ppf((np.arange(10**5) + 0.5) / 10**5))
    forward = ftm.Brownian(jnp.zeros(1000), 2**0.5)
    bsde = ftm.BSDE(forward, lambda t, x, y, z: 5 * z @ z, lambda x: jnp.log((1 + x @ x) / 2), 1.0)
    method = ftm.Method(ftm.FeatureChaos(3, lambda t, x: x @ x))
    added = -np.log(np.exp(-10 * (paid - paid.mean())).mean()) / 10
    return lambda key: ftm.solve(bsde, method, key=key).y0 - paid.mean(), added


def measured(priced: Priced, keys: int) -> tuple[np.ndarray, float, float]:
    """The values, the seconds for one once compiled, and the gigabytes of working memory."""
    memory = jax.jit(priced).lower(jax.random.key(0)).compile().memory_analysis()
    priced(jax.random.key(0)).block_until_ready()
    start = time.perf_counter()
    values = np.array([float(priced(jax.random.key(n))) for n in range(keys)])
    return values, (time.perf_counter() - start) / keys, memory.temp_size_in_bytes / 1e9


def quantlib_max_call(assets: int, seed: int) -> tuple[float, float, float]:
    """The price, its standard error and the seconds. A year of 360 days has three dates."""
    today, year = ql.Date(1, 1, 2020), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, year)) for x in (0.1, 0.05)
    )
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, year))
    each = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividend, rate, vol)
    process = ql.StochasticProcessArray([each] * assets, np.eye(assets).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 1080))
    option.setPricingEngine(
        ql.MCAmericanBasketEngine(
            process,
            "pseudorandom",
            timeSteps=9,
            antitheticVariate=True,
            requiredSamples=_PEER_PATHS,
            nCalibrationSamples=_PEER_PATHS // 4,
            seed=seed,
        )
    )
    start = time.perf_counter()
    return option.NPV(), option.errorEstimate(), time.perf_counter() - start


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cases = {
        "Bermudan max-call, 5 assets": (max_call(5), 12),
        "Bermudan max-call, 50 assets": (max_call(50), 3),
        "Two-rate max spread, 100 assets": (spread(), 2),
        "HJB, 1,000 dimensions": (hjb(), 2),
    }
    rows, ours = [], []
    for name, ((priced, value), keys) in cases.items():
        values, seconds, memory = measured(priced, keys)
        ours.append((np.sqrt(np.mean((values - value) ** 2)), seconds))
        figures = f"{values.mean():.5g}", f"{value:.5g}", f"{ours[-1][0] / abs(value):.2%}"
        rows.append([name, *figures, f"{seconds:.2f}", f"{memory:.2f}"])
    console = Console(width=110)
    headings = "Problem", "Mean", "Reference", "Error", "Seconds", "GB"
    console.print(table("FeatureChaos", headings, rows))
    value, noise, seconds = np.mean([quantlib_max_call(5, seed) for seed in (1, 2)], axis=0)
    scaled = seconds * (noise / ours[0][0]) ** 2
    console.print(
        f"QuantLib on 5 assets: {value:.3f} ± {noise:.3f} in {seconds:.2f} s. At our error that is "
        f"{scaled:.0f} s, or {scaled / ours[0][1]:.0f} times ours."
    )


if __name__ == "__main__":
    main()
